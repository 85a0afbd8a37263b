"""Columns of fixed width. Where blanks separate the cells, only its place shows which cell a short row lacks."""

import bisect
import re

Spans = list[tuple[int, int]]


def spans_of(line: str) -> Spans:
    """Where each cell starts and ends."""
    return [cell.span() for cell in re.finditer(r"\S+", line.expandtabs())]


def aligned_cells(line: str, full_row: Spans) -> list[str] | None:
    """A short row's cells, each under the one of the full row that it overlaps. None if that moves none of them."""
    own = spans_of(line)
    if len(own) >= len(full_row) or _widest_gap(own) <= _widest_gap(full_row):
        return None
    columns = []
    for start, end in own:
        above = [k for k, (left, right) in enumerate(full_row) if start < right and left < end]
        if len(above) != 1 or above[0] in columns:
            return None
        columns += above
    if columns == list(range(len(own))):
        return None
    cells = dict(zip(columns, line.split(), strict=True))
    return [cells.get(k, "") for k in range(len(full_row))]


def in_fixed_columns(lines: list[str]) -> list[list[str]] | None:
    """The cells of lines that may all be short, in the columns that they form together. None if they form none."""
    spans = [spans_of(line) for line in lines]
    starts = []
    reach = -1
    for start, end in sorted({span for own in spans for span in own}):
        if start >= reach:
            starts.append(start)
        reach = max(reach, end)
    rows = []
    for line, own in zip(lines, spans, strict=True):
        cells = {bisect.bisect(starts, start) - 1: cell for (start, _), cell in zip(own, line.split(), strict=True)}
        if len(cells) < len(own):
            return None
        rows.append([cells.get(k, "") for k in range(len(starts))])
    return rows


def has_wider_gap(line: str, full_row: Spans) -> bool:
    """Whether a line has room for an empty cell that the full row lacks. A sign takes the place of one blank."""
    return _widest_gap(spans_of(line)) > _widest_gap(full_row) + 1


def _widest_gap(spans: Spans) -> int:
    ends = [0, *(end for _, end in spans)]
    return max((start - end for (start, _), end in zip(spans, ends, strict=False)), default=0)
