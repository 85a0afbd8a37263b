"""NumPy's .npy and .npz files. Pickled objects in them are never loaded."""

import contextlib
import functools
import io
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import IO

import numpy as np

from csqpt_torch._io.tables.arrays.attributes import texts
from csqpt_torch._io.tables.arrays.contents import Contents, Variable
from csqpt_torch._io.tables.table import FileSpec
from csqpt_torch._support.errors import InputError

_LONGEST_REMARK = 4000  # bytes
Opener = Callable[[], AbstractContextManager[IO[bytes]]]


class PickledObjects(InputError):
    """A file holds nothing else."""


def read_npy(spec: FileSpec) -> Contents:
    """The arrays in a .npy file."""
    with spec.path.open("rb") as file:
        shape, _, dtype = _header(file)
    if dtype.hasobject:
        raise PickledObjects(f"{spec.name} holds pickled objects, which could run code. Save a plain numeric array.")
    contents = Contents("NumPy array")
    blocks = functools.partial(_blocks, lambda: spec.path.open("rb"), can_seek=True)
    contents.add("", dtype, Variable(shape, lambda: np.load(spec.path, allow_pickle=False), blocks=blocks))
    return contents


def read_npz(spec: FileSpec) -> Contents:
    """The arrays in a .npz file."""

    @contextlib.contextmanager
    def opened(member: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(spec.path) as archive, archive.open(member) as file:
            yield file

    def load(member: str) -> np.ndarray:
        with opened(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    contents = Contents("NumPy archive")
    with zipfile.ZipFile(spec.path) as archive:
        for member in archive.namelist():
            if not member.endswith(".npy"):
                continue
            with archive.open(member) as file:
                shape, _, dtype = _header(file)
            name = member.removesuffix(".npy")
            if dtype.hasobject and math.prod(shape) > 1:
                contents.left_out[name] = "pickled objects, which could run code"
            elif dtype.kind in "SU" and math.prod(shape) * dtype.itemsize < _LONGEST_REMARK:
                contents.labels[name] = texts(load(member))
                contents.remark(name, " ".join(contents.labels[name]))
            elif not dtype.hasobject:
                blocks = functools.partial(_blocks, functools.partial(opened, member), can_seek=False)
                contents.add(name, dtype, Variable(shape, functools.partial(load, member), blocks=blocks))
    return contents


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is stored column by column, and the type."""
    version = np.lib.format.read_magic(file)
    if version == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    if version == (3, 0):  # which is 2.0 in UTF-8. NumPy offers no reader for it, but takes Python's escapes.
        text = file.read(int.from_bytes(file.read(4), "little")).decode().encode("ascii", "backslashreplace")
        file = io.BytesIO(len(text).to_bytes(4, "little") + text)
    return np.lib.format.read_array_header_2_0(file)


def _blocks(opened: Opener, axis: int, step: int, *, can_seek: bool) -> Iterator[np.ndarray] | None:
    """By plain reads. The pages of a memory map would count towards the process's memory."""
    with opened() as file:
        shape, by_columns, _ = _header(file)
    is_in_order = axis == int(by_columns)
    if len(shape) > 2 or not (is_in_order or can_seek):
        return None
    return _read_blocks(opened, axis, step, is_in_order)


def _read_blocks(opened: Opener, axis: int, step: int, is_in_order: bool) -> Iterator[np.ndarray]:
    with opened() as file:
        shape, _, dtype = _header(file)
        beginning = file.tell()
        length = shape[axis]
        others = (*shape[:axis], *shape[axis + 1 :])

        def read(count: int, offset: int | None = None) -> np.ndarray:
            if offset is not None:
                file.seek(beginning + offset * dtype.itemsize)
            return np.frombuffer(file.read(count * dtype.itemsize), dtype, count)

        for start in range(0, length, step):
            count = min(step, length - start)
            if is_in_order:
                yield read(count * math.prod(others)).reshape(count, *others)
            else:
                yield np.stack([read(count, line * length + start) for line in range(others[0])]).T
