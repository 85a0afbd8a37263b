"""Columns of fixed width. Where blanks separate the cells, only its place shows which cell a short row lacks."""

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


def _widest_gap(spans: Spans) -> int:
    ends = [0, *(end for _, end in spans)]
    return max((start - end for (start, _), end in zip(spans, ends, strict=False)), default=0)
