"""The true cause of a failure to read. Libraries raise a dozen unrelated types, and few of them mean damage."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

from csqpt_torch._support.errors import InputError

_WINDOWS_LOCKS = (32, 33)  # a sharing violation and a lock violation
_LOCKED = re.compile(r"unable to lock|already open|being used by another process")
_NO_MEMORY = re.compile(r"memory allocation failed|unable to allocate|(cannot|can't) allocate|failed to map segment")
_NO_FILTER = re.compile(r"required filter|plugin|can't open directory|compression method")


@contextmanager
def naming_cause(name: str, *, binary: bool = True) -> Iterator[None]:
    """Turn whatever a library raises while it reads a file into a message. Only a `binary` file can be corrupt."""
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        if not _NO_MEMORY.search(str(error).lower()):
            raise
        raise _short_of_memory(name) from None
    except UnicodeError as error:
        if binary:
            raise _explained(name, error) from None
        raise InputError(f"{name} cannot be decoded ({error}). Correct `encoding`, or remove it.") from None
    except Exception as error:
        if not (binary or isinstance(error, OSError | MemoryError)):
            raise
        raise _explained(name, error) from None


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put the place at the start of any error's message."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def in_memory(files: str) -> Iterator[None]:
    """Name these files if memory runs short."""
    try:
        yield
    except MemoryError:
        raise _short_of_memory(files) from None


def _short_of_memory(name: str) -> InputError:
    """The error for a sound file that does not fit."""
    return InputError(
        f"Memory ran short while reading {name}. Raise the limit that this process runs under (ulimit -v, or the "
        "job's request), or split the file, or give a histogram."
    )


def _explained(name: str, error: Exception) -> InputError:
    cause = str(error) or type(error).__name__
    code = getattr(error, "errno", None)
    words = cause.lower()
    if isinstance(error, MemoryError) or code == errno.ENOMEM or _NO_MEMORY.search(words):
        return _short_of_memory(name)
    if code in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
        return InputError(
            f"{name} is on a file system that cannot lock files. Copy it to a local disk, or set the environment "
            "variable HDF5_USE_FILE_LOCKING to FALSE."
        )
    if code == errno.EAGAIN or getattr(error, "winerror", None) in _WINDOWS_LOCKS or _LOCKED.search(words):
        return InputError(
            f"{name} is locked: another program has it open for writing, or stopped without closing it. "
            "Close it there, or read a copy."
        )
    if isinstance(error, PermissionError):
        return InputError(
            f"Cannot read {name}: {error.strerror}. Check its permissions, and that no other program has it locked."
        )
    if isinstance(error, OSError) and code not in (None, 0, errno.EINVAL):  # damage can ask for an invalid position
        return InputError(f"Cannot read {name}: {error.strerror}. Check the path, and the disk or share that it is on.")
    if "password" in words:
        return InputError(f"{name} is encrypted. Save it with no password.")
    if _NO_FILTER.search(words):
        return InputError(
            f"{name} is compressed in a way that cannot be read here. Save it with gzip, or uncompressed."
        )
    return InputError(f"{name} is corrupt or cut off ({cause}). Restore it, or save it again.")
