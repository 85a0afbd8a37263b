"""Along which axis the rows of a Wigner grid run, where the file says so."""

import re
from collections.abc import Sequence

from csqpt_torch._io.tables.names import GRID_WORDS, parse_name, words_in
from csqpt_torch._io.tables.table import Dimension, FileSpec, axis_along, in_words
from csqpt_torch._support.errors import InputError

# The backslash of "Re\Im", and none of LaTeX's.
_ROWS_FROM_COLUMNS = re.compile(r"\s*\\(?!(?:alpha|beta)\b|math|text)\s*")
_OTHER = {"re": "im", "im": "re"}


def corner_labels(corner: str, spec: FileSpec) -> list[str]:
    """What the corner of a matrix calls its first column and, if it has two labels, its first row."""
    labels = _ROWS_FROM_COLUMNS.split(corner)
    if corner == "q" and spec.transpose is None:
        raise InputError(
            f"The corner of {spec.name} calls its first column 'q'. Set transpose = true if that is re, as beside p, "
            "or transpose = false if it is im, as beside i."
        )
    if corner == "q":
        return []
    if len(labels) > 1 or not all(words_in(corner) & GRID_WORDS[axis] for axis in _OTHER):
        return labels
    labels = re.split(r"\s*[/|]\s*|\s+(?:vs\.?\s+)?|_", corner.strip(), maxsplit=1)
    if _axis_called(labels[0]) == "im":  # which is also what an empty corner means
        return labels
    if spec.transpose is None:
        raise InputError(
            f"The corner of {spec.name}, {corner!r}, names both axes, but not which margin is which. Set "
            "transpose = true if the first column holds re, or transpose = false if the first row does."
        )
    return []


def axis_of_rows(labels: Sequence[str]) -> str | None:
    """From the labels of the rows and of the columns, "re" or "im"."""
    axes = [_axis_called(label) for label in labels]
    words = [parse_name(label)[0] for label in labels]
    if sorted(words) == ["p", "q"]:
        return "re" if words[0] == "q" else "im"
    if "j" in words:  # beside which i is an index
        return None
    stated = set(axes[:1]) | {_OTHER.get(axis or "") for axis in axes[1:2]}
    stated.discard(None)
    return stated.pop() if len(stated) == 1 else None


def axis_by_dimensions(matrix: tuple[Dimension, ...], axes: dict[str, tuple[Dimension, ...]], file: str) -> str | None:
    """Whether the rows run along "re" or "im": by the dimensions that these `axes` lie on, or else by their names."""
    places = {axis: axis_along(dimensions, matrix) for axis, dimensions in axes.items()}
    stated = {axis if place == 0 else _OTHER[axis] for axis, place in places.items() if place is not None}
    if len(stated) > 1:
        raise InputError(
            f"In {file}, re and im lie on the same one of {in_words(matrix)}, so they are not the matrix's two axes. "
            "Name those in `columns`, or correct the file."
        )
    labels = [next((name for name in names if _axis_called(name)), "".join(names[:1])) for names in matrix]
    return stated.pop() if stated else axis_of_rows(labels)


def _axis_called(label: str) -> str | None:
    words = {parse_name(label)[0], *words_in(label)}
    hits = [axis for axis in _OTHER if words & GRID_WORDS[axis]]
    return hits[0] if len(hits) == 1 else None
