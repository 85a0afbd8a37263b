"""NumPy's .npy and .npz files. Pickled objects in them are never loaded."""

import functools
import math
import zipfile
from typing import IO

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.tables.arrays.attributes import texts
from csqpt_torch._io.tables.arrays.contents import Contents, Variable
from csqpt_torch._io.tables.arrays.variables import as_table
from csqpt_torch._io.tables.table import FileSpec, Table

_LONGEST_REMARK = 4000  # bytes


def read_npy(spec: FileSpec) -> Table:
    """The table in a .npy file."""
    with spec.path.open("rb") as file:
        shape, dtype = _header(file)
    if dtype.hasobject:
        raise InputError(f"{spec.name} holds pickled objects, which could run code. Save a plain numeric array.")
    contents = Contents("NumPy array")
    contents.add("", dtype, Variable(shape, lambda: np.load(spec.path, allow_pickle=False)))
    return as_table(spec, contents)


def read_npz(spec: FileSpec) -> Table:
    """The table in a .npz file."""

    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(spec.path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    contents = Contents("NumPy archive")
    with zipfile.ZipFile(spec.path) as archive:
        for member in archive.namelist():
            if not member.endswith(".npy"):
                continue
            with archive.open(member) as file:
                shape, dtype = _header(file)
            name = member.removesuffix(".npy")
            if dtype.hasobject and math.prod(shape) > 1:
                contents.left_out[name] = "pickled objects, which could run code"
            elif dtype.kind in "SU" and math.prod(shape) * dtype.itemsize < _LONGEST_REMARK:
                contents.remark(name, " ".join(texts(load(member))))
            elif not dtype.hasobject:
                contents.add(name, dtype, Variable(shape, functools.partial(load, member)))
    return as_table(spec, contents)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype
