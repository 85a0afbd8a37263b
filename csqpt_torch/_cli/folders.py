"""A command's output folder, which only one run may use at a time."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from csqpt_torch._support.errors import InputError
from csqpt_torch._support.storage import write_failure

_LOCK = ".csqpt.lock"


def new_folder(path: Path) -> Path:
    """The path, or the first of path-2, path-3, … that is free."""
    numbered = (path.with_name(f"{path.name}-{number}") for number in itertools.count(2))
    return next(each for each in itertools.chain([path], numbered) if not os.path.lexists(each))


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out of it. A new folder that stays empty is removed again."""
    ancestry = (folder.absolute(), *folder.absolute().parents)
    missing = list(itertools.takewhile(lambda path: not os.path.lexists(path), ancestry))
    nearest = ancestry[len(missing)] if len(missing) < len(ancestry) else ancestry[-1]  # such as a drive that is absent
    if not os.path.isdir(nearest) or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {nearest} is not a writable folder. Choose another --out.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_failure(folder, error) from None
    try:
        with _locked(folder):
            yield
    finally:
        for path in missing:
            with contextlib.suppress(OSError):
                path.rmdir()


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system drops the lock when its process ends, however that happens. The file alone locks nothing."""
    path = folder / _LOCK
    lock = filelock.FileLock(path, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or use another --out. If there is none, delete {path}."
        ) from None
    except (OSError, NotImplementedError):
        pass  # some network file systems have no locks; each write still refuses to replace a result unasked
    try:
        yield
    finally:
        # Removed while it is held, so that no other run can have it. Windows allows that only after the release.
        removed = _remove(path)
        lock.release()
        if not removed:
            _remove(path)


def _remove(path: Path) -> bool:
    try:
        path.unlink()
    except OSError:
        return False
    return True
