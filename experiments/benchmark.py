"""Speed, beside the first release in the same run. The parts qiskit and cvxpy need the extra `benchmark`.

With --device cuda, it compares that device's results and times with the CPU's instead.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import on_device
import timed
import workloads
from common import quiet_fit, run_parts, table
from timed import PAPER, Measured, measure
from trees import RELEASE, Caller, both_workers, trees, worker

import csqpt_torch as cq

METHODS = ("auto", "rer", "rer-plain", "newton", "lbfgs", "adam", "projected")  # those of the first release too
SEEDS = range(8)
HIGH_CUTOFFS = (
    "phase-invariant, cut-off 20",
    "phase-invariant, cut-off 30",
    "no symmetry, cut-off 11",
    "no symmetry, cut-off 15",
)


def _spread(values: Iterable[float], form: str = ".2f") -> str:
    values = list(values)
    return f"{np.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def _cell(run: Measured | None) -> str:
    if run is None:
        return "–"
    return f"{run.seconds:.2f} s, {run.steps:,}" + ("" if run.converged else f", gap {run.gap:.2g}")


def _quickest(workers: Iterable[Caller], *arguments: Any, repeats: int = 3, **settings: Any) -> list[Any]:
    """Each worker's quickest run. They take turns, and only short runs are repeated."""
    runs = {call: [call(measure, *arguments, **settings)] for call in workers}
    for _ in range(repeats - 1):
        for call, own in runs.items():
            if own[0] is not None and own[0].whole_seconds < 3:
                own.append(call(measure, *arguments, **settings))
    return [min(own, key=lambda run: run.seconds if run else 0) for own in runs.values()]


def _alone(name: str, **settings: Any) -> Iterator[Measured]:
    """The release's run and today's, each in a new process, so that its peak memory is its own."""
    for tree in trees():
        with worker(tree) as call:
            yield call(measure, name, **settings)


def lab() -> None:
    """The memories, and the intervals of one."""

    def rows() -> Iterator[list[Any]]:
        with both_workers() as (before, now):
            for name in ("memory", "clear memory"):
                runs = (before(measure, name), now(measure, name))
                yield [name, *(f"{_cell(run)}, cut-offs {run.cutoffs}" for run in runs)]
                yield [f"{name}, seeds 1 to 3", "", _spread(now(measure, name, seed).seconds for seed in (1, 2, 3))]
                yield [f"{name}, by `rer`", "", _cell(now(measure, name, method="rer"))]
            runs = (call(measure, "memory", keep=4, intervals=True) for call in (before, now))
            yield [
                "memory, intervals up to 4",
                *(f"{r.whole_seconds - r.seconds:.1f} s more" if r else "refused" for r in runs),
            ]

    table(["seconds, steps", RELEASE, "now"], rows())


def cavity() -> None:
    """The cavity gate to 1 nat, by each solver that suits it. The release is stopped after 200 steps."""
    cases = [(f"`rer` at {RELEASE}", 0, {"max_iterations": 200})]
    cases += [(f"`{method}`", 1, {"method": method}) for method in ("auto", "lbfgs", "adam", "newton")]
    runs = {}
    for name, tree, settings in cases:
        with worker(trees()[tree]) as call:
            runs[name] = call(measure, "cavity gate", **settings)
    top = max(run.history[-1, 2] for run in runs.values())

    def row(name: str, run: Measured) -> list[str]:
        near = run.history[run.history[:, 2] > top - 5, 1]
        figures = (f"{top - run.history[-1, 2]:.2g}", f"{run.gap:.2g}", f"{run.peak_gigabytes:.1f}")
        return [name, f"{run.seconds:.1f}", f"{near[0]:.1f}" if len(near) else "never", f"{run.steps:,}", *figures]

    header = ["solver", "seconds", "first seen within 5 nats", "steps", "shortfall", "gap", "peak GB"]
    table(header, (row(name, run) for name, run in runs.items()))


def cavity_interval() -> None:
    """Both ends of one interval of the cavity gate, which the release refuses."""
    with worker(trees()[1]) as call:
        run = call(measure, "cavity gate", keep=0, intervals=True)
    cells = [
        run.bounds.ravel().round(4).tolist(),
        f"{run.whole_seconds - run.seconds:.0f}",
        f"{run.peak_gigabytes:.1f}",
    ]
    truth = (np.abs(workloads.cavity_gate_kraus()[:, 0, 0]) ** 2).sum()
    table(["true P(0→0)", "interval", "seconds", "peak GB"], [[f"{truth:.4f}", *cells]])


