"""Segments: the traces of an oscilloscope's sequence mode, which stand end to end in one column."""

import re
from typing import NamedTuple

import numpy as np

from csqpt_torch._io.tables.names import is_bookkeeping, parse_name, words_in
from csqpt_torch._io.tables.table import Table
from csqpt_torch._io.tables.units import TIMES

_VALUE = r"""["\s:=,;]+(\d{1,9})(?![\d.:/-])"""
_COUNT = re.compile(
    rf"(?i)(?:segments|(?:segment|(?:fast ?)?frame)[ _]?count|(?:fast ?|num\w* (?:of )?)frames){_VALUE}"
)
_SIZE = re.compile(rf"(?i)(?:segment[ _]?(?:size|length)|points[ _]per[ _](?:segment|frame)){_VALUE}")
_NUMBERING = re.compile(r"(seg|segment|frame|trace)(number|num|no|nr|index|idx|id)?")
_LONGEST_UNNAMED_AXIS = 0.1  # an unnamed sawtooth that spans more may be the phase
_FEWEST_POINTS = 2


class Segments(NamedTuple):
    """The row at which each segment starts, and what shows it."""

    starts: np.ndarray
    evidence: str
    stated: int | None  # how many the header announces


def states_segments(line: str) -> bool:
    """Whether a line gives the number of segments or their length."""
    return bool(_COUNT.search(line) or _SIZE.search(line))


def find_segments(table: Table) -> Segments | None:
    """The segments of a table's rows, if it has several."""
    text = "\n".join(table.remarks)
    count, size = (int(match[1]) if (match := pattern.search(text)) else None for pattern in (_COUNT, _SIZE))
    rows = max(table.sizes) if table.sizes else table.rows
    found = _by_columns(table, rows)
    if found is None and table.breaks and table.lines is not None:
        found = np.unique(np.searchsorted(table.lines, [0, *table.breaks])), "its repeated heading"
    if found is None and count not in (1, rows) and (points := size or (count and rows // count)):
        found = np.arange(0, rows, points), "its header"
    if found is None:
        return None
    starts = found[0][found[0] < rows]
    return Segments(starts, found[1], count) if 1 < len(starts) <= rows / _FEWEST_POINTS else None


def _is_time(table: Table, index: int) -> bool:
    """Whether a column is a time, by its name or its unit."""
    name = table.hints[index] if table.hints else table.name(index)
    word, unit = parse_name(name)
    return bool(TIMES & {unit, table.units.get(index)}) or word in ("t", "xvalue", "xaxis") or "time" in words_in(name)


def is_scaffolding(table: Table, index: int) -> bool:
    """Whether a column only says where a point belongs."""
    name = table.name(index)
    if index in table.first_faults and np.isnan(table.fetch(index)[table.rows // 2 :]).all():  # settings or remarks
        return True
    if table.names is None:
        return index == _first_of_numbers(table) < table.width - 1
    return _is_time(table, index) or is_bookkeeping(name) or bool(_NUMBERING.fullmatch(parse_name(name)[0]))


def _first_of_numbers(table: Table) -> int:
    """The first column with a number in every row. With no header, that is where a time axis stands."""
    return next((index for index in range(table.width) if index not in table.first_faults), 0)


def _by_columns(table: Table, rows: int) -> tuple[np.ndarray, str] | None:
    """From a time axis that starts again, or a column that numbers the segments."""
    for index in range(table.width) if table.names else range(_first_of_numbers(table), table.width - 1)[:1]:
        is_number = bool(_NUMBERING.fullmatch(parse_name(table.name(index))[0]))
        is_named = is_number or _is_time(table, index)
        if (table.names and not is_named) or (table.sizes and table.sizes[index] != rows):
            continue
        if table.variables and len(table.dimensions.get(index, ())) > 1:
            continue
        values = table.fetch(index).real
        if not np.isfinite(values).all():
            continue
        if not is_named and np.ptp(values) >= _LONGEST_UNNAMED_AXIS:
            continue
        starts = np.flatnonzero(np.r_[True, np.diff(values) != 0 if is_number else np.diff(values) < 0])
        lengths = np.diff(starts)
        if len(lengths) and (is_number or (is_named and lengths.min() > 1) or not np.ptp(lengths)):
            return starts, f"its {table.title(index)}"
    return None
