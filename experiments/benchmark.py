"""Speed, side by side, from samples in memory. The parts qiskit and cvxpy need the extra `benchmark`."""

import cProfile
import pstats
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import peers
import torch
from common import in_parallel, quiet_fit, run_parts, table
from torch.utils._python_dispatch import TorchDispatchMode

import csqpt_torch as cq

PAPER = {"n_max": 8, "phase_invariant": True}
METHODS = ("rer", "rer-plain", "newton", "lbfgs", "adam", "projected")
Problem = tuple[cq.Experiment, dict[str, Any]]


def workload(seed: int = 0, efficiency: float = 0.75, g_squared: float = 0.1) -> Problem:
    """The reference: the paper's photon addition."""
    return cq.simulate(f"photon-addition:{g_squared}", detector=cq.Homodyne(efficiency), seed=seed), PAPER


def symmetric(n_max: int, brightest: float) -> Problem:
    """Eight real probes of 50,000 samples."""
    experiment = cq.simulate("attenuation:0.8,kerr:0.1", np.linspace(0, brightest, 8), samples=50_000)
    return experiment, {"n_max": n_max, "phase_invariant": True}


def asymmetric(n_max: int, brightest: float) -> Problem:
    """Sixteen complex probes of 25,000 samples."""
    probes = [0, *(brightest * r / 3 * np.exp(2j * np.pi * (k + r / 3) / 5) for r in (1, 2, 3) for k in range(5))]
    return cq.simulate("kerr:0.2,displacement:0.1j,attenuation:0.8", probes, samples=25_000), {"n_max": n_max}


def solve(problem: Problem, **settings: Any) -> cq.Result:
    """Fit with the problem's settings and these."""
    return quiet_fit(problem[0], **{**problem[1], **settings})


def _cells(result: cq.Result) -> list[str]:
    gap = f"{result.gap:.2g}" + " (not certified)" * (not result.converged)
    return [f"{result.iterations:,}", f"{result.seconds:.2f}", gap]


def _spread(values: Any, form: str) -> str:
    return f"{np.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def reference(seeds: int = 8) -> None:
    """Median and range over seeds, binned and exact."""
    solve(workload())  # loads the numerical libraries
    runs = [[solve(problem, exact=exact) for exact in (False, True)] for problem in map(workload, range(seeds))]
    rows = (
        [
            name,
            _spread([r.iterations for r in each], ".0f"),
            _spread([r.seconds for r in each], ".2f"),
            all(r.converged for r in each),
        ]
        for name, each in zip(("default", "exact"), zip(*runs, strict=True), strict=True)
    )
    table(["reference workload", "steps", "seconds", "all certified"], rows)


def binning(seeds: int = 5) -> None:
    """How far the default result is below the certified upper bound on the unbinned optimum."""
    problems: dict[str, Callable[[int], Problem]] = {
        "reference": workload,
        "photon addition, efficiency 1": lambda seed: workload(seed, 1.0),
        "thermal noise": lambda seed: (cq.simulate("thermal-noise:0.2:0.6", seed=seed), {**PAPER, "n_max": 10}),
        "heterodyne Kerr": lambda seed: (cq.simulate("kerr", detector=cq.Heterodyne(), seed=seed), PAPER),
        "no symmetry, 4 probes": lambda seed: (
            cq.simulate("squeezing", [0, 0.5, 0.5j, -0.4 - 0.4j], samples=200_000, seed=seed),
            {"n_max": 8},
        ),
    }

    def shortfall(problem: Problem) -> float:
        default, exact = solve(problem), solve(problem, exact=True, tolerance=0.03)
        assert default.binned
        return exact.log_likelihood + exact.gap - default.log_likelihood

    rows = ([name, _spread([shortfall(make(s)) for s in range(seeds)], ".2f")] for name, make in problems.items())
    table(["problem", "nats below the unbinned optimum, at most"], rows)


def solvers() -> None:
    """Every solver to a certified 0.1 nat."""
    problems = {
        "reference, seed 0": workload(0),
        "reference, seed 1": workload(1),
        "attenuation": (cq.simulate("attenuation"), PAPER),
        "no symmetry, cut-off 5": (
            cq.simulate(
                "kerr,displacement:0.1j,attenuation",
                [0, *(a * 1j**k for a in (0.25, 0.4 + 0.3j) for k in range(3))],
                samples=60_000,
            ),
            {"n_max": 5},
        ),
    }

    def cell(result: cq.Result) -> str:
        return f"{result.seconds:.2f} s, {result.evaluations:,}" + f", gap {result.gap:.2g}" * (not result.converged)

    rows = (
        [f"`{m}`", *(cell(solve(problem, method=m, max_iterations=40_000)) for problem in problems.values())]
        for m in METHODS
    )
    table(["seconds, evaluations", *problems], rows)
    rows = (
        [f"`{m}`", *_cells(solve(workload(), method=m, tolerance=1e-4, max_iterations=4000))]
        for m in ("rer", "newton", "lbfgs")
    )
    table(["reference, to 1e-4 nats", "steps", "seconds", "gap"], rows)


