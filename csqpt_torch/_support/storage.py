"""Atomic writes, and versioned archives that hold no pickles."""

import contextlib
import errno
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from csqpt_torch._support.errors import InputError

PathLike = str | os.PathLike[str]
FORMAT_VERSION = 1  # of results: process.npz, summary.json and the archives beside them

# Windows will not move a file that is open elsewhere, and scanners and sync clients open each new one for a moment.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5, 1.0, 1.0, 2.0)  # seconds between attempts
_LONGEST_STEM = 50  # characters of a name that its draft keeps, since file systems limit a name's length


def user_path(path: PathLike, name: str = "path") -> Path:
    """Check a path, and put the home folder in place of a leading ~."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{name} must be a path, got {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def write_failure(path: Path, error: OSError) -> InputError:
    """The error that names the cause and the remedy."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        remedy = "Free some space, or choose another place."
    elif isinstance(error, PermissionError):
        remedy = "Close any program that has it open, or choose another place."
    else:
        remedy = "Choose another place."
    return InputError(f"Cannot write {path}: {error.strerror or error}. {remedy}")


@contextlib.contextmanager
def atomic_write(path: PathLike, *, overwrite: bool) -> Iterator[IO[bytes]]:
    """Open a binary file that takes the name `path` only once it is complete."""
    path = user_path(path)
    _check_target(path, overwrite)
    partial = path.parent / f".{path.name[:_LONGEST_STEM]}.{uuid.uuid4().hex[:8]}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _put(partial, path, overwrite)
    except OSError as error:
        raise write_failure(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            _patiently(os.unlink, partial)


@contextlib.contextmanager
def atomic_files(folder: Path, *, overwrite: bool, index: str, outdated: Sequence[str] = ()) -> Iterator[Path]:
    """Give a draft folder. The files written there all move into `folder`, or else `folder` stays as it was.

    The file `index` names the others, so it arrives last. With `overwrite`, any `outdated` files are removed.
    """
    draft = folder / f".{uuid.uuid4().hex[:8]}.partial"
    try:
        draft.mkdir(parents=True)
        yield draft
        arriving = sorted(os.listdir(draft), key=lambda name: (name == index, name))
        leaving = [*reversed(arriving), *outdated] if overwrite else []
        _exchange(draft, folder, arriving, leaving)
    except OSError as error:
        raise write_failure(folder, error) from None
    except InputError as error:
        raise InputError(str(error.args[0]).replace(str(draft), str(folder))) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _exchange(draft: Path, folder: Path, arriving: list[str], leaving: list[str]) -> None:
    """Set the old files aside, and move the new ones in. If any move fails, undo the others."""
    aside = draft.with_suffix(".replaced")  # beside the draft, so that it outlasts an undoing that fails
    aside.mkdir()
    path = folder  # the one that an error names
    try:
        with contextlib.ExitStack() as undo:
            undo.callback(os.rmdir, aside)
            for name in leaving:
                path = folder / name
                if os.path.lexists(path):
                    _check_target(path, overwrite=True)
                    _patiently(os.replace, path, aside / name)
                    undo.callback(_patiently, os.replace, aside / name, path)
            for name in arriving:
                path = folder / name
                _put(draft / name, path, overwrite=False)
                undo.callback(_patiently, os.unlink, path)
            undo.pop_all()
    except OSError as error:
        raise write_failure(path, error) from None
    shutil.rmtree(aside, ignore_errors=True)


def _put(source: Path, path: Path, overwrite: bool) -> None:
    """Give a complete file its name. The caller removes `source`, if it is still there."""
    if not overwrite:
        with contextlib.suppress(OSError):  # the name is taken, or the file system has no links
            os.link(source, path)  # unlike a move, this fails if another run has just taken the name
            return
    _check_target(path, overwrite)
    _patiently(os.replace, source, path)


def _patiently(action: Callable[..., None], *paths: Path) -> None:
    for pause in _PAUSES:
        try:
            return action(*paths)
        except PermissionError:
            if not os.path.lexists(paths[0]):  # nothing that waiting could free
                raise
            time.sleep(pause)
    return action(*paths)


def _check_target(path: Path, overwrite: bool) -> None:
    if os.path.isdir(path):
        raise InputError(f"{path} exists already, and is a folder. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or ask to overwrite it.")


def check_version(found: Any, known: int, path: PathLike) -> None:
    """Refuse a file whose format version is missing, or newer than this release knows."""
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(f"{path} is corrupt, or was not written by csqpt-torch: it has no valid format_version.")
    if found > known:
        raise InputError(
            f"{path} has format version {found}, newer than this release reads ({known}). Upgrade csqpt-torch."
        )


def write_archive(path: PathLike, arrays: Mapping[str, Any], *, overwrite: bool) -> None:
    """Write arrays to a versioned .npz file."""
    with atomic_write(path, overwrite=overwrite) as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)


def read_archive(path: PathLike, required: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Read a versioned .npz file that must hold the `required` arrays."""
    path = user_path(path)
    if not os.path.isfile(path):
        raise InputError(f"{path} does not exist. Check the path.")
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = {name: np.asarray(archive[name]) for name in archive.files}
    except PermissionError:
        raise InputError(f"Cannot read {path}: permission denied. Check who owns it.") from None
    except Exception as error:  # damage surfaces from zipfile, zlib and NumPy's header parser as a dozen types
        raise InputError(f"{path} is corrupt ({error}). Restore it from a copy, or fit again.") from None
    check_version(arrays.get("format_version", np.array(0)).tolist(), FORMAT_VERSION, path)
    if missing := [name for name in required if name not in arrays]:
        raise InputError(f"{path} is corrupt: it lacks {', '.join(missing)}. Restore it, or fit again.")
    return arrays
