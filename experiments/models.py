"""Named models on seeded data from closed forms: the coverage of their intervals, and the level and power of the test.

Each run is appended to output/models.jsonl as it ends, and a later call goes on from there. `picture` draws
docs/images/model.png.
"""

import argparse
import cmath
import json
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import workloads
from common import OUTPUT, table
from scipy import stats

import csqpt_torch as cq

LOG = OUTPUT / "models.jsonl"
NOISY_LOSS = "thermal-noise:free:free,phase-shift:free"
MEMORY_TRUTH = (workloads.ADDED_PHOTONS, 0.25, workloads.PHASE_SHIFT)
MEMORY_CUTOFFS = {"n_max": 12, "n_max_in": 28}  # those that are chosen for seed 0. Giving them saves a fifth of a run.
PROBES = (0, 0.5, 0.7j, -1)


def gaussian(seed: int, transmission: float, errors: float = 0.0) -> cq.Experiment:
    """Pure loss and a phase shift of −2. The amplitudes and the efficiency are off by their declared `errors`."""
    rng = np.random.default_rng(seed)
    gain, efficiency = 1 + errors * rng.normal(), 0.8 + errors * rng.normal()
    probes = []
    for alpha in PROBES:
        phase = rng.uniform(0, math.tau, 10_000)
        mean = math.sqrt(2 * efficiency * transmission) * (gain * alpha * np.exp(-1j * (phase + 2))).real
        probes.append(cq.Probe(alpha=alpha, data=cq.HomodyneSamples(phase, rng.normal(mean, math.sqrt(0.5)))))
    uncertainty = cq.Uncertainty(amplitude=errors, efficiency=errors) if errors else None
    return cq.Experiment(probes, cq.Homodyne(0.8), uncertainty)


def subtraction(seed: int) -> cq.Experiment:
    """g a with g² = 0.01 leaves |α⟩ as it is. Then a phase shift of 1, and Poissonian counts with few events."""
    rng = np.random.default_rng(seed)
    beta = np.array([0, 0.7, 0.7j, -0.7, -0.7j])
    probes = []
    for alpha in PROBES[1:]:
        events = rng.binomial(100_000, 0.01 * abs(alpha) ** 2)
        settings = rng.choice(beta, events)
        photons = rng.poisson(0.7 * np.abs(alpha * cmath.exp(1j) - settings) ** 2)
        probes.append(cq.Probe(alpha=alpha, data=cq.PhotonCounts(settings, photons, np.ones(events)), trials=100_000))
    return cq.Experiment(probes, cq.Counting(0.7))


class Case(NamedTuple):
    """`truth` is None for a model that is false."""

    data: Callable[[int], cq.Experiment]
    model: str
    truth: tuple[float, ...] | None
    settings: dict[str, Any]


CASES = {
    "memory": Case(workloads.memory, NOISY_LOSS, MEMORY_TRUTH, MEMORY_CUTOFFS),
    "memory-without-noise": Case(workloads.memory, "attenuation:free,phase-shift:free", None, MEMORY_CUTOFFS),
    "lossless": Case(lambda seed: gaussian(seed, 1.0), NOISY_LOSS, (0, 1, -2), {}),
    "calibrated": Case(lambda seed: gaussian(seed, 0.6, 0.02), "attenuation:free,phase-shift:free", (0.6, -2), {}),
    "heralded": Case(subtraction, "photon-subtraction:free,phase-shift:free", (0.01, 1), {}),
}


def fitted(case: Case, experiment: cq.Experiment, seed: int) -> cq.ModelFit:
    """Some models are false on purpose."""
    with warnings.catch_warnings(action="ignore", category=cq.TomographyWarning):
        return cq.fit_model(experiment, case.model, seed=seed, **case.settings)


def runs_of(name: str, runs: int) -> list[dict[str, Any]]:
    """The first so many, from the log where it has them."""
    lines = LOG.read_text(encoding="utf-8").splitlines() if LOG.exists() else []
    done = {run["seed"]: run for run in map(json.loads, lines) if run["case"] == name}
    for seed in sorted(set(range(runs)) - set(done)):
        experiment, started = CASES[name].data(seed), time.process_time()
        fit = fitted(CASES[name], experiment, seed)
        done[seed] = {
            "case": name,
            "seed": seed,
            "cpu_seconds": time.process_time() - started,
            **{key: getattr(fit, key) for key in ("parameters", "p_value", "shortfall", "chance", "warnings")},
        }
        with LOG.open("a", encoding="utf-8") as log:
            print(json.dumps(done[seed]), file=log)
    return [done[seed] for seed in range(runs)]


def row(name: str, runs: list[dict[str, Any]]) -> list[Any]:
    """`z` is the normal deviate of the p-value: 0 ± 1 for an exact test, and lower or narrower for a cautious one."""
    p_values, covered = np.array([run["p_value"] for run in runs]), "the model is false"
    if (truth := CASES[name].truth) is not None:
        lower, _, upper = np.array([run["parameters"] for run in runs]).transpose(2, 0, 1)
        covered = ", ".join(map(str, ((lower <= truth) & (truth <= upper)).sum(axis=0)))
    z = stats.norm.isf(p_values.clip(1e-300, 1 - 1e-9))
    rejected = [int((p_values < level).sum()) for level in (0.05, 0.01)]
    warned, seconds = sum(bool(run["warnings"]) for run in runs), np.median([run["cpu_seconds"] for run in runs])
    return [name, len(runs), covered, *rejected, f"{z.mean():.2f} ± {z.std():.2f}", warned, f"{seconds:.1f}"]


def picture() -> None:
    """The memory, fitted without its noise."""
    from matplotlib import pyplot

    fit = fitted(CASES["memory-without-noise"], workloads.memory(), 0)
    print(fit)
    figure, axes = pyplot.subplots(1, 3, figsize=(10, 3.1), layout="constrained")
    for ax, what in zip(axes, ("shortfall", "field", "noise"), strict=True):
        cq.plots.departures(fit, what, ax=ax)
    figure.savefig(Path(__file__).parents[1] / "docs/images/model.png", dpi=80)


def main() -> None:
    """Run the cases that are named, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help=f"of: {', '.join(CASES)}, picture (default: all cases)"
    )
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args()
    if unknown := set(options.cases) - {*CASES, "picture"}:
        parser.error(f"unknown case {unknown.pop()!r}")
    OUTPUT.mkdir(exist_ok=True)
    if "picture" in options.cases:
        picture()
    names = [name for name in options.cases or CASES if name in CASES]
    header = ["case", "runs", "covered", "rejected at 5%", "at 1%", "z", "with a warning", "CPU seconds"]
    table(header, (row(name, runs_of(name, options.runs)) for name in names))


if __name__ == "__main__":
    main()