def reference() -> None:
    """Median and range over seeds, and the table of intervals."""
    with both_workers() as workers:
        rows = []
        for name, settings in (("default", {}), ("`rer`", {"method": "rer"}), ("default, `exact`", {"exact": True})):
            runs = list(zip(*(_quickest(workers, "reference", seed, **settings) for seed in SEEDS), strict=True))
            assert all(run.converged for each in runs for run in each)
            steps = (_spread((run.steps for run in each), ".0f") for each in runs)
            whole = (f"{np.median([run.whole_seconds for run in each]):.3f}" for each in runs)
            rows.append([name, *(_spread((run.seconds for run in each), ".3f") for each in runs), *steps, *whole])
        titles = (f"seconds at {RELEASE}", f"steps at {RELEASE}", f"with the test of fit, at {RELEASE}")
        table(["reference", *(cell for title in titles for cell in (title, "now"))], rows)

        def intervals(seed: int) -> list[Any]:
            old, new = (call(measure, "reference", seed, intervals=True) for call in workers)
            moved = np.abs(new.bounds - old.bounds) / (old.bounds[1] - old.bounds[0])
            return [seed, *(f"{run.whole_seconds - run.seconds:.2f}" for run in (old, new)), f"{moved.max():.1%}"]

        table(["intervals, seed", RELEASE, "now", "largest move of an end, of the width"], map(intervals, range(3)))


def busy() -> None:
    """The reference beside one busy process: the median of 8 seeds, with the default threads and with one."""
    with both_workers() as default, both_workers(OMP_NUM_THREADS="1") as single:
        neighbour = subprocess.Popen([sys.executable, "-c", "for _ in range(10**11): pass"])
        try:
            seconds = [[call(measure, "reference", seed).seconds for call in (*default, *single)] for seed in SEEDS]
        finally:
            neighbour.kill()
    medians = np.median(seconds, axis=0).round(3)
    table(["seconds", RELEASE, "now"], [["default threads", *medians[:2]], ["one thread", *medians[2:]]])


def command() -> None:
    """`csqpt fit` on the reference from start to exit, with logs and report but no intervals: the median of 5 runs."""
    fit = ["-m", "csqpt_torch", "fit", "data", "--out", "run", "--overwrite", "--n-max", "8", "--phase-invariant"]
    with tempfile.TemporaryDirectory() as folder:
        cq.save_experiment(timed.reference(0)[0], f"{folder}/data")

        def seconds(tree: str, arguments: list[str]) -> float:
            started, environment = time.perf_counter(), {**os.environ, "PYTHONPATH": tree}
            subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True)
            return time.perf_counter() - started

        jobs = [(trees()[1], ["-c", "import lightning"]), (trees()[0], fit), (trees()[1], [*fit, "--no-intervals"])]
        medians = np.median([[seconds(*job) for job in jobs] for _ in range(5)], axis=0)
    table(["import lightning", RELEASE, "now"], [[f"{each:.1f} s ({each / medians[0]:.2f})" for each in medians]])


def solvers() -> None:
    """Every solver to a certified 0.1 nat: seconds and steps at the release, and now."""
    problems = [("reference", 0), ("reference", 1), ("attenuation", 0), ("no symmetry, cut-off 5", 0)]
    hard = [("success rate 1e-6", 0), ("success rate 1e-6", 1), ("reference at cut-off 16", 0)]
    with both_workers() as workers:

        def compare(title: str, methods: Iterable[str], cases: list[tuple[str, int]], **settings: Any) -> None:
            def cell(method: str, case: tuple[str, int]) -> str:
                return " → ".join(map(_cell, _quickest(workers, *case, method=method, **settings)))

            rows = ([f"`{method}`", *(cell(method, case) for case in cases)] for method in methods)
            table([title, *(f"{name}, seed {seed}" for name, seed in cases)], rows)

        compare("to 0.1 nat", METHODS, problems, max_iterations=40_000)
        compare("to 1e-4 nats", ("auto", "rer", "newton", "lbfgs"), problems[:1], tolerance=1e-4, max_iterations=4000)
        compare("hard cases", ("auto", "rer", "newton"), hard)


