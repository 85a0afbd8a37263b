"""MATLAB files older than version 7.3. The entries of cells and struct arrays are numbered from 1, as in "runs/2/x"."""

import warnings
from typing import Any

import numpy as np

from csqpt_torch._io.tables.arrays.attributes import texts
from csqpt_torch._io.tables.arrays.contents import NUMERIC, Contents, Variable
from csqpt_torch._io.tables.arrays.variables import REMEDY
from csqpt_torch._io.tables.table import FileSpec
from csqpt_torch._support.limits import require_memory

# Objects of these classes hold no measurements, so they are passed over without a word.
NO_DATA = ("string", "datetime", "duration", "calendarDuration", "categorical", "function_handle", "char", "logical")
_COPIES = 3  # of the file in memory: its bytes, its arrays, and their values as floats


def read_mat(spec: FileSpec) -> Contents:
    """The arrays in a MATLAB file."""
    import scipy.io

    try:
        from scipy.io.matlab import varmats_from_mat
    except ImportError:  # SciPy 1.13 has it under a private name only
        from scipy.io.matlab._mio5 import varmats_from_mat

    require_memory(_COPIES * spec.path.stat().st_size, f"Reading {spec.name}", REMEDY)
    contents = Contents("MATLAB file")
    with spec.path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about objects, which have no name
        version, _ = scipy.io.matlab.matfile_version(file)
        # One variable at a time, because older SciPy files every object under the same name.
        parts = [part for _, part in varmats_from_mat(file)] if version else [file]
        for part in parts:
            for name, value in scipy.io.loadmat(part, squeeze_me=True, struct_as_record=False).items():
                if not name.startswith("__"):
                    _walk(contents, name, value, nested=False)
    return contents


def leave_out_object(contents: Contents, path: str, matlab_class: str) -> None:
    """Note an object that may hold numbers. Only MATLAB can unpack it."""
    if matlab_class in ("table", "timetable"):
        contents.left_out[path] = f"a MATLAB {matlab_class}: save table2struct(T, 'ToScalar', true) in its place"
    elif matlab_class not in NO_DATA:
        contents.left_out[path] = f"a MATLAB object of class {matlab_class}: save its numbers as plain arrays"


def _name_and_class(opaque: np.ndarray) -> tuple[str, str]:
    """Of an object. Older SciPy keeps the name within it, and newer SciPy files it under its name."""
    entry = dict(zip(opaque.dtype.names or (), opaque.ravel()[0].tolist(), strict=True))
    name = entry.get("s0", "")
    matlab_class = entry.get("_Class", entry.get("s2", ""))
    return _text(name), _text(matlab_class)


def _text(value: Any) -> str:
    return "".join(texts(np.array([value], dtype=object)))


def _walk(contents: Contents, path: str, value: Any, nested: bool) -> None:
    kind = type(value).__name__
    if kind == "MatlabOpaque":
        name, matlab_class = _name_and_class(value)
        leave_out_object(contents, name or path, matlab_class)
    elif kind == "mat_struct":
        for name, item in vars(value).items():
            if not name.startswith("_"):
                _walk(contents, f"{path}/{name}", item, nested)
    elif hasattr(value, "toarray"):
        contents.variables[path] = Variable(value.shape, value.toarray, nested=nested)
    elif kind != "MatlabFunction":
        array = np.asarray(value)
        if array.dtype.kind in NUMERIC and array.size:
            contents.variables[path] = Variable(array.shape, lambda: array, nested=nested)
        elif array.dtype.kind == "U":
            contents.labels[path] = [text.strip() for text in texts(array)]
            contents.remark(path, " ".join(texts(array)))
        elif array.dtype.kind == "O" and isinstance(value, np.ndarray):
            contents.labels[path] = [item for item in array.ravel() if isinstance(item, str)]
            for number, item in enumerate(array.ravel(order="F"), 1):
                _walk(contents, f"{path}/{number}", item, nested=True)
