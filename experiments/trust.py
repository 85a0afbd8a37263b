"""Do the intervals cover the truth, does the test of fit hold its level and catch faults, and does planning pay?"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from common import in_parallel, quiet_fit, run_parts, table

import csqpt_torch as cq

RUNS = 100
SEEDS = range(2000, 2000 + RUNS)  # none of these served to calibrate the threshold
PAPER_PROBES = (0, 0.3125, 0.625, 0.9375)
CHANNELS = {
    "identity": cq.channels.identity(),
    "attenuation": cq.channels.attenuation(0.9),
    "photon addition": cq.channels.photon_addition(0.1),
}
ELEMENTS = {  # (m, n, j, k), for Re ⟨j|E(|m⟩⟨n|)|k⟩
    "identity": [(1, 1, 1, 1), (0, 0, 0, 0), (3, 3, 3, 3), (2, 2, 1, 1), (0, 2, 0, 2)],
    "attenuation": [(1, 1, 1, 1), (2, 2, 1, 1), (4, 4, 4, 4), (1, 1, 2, 2), (0, 1, 0, 1)],
    "photon addition": [(0, 0, 1, 1), (1, 1, 2, 2), (3, 3, 4, 4), (2, 2, 2, 2), (0, 1, 1, 2)],
}


def coverage_run(
    name: str, seed: int, probes: Any = PAPER_PROBES, samples: int = 100_000, n_max: int = 8, most: int | None = None
) -> tuple[float, list[tuple[float, bool, float]]]:
    """The p-value of one simulated experiment, and for each element the truth, whether it is covered, and the width."""
    experiment = cq.simulate(CHANNELS[name], probes, samples=samples, seed=seed)
    result = quiet_fit(experiment, n_max=n_max, phase_invariant=True)
    profile, truth = cq.Profile(experiment, result), CHANNELS[name].process(n_max).tensor().real
    found = [(float(truth[index]), profile.element(*index)) for index in ELEMENTS[name][:most]]
    return result.fit_p_value, [(t, bool(i.lower - 1e-12 <= t <= i.upper + 1e-12), i.upper - i.lower) for t, i in found]


def coverage() -> None:
    """Nominal 95% intervals on the paper's workload, and the test of fit on the same runs."""
    levels = []

    def rows() -> Iterator[list[Any]]:
        for name in CHANNELS:
            p_values, runs = zip(*in_parallel(coverage_run, [(name, seed) for seed in SEEDS]), strict=True)
            levels.append([name, RUNS, sum(p < 0.05 for p in p_values)])
            for (m, n, j, k), column in zip(ELEMENTS[name], np.transpose(runs, (1, 2, 0)), strict=True):
                label = f"P({m}→{k})" if (m, j) == (n, k) else f"Re E[{m}, {n}, {j}, {k}]"
                yield [name, label, f"{column[0, 0]:.4g}", f"{column[1].sum():.0f}", f"{np.median(column[2]):.2g}"]

    table(["process", "element", "truth", f"covered, of {RUNS}", "median width"], rows())
    table(["correct model", "runs", "rejected at 5%"], levels)


_AXIS = np.linspace(-2, 2, 11)
_GRID = (_AXIS[:, None] + 1j * _AXIS).ravel()
_COMPLEX_PROBES = (0, 0.4, 0.4j, -0.3 - 0.3j, 0.2 - 0.3j)


def _homodyne(output: complex, rng: np.random.Generator) -> cq.HomodyneSamples:
    phase = rng.uniform(0, 2 * np.pi, 4000)
    mean = np.sqrt(2 * 0.8) * (output * np.exp(-1j * phase)).real
    return cq.HomodyneSamples(phase, rng.normal(mean, np.sqrt(0.5)))


def _parity(output: complex, rng: np.random.Generator) -> cq.ParityCounts:
    parity = np.exp(-2 * np.abs(_GRID - output) ** 2)
    even = rng.binomial(500, 0.02 + 0.96 * (1 + parity) / 2)
    return cq.ParityCounts(_GRID, even, 500 - even)


MEASUREMENTS = {"homodyne": (cq.Homodyne(0.8), _homodyne), "parity": (cq.Parity(readout_error=0.02), _parity)}


def general_run(measurement: str, transmission: float, seed: int) -> list[tuple[bool, float]]:
    """For loss and a phase shift, from closed forms: whether each of four elements is covered, and its width."""
    detector, measure = MEASUREMENTS[measurement]
    gain, rng = np.sqrt(transmission) * np.exp(0.7j), np.random.default_rng(seed)
    experiment = cq.Experiment([cq.Probe(alpha=a, data=measure(gain * a, rng)) for a in _COMPLEX_PROBES], detector)
    profile = cq.Profile(experiment, quiet_fit(experiment))
    found = (
        (1, profile.transition(0, 0)),
        (transmission, profile.transition(1, 1)),
        (1 - transmission, profile.transition(1, 0)),
        (gain.imag, profile.element(1, 0, 1, 0, part="imag")),
    )
    return [(bool(i.lower - 1e-9 <= truth <= i.upper + 1e-9), i.upper - i.lower) for truth, i in found]