def large() -> None:
    """High cut-offs, by the default and by `rer`."""
    with both_workers() as (before, now):

        def row(name: str) -> list[str]:
            runs = (before(measure, name), now(measure, name), now(measure, name, method="rer"))
            return [name, *map(_cell, runs)]

        table(["seconds, steps", RELEASE, "now", "now, by `rer`"], map(row, HIGH_CUTOFFS))


def rate() -> None:
    """Each large case's operations a second, and their share of the machine's matrix-multiply rate."""
    cases: list[tuple[str, dict[str, Any]]] = [
        *((name, {}) for name in ("memory", "clear memory", "cavity gate", *HIGH_CUTOFFS)),
        ("memory", {"keep": 4, "intervals": True}),
        ("cavity gate", {"method": "newton", "max_iterations": 10}),
    ]
    with worker(trees()[1]) as call:
        best = call(timed.product_rate)

        def row(name: str, settings: dict[str, Any]) -> list[str]:
            own = call(timed.operations, name, **settings) / call(measure, name, **settings).whole_seconds
            return [f"{name} {settings or ''}", f"{own / 1e9:.0f}", f"{own / best:.0%}"]

        table(["problem", "GFLOP/s", f"of {best / 1e9:.0f} GFLOP/s"], (row(*case) for case in cases))


def samples() -> None:
    """The reference workload with more samples."""
    rows = (
        [name, exact, *(f"{run.seconds:.1f} s, {run.peak_gigabytes:.2f} GB" for run in _alone(name, exact=exact))]
        for name in ("reference", "2,000,000 samples", "10,000,000 samples")
        for exact in (False, True)
    )
    table(["problem", "exact", RELEASE, "now"], rows)


def reading() -> None:
    """CSV files: the quicker of two reads."""
    cases = [
        ("6 decimals", "phase,x\n", "{:.6f},{:.6f}\n", 10**7),
        ("17 digits", "phase,x\n", "{!r},{!r}\n", 10**7),
        ("6 decimals", "phase,x\n", "{:.6f},{:.6f}\n", 10**6),
        ("6 decimals and a time stamp", "time,phase,x\n", "2026-01-31 12:00:00.250,{:.6f},{:.6f}\n", 10**6),
    ]
    with both_workers() as workers:

        def row(name: str, *file: Any) -> list[str]:
            seconds = np.min([[call(timed.reading_seconds, *file) for call in workers] for _ in range(2)], axis=0)
            return [name, f"{file[-1]:,}", *(f"{each:.2f}" for each in seconds)]

        table(["columns", "rows", RELEASE, "now"], (row(*case) for case in cases))


def binning(seeds: int = 5) -> None:
    """How far the default result is below the certified upper bound on the unbinned optimum."""
    problems: dict[str, Callable[[int], timed.Problem]] = {
        "reference": timed.reference,
        "photon addition, efficiency 1": lambda seed: timed.reference(seed, 1.0),
        "thermal noise": lambda seed: (cq.simulate("thermal-noise:0.2:0.6", seed=seed), {**PAPER, "n_max": 10}),
        "heterodyne Kerr": lambda seed: (cq.simulate("kerr", detector=cq.Heterodyne(), seed=seed), PAPER),
        "no symmetry, 4 probes": lambda seed: (
            cq.simulate("squeezing", [0, 0.5, 0.5j, -0.4 - 0.4j], samples=200_000, seed=seed),
            {"n_max": 8},
        ),
    }

    def shortfall(experiment: cq.Experiment, settings: dict[str, Any]) -> float:
        default, exact = (
            quiet_fit(experiment, **settings, **more) for more in ({}, {"exact": True, "tolerance": 0.03})
        )
        assert default.binned
        return exact.log_likelihood + exact.gap - default.log_likelihood

    rows = ([name, _spread(shortfall(*make(seed)) for seed in range(seeds))] for name, make in problems.items())
    table(["problem", "nats below the unbinned optimum, at most"], rows)


if __name__ == "__main__":
    if any(word.startswith("--device") for word in sys.argv):
        sys.exit(on_device.main(sys.argv[1:]))
    # Not at the top, where the release's workers would meet today's private names:
    import peers
    import tensors

    def literal() -> None:
        peers.literal(timed.reference(0)[0])

    fits = (lab, cavity, cavity_interval, reference, busy, command, solvers, large, rate, samples)
    others = (tensors.batches, tensors.gradient, reading, binning, literal, peers.qiskit, peers.cvxpy)
    run_parts(__doc__, {part.__name__: part for part in (*fits, *others)})
