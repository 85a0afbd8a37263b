"""Do the intervals cover the truth when the calibration is as wrong as declared, and what do they cost?

The data come from closed forms. Nothing of the package takes part in drawing them.
"""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from common import kept_runs, quiet_fit, run_parts, table
from scipy import special
from workloads import ADDED_PHOTONS, PHASE_SHIFT

import csqpt_torch as cq

RUNS = 100
DECLARED = cq.Uncertainty(amplitude=0.02, efficiency=0.02, vacuum_variance=0.005)
PAPER_PROBES = (0, 0.3125, 0.625, 0.9375)
GAIN = 0.1  # the chance that a photon is added to the vacuum

Rng = np.random.Generator


@dataclasses.dataclass(frozen=True)
class Channel:
    """Loss, a phase shift and thermal noise. The quadrature is Gaussian."""

    transmission: float
    added: float

    def draw(self, alpha: float, efficiency: float, phase: np.ndarray, rng: Rng) -> tuple[np.ndarray, int | None]:
        mean = math.sqrt(2 * efficiency * self.transmission) * alpha * np.cos(phase - PHASE_SHIFT)
        return rng.normal(mean, math.sqrt(0.5 + efficiency * self.added)), None

    def table(self, size: int) -> np.ndarray:
        """A loss to T/G and then an amplifier of gain G = 1 + added photons."""
        before, after = np.indices((size, size))
        gain = 1 + self.added
        kept = self.transmission / gain
        loss = special.comb(before, after) * kept**after * (1 - kept) ** (before - after).clip(0)
        return loss @ (special.comb(after, before) * (1 - 1 / gain) ** (after - before).clip(0) / gain ** (before + 1))


class Addition:
    """a†|α⟩ is α|0⟩ + |1⟩, displaced by α. The loss acts on the two apart."""

    def draw(self, alpha: float, efficiency: float, phase: np.ndarray, rng: Rng) -> tuple[np.ndarray, int | None]:
        one, coherence = efficiency / (1 + alpha**2), math.sqrt(efficiency) * alpha / (1 + alpha**2)
        x, open_rows = np.empty(len(phase)), np.arange(len(phase))
        while len(open_rows):  # by rejection from a Gaussian of variance 1, which the density never exceeds fourfold
            y = rng.normal(size=len(open_rows))
            shape = 1 - one + 2 * one * y**2 + 2 * math.sqrt(2) * coherence * y * np.cos(phase[open_rows])
            accepted = rng.uniform(0, 4, len(y)) < math.sqrt(2) * np.exp(-(y**2) / 2) * shape
            x[open_rows[accepted]], open_rows = y[accepted], open_rows[~accepted]
        trials = len(x) + int(rng.negative_binomial(len(x), GAIN * (1 + alpha**2)))
        return x + math.sqrt(2 * efficiency) * alpha * np.cos(phase), trials

    def table(self, size: int) -> np.ndarray:
        return np.diag(GAIN * np.arange(1, size), 1)


@dataclasses.dataclass(frozen=True)
class Setup:
    """`keep` is the highest photon number in the table whose coverage is counted."""

    box: Channel | Addition
    amplitudes: Any
    samples: int
    efficiency: float
    keep: int

    def data(self, rng: Rng, gain: float, efficiency: float, vacuum: float) -> list[cq.Probe]:
        """With the true amplitudes and vacuum variance so many times the declared ones, and this true efficiency."""
        probes = []
        for alpha in self.amplitudes:
            phase = rng.uniform(0, math.tau, self.samples)
            x, trials = self.box.draw(gain * alpha, efficiency, phase, rng)
            probes.append(cq.Probe(alpha=alpha, data=cq.HomodyneSamples(phase, x * math.sqrt(vacuum)), trials=trials))
        return probes

    def miscalibrated(self, seed: int) -> list[cq.Probe]:
        """The true calibration is drawn from the declared uncertainty."""
        rng = np.random.default_rng([seed, 14])
        errors = rng.normal(size=3) * (DECLARED.amplitude, DECLARED.efficiency, DECLARED.vacuum_variance)
        return self.data(rng, 1 + errors[0], self.efficiency + errors[1], 1 + errors[2])

    def fit(self, probes: list[cq.Probe], uncertainty: cq.Uncertainty | None, **settings: Any) -> cq.Result:
        experiment = cq.Experiment(probes, cq.Homodyne(self.efficiency), uncertainty)
        return quiet_fit(experiment, **{"phase_invariant": True, "keep": self.keep, **settings})


