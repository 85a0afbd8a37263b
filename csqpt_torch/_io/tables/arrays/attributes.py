"""What HDF5 and netCDF attributes say of an array: its packing, its missing values, its unit and its columns.

The names and their meanings are those of the CF conventions: value = stored × scale_factor + add_offset.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.tables.arrays.contents import NUMERIC
from csqpt_torch._io.tables.table import Packing
from csqpt_torch._io.tables.units import unit_in_cell

Attributes = Mapping[str, Any]
PACKING = ("scale_factor", "add_offset")
_FILLS = ("_FillValue", "missing_value", "fill_value", "fillvalue", "FillValue")
_RANGES = ("valid_range", "valid_min", "valid_max")
STORAGE = (*PACKING, *_FILLS, *_RANGES, "_Unsigned")  # all that `unpacked` applies
_UNITS = ("units", "unit", "yunits", "unit_string")
DESCRIPTIONS = ("long_name", "description", "label", "title", "comment")  # of the array that has them, and no other
_COLUMN_NAMES = ("columns", "column_names", "names", "labels", "header")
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
    return _listed(attributes, _COLUMN_NAMES)


def dimension_names(attributes: Attributes) -> list[str]:
    """The names of an array's axes. NeXus joins them with colons."""
    return [name for entry in _listed(attributes, _DIMENSION_NAMES) for name in re.split(r"[:\s]+", entry)]


def declares_missing(attributes: Attributes) -> bool:
    """Whether some values may stand for no value."""
    return any(key in attributes for key in (*_FILLS, *_RANGES))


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
    missing = _missing(stored, attributes) if declares_missing(attributes) else None
    if stored.dtype.kind == "i" and [text.lower() for text in texts(attributes.get("_Unsigned"))] == ["true"]:
        stored = stored.astype(f"u{stored.dtype.itemsize}")
    values = stored.astype(complex if stored.dtype.kind == "c" else float, copy=False)
    for key, apply in zip(PACKING, (np.multiply, np.add), strict=True):
        if key in attributes:
            number = _numbers(attributes[key])
            if number.size != 1 or not np.isfinite(number[0]):
                raise InputError(f"{what} has {key} = {attributes[key]!r}, which is not one number. Correct it.")
            values = apply(values, float(number[0]))
    return values if missing is None else np.where(missing, np.nan, values)


def _missing(stored: np.ndarray, attributes: Attributes) -> np.ndarray:
    missing = np.zeros(stored.shape, dtype=bool)
    for key in _FILLS:
        fills = _numbers(attributes.get(key, ()))
        missing |= np.isin(stored, fills.astype(stored.dtype) if stored.dtype.kind == "f" else fills)
    bounds = _numbers(attributes.get("valid_range", ()))
    if "_Unsigned" not in attributes:
        for lowest in _numbers(attributes.get("valid_min", bounds[:1])):
            missing |= stored < lowest
        for highest in _numbers(attributes.get("valid_max", bounds[1:])):
            missing |= stored > highest
    return missing
