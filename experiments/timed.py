"""The benchmark's problems and its measurements, in public names only, so that any release can run them."""

import functools
import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import workloads
from common import quiet_fit

import csqpt_torch as cq

PAPER = {"n_max": 8, "phase_invariant": True}
Problem = tuple[cq.Experiment, dict[str, Any]]


def reference(seed: int, efficiency: float = 0.75, g_squared: float = 0.1, samples: int = 100_000) -> Problem:
    """The paper's photon addition."""
    return cq.simulate(
        f"photon-addition:{g_squared}", detector=cq.Homodyne(efficiency), seed=seed, samples=samples
    ), PAPER


def _symmetric(n_max: int, brightest: float) -> Problem:
    experiment = cq.simulate("attenuation:0.8,kerr:0.1", np.linspace(0, brightest, 8), samples=50_000)
    return experiment, {"n_max": n_max, "phase_invariant": True}


def _asymmetric(n_max: int, brightest: float) -> Problem:
    probes = [0, *(brightest * r / 3 * np.exp(2j * np.pi * (k + r / 3) / 5) for r in (1, 2, 3) for k in range(5))]
    return cq.simulate("kerr:0.2,displacement:0.1j,attenuation:0.8", probes, samples=25_000), {"n_max": n_max}


def _small_asymmetric() -> Problem:
    probes = [0, *(a * 1j**k for a in (0.25, 0.4 + 0.3j) for k in range(3))]
    return cq.simulate("kerr,displacement:0.1j,attenuation", probes, samples=60_000), {"n_max": 5}


PROBLEMS: dict[str, Callable[[int], Problem]] = {  # from a seed
    "reference": reference,
    "memory": lambda seed: (workloads.memory(seed), {"phase_invariant": True}),
    "clear memory": lambda seed: (workloads.clear_memory(seed), {"phase_invariant": True}),
    "cavity gate": lambda seed: (workloads.cavity_gate(seed), {"n_max": 31, "tolerance": 1}),
    "attenuation": lambda seed: (cq.simulate("attenuation", seed=seed), PAPER),
    "no symmetry, cut-off 5": lambda seed: _small_asymmetric(),
    "success rate 1e-6": lambda seed: reference(seed, g_squared=1e-6),
    "reference at cut-off 16": lambda seed: (reference(seed)[0], {**PAPER, "n_max": 16}),
    "phase-invariant, cut-off 20": lambda seed: _symmetric(20, 2.4),
    "phase-invariant, cut-off 30": lambda seed: _symmetric(30, 3.3),
    "no symmetry, cut-off 11": lambda seed: _asymmetric(11, 1.3),
    "no symmetry, cut-off 15": lambda seed: _asymmetric(15, 1.8),
    "2,000,000 samples": lambda seed: reference(seed, samples=500_000),
    "10,000,000 samples": lambda seed: reference(seed, samples=2_500_000),
}


class Measured(NamedTuple):
    """One fit. `whole_seconds` adds the test of fit and any intervals to `seconds`."""

    seconds: float
    whole_seconds: float
    steps: int
    evaluations: int
    gap: float
    converged: bool
    cutoffs: tuple[int, int]
    history: np.ndarray
    bounds: np.ndarray | None
    peak_gigabytes: float


@functools.lru_cache(maxsize=2)
def _problem(name: str, seed: int) -> Problem:
    return PROBLEMS[name](seed)


@functools.cache
def _load_libraries() -> None:
    experiment = cq.simulate("attenuation", samples=100)
    for method in ("rer", "newton", "lbfgs"):
        quiet_fit(experiment, n_max=3, phase_invariant=True, method=method)


def measure(name: str, seed: int = 0, **settings: Any) -> Measured | None:
    """Fit a problem with its own settings and these. None if the fit is refused."""
    _load_libraries()
    experiment, own = _problem(name, seed)
    started = time.perf_counter()
    try:
        result = quiet_fit(experiment, **{**own, **settings})
    except cq.InputError:
        return None
    whole = time.perf_counter() - started
    status = Path("/proc/self/status")  # getrusage would report the parent's peak
    peak = 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0]) if status.exists() else float("nan")
    bounds = result.intervals and np.stack([result.intervals.lower, result.intervals.upper])
    cutoffs = (result.settings["n_max_in"], result.settings["n_max"])
    figures = (result.iterations, result.evaluations, result.gap, result.converged)
    return Measured(result.seconds, whole, *figures, cutoffs, result.history, bounds, peak / 1e9)


def _operations_of(name: str, shapes: list[list[int]]) -> float:
    """Those of a product, a Cholesky factor or a triangular solve of real matrices. Nothing else is counted."""
    if name in ("aten::mm", "aten::bmm"):
        return 2 * math.prod(shapes[0]) * shapes[1][-1]
    if name in ("aten::addmm", "aten::addmm_", "aten::baddbmm", "aten::baddbmm_"):
        return 2 * math.prod(shapes[1]) * shapes[2][-1]
    if name == "aten::linalg_cholesky_ex":
        return math.prod(shapes[0]) * shapes[0][-1] / 3
    if name == "aten::linalg_solve_triangular":
        return math.prod(shapes[1]) * shapes[0][-1]
    return 0


def operations(name: str, **settings: Any) -> float:
    """The real floating-point operations of one fit, from the shapes that the profiler sees in a run of its own."""
    _load_libraries()
    _problem(name, 0)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], record_shapes=True) as profile:
        measure(name, **settings)
    total, counted_until = 0.0, 0
    for event in sorted(profile.profiler.kineto_results.events(), key=lambda event: event.start_ns()):
        real = _operations_of(event.name(), event.shapes())
        if real and event.start_ns() >= counted_until:  # a batched product may call a plain one for each matrix
            total += real * (4 if "complex" in event.dtypes()[0] else 1)
            counted_until = event.end_ns()
    return total


def product_rate() -> float:
    """The machine's best rate for a float64 matrix product, in operations a second."""
    matrix, rates = torch.rand(1500, 1500, dtype=torch.float64), []
    for _ in range(8):
        started = time.perf_counter()
        matrix @ matrix
        rates.append(2 * 1500**3 / (time.perf_counter() - started))
    return max(rates)


def reading_seconds(header: str, row: str, count: int) -> float:
    """For a CSV file of a swept phase and its quadratures, written with the template `row`. The hash is included."""
    rng = np.random.default_rng(0)
    phase = rng.uniform(0, 2 * np.pi, count // 100)
    block = "".join(
        row.format(*pair) for pair in zip(phase.tolist(), rng.normal(np.cos(phase), 0.71).tolist(), strict=True)
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.csv").write_text(header + block * 100)
        Path(folder, "experiment.toml").write_text("[[probe]]\nalpha = 0.7\nfile = 'a.csv'")
        started = time.perf_counter()
        assert cq.load_experiment(folder).events == count
        return time.perf_counter() - started
