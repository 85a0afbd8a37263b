"""Along which axis the rows of a Wigner grid run, where the file says so."""

import re
from collections.abc import Mapping, Sequence

from csqpt_torch._errors import InputError
from csqpt_torch._io.tables.names import GRID_WORDS, parse_name, words_in
from csqpt_torch._io.tables.table import FileSpec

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
    if _axis_called(labels[0], {}) == "im":  # which is also what an empty corner means
        return labels
    if spec.transpose is None:
        raise InputError(
            f"The corner of {spec.name}, {corner!r}, names both axes, but not which margin is which. Set "
            "transpose = true if the first column holds re, or transpose = false if the first row does."
        )
    return []


def axis_of_rows(labels: Sequence[str], axis_names: Mapping[str, str]) -> str | None:
    """From the labels of the rows and of the columns, "re" or "im". `axis_names` are the axes' own names."""
    axes = [_axis_called(label, axis_names) for label in labels]
    words = [parse_name(label)[0] for label in labels]
    if sorted(words) == ["p", "q"]:
        return "re" if words[0] == "q" else "im"
    stated = set(axes[:1]) | {_OTHER.get(axis or "") for axis in axes[1:2]}
    stated.discard(None)
    return stated.pop() if len(stated) == 1 else None


def _axis_called(label: str, axis_names: Mapping[str, str]) -> str | None:
    by_own_name = [axis for axis, name in axis_names.items() if name and name == label]
    words = {parse_name(label)[0], *words_in(label)}
    hits = by_own_name or [axis for axis in _OTHER if words & GRID_WORDS[axis]]
    return hits[0] if len(hits) == 1 else None
