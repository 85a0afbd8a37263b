"""How well counted costs follow the time, and how long the plain command takes. These set `_estimation/cost.py`."""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import timed
import workloads
from common import quiet_fit, run_parts, table

import csqpt_torch as cq
from csqpt_torch._core.cost import UNASKED_WORK
from csqpt_torch._core.newton.problem import NewtonProblem
from csqpt_torch._inference.error_bars.bounds import solver
from csqpt_torch._inference.error_bars.fitted import likelihood_behind
from csqpt_torch._inference.error_bars.table import TableSolver
from csqpt_torch._inference.error_bars.threshold import Threshold

INVARIANT = "--phase-invariant"
COMMANDS: dict[str, tuple[Callable[[], cq.Experiment], str]] = {
    "good gate": (workloads.good_gate, "--code binomial --gate X"),
    "small splitter": (workloads.small_splitter, INVARIANT),
    "memory": (workloads.memory, INVARIANT),
    "memory, no symmetry": (workloads.memory, ""),
    "clear memory": (workloads.clear_memory, INVARIANT),
    "reference over 1,000 probes": (workloads.spread_addition, INVARIANT),
}
PROBLEMS: dict[str, Callable[[], timed.Problem]] = {
    "reference": lambda: timed.reference(0),
    "memory": lambda: timed.PROBLEMS["memory"](0),
    "small splitter": lambda: (workloads.small_splitter(), {"n_max": 3, "phase_invariant": True}),
    "no symmetry, cut-off 11": lambda: timed.PROBLEMS["no symmetry, cut-off 11"](0),
    "no symmetry, cut-off 15": lambda: timed.PROBLEMS["no symmetry, cut-off 15"](0),
    "parity, cut-off 7": lambda: (workloads.cavity_gate(probes_a_side=4, reach=0.5), {"n_max": 7}),
    "parity, cut-off 10": lambda: (workloads.cavity_gate(probes_a_side=4, reach=0.8), {"n_max": 10}),
    "parity, cut-off 13": lambda: (workloads.cavity_gate(reach=1.1), {"n_max": 13}),
    "good gate": lambda: (workloads.good_gate(), {}),
}


def searches() -> None:
    """The start and the first four bounds of a table, by each search. The limit on work is given in their seconds."""

    def rows() -> Iterator[list[Any]]:
        for name, make in PROBLEMS.items():
            experiment, settings = make()
            likelihood = likelihood_behind(experiment, quiet_fit(experiment, **settings), "cpu")
            is_newton = solver.newton_problem(likelihood) is not None
            for newton in (True,) if likelihood.layout.phase_invariant else (True, False):
                with mock.patch.object(solver, "newton_problem", NewtonProblem if newton else lambda _: None):
                    started = time.perf_counter()
                    profile = solver.ProfileSolver(Threshold(likelihood, experiment.detector, 0.95))
                bounds = TableSolver(profile, experiment, 2, 2)
                while bounds.pending.any() and bounds.solved < 4:
                    bounds.advance(lambda done: None)
                seconds = time.perf_counter() - started
                limit = seconds * UNASKED_WORK / profile.work.spent
                search = ("Newton" if newton else "low-rank") + (", chosen" if newton == is_newton else "")
                yield [name, search, bounds.solved, f"{seconds:.1f}", f"{limit:.0f}"]

    table(["problem", "search", "bounds", "seconds", "seconds for the whole limit"], rows())


def command() -> None:
    """`csqpt fit` from files, with no tuning flag. Each time left that it showed is divided by the true one."""

    def row(name: str) -> list[Any]:
        make, flags = COMMANDS[name]
        with tempfile.TemporaryDirectory() as folder:
            cq.save_experiment(make(), folder)
            words = [sys.executable, "-m", "csqpt_torch", "fit", folder, "--out", "run", *flags.split()]
            started = time.perf_counter()
            with subprocess.Popen(
                words, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
            ) as run:
                lines = [(time.perf_counter() - started, line) for line in run.stdout or ()]
            whole = time.perf_counter() - started
            result = cq.load_result(Path(folder, "run"))
        verdict = next(seconds for seconds, line in lines if line.startswith("Converged?"))
        shown = re.findall(r"\[(\d+):(\d+), about (\d+):(\d+) left", "".join(line for _, line in lines))
        times = [(60 * int(a) + int(b), 60 * int(c) + int(d)) for a, b, c, d in shown]
        ratios = [left / (times[-1][0] - now) for now, left in times if times[-1][0] - now > 2]
        left_out = 0 if result.intervals.unfinished is None else result.intervals.unfinished.sum()
        return [
            name,
            f"{verdict:.0f}",
            f"{whole - verdict:.0f}",
            f"{left_out} of {result.intervals.lower.size}",
            f"{min(ratios):.1f} to {max(ratios):.1f}" if ratios else "not shown",
        ]

    table(
        ["workload", "seconds to the verdict", "more to the report", "entries left out", "time left"],
        map(row, COMMANDS),
    )


if __name__ == "__main__":
    run_parts(__doc__, {"searches": searches, "command": command})