SETUPS = {
    "attenuation": Setup(Channel(0.8, 0), PAPER_PROBES, 100_000, 0.75, keep=3),
    "addition": Setup(Addition(), PAPER_PROBES, 100_000, 0.75, keep=3),
    "memory": Setup(Channel(0.25, ADDED_PHOTONS), np.linspace(0, 3.3, 13), 50_000, 0.85, keep=2),
}


def coverage_run(name: str, seed: int) -> dict[str, Any]:
    """The ends of every interval."""
    setup = SETUPS[name]
    result = setup.fit(setup.miscalibrated(seed), DECLARED, intervals=True)
    return {"lower": result.intervals.lower.tolist(), "upper": result.intervals.upper.tolist(), "p": result.fit_p_value}


def coverage() -> None:
    """Of every element of the table."""

    def rows() -> Iterator[list[Any]]:
        for name, setup in SETUPS.items():
            runs = kept_runs("calibration", coverage_run, [(name, seed) for seed in range(RUNS)])
            lower, upper = (np.array([run[end] for run in runs]) for end in ("lower", "upper"))
            truth = setup.box.table(setup.keep + 1)
            covered = ((lower - 1e-12 <= truth) & (truth <= upper + 1e-12)).sum(axis=0)
            worst, shown = np.unravel_index(covered.argmin(), covered.shape), (1, truth[1].argmax())
            width = f"P(1→{shown[1]}) = {truth[shown]:.3g}: {np.median(upper - lower, axis=0)[shown]:.2g}"
            rejected = sum(run["p"] < 0.01 for run in runs)
            yield [name, covered.size, f"{covered.min()}, for P({worst[0]}→{worst[1]})", width, rejected]

    table(["process", "elements", f"least covered, of {RUNS}", "a median width", "test of fit fails"], rows())


def pull_run(seed: int) -> list[bool]:
    """Whether P(1→2) of photon addition is covered if the threshold makes no allowance for the pull, and if it does."""
    setup = SETUPS["addition"]
    probes = setup.miscalibrated(seed)

    def covers() -> bool:
        intervals = setup.fit(probes, DECLARED, keep=2, intervals=True).intervals
        return bool(intervals.lower[1, 2] <= 2 * GAIN <= intervals.upper[1, 2])

    with mock.patch("csqpt_torch._inference.error_bars.threshold.Threshold.after_pull", lambda nats, *rest: nats):
        without = covers()
    return [without, covers()]


def pull(runs: int = 40) -> None:
    """What the allowance for the pull on the calibration is good for."""
    covered = np.sum(kept_runs("calibration-pull", pull_run, [(seed,) for seed in range(runs)]), axis=0)
    table([f"P(1→2) covered, of {runs}", "without the allowance", "with it"], [["addition", *covered]])


def propagated(setup: Setup, probes: list[cq.Probe]) -> tuple[cq.Result, dict[str, np.ndarray]]:
    """The fit at the declared calibration, and half of each interval's width by source, from plain propagation."""
    exact = setup.fit(probes, None, intervals=True)
    cutoffs = {key: exact.settings[key] for key in ("n_max", "n_max_in")}

    def declared_anew(amplitude: float, efficiency: float, vacuum: float) -> np.ndarray:
        moved = []
        for probe in probes:
            data = cq.HomodyneSamples(probe.data.phase, probe.data.quadrature, vacuum_variance=0.5 * (1 + vacuum))
            moved.append(cq.Probe(alpha=probe.alpha * (1 + amplitude), data=data, trials=probe.trials))
        other = dataclasses.replace(setup, efficiency=setup.efficiency + efficiency)
        return other.fit(moved, None, tolerance=0.01, **cutoffs).process.transition_table().numpy()

    steps = np.diag([DECLARED.amplitude, DECLARED.efficiency, DECLARED.vacuum_variance])
    shifts = [(declared_anew(*step) - declared_anew(*-step)) / 2 for step in steps]
    shares = dict(zip(("amplitudes", "efficiency", "vacuum"), 1.96 * np.abs(shifts), strict=True))
    return exact, {"statistics": (exact.intervals.upper - exact.intervals.lower) / 2, **shares}


