"""Characterise a balanced beam splitter with laser light alone, and predict Hong–Ou–Mandel interference."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from common import run_parts, table

import csqpt_torch as cq

ONE_ONE, TWO_NONE, NONE_TWO = 5, 8, 2  # n₁ · 4 + n₂
FIT = ("--n-max", "3", "--phase-invariant", "--no-log", "--no-intervals")


def csqpt(*arguments: Any, **environment: str) -> None:
    """Run the command in a new process."""
    command = [sys.executable, "-m", "csqpt_torch", *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True, env={**os.environ, **environment})


def interference(seeds: int = 3) -> None:
    """22 probes of 10,000 samples, cut-off 3 in each mode."""

    def row(seed: int) -> list[Any]:
        with tempfile.TemporaryDirectory() as folder:
            csqpt("simulate", "beam-splitter", "--samples", 10_000, "--seed", seed, "--out", folder)
            csqpt("fit", folder, "--out", Path(folder, "run"), *FIT)
            result = cq.load_result(Path(folder, "run"))
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        chances = result.process.transition_table()[ONE_ONE, [ONE_ONE, TWO_NONE, NONE_TWO]]
        figures = (f"{result.gap:.2g}", result.iterations, f"{result.seconds:.1f}", f"{peak / 1e9:.2f}")
        return [seed, *(f"{chance:.4f}" for chance in chances), *figures, len(result.warnings)]

    header = ["seed", "P(11→11)", "P(11→20)", "P(11→02)", "gap", "steps", "seconds", "peak GB", "warnings"]
    table(header, map(row, range(seeds)))


def scaling() -> None:
    """The same fit on one rank and on more, with one thread each."""
    with tempfile.TemporaryDirectory() as folder:
        csqpt("simulate", "beam-splitter", "--samples", 20_000, "--out", folder)
        summaries = {}
        for ranks in (n for n in (1, 2, 4, 8) if n <= (os.cpu_count() or 1)):
            out = Path(folder, f"ranks{ranks}")
            csqpt("fit", folder, "--out", out, "--devices", ranks, *FIT, OMP_NUM_THREADS="1")
            summaries[ranks] = json.loads((out / "summary.json").read_text())
    rows = (
        [
            ranks,
            s["iterations"],
            f"{s['seconds']:.1f}",
            f"{summaries[1]['seconds'] / s['seconds']:.2f}",
            f"{s['log_likelihood']:.6f}",
        ]
        for ranks, s in summaries.items()
    )
    table(["ranks", "steps", "seconds", "speed-up", "log-likelihood"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {"interference": interference, "scaling": scaling})
