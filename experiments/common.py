"""What the studies share: where they write, how they print, and how they use the cores."""

import argparse
import json
import multiprocessing
import os
import platform
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

import csqpt_torch as cq

OUTPUT = Path(__file__).parent / "output"
DATA = Path(__file__).resolve().parents[2] / "shared" / "data"  # measured by others, and no part of the repository


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, a row at a time."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def quiet_fit(experiment: cq.Experiment, **settings: Any) -> cq.Result:
    """The studies provoke warnings on purpose. They stay in the result."""
    with warnings.catch_warnings(action="ignore", category=cq.TomographyWarning):
        return cq.fit(experiment, **settings)


def in_parallel(function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], workers: int | None = None) -> list[Any]:
    """Run the jobs in new processes of one thread each, by default one for each core."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def kept_runs(name: str, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    """As `in_parallel`, but a run whose result is in the output folder is not repeated. WORKERS limits the cores."""
    folder = OUTPUT / name
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{'_'.join(map(str, job))}.json" for job in jobs]
    if missing := [(path, function, job) for path, job in zip(paths, jobs, strict=True) if not path.exists()]:
        in_parallel(_keep, missing, int(os.environ.get("WORKERS", 0)) or None)
    return [json.loads(path.read_text()) for path in paths]


def _keep(path: Path, function: Callable[..., Any], job: tuple[Any, ...]) -> None:
    path.write_text(json.dumps(function(*job)))


def run_parts(description: str | None, parts: Mapping[str, Callable[[], None]]) -> None:
    """Run the parts named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of: {', '.join(parts)} (default: all)")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, torch {torch.__version__}"
    )
    for name in chosen:
        print(f"\n## {name}", flush=True)
        parts[name]()
