"""What a recovered phase costs: the same samples, fitted with their true phases and with recovered ones.

The box is a loss, a Kerr medium and a phase shift. Its elements and its samples come from closed forms, not from the
package.

    python experiments/sweeps.py ramp --runs 100     # errors and coverage
    python experiments/sweeps.py shapes --runs 20    # other sweeps, and no reference
    python experiments/sweeps.py picture
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import quiet_fit, table
from matplotlib.figure import Figure
from scipy import special

import csqpt_torch as cq

TRANSMISSION, KERR, SHIFT = 0.8, 0.1, 0.4
AMPLITUDES = (0, 0.4, 0.7j, -0.6 + 0.8j)
SAMPLES, N_MAX, LEVELS = 60_000, 7, 14
ELEMENTS = ((0, 1, 0, 1), (0, 2, 0, 2), (1, 2, 1, 2), (1, 1, 1, 1))  # (m, n, j, k) of ⟨j|𝓔(|m⟩⟨n|)|k⟩
Shape = Callable[[np.ndarray], np.ndarray]


def uneven(time: np.ndarray) -> np.ndarray:
    """From 0 to 1, at a speed that varies by more than a factor of two."""
    return time + 0.25 * time * (time - 1) + 0.02 * np.sin(2 * math.tau * time)


def sawtooth(time: np.ndarray) -> np.ndarray:
    """Four teeth. The flyback takes a twentieth of each."""
    tooth = 4 * time % 1
    return 2.3 * np.where(tooth < 0.95, uneven(tooth / 0.95), (1 - tooth) / 0.05)


SHAPES: dict[str, Shape] = {  # in turns of the phase
    "5 fringes": lambda time: 5 * uneven(time),
    "0.7 of a fringe": lambda time: 0.7 * uneven(time),
    "200 fringes": lambda time: 200 * uneven(time),
    "sawtooth": sawtooth,
    "triangle": lambda time: 1.7 * uneven(1 - np.abs(1 - 5 * time % 2)),
}


def true_element(m: int, n: int, j: int, k: int) -> complex:
    """For m − j = n − k."""
    size = math.sqrt(math.comb(m, j) * math.comb(n, k) * TRANSMISSION ** (j + k)) * (1 - TRANSMISSION) ** (m - j)
    return size * np.exp(1j * (KERR * (j * (j - 1) - k * (k - 1)) + SHIFT * (j - k)))


def draw_output(alpha: complex, phase: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """By rejection from a wide Gaussian about the mean. The density is |Σ cₙ e^{−inθ} ψₙ(x)|²."""
    n, beta = np.arange(LEVELS), complex(alpha) * math.sqrt(TRANSMISSION)
    ket = np.exp(-(abs(beta) ** 2) / 2 + 1j * (KERR * n * (n - 1) + SHIFT * n)) * beta**n / special.factorial(n) ** 0.5
    field = np.sum(np.sqrt(n[1:]) * ket[:-1].conj() * ket[1:])

    def odds(step: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turn = np.exp(-1j * theta)
        x = math.sqrt(2) * (field * turn).real + step
        total, power = np.zeros(len(x), dtype=complex), np.ones(len(x), dtype=complex)
        below, psi = np.zeros(len(x)), math.pi**-0.25 * np.exp(-x * x / 2)
        for level in n:
            total += ket[level] * power * psi
            below, psi = psi, (math.sqrt(2) * x * psi - math.sqrt(level) * below) / math.sqrt(level + 1)
            power *= turn
        return x, np.abs(total) ** 2 * np.exp(step * step / 2)

    steps, thetas = np.meshgrid(np.linspace(-5, 5, 101), np.linspace(0, math.tau, 48))
    ceiling = 1.02 * odds(steps.ravel(), thetas.ravel())[1].max()
    samples, pending = np.empty(len(phase)), np.arange(len(phase))
    while len(pending):
        samples[pending], ratio = odds(rng.normal(size=len(pending)), phase[pending])
        pending = pending[ceiling * rng.random(len(pending)) > ratio]
    return samples


def experiments(shape: Shape, seed: int, has_reference: bool = True) -> tuple[cq.Experiment, cq.Experiment]:
    """With the true phases, and with none."""
    rng, known, swept = np.random.default_rng(seed), [], []
    for alpha in AMPLITUDES:
        phase = math.tau * (shape(np.arange(SAMPLES) / SAMPLES) + rng.random())
        x = draw_output(alpha, phase, rng)
        reference = rng.normal(math.sqrt(2) * (alpha * np.exp(-1j * phase)).real, math.sqrt(0.5))
        known.append(cq.Probe(alpha=alpha, data=cq.HomodyneSamples(phase, x)))
        swept.append(cq.Probe(alpha=alpha, data=cq.HomodyneSweep(x, reference if has_reference else None)))
    return cq.Experiment(known), cq.Experiment(swept)


def fitted(experiment: cq.Experiment) -> tuple[cq.Result, np.ndarray]:
    """The result, and its `ELEMENTS`."""
    result = quiet_fit(experiment, n_max=N_MAX, phase_invariant=True)
    choi, size = result.process.choi.numpy(), N_MAX + 1
    return result, np.array([choi[m * size + j, n * size + k] for m, n, j, k in ELEMENTS])


def mean_and_error(values: np.ndarray) -> str:
    """With its standard error."""
    return f"{values.mean():+.4f} ± {values.std(ddof=1) / math.sqrt(len(values)):.4f}"


def name(m: int, n: int, j: int, k: int) -> str:
    """For a Markdown table."""
    return f"P({m}→{j})" if m == n else f"⟨{j}\\|𝓔(\\|{m}⟩⟨{n}\\|)\\|{k}⟩"


def ramp(runs: int) -> None:
    """The errors of each element, and how often the 95% intervals hold the truth."""
    truth = np.array([true_element(*each) for each in ELEMENTS])
    figures = [(0, "real"), (0, "imag"), (3, "real")]
    with_true, with_recovered, covered, rejected = [], [], [], 0
    for seed in range(runs):
        known, swept = experiments(SHAPES["5 fringes"], seed)
        result, elements = fitted(swept)
        with_true.append(fitted(known)[1])
        with_recovered.append(elements)
        profile = cq.Profile(swept, result)
        intervals = [(profile.element(*ELEMENTS[i], part=part), getattr(truth[i], part)) for i, part in figures]
        covered.append([interval.lower <= value <= interval.upper for interval, value in intervals])
        rejected += result.fit_p_value < 0.01
    columns = zip(ELEMENTS, truth, np.transpose(with_true), np.transpose(with_recovered), strict=True)
    table(
        ("element", "rms error, true phases", "recovered", "within 0.03", "bias in size", "bias in phase"),
        (
            (
                name(*element),
                *(f"{np.sqrt(np.mean(np.abs(each - value) ** 2)):.4f}" for each in (true, recovered)),
                " and ".join(str(np.sum(np.abs(each - value) <= 0.03)) for each in (true, recovered)),
                mean_and_error(np.abs(recovered) - np.abs(true)),
                mean_and_error(np.angle(recovered / true)),
            )
            for element, value, true, recovered in columns
        ),
    )
    for (index, part), count in zip(figures, np.sum(covered, axis=0), strict=True):
        print(f"The interval on the {part} part of {name(*ELEMENTS[index])} covers in {count} of {runs}.")
    print(f"The test of fit rejects {rejected}.")


def shapes(runs: int) -> None:
    """The bias in the size of each element, for the other sweeps."""

    def row(label: str, shape: Shape, has_reference: bool) -> list[str]:
        changes, errors, rejected = [], [], 0
        for seed in range(runs):
            known, swept = experiments(shape, seed, has_reference)
            result, elements = fitted(swept)
            changes.append(np.abs(elements) - np.abs(fitted(known)[1]))
            rejected += result.fit_p_value < 0.01
            sweep = swept.probes[1].data
            miss = np.exp(1j * (sweep.phase - known.probes[1].data.phase[sweep.kept]))
            errors.append([np.mean(np.angle(miss if has_reference else miss / miss.mean()) ** 2), sweep.error**2])
        phases = " and ".join(f"{each:.3f}" for each in np.sqrt(np.mean(errors, axis=0)))
        return [label, phases, *map(mean_and_error, np.transpose(changes)), str(rejected)]

    cases = [(label, shape, True) for label, shape in list(SHAPES.items())[1:]]
    cases.append(("5 fringes, no reference", SHAPES["5 fringes"], False))
    header = ("sweep", "phase error at α = 0.4, actual and estimated", *(name(*e) for e in ELEMENTS), "rejected")
    table(header, (row(*case) for case in cases))


def picture(runs: int) -> None:
    """The guide's picture."""
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    for label, (left, right) in zip(("sawtooth", "triangle"), figure.subplots(2, 2), strict=True):
        known, swept = experiments(SHAPES[label], seed=0)
        cq.plots.fringe(swept, 1, ax=left).set_title(f"A {label}: the reference at α = 0.4", fontsize=10)
        true = known.probes[1].data.phase
        true = true - math.tau * round((true[0] - swept.probes[1].data.phase[0]) / math.tau)
        cq.plots.recovered_phase(swept, 1, ax=right).plot(true / math.tau, "k:", lw=1)
        right.set_title("The recovered phase, and the true one dotted", fontsize=10)
    figure.savefig(Path(__file__).parents[1] / "docs/images/sweeps.png", dpi=80)


if __name__ == "__main__":
    parts = {"ramp": ramp, "shapes": shapes, "picture": picture}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args()
    parts[options.part](options.runs)
