"""Files of arrays: NumPy, MATLAB and HDF5. None is read in a way that can run code."""

import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.tables.names import is_known
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._limits import require_memory

_NUMERIC = "iufc"
_REMEDY = "Save the arrays that are needed on their own, or give a histogram."


@dataclass
class _Variable:
    shape: tuple[int, ...]
    load: Callable[[], Any]


_Variables = dict[str, _Variable]  # by path, as in "run1/phase"


@contextmanager
def naming_damage(spec: FileSpec) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a message."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the libraries raise a dozen unrelated types
        cause = str(error) or type(error).__name__
        raise InputError(f"{spec.name} is corrupt or cut off ({cause}). Restore it, or save it again.") from None


def read_npy(spec: FileSpec) -> Table:
    """The table in a .npy file."""
    with spec.path.open("rb") as file:
        shape, dtype = _npy_header(file)
    if dtype.hasobject:
        raise InputError(f"{spec.name} holds pickled objects, which could run code. Save a plain numeric array.")
    variables = _fields("", shape, dtype, lambda: np.load(spec.path, allow_pickle=False))
    return _table(spec, "NumPy array", dict(variables))


def read_npz(spec: FileSpec) -> Table:
    """The table in a .npz file."""

    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(spec.path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    variables: _Variables = {}
    with zipfile.ZipFile(spec.path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    variables.update(_fields(member[:-4], *_npy_header(file), functools.partial(load, member)))
    return _table(spec, "NumPy archive", variables)


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    first = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)
    return shape, dtype


def _fields(
    name: str, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Any]
) -> Iterator[tuple[str, _Variable]]:
    """A numeric array itself, or each numeric field of a structured one."""
    if dtype.kind in _NUMERIC:
        yield name, _Variable(shape, load)
    for field in () if dtype.hasobject else dtype.names or ():
        if dtype[field].kind in _NUMERIC:
            yield f"{name}/{field}".lstrip("/"), _Variable(shape, functools.partial(lambda key: load()[key], field))


def read_mat(spec: FileSpec) -> Table:
    """The table in a MATLAB file older than version 7.3."""
    import scipy.io

    def walk(name: str, value: Any) -> Iterator[tuple[str, _Variable]]:
        if isinstance(value, dict):
            for key, item in value.items():
                yield from walk(f"{name}/{key}".lstrip("/"), item) if not key.startswith("__") else ()
        elif isinstance(value, np.ndarray | int | float | complex) and np.asarray(value).dtype.kind in _NUMERIC:
            yield name, _Variable(np.shape(value), lambda: value)

    with spec.path.open("rb") as file:
        size = sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(file))
        require_memory(16 * size, f"Reading {spec.name}", _REMEDY)
        file.seek(0)
        return _table(spec, "MATLAB file", dict(walk("", scipy.io.loadmat(file, simplify_cells=True))))


def read_hdf5(spec: FileSpec, *, matlab: bool = False) -> Table:
    """The table in an HDF5 file. MATLAB 7.3 files are HDF5, with the axes reversed."""
    import h5py

    def load(name: str) -> np.ndarray:
        with h5py.File(spec.path, "r") as file:
            if file[name].external or file[name].is_virtual:
                raise InputError(f"{spec.name} keeps {name!r} in other files. Name those, or save the data in it.")
            array = np.asarray(file[name][()])
        if array.dtype.names == ("real", "imag"):
            array = array["real"] + 1j * array["imag"]
        return array.T if matlab else array

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
            return
        if item.attrs.get("MATLAB_class") in (b"char", "char") or {"MATLAB_empty", "MATLAB_object_decode"} & {
            *item.attrs
        }:
            return
        dtype = np.dtype(complex) if item.dtype.names == ("real", "imag") else item.dtype
        variables.update(_fields(name, item.shape, dtype, functools.partial(load, name)))

    variables: _Variables = {}
    with h5py.File(spec.path, "r") as file:
        file.visititems(visit)
    return _table(spec, "MATLAB 7.3 file" if matlab else "HDF5 file", variables)


def _table(spec: FileSpec, form: str, variables: _Variables) -> Table:
    """One array as a table, or several as its columns."""
    if not variables:
        raise InputError(
            f"{spec.name} holds no numeric arrays. Save plain arrays: text, cells, MATLAB tables and pickled objects "
            "are not read."
        )
    if spec.variable is not None:
        paths = (spec.variable.strip("/"), spec.variable.replace(".", "/"))
        chosen = {name: each for name, each in variables.items() if any(f"{name}/".startswith(f"{p}/") for p in paths)}
        if not chosen:
            held = ", ".join(map(repr, list(variables)[:20])) if any(variables) else "one unnamed array"
            raise InputError(f"{spec.name} has no numeric variable {spec.variable!r}. It holds {held}.")
        variables = chosen
    names = list(variables)

    @functools.cache
    def fetch(index: int) -> np.ndarray:
        variable = variables[names[index]]
        require_memory(32 * math.prod(variable.shape), f"Reading {spec.name}", _REMEDY)
        with naming_damage(spec), np.errstate(invalid="ignore"):
            array = np.asarray(variable.load())
            array = np.atleast_1d(array.astype(complex if array.dtype.kind == "c" else float, copy=False).squeeze())
        if array.ndim > 2 or not array.size:
            raise InputError(f"{spec.name} holds an array of shape {array.shape}. Save a filled vector or matrix.")
        return array

    # Single numbers beside one array are notes on it, unless they have a column's name.
    main = [i for i, name in enumerate(names) if math.prod(variables[name].shape) > 1 or is_known(name.split("/")[-1])]
    if len(names) > 1 and (len(main) != 1 or any(isinstance(choice, str) for choice in spec.columns.values())):
        return Table(spec.name, form, len(names), fetch, names, variables=True)
    index = main[0] if main else 0
    array, name = fetch(index), names[index]
    form += f", variable {name!r}" * bool(name) + f", shape {' × '.join(map(str, array.shape))}"
    if array.ndim == 1 and name and (spec.variable is None or spec.columns):
        return Table(spec.name, form, 1, lambda _: array, [name], variables=True)
    return Table.of(spec.name, form, array.reshape(len(array), -1))
