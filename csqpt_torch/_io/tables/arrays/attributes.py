"""What HDF5 and netCDF attributes say of an array: its packing, its missing values, its unit and its columns.

The names and their meanings are those of the CF conventions: value = stored × scale_factor + add_offset.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from csqpt_torch._io.tables.arrays.contents import NUMERIC
from csqpt_torch._io.tables.meanings import FILL_NAME
from csqpt_torch._io.tables.table import Dimension, Packing
from csqpt_torch._io.tables.units import unit_in_cell
from csqpt_torch._support.errors import InputError

Attributes = Mapping[str, Any]
PACKING = ("scale_factor", "add_offset")
_RANGES = ("valid_range", "valid_min", "valid_max")
_UNITS = ("units", "unit", "yunits", "unit_string")
DESCRIPTIONS = ("long_name", "description", "label", "title", "comment")  # of the array that has them, and no other
COLUMN_NAMES = ("columns", "column_names", "colnames", "colheaders", "names", "labels", "header")
_DIMENSION_NAMES = ("dims", "dimensions", "axes", "_array_dimensions")
# Programs use these in both directions, and before or after applying them.
_UNCLEAR_SCALE = re.compile(
    r"(?i)(y_?|vertical_)?(scale|scaling|scalefactor|scal(e|ing)[_ ]factor|multiplier|conversion|inc)"
)
_UNCLEAR_OFFSET = re.compile(r"(?i)(y_?|vertical_)?(offset|org)")


def texts(value: Any) -> list[str]:
    """The strings in an attribute, however they are stored."""
    items = np.asarray(value, dtype=object).ravel()
    return [_decoded(item) if isinstance(item, bytes) else item for item in items if isinstance(item, str | bytes)]


def _decoded(raw: bytes) -> str:
    try:
        return raw.decode().strip("\0 ")
    except UnicodeDecodeError:
        return raw.decode("latin-1").strip("\0 ")


def _numbers(value: Any) -> np.ndarray:
    array = np.ravel(value)
    if array.dtype.kind in NUMERIC:
        return array
    try:
        return np.array([float(text) for text in texts(value)])
    except ValueError:
        return np.zeros(0)


def _listed(attributes: Attributes, keys: tuple[str, ...]) -> list[str]:
    """The entries of the first of these attributes, which is a list, or one text with commas."""
    for key, value in attributes.items():
        if key.casefold() in keys and (found := texts(value)):
            return found if len(found) > 1 else [entry.strip() for entry in re.split(r"[,;\t]", found[0])]
    return []


def units(attributes: Attributes) -> list[str]:
    """The array's unit, or one for each of its columns."""
    return [unit_in_cell(entry) for entry in _listed(attributes, _UNITS)]


def descriptions(attributes: Attributes) -> list[str]:
    """What an array says of itself in words."""
    return [text for key, value in attributes.items() if key.casefold() in DESCRIPTIONS for text in texts(value)]


def column_names(attributes: Attributes) -> list[str]:
    """The names of a matrix's columns."""
    return _listed(attributes, COLUMN_NAMES)


def dimension_names(attributes: Attributes) -> tuple[Dimension, ...]:
    """The names of an array's axes. NeXus joins them with colons."""
    entries = _listed(attributes, _DIMENSION_NAMES)
    names = re.split(r"[:\s]+", entries[0]) if len(entries) == 1 else entries
    return tuple(() if name in ("", ".") else (name,) for name in names)


def fills(attributes: Attributes) -> dict[str, Any]:
    """The attributes that give a mark for missing values."""
    return {key: value for key, value in attributes.items() if FILL_NAME.fullmatch(key)}


def shared_fills(attributes: Attributes) -> dict[str, Any]:
    """The marks that a group or a whole file gives its arrays. A 0 is none: phases and axes pass through it."""
    return {key: value for key, value in fills(attributes).items() if _numbers(value).all()}


def is_storage(key: str) -> bool:
    """Whether `unpacked` applies this attribute."""
    return key in (*PACKING, *_RANGES, "_Unsigned") or bool(FILL_NAME.fullmatch(key))


def declares_missing(attributes: Attributes) -> bool:
    """Whether some values may stand for no value."""
    return bool(fills(attributes)) or any(key in attributes for key in _RANGES)


def unclear_scaling(attributes: Attributes) -> str:
    """An attribute that may ask for a scale or an offset, but follows no convention. Empty if there is none."""
    for key, value in attributes.items():
        for pattern, neutral in ((_UNCLEAR_SCALE, 1), (_UNCLEAR_OFFSET, 0)):
            if key not in PACKING and pattern.fullmatch(key) and (_numbers(value) != neutral).any():
                return f"{key} = {_numbers(value)[0]:g}"
    return ""


def packing(attributes: Attributes, whole: bool) -> Packing | None:
    """The scale and offset that `unpacked` applies, if they change anything and can be undone."""
    scale = _numbers(attributes.get("scale_factor", 1))
    offset = _numbers(attributes.get("add_offset", 0))
    if scale.size != 1 or offset.size != 1 or not scale[0] or (scale[0], offset[0]) == (1, 0):
        return None
    return Packing(float(scale[0]), float(offset[0]), whole)


def unpacked(stored: np.ndarray, attributes: Attributes, what: str) -> np.ndarray:
    """The values that the stored numbers stand for, with NaN for the missing ones."""
    is_unsigned = stored.dtype.kind == "i" and "".join(texts(attributes.get("_Unsigned"))).lower() == "true"
    if is_unsigned:
        stored = stored.astype(f"u{stored.dtype.itemsize}")
    missing = _missing(stored, attributes, is_unsigned) if declares_missing(attributes) else None
    values = stored.astype(complex if stored.dtype.kind == "c" else float, copy=False)
    for key, apply in zip(PACKING, (np.multiply, np.add), strict=True):
        if key in attributes:
            number = _numbers(attributes[key])
            if number.size != 1 or not np.isfinite(number[0]):
                raise InputError(f"{what} has {key} = {attributes[key]!r}, which is not one number. Correct it.")
            values = apply(values, float(number[0]))
    return values if missing is None else np.where(missing, np.nan, values)


def _missing(stored: np.ndarray, attributes: Attributes, is_unsigned: bool) -> np.ndarray:
    def numbers(value: Any) -> np.ndarray:
        given = _numbers(value)
        return given.astype(stored.dtype) if is_unsigned and given.dtype.kind == "i" else given

    missing = np.zeros(stored.shape, dtype=bool)
    for marks in map(numbers, fills(attributes).values()):
        floats = [each.dtype for each in (stored, marks) if each.dtype.kind == "f"]
        if len(floats) == 2:  # −999.9 in single precision is another number than in double
            coarser = min(floats, key=lambda dtype: dtype.itemsize)
            with np.errstate(over="ignore"):
                missing |= np.isin(stored.astype(coarser, copy=False), marks.astype(coarser))
        else:
            missing |= np.isin(stored, marks)
    bounds = numbers(attributes.get("valid_range", ()))
    for lowest in numbers(attributes.get("valid_min", bounds[:1])):
        missing |= stored < lowest
    for highest in numbers(attributes.get("valid_max", bounds[1:])):
        missing |= stored > highest
    return missing
