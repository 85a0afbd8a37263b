"""Atomic writes, and versioned archives that hold no pickles."""

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from csqpt_torch._errors import InputError

PathLike = str | os.PathLike[str]
FORMAT_VERSION = 1  # of results: process.npz, summary.json and the archives beside them


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool) -> Iterator[IO[bytes]]:
    """Open a binary file that takes the name `path` only once it is complete."""
    path = Path(path)
    _check_target(path, overwrite)
    partial = path.parent / f".{path.name[:50]}.{uuid.uuid4().hex[:8]}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            _check_target(path, overwrite)  # another run may have taken the name meanwhile
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from None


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
