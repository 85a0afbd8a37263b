"""Run the same function on this checkout and on the first release, each in a process of its own."""

import contextlib
import functools
import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

RELEASE = "f273e38"
CHECKOUT = Path(__file__).parents[1]
Caller = Callable[..., Any]


@functools.cache
def _release_folder() -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.run(["git", "archive", RELEASE, "csqpt_torch"], cwd=CHECKOUT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def trees() -> tuple[str, str]:
    """The folders that hold the release's package, and today's."""
    return _release_folder().name, str(CHECKOUT)


@contextlib.contextmanager
def worker(tree: str, **environment: str) -> Iterator[Caller]:
    """A new process that imports the package from `tree`. The functions that it is given may use only public names."""
    path, variables = sys.path.copy(), os.environ.copy()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        sys.path.insert(0, tree)
        os.environ.update(environment)
        try:
            home = pool.submit(_package_home).result()
        finally:
            sys.path[:] = path
            os.environ.clear()
            os.environ.update(variables)
        assert home == Path(tree).resolve(), f"The package came from {home}."
        yield lambda function, *arguments, **keywords: pool.submit(function, *arguments, **keywords).result()


@contextlib.contextmanager
def both_workers(**environment: str) -> Iterator[tuple[Caller, Caller]]:
    """The release's and today's. Call them in turn, so that both meet the machine in the same state."""
    with worker(trees()[0], **environment) as before, worker(trees()[1], **environment) as now:
        yield before, now


def _package_home() -> Path:
    import csqpt_torch

    return Path(csqpt_torch.__file__).resolve().parents[1]