def no_symmetry(runs: int = 40) -> None:
    """Nominal 95% intervals with no symmetry imposed, and automatic cut-offs."""

    def row(measurement: str, transmission: float) -> list[Any]:
        found = in_parallel(general_run, [(measurement, transmission, seed) for seed in SEEDS[:runs]])
        cells = (f"{covered.sum():.0f} ({np.median(width):.2g})" for covered, width in np.transpose(found, (1, 2, 0)))
        return [f"{measurement}, transmission {transmission}", *cells]

    header = [f"covered, of {runs} (median width)", "P(0→0)", "P(1→1)", "P(1→0)", "Im E[1, 0, 1, 0]"]
    table(header, (row(measurement, transmission) for measurement in MEASUREMENTS for transmission in (1, 0.9)))


def _altered(experiment: cq.Experiment, scale: float = 1, offset: float = 0, efficiency: float = 1) -> cq.Experiment:
    probes = [
        cq.Probe(
            alpha=p.alpha, data=cq.HomodyneSamples(p.data.phase, scale * p.data.quadrature + offset), trials=p.trials
        )
        for p in experiment.probes
    ]
    return cq.Experiment(probes, cq.Homodyne(efficiency))


Simulator = Callable[..., cq.Experiment]
_RING = [0, *(size * 1j ** (k + 2 * size) for size in (0.3, 0.6, 0.9) for k in range(4))]
# Each takes a simulator and the fault's size, and gives the data as declared and any other setting of the fit.
FAULTS: dict[str, tuple[Callable[[Simulator, Any], tuple[cq.Experiment, dict[str, Any]]], tuple[float, ...]]] = {
    "detector offset (vacuum σ = 0.71)": (lambda sim, x: (_altered(sim("attenuation"), offset=x), {}), (0.005, 0.01)),
    "efficiency 0.75 declared as (photon addition)": (
        lambda sim, x: (_altered(sim("photon-addition", detector=cq.Homodyne(0.75)), efficiency=x), {}),
        (0.74, 0.72),
    ),
    "vacuum variance overstated by": (
        lambda sim, x: (_altered(sim("attenuation"), scale=(1 + x) ** -0.5), {}),
        (0.01, 0.02),
    ),
    "cut-off too low (photon addition)": (lambda sim, x: (sim("photon-addition"), {"n_max": x}), (6, 5)),
    "phase invariance imposed on a displacement of": (lambda sim, x: (sim(f"displacement:{x}j"), {}), (0.01, 0.02)),
    "phase invariance imposed on squeezing of r =": (lambda sim, x: (sim(f"squeezing:{x}"), {}), (0.01, 0.02)),
    "none: no symmetry, 13 complex probes, a share of the samples of": (
        lambda sim, x: (sim("kerr,displacement:0.1j", _RING, share=x), {"phase_invariant": False, "n_max": 9}),
        (0.25,),
    ),
}


def fault_run(name: str, size: float, seed: int, samples: int = 100_000) -> float:
    """The p-value of one faulty experiment."""

    def simulator(*arguments: Any, share: float = 1, **keywords: Any) -> cq.Experiment:
        return cq.simulate(*arguments, **keywords, samples=int(share * samples), seed=seed)

    experiment, settings = FAULTS[name][0](simulator, size)
    return quiet_fit(experiment, **{"n_max": 8, "phase_invariant": True, **settings}).fit_p_value


def faults(runs: int = 20) -> None:
    """How often each fault is caught, on the paper's probes and sample counts."""
    cases = [(name, size) for name, (_, sizes) in FAULTS.items() for size in sizes]
    p_values = np.reshape(in_parallel(fault_run, [(*case, seed) for case in cases for seed in range(runs)]), (-1, runs))
    rows = ([*case, (p < 0.05).sum(), (p < 0.01).sum()] for case, p in zip(cases, p_values, strict=True))
    table(["fault", "size", f"p < 0.05, of {runs}", "p < 0.01"], rows)


def row_errors(name: str, probes: Any, samples: Any, n_max: int, seed: int) -> np.ndarray:
    """The largest error in each row of P(m→k), over the row's success probability."""
    result = quiet_fit(
        cq.simulate(CHANNELS[name], probes, samples=samples, seed=seed), n_max=n_max, phase_invariant=True
    )
    truth = CHANNELS[name].process(n_max).transition_table()[:-1]
    return ((result.process.transition_table()[:-1] - truth).abs().amax(1) / truth.sum(1)).numpy()


def planning(photons: int = 4, runs: int = 12) -> None:
    """Planned probes against the paper's four, for 400,000 samples in all."""

    def rows() -> Iterator[list[Any]]:
        for name, channel in CHANNELS.items():
            design = cq.plan(photons, process=channel, seed=1000).recommended
            planned = f"{len(design.amplitudes)} planned, up to {design.amplitudes[-1]}"
            yield [name, f"{planned}: predicted", *(f"{error:.3f}" for error in design.errors[1:])]
            for label, *setup in (
                (f"{planned}: reached", design.amplitudes, design.samples, design.n_max),
                ("the paper's four: reached", PAPER_PROBES, 100_000, 8),
            ):
                errors = np.median(in_parallel(row_errors, [(name, *setup, seed) for seed in range(runs)]), axis=0)
                yield [name, label, *(f"{error:.3f}" for error in errors[1 : photons + 1])]

    table(["process", "probes", *(f"m = {m}" for m in range(1, photons + 1))], rows())


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (faults, planning, coverage, no_symmetry)})
