"""Where the numbers in a text file start, and which line above them is the header."""

import re
from collections import Counter
from dataclasses import dataclass

from csqpt_torch._errors import InputError
from csqpt_torch._io.tables.names import header_phase, is_known, is_unit
from csqpt_torch._io.tables.text.dialect import Dialect, comment_text


@dataclass
class Shape:
    """What the first lines of a file show."""

    start: int  # the index of the first line of data
    needed: int  # the cells that every row must have
    width: int  # the cells that a row may have
    names: list[str] | None
    header_line: str | None


def trimmed(cells: list[str]) -> list[str]:
    """The cells without the empty ones at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def find_shape(lines: list[str], dialect: Dialect, places: str, skipped: int) -> Shape | None:
    """None if no line holds numbers. `places` and `skipped` turn an index into words such as "a.csv, line 3"."""
    rows = {i: trimmed(dialect.cells(line)) for i, line in enumerate(lines) if comment_text(line) is None}
    rows = {i: cells for i, cells in rows.items() if cells}
    numeric = {i: frozenset(k for k, cell in enumerate(cells) if dialect.is_value(cell)) for i, cells in rows.items()}
    weights = Counter[frozenset[int]]()
    for rank, columns in enumerate(filter(None, numeric.values()), 1):  # titles come first, so later lines weigh more
        weights[columns] += rank
    if not weights:
        return None
    usual = weights.most_common(1)[0][0]
    needed = max(usual) + 1
    start = next(i for i in rows if numeric[i] >= usual and (numeric[i] == usual or _all_values(rows[i], numeric[i])))
    width = max(needed, len(rows[start]))
    above = [i for i in rows if i < start]

    header, names = _recognised_header(lines[:start], dialect, width) or (None, None)
    if header is None and above:
        last = rows[above[-1]]
        corner = len(last) - len(numeric[above[-1]])
        of_matrix = len(last) == width > 2 and corner <= 2 and min(numeric[above[-1]], default=0) == corner
        if of_matrix and corner == 2:
            of_matrix = all(map(is_known, last[:2]))
        if of_matrix or (not numeric[above[-1]] and (len(last) == width or all(map(header_phase, last)))):
            header, names = above[-1], last
        elif sum(map(is_known, last)) == len(last) > 1 or (len(last) == 1 < width and is_known(last[0])):
            raise InputError(
                f"{places} {skipped + above[-1] + 1}: the header has {len(last)} name(s), and the rows have {width} "
                "cells. Name every column, or set `delimiter` and `decimal`."
            )
    for i in above:
        if header is not None and i <= header:
            continue
        if names is not None and len(rows[i]) <= len(names) and all(map(is_unit, rows[i])) and not numeric[i]:
            units = [cell.strip("()[]-") for cell in rows[i]] + [""] * len(names)
            names = [f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=False)]
        elif names is not None and (numeric[i] or len(rows[i]) == len(names)):
            if not re.fullmatch(r"[-=\s,;|+]+", lines[i]):
                start = min(start, i)  # a damaged row, which the reader will name
        elif numeric[i] and _resembles_data(rows[i], numeric[i], width, dialect):
            raise InputError(
                f"{places} {skipped + i + 1}: {lines[i].strip()[:60]!r} is neither a title nor a full row of numbers. "
                f"Correct it, or, if it holds no data, set skip_lines = {skipped + above[-1] + 1}."
            )
    if names is not None:
        width = max(width, len(names))
        names = names + [""] * (width - len(names))
    return Shape(start, needed, width, names, None if header is None else lines[header].strip())


def _resembles_data(cells: list[str], numeric: frozenset[int], width: int, dialect: Dialect) -> bool:
    """A title may hold a few numbers, but not a full row of them with decimals and hardly a word."""
    full = len(numeric) >= width == len(cells) - 1 and any(dialect.decimal in cells[k] for k in numeric)
    return full or len(cells) <= width or _all_values(cells, numeric)


def _all_values(cells: list[str], numeric: frozenset[int]) -> bool:
    return len(numeric) == sum(map(bool, cells))


def _recognised_header(lines: list[str], dialect: Dialect, width: int) -> tuple[int, list[str]] | None:
    """The last line that names the columns in known words. It may be a comment, as NumPy writes it."""
    for index in reversed(range(len(lines))):
        comment = comment_text(lines[index])
        line = (lines[index] if comment is None else re.sub(r"(?i)^columns?\s*[:=]\s*", "", comment)).rstrip()
        own = trimmed(dialect.cells(line))
        values = sum(map(dialect.is_value, own))
        if comment is not None and index == len(lines) - 1 and len(own) == width > 2 and all(map(header_phase, own)):
            return index, own
        if comment is None and values and len(own) == width and index == len(lines) - 1 and width > 2:
            return None if is_known(own[0]) else _recognised_header(lines[:-1], dialect, width)
        if values:
            continue
        others = (r"\s*[,;\t]\s*", r"\s{2,}", r"\s+(?![(\[/]|(?<=/ ))")
        for names in (own, *(trimmed(re.split(pattern, line.strip())) for pattern in others)):
            known = sum(map(is_known, names))
            if names is own and comment is None and (dialect.delimiter != " " or len(own) == width):
                if known and len(names) >= width:
                    return index, names
            elif len(names) == width and known >= min(2, width):
                return index, names
    return None
