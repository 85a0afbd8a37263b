"""What the arrays of xarray and pandas say about their dimensions. Neither library is imported.

A record takes several arrays, and pairs their entries by position. Labels that show another pairing are followed, or
else refused.
"""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from csqpt_torch._support.errors import InputError

_BARE = "Or pass bare numbers, with .to_numpy(), to have them taken by position."


class Dimension(NamedTuple):
    """Its name and its coordinate. Either may be None. `pandas_index` is the object of pandas that holds them."""

    name: str | None
    labels: np.ndarray | None
    pandas_index: Any = None


class Axis(NamedTuple):
    """The argument that runs along one side of a matrix: its name, its value, and the words that a side may have."""

    name: str
    given: Any = None
    words: Collection[str] = ()


def dimensions(array: Any) -> list[Dimension]:
    """Those of a DataArray, a DataFrame, a Series or an Index. Any other array has none."""
    if isinstance(array, type):
        return []
    if hasattr(array, "coords") and hasattr(array, "dims"):
        coordinates = {name: np.asarray(array.coords[name]) for name in array.dims if name in array.coords}
        return [Dimension(_given_name(name), coordinates.get(name)) for name in array.dims]
    if hasattr(array, "iloc"):
        return [Dimension(_given_name(index.name), np.asarray(index), index) for index in array.axes]
    return [Dimension(_given_name(array.name), None)] if hasattr(array, "get_loc") else []


def _given_name(name: Any) -> str | None:
    """dim_0 and dim_1 are what xarray calls dimensions that were given no name."""
    return None if name is None or re.fullmatch(r"dim_\d+", str(name)) else str(name)


def paired(**arguments: Any) -> list[Any]:
    """The arguments of one record, with each labelled matrix turned as the first of them is."""
    _check_names(arguments)
    result: dict[str, Any] = {}
    for name, array in arguments.items():
        for earlier, other in result.items():
            own, theirs = dimensions(array), dimensions(other)
            if len(own) != len(theirs):
                continue
            if _is_turned(own, theirs):
                array, own = array.T, own[::-1]
            for first, second in zip(own, theirs, strict=True):
                if first.name == second.name or None in (first.name, second.name):
                    _check_order(first.labels, second.labels, name, earlier)
                elif first.name in [each.name for each in theirs]:
                    raise InputError(f"{name} has its dimensions in another order than {earlier}. Transpose it.")
        result[name] = array
    return list(result.values())


def is_transposed(matrix: Any, name: str, rows: Axis, columns: Axis, *, if_unclear: bool = False) -> bool | None:
    """Whether its labels put `rows` along its second dimension. None if it has no labels that tell.

    The evidence is, in this order: the dimension that an axis lies on, the dimensions' names, and their coordinates.
    A square matrix with names that do not tell is refused, unless the caller knows what to do `if_unclear`.
    """
    sides = dimensions(matrix)
    if len(sides) != 2:
        return None
    for fits in (_lies_on, _is_called, _has_values_of):
        plain = fits(rows, sides[0]) + fits(columns, sides[1])
        turned = fits(rows, sides[1]) + fits(columns, sides[0])
        if plain != turned:
            for axis, side in zip((rows, columns), sides[:: 1 if plain > turned else -1], strict=True):
                own = [each.labels for each in dimensions(axis.given) if each.name == side.name is not None]
                _check_order(own[0] if own and own[0] is not None else _numbers(axis), side.labels, axis.name, name)
            return turned > plain
    if any(side.name for side in sides) and len(set(np.shape(matrix))) == 1 and not if_unclear:
        raise InputError(
            f"{name} has the dimensions {sides[0].name!r} and {sides[1].name!r}, which do not show the one that "
            f"{rows.name} lies on. Give {rows.name} as a coordinate of it, or rename that dimension {rows.name!r}. "
            f"{_BARE}"
        )
    return None


def check_mode_order(array: Any, name: str) -> None:
    """Refuse two columns whose labels put mode 2 before mode 1."""
    sides = dimensions(array)
    labels = sides[1].labels if len(sides) == 2 else None
    if labels is not None and [re.findall(r"\d+", str(label)) for label in labels] == [["2"], ["1"]]:
        raise InputError(f"The columns of {name} are {labels.tolist()}, but mode 1 comes first. Exchange them. {_BARE}")


def _lies_on(axis: Axis, side: Dimension) -> bool:
    if side.pandas_index is not None and axis.given is side.pandas_index:
        return True
    return side.name is not None and [each.name for each in dimensions(axis.given)] == [side.name]


def _is_called(axis: Axis, side: Dimension) -> bool:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", side.name or "")
    return any(word.lower() in (axis.name, *axis.words) for word in words)


def _has_values_of(axis: Axis, side: Dimension) -> bool:
    return _same_entries(_numbers(axis), side.labels)


def _numbers(axis: Axis) -> np.ndarray | None:
    is_array = isinstance(axis.given, np.ndarray) or dimensions(axis.given)
    if is_array or (isinstance(axis.given, list | tuple) and all(map(np.isscalar, axis.given))):
        return np.asarray(axis.given).ravel()
    return None


def _same_entries(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    """In any order."""
    if first is None or second is None or len(first) != len(second):
        return False
    return np.array_equal(first, second) or set(first.tolist()) == set(second.tolist())


def _is_turned(own: list[Dimension], theirs: list[Dimension]) -> bool:
    pairs = zip(own, theirs[::-1], strict=True)
    return len(own) == 2 and any(first.name == second.name is not None for first, second in pairs)


def _check_order(first: np.ndarray | None, second: np.ndarray | None, name: str, other: str) -> None:
    if first is not None and second is not None and not np.array_equal(first, second) and _same_entries(first, second):
        raise InputError(f"{name} and {other} have the same labels in different orders. Sort them alike. {_BARE}")


def _check_names(arguments: dict[str, Any]) -> None:
    called = {name: str(getattr(array, "name", "")).lower() for name, array in arguments.items() if dimensions(array)}
    for name, other in called.items():
        if other != name and called.get(other) == name:
            raise InputError(f"{name} is called {other!r}, and {other} is called {name!r}. Exchange them. {_BARE}")
