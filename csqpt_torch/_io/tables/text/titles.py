"""Telling titles and settings from damaged rows, above numbers that have no header."""

import re

from csqpt_torch._errors import InputError
from csqpt_torch._io.tables.names import is_known
from csqpt_torch._io.tables.text.block import Block, Line
from csqpt_torch._io.tables.text.dialect import quoted

_TIME_OR_DATE = re.compile(r"\d+(:\d|([-/.])\w+\2\d| [A-Za-z]{3} \d)")


def is_setting(cells: list[str]) -> bool:
    """Whether a line such as `Time:,12:00:00` gives a value to its first word."""
    if len(cells) < 2:
        return False
    return cells[0].endswith((":", "=")) or bool(_TIME_OR_DATE.match(cells[1]))


def check_titles(
    texts: list[str], above: list[Line], block: Block, places: str, skipped: int, *, has_names: bool
) -> None:
    """With no header, refuse a line that may be a damaged row, or a header that does not fit.

    If one of the lines `has_names`, the remedy must not skip it.
    """
    if not above:
        return
    last = above[-1].cells
    if not above[-1].numeric and all(map(is_known, last)) and (len(last) > 1 or block.width > 1):
        line_number = skipped + above[-1].index + 1
        remedy = "Name every column, or set `delimiter` and `decimal`."
        if block.width == len(last) + 1:
            remedy += f" If the first column numbers the rows, set skip_lines = {line_number} and `columns`."
        raise InputError(
            f"{places} {line_number}: the header has {len(last)} name(s), and the rows have "
            f"{block.width} cells. {remedy}"
        )
    settings = [line for line in above if line.starts_with_word and len(line.cells) > 1]
    # Damage does not come with a different label each time. Between blanks, any title would pass for a setting.
    listed = len({line.cells[0] for line in settings if line.numeric or block.dialect.delimiter != " "}) > 1
    for line in above:
        if line in settings and (listed or is_setting(line.cells)):
            continue
        if line.numeric and _resembles_row(line, block):
            remedy = "start it with #" if has_names else f"set skip_lines = {skipped + above[-1].index + 1}"
            raise InputError(
                f"{places} {skipped + line.index + 1}: {quoted(texts[line.index])} is neither a title nor a "
                f"full row of numbers. Correct it, or, if it holds no data, {remedy}."
            )


def _resembles_row(line: Line, block: Block) -> bool:
    """A title may hold a few numbers, but not a full row of them with decimals and hardly a word."""
    decimals = any(block.dialect.decimal in line.cells[k] for k in line.numeric)
    full = len(line.numeric) >= block.width == len(line.cells) - 1 and decimals
    return full or len(line.cells) <= block.width or line.only_numbers