def literal() -> None:
    """The paper's equations with a Kronecker product for each bin."""
    peers.literal(workload()[0])


def hard() -> None:
    """Rare events, and a cut-off twice what the probes reach."""
    problems = {
        "success rate 1e-6, seed 0": workload(0, g_squared=1e-6),
        "success rate 1e-6, seed 1": workload(1, g_squared=1e-6),
        "reference at cut-off 16": (workload()[0], {**PAPER, "n_max": 16}),
    }
    rows = ([name, f"`{m}`", *_cells(solve(p, method=m))] for name, p in problems.items() for m in ("rer", "newton"))
    table(["problem", "method", "steps", "seconds", "gap"], rows)


class _Products(TorchDispatchMode):
    """Counts the real floating-point operations in matrix products."""

    operations = 0

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        output = function(*arguments, **(keywords or {}))
        if function.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm, torch.ops.aten.matmul):
            self.operations += (8 if output.is_complex() else 2) * output.numel() * arguments[0].shape[-1]
        return output


def large() -> None:
    """High cut-offs, with where the time goes and the share of the machine's matrix-multiply rate."""
    matrix, rates = torch.rand(1500, 1500, dtype=torch.float64), []
    for _ in range(5):
        started = time.perf_counter()
        matrix @ matrix
        rates.append(2 * 1500**3 / (time.perf_counter() - started))
    print(f"\nA float64 matrix product runs at {max(rates) / 1e9:.0f} GFLOP/s.")

    def row(name: str, problem: Problem) -> list[str]:
        result = solve(problem)
        with cProfile.Profile() as profile:
            total = solve(problem).seconds
        times = {
            (Path(file).stem, function): entry[3] for (file, _, function), entry in pstats.Stats(profile).stats.items()
        }
        likelihood = times["likelihood", "evaluate"] + times.get(("likelihood", "value"), 0)
        update = times["rer", "step"] - times["likelihood", "evaluate"]
        certificate = times["certificate", "simple_gap"] + times.get(("certificate", "tight_gap"), 0)
        with _Products() as products:
            solve(problem)
        shares = " / ".join(f"{100 * part / total:.0f}" for part in (likelihood, update, certificate))
        rate = products.operations / result.seconds
        return [
            name,
            "yes" if result.binned else "no",
            *_cells(result),
            shares,
            f"{rate / 1e9:.0f} ({rate / max(rates):.0%})",
        ]

    problems = {
        "reference": workload,
        "phase-invariant, cut-off 20": lambda: symmetric(20, 2.4),
        "phase-invariant, cut-off 30": lambda: symmetric(30, 3.3),
        "no symmetry, cut-off 11": lambda: asymmetric(11, 1.3),
        "no symmetry, cut-off 15": lambda: asymmetric(15, 1.8),
    }
    header = ["problem", "binned", "steps", "seconds", "gap", "% in likelihood / update / certificate", "GFLOP/s"]
    table(header, (row(name, make()) for name, make in problems.items()))


def _fit_alone(samples: int, exact: bool, threads: int) -> list[str]:
    torch.set_num_threads(threads)
    experiment = cq.simulate("photon-addition", samples=samples // 4, detector=cq.Homodyne(0.75))
    result = quiet_fit(experiment, **PAPER, exact=exact)
    status = Path("/proc/self/status")  # getrusage would report the parent's peak
    peak = 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0]) if status.exists() else float("nan")
    return [f"{samples:,}", "exact" if exact else "default", *_cells(result), f"{peak / 1e9:.2f}"]


def samples() -> None:
    """The reference workload with more samples, each in a new process."""
    jobs = [(count, exact, torch.get_num_threads()) for exact in (False, True) for count in (400_000, 2_000_000, 10**7)]
    table(
        ["samples", "fit", "steps", "seconds", "gap", "peak GB"], (in_parallel(_fit_alone, [job], 1)[0] for job in jobs)
    )


def reading(count: int = 10**7) -> None:
    """A clean CSV file, hash included."""

    def rows() -> Iterator[list[str]]:
        block = np.random.default_rng(0).normal(size=(count // 100, 2)).tolist()
        for name, form in (("6 decimals", "{:.6f},{:.6f}\n"), ("17 digits", "{!r},{!r}\n")):
            with tempfile.TemporaryDirectory() as folder:
                data = Path(folder, "a.csv")
                data.write_text("phase,x\n" + "".join(form.format(*row) for row in block) * 100)
                Path(folder, "experiment.toml").write_text("[[probe]]\nalpha = 0\nfile = 'a.csv'")
                started = time.perf_counter()
                events = cq.load_experiment(folder).events
                yield [name, f"{events:,}", f"{data.stat().st_size / 1e6:.0f}", f"{time.perf_counter() - started:.1f}"]

    table(["numbers", "rows", "MB", "seconds"], rows())


if __name__ == "__main__":
    parts = (reference, binning, solvers, hard, large, samples, reading, literal, peers.qiskit, peers.cvxpy)
    run_parts(__doc__, {part.__name__: part for part in parts})
