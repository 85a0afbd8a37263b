"""The cells that an aborted scan leaves empty in a grid. They get NaN, so that every row has its numbers alike."""

import itertools
import math
import re
from collections import Counter

from csqpt_torch._io.tables.table import Blanks
from csqpt_torch._io.tables.text.alignment import has_wider_gap, in_fixed_columns, spans_of
from csqpt_torch._io.tables.text.dialect import LONG_TAIL, Dialect, comment_text, is_blank, is_rule, trimmed

_DIGITS_ONLY = re.compile(r"[-+\d.eE\s,;|]*")
_WIDEST_LIST = 4  # columns of a list of points: re, im, value and sigma

Cells = dict[int, list[str]]  # by the index of a line


def mark_gaps(lines: list[str], dialect: Dialect) -> Blanks | None:
    """Rewrite the rows that lack numbers. Returns the empty rows and columns, which are left as they are."""
    header, rows = _rows(lines, dialect)
    if not rows:
        return None
    written = rows
    if header is not None and _is_axis(top := dialect.cells(lines[header]), dialect):
        written = {header: top, **rows}
    if dialect.delimiter == " " and len(set(map(len, written.values()))) > 1:
        written = _placed_between_blanks(lines, written)
    width = max(len(trimmed(cells)) for cells in written.values())
    margin = min(k for cells in written.values() for k, cell in enumerate(cells) if cell)
    extent = max(map(len, written.values()))
    lengths = [len(trimmed(cells)) for cells in written.values()]
    is_tapering = lengths in (sorted(lengths), sorted(lengths, reverse=True))
    for index, cells in written.items():
        is_short = len(cells) < width and not lines[index].endswith(dialect.delimiter * LONG_TAIL + "\n")
        has_no_value = len(cells) <= (2 if width <= _WIDEST_LIST else 1)
        if not cells or (is_short and not (is_tapering or has_no_value)):
            continue  # it may have lost any of its cells, and is left for the reader to refuse
        if is_short and not lines[index].endswith("\n"):  # the file ends here, perhaps within a number
            cells = cells[:-1]
        padded = (cells + [""] * width)[:width]
        if not all(padded[margin:]):
            marked = (cell or ("NaN" if k >= margin else "") for k, cell in enumerate(padded))
            lines[index] = dialect.delimiter.join(f'"{c}"' if dialect.delimiter in c else c for c in marked) + "\n"
    places, below = _places(lines, rows, 0 if header is None else header + 1, dialect)
    return Blanks(places, below, math.inf if extent - width >= LONG_TAIL else extent - width)


def _is_axis(cells: list[str], dialect: Dialect) -> bool:
    """Whether a header is a corner's label and the numbers of an axis."""
    numbers = list(filter(None, cells[1:]))
    return len(numbers) >= _WIDEST_LIST and all(map(dialect.is_value, numbers))


def _rows(lines: list[str], dialect: Dialect) -> tuple[int | None, Cells]:
    """The line of words above the longest run of numbers, and the lines of numbers from there on."""
    written: Cells = {}
    words: dict[int, frozenset[int]] = {}  # the cells of each line that are no numbers
    for index, line in enumerate(lines):
        if is_blank(line) or comment_text(line) is not None or is_rule(line):
            continue
        cells = written[index] = dialect.cells(line)
        complete = cells if line.endswith("\n") or len(cells) == 1 else cells[:-1]
        doubtful = [] if _DIGITS_ONLY.fullmatch(line) else complete
        words[index] = frozenset(k for k, cell in enumerate(doubtful) if cell and not dialect.is_value(cell))
    numeric = {index for index, cells in written.items() if sum(map(bool, cells)) - len(words[index]) > 1}
    usual = Counter(words[index] for index in numeric).most_common(1)  # such as a column of time stamps
    runs: list[tuple[int | None, Cells]] = [(None, {})]
    for index, cells in written.items():
        if not words[index] or (index in numeric and words[index] == usual[0][0]):
            runs[-1][1][index] = cells
        else:
            runs.append((index, {}))
    longest = max(range(len(runs)), key=lambda number: sum(map(len, runs[number][1].values())))
    header = runs[longest][0]
    rows = [row for _, run in runs[longest:] for row in run.items()]
    if header is None or len(dialect.cells(lines[header])) == 1:  # then one number alone is a title
        rows = list(itertools.dropwhile(lambda row: len(row[1]) == 1, rows))
    return header, dict(rows)


def _placed_between_blanks(lines: list[str], rows: Cells) -> Cells:
    """Where blanks separate the cells, find which ones a short row lacks. One that does not show it gets none."""
    by_blanks = {index: lines[index].rstrip("\r\n").split(" ") for index in rows}
    longest = max(rows, key=lambda index: len(rows[index]))
    if {len(cells) for cells in by_blanks.values()} <= {len(rows[longest]), len(rows[longest]) + 1}:
        return by_blanks  # one blank separates, so two have an empty cell between them
    if aligned := in_fixed_columns([lines[index] for index in rows]):
        return dict(zip(rows, aligned, strict=True))
    full_row = spans_of(lines[longest])
    return {
        index: [] if len(cells) < len(full_row) and has_wider_gap(lines[index], full_row) else cells
        for index, cells in rows.items()
    }


def _places(lines: list[str], rows: Cells, start: int, dialect: Dialect) -> tuple[list[int], int]:
    """The place of each row if lines of empty cells count too, and how many of those follow the last."""
    counted = [
        index
        for index in range(start, len(lines))
        if index in rows or (is_blank(lines[index]) and dialect.delimiter in lines[index])
    ]
    places = [place for place, index in enumerate(counted) if index in rows]
    return places, len(counted) - 1 - places[-1]