def width_run(name: str, seed: int) -> dict[str, Any]:
    """Our width over that of plain propagation, wherever the calibration's part of that is the larger."""
    setup = SETUPS[name]
    probes = setup.miscalibrated(seed)
    ours = setup.fit(probes, DECLARED, intervals=True).intervals
    exact, shares = propagated(setup, probes)
    statistics = shares.pop("statistics")
    calibration = np.linalg.norm(list(shares.values()), axis=0)
    ratios = (ours.upper - ours.lower) / 2 / np.hypot(calibration, statistics)
    return {"ratios": ratios[calibration > statistics].tolist(), "fits": bool(exact.fit_p_value >= 0.01)}


def widths(runs: int = 10) -> None:
    """Against fits at ±1σ, whose shifts are added in quadrature to the statistical interval.

    Where the declared calibration fails the test of fit, some of those fits are pinned to the boundary.
    """

    def rows() -> Iterator[list[Any]]:
        for name in ("attenuation", "addition"):
            found = kept_runs("calibration-widths", width_run, [(name, seed) for seed in range(runs)])
            for fits in sorted({run["fits"] for run in found}, reverse=True):
                alike = [run["ratios"] for run in found if run["fits"] == fits]
                ratios = np.concatenate(alike)
                spread = (f"{value:.2f}" for value in np.percentile(ratios, [0, 50, 100]))
                yield [name, fits, len(alike), len(ratios), int((np.abs(ratios - 1) <= 0.3).sum()), *spread]

    table(["process", "passes the test", "runs", "intervals", "within 30%", "least", "median", "greatest"], rows())


def budget_run(seed: int) -> dict[str, list[float]]:
    """For P(1→1) of the attenuation, what each source adds to half the interval: by its budget, and by propagation."""
    setup = SETUPS["attenuation"]
    probes = setup.miscalibrated(seed)
    budget = setup.fit(probes, DECLARED, intervals=True).intervals.budget(1, 1)
    shares = propagated(setup, probes)[1]
    return {source: [getattr(budget, source), float(share[1, 1])] for source, share in shares.items()}


def budgets(runs: int = 10) -> None:
    """The error budget against plain propagation, as medians."""
    found = kept_runs("calibration-budgets", budget_run, [(seed,) for seed in range(runs)])
    rows = ([source, *np.median([run[source] for run in found], axis=0).round(3)] for source in found[0])
    table(["source", "budget", "plain propagation"], rows)


def reference_run(declared: float, seed: int) -> list[float]:
    """The interval on the transmission, with amplitudes from references and a true efficiency of 0.75."""
    setup, rng = SETUPS["attenuation"], np.random.default_rng([seed, round(100 * declared)])
    bypassed = dataclasses.replace(setup, box=Channel(1, 0))
    pairs = zip(*(each.data(rng, 1, setup.efficiency, 1) for each in (bypassed, setup)), strict=True)
    probes = [cq.Probe(reference=without.data, data=through.data) for without, through in pairs]
    with warnings.catch_warnings(action="ignore", category=cq.TomographyWarning):
        experiment = cq.Experiment(probes, cq.Homodyne(declared), cq.Uncertainty(efficiency=0.02))
        return list(cq.Profile(experiment, cq.fit(experiment, phase_invariant=True)).transition(1, 1))


def references(runs: int = 20) -> None:
    """An efficiency that is declared 20% wrong cancels from the transmission."""

    def rows() -> Iterator[list[Any]]:
        for declared in (0.6, 0.9):
            jobs = [(declared, seed) for seed in range(runs)]
            lower, estimate, upper = np.transpose(kept_runs("calibration-references", reference_run, jobs))
            covered = ((lower <= 0.8) & (upper >= 0.8)).sum()
            yield [declared, covered, f"{estimate.mean():.3f}", f"{np.median(upper - lower):.2g}"]

    table(["efficiency 0.75 declared as", f"0.8 covered, of {runs}", "mean estimate", "median width"], rows())


def _seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def cost() -> None:
    """The table for inputs and outputs up to 4, beyond the fit. Run it on an idle machine."""

    def rows() -> Iterator[list[Any]]:
        for name, setup in SETUPS.items():
            probes = setup.miscalibrated(0)
            setup.fit(probes, None)  # the first fit of a process loads libraries
            fit = _seconds(lambda setup=setup, probes=probes: setup.fit(probes, None, keep=4))
            exact, free = (
                _seconds(lambda s=setup, p=probes, u=uncertainty: s.fit(p, u, keep=4, intervals=True)) - fit
                for uncertainty in (None, DECLARED)
            )
            yield [name, f"{exact:.1f} s", f"{free:.1f} s", f"{free / exact:.1f}"]

    table(["process", "statistics only", "with the calibration", "ratio"], rows())


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (coverage, pull, widths, budgets, references, cost)})
