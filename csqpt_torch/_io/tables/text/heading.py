"""What the lines above the numbers say: the columns' names, their units, and remarks."""

import itertools
import re
from dataclasses import dataclass, field

from csqpt_torch._io.tables.names import (
    are_column_numbers,
    are_plainly_names,
    header_phase,
    is_bookkeeping,
    is_channel,
    is_known,
    mentions_role,
    parse_name,
)
from csqpt_torch._io.tables.text.block import Block, Line
from csqpt_torch._io.tables.text.dialect import comment_text, is_blank, is_rule, quoted, trimmed
from csqpt_torch._io.tables.units import fits_row_of_units, is_known_unit, unit_in_cell
from csqpt_torch._support.errors import InputError

_NAMES_LABEL = re.compile(r"(?i)^(columns?|fields?|header|names?)\s*[:=]\s*")
_UNITS_LABEL = re.compile(r"(?i)^units?\s*[:=]\s*")
_SIGNAL_UNIT_LABEL = re.compile(r"(?i)(vertical|y)[\s_-]*(axis[\s_-]*)?units?([\s_]label)?\W*")
_SPACED_NAME = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]]|\s+(?:/|in)\s+\S+)?|\S+')
_WORDY_LABEL = re.compile(r"(?i)^[^:=]*\b(col\w*|fields|data|format|variables|labels|names|order)\b[^:=]*[:=]\s*")
# "Column 2: Im β" or "2. Im β", and QTLab's "Column 2:" with "name: Im β" in a line below.
_ONE_COLUMN = re.compile(r"(?i)(?:col(?:umn)?[\s._#]*(\d+)\b[\s:=,;)-]*|\(?(\d+)(?:\s*[:=).]\s*|\s+)(?=[^\W\d]))(.*)")
_ITS_NAME = re.compile(r"(?i)(?:name|label)\s*[:=]\s*(.+)")
_LONGEST_NAME = 3  # words; more are prose
_MOST_LINES_BETWEEN = 4  # between the names and the numbers: units, remarks, a rule, a damaged row
_TIME_OR_DATE = re.compile(r"\d+(:\d|([-/.])\w+\2\d| [A-Za-z]{3} \d)")


@dataclass
class Heading:
    """All that stands above the numbers."""

    start: int  # the index of the first line of data, which may be a damaged one
    index: int | None = None  # of the line of names
    names: list[str] | None = None
    hints: list[str] | None = None
    units: dict[int, str] = field(default_factory=dict)
    unit_lines: list[int] = field(default_factory=list)


def read_heading(texts: list[str], above: list[Line], block: Block, places: str, skipped: int) -> Heading:
    """`texts` are the lines above the block. With `places` and `skipped`, an index becomes "a.csv, line 3"."""
    heading = Heading(block.start)
    _find_names(heading, texts, above, block)
    if heading.names is None:
        further = _names_further_up(texts, block)
        check_titles(texts, above, block, places, skipped, has_names=further is not None)
        if further and are_plainly_names(further[1]):
            heading.index, heading.names = further
            heading.hints = None
        elif further and not any(map(mentions_role, heading.hints or ())):
            heading.index, heading.hints = further
    else:
        _read_below_names(heading, texts, above, block)
        if _is_units(heading.names, block) and not any(map(is_known, heading.names)):
            heading.names = None  # units alone leave the roles to the columns' positions
    _read_commented_units(heading, texts, block)
    return heading


def split_names(text: str, block: Block) -> list[str]:
    """The cells of a header, which need not be separated as the numbers are."""
    own = trimmed(block.dialect.cells(text))
    if block.dialect.delimiter != " " and len(own) >= block.needed:
        beside = own[block.needed :]
        has_setting_beside = bool(beside) and not beside[0] and any(map(block.dialect.is_value, beside))
        return own[: block.needed] if has_setting_beside else own
    patterns = (r"\s*[,;\t]\s*", r"\s{2,}")
    others = [trimmed(re.split(pattern, text.strip())) for pattern in patterns]
    spaced = _spaced_names(text)
    if block.width == 1 and len(spaced) > 1:
        has_unit = is_known_unit(parse_name(text)[1]) and not re.search(r"\d", text)
        return [text.strip()] if is_known(text) or has_unit else spaced  # or else a title, such as "Run 7"
    fitting = (names for names in (*others, spaced) if len(names) == block.width)
    return next(fitting, spaced if block.dialect.delimiter == " " else own)


def _spaced_names(text: str) -> list[str]:
    """The words of a line, each with its unit, as in "phase (deg)" or "phase / deg"."""
    return [name.strip('"') for name in _SPACED_NAME.findall(text)]


def _find_names(heading: Heading, texts: list[str], above: list[Line], block: Block) -> None:
    """The names are the nearest line that reads as names, in the open or in a comment."""
    plain = _plain_header(texts, above, block)
    commented = _commented_names(texts, block)
    is_known_comment = commented is not None and are_plainly_names(commented[1])
    if commented and is_known_comment and (plain is None or plain.index < commented[0]):
        heading.index, heading.names = commented
    elif plain:
        heading.index = plain.index
        heading.names = split_names(texts[plain.index], block)
    elif above and (names := _unknown_names(above[-1], texts[above[-1].index], block)):
        heading.index = above[-1].index
        heading.names = names
    elif commented and block.width > 2 and all(map(header_phase, commented[1])):
        heading.index, heading.names = commented
    elif commented and not any(re.match(r"[-+.]?\d|.*=", name) for name in commented[1]):
        heading.index, heading.hints = commented


def _names_further_up(texts: list[str], block: Block) -> tuple[int, list[str]] | None:
    """In a header of several lines: the names that speak of the most roles, with a line for each or all in one."""
    lines = {index: (comment_text(text) or text).strip() for index, text in enumerate(texts) if not is_blank(text)}
    found = _names_line_by_line(lines, block.width)
    for index, text in reversed(lines.items() if block.width > 1 else {}.items()):
        for names in (split_names(text, block), split_names(_WORDY_LABEL.sub("", text), block)):
            is_worded = not any(re.match(r"[-+.]?\d|.*[=:]", name) or block.dialect.is_value(name) for name in names)
            is_brief = all(len(re.sub(r"[(\[].*", "", name).split()) <= _LONGEST_NAME for name in names)
            if len(names) == block.width and is_worded and is_brief and sum(map(mentions_role, names)) > 1:
                found.append((index, names))
    return max(found, key=lambda each: (are_plainly_names(each[1]), sum(map(mentions_role, each[1]))), default=None)


def _names_line_by_line(lines: dict[int, str], width: int) -> list[tuple[int, list[str]]]:
    """The names, and the last line of them, if each column is named under its number. Else nothing."""
    names: dict[int, str] = {}
    number = None
    last = 0
    for index, text in lines.items():
        if match := _ONE_COLUMN.fullmatch(text):
            number = int(match[1] or match[2])
            names[number] = match[3].strip(' \t",;')
            last = index
        elif number is not None and not names[number] and (match := _ITS_NAME.fullmatch(text)):
            names[number] = match[1]
    are_all_named = are_column_numbers([str(each) for each in sorted(names)]) and all(names.values())
    return [(last, [names[each] for each in sorted(names)])] if len(names) == width > 1 and are_all_named else []


def _plain_header(texts: list[str], above: list[Line], block: Block) -> Line | None:
    """A line that is a header by its words, or because units stand under it."""
    near = above[-_MOST_LINES_BETWEEN - 1 :]
    for upper, lower in reversed(list(itertools.pairwise(near))):
        has_units_below = _are_units_of(lower.cells, upper.cells, block)
        if has_units_below and len(split_names(texts[upper.index], block)) >= block.needed:
            return upper
    if near and _names_channels(near[-1], block):
        return near[-1]
    for line in reversed(near):
        names = split_names(texts[line.index], block)
        if len(names) < block.needed or _is_units(line.cells, block):
            continue
        if len(names) == block.width > 1 and not line.numeric and all(map(header_phase, names)):
            return line
        # Above a damaged row a header must be plain to see, or it may be a setting such as "y-Unit;V".
        behind_numbers = line is not above[0] and any(each.numeric for each in near if each.index > line.index)
        if _name_known_columns(line, names, block) and (are_plainly_names(names) or not behind_numbers):
            return line
    return None


def _are_units_of(cells: list[str], names: list[str], block: Block) -> bool:
    """Whether a line gives the units of the names above it. Under known names, one known unit is enough."""
    if _is_units(names, block) or (block.dialect.delimiter == " " and len(cells) > block.width):
        return False
    if _is_units(cells, block):
        return True
    cells = cells[: block.needed]
    others = [cell for cell in cells if not is_known_unit(cell)]
    has_known_unit = len(others) < len(cells)
    are_words = not any(block.dialect.number(cell) is not None or is_known(cell) for cell in others)
    is_under_names = any(map(is_known, names)) and not is_setting(names)
    return len(cells) == block.needed and has_known_unit and are_words and is_under_names


def _names_channels(line: Line, block: Block) -> bool:
    """Whether a line names an axis and an instrument's channels, as `X_Value, Untitled, Comment` does."""
    cells = line.cells[: block.needed]
    if line.numeric or len(cells) < max(2, block.needed) or is_setting(cells) or _is_units(cells, block):
        return False
    return block.dialect.delimiter != " " and bool(cells[0]) and is_bookkeeping(cells[0])


def _name_known_columns(line: Line, names: list[str], block: Block) -> bool:
    """Whether a line is a header by its words. One known name is enough if it is separated as the numbers are."""
    if any(map(block.dialect.is_value, names)) or is_setting(names):
        return False
    if block.dialect.delimiter != " " and names == line.cells[: len(names)]:
        return any(map(is_known, names))
    if names == line.cells and len(names) == block.width:
        return any(map(is_known, names))
    return len(names) == block.width and are_plainly_names(names)


def _unknown_names(line: Line, text: str, block: Block) -> list[str] | None:
    """The names in the line next to the numbers, if it is a header, though none of its words is known."""
    if line.numeric:
        return line.cells if _is_margin(line, block) else None
    names = _spaced_names(text) if block.dialect.delimiter == " " else line.cells
    if block.width == 1 and len(names) > 1 and block.dialect.delimiter == " ":
        names = split_names(text, block)
    if all(map(header_phase, names)):
        return names
    beyond_rows = len(names) > block.width and block.dialect.delimiter != " "
    names_channels = block.needed > 1 and all(map(is_channel, names[1 : block.needed]))
    fits = len(names) == block.width or (beyond_rows and names_channels)
    return names if fits and not is_setting(names) else None


def _is_margin(line: Line, block: Block) -> bool:
    """Whether a line with numbers heads the columns: phases above a matrix, or the columns' own numbers."""
    if len(line.cells) != block.width:
        return False
    numbers = [cell for k, cell in enumerate(line.cells) if k in line.numeric]
    words = [cell for k, cell in enumerate(line.cells) if cell and k not in line.numeric]
    if len(numbers) > 2 and are_column_numbers(numbers) and words and all(map(is_known, words)):
        return True  # a frame of pandas, with a named column added to those that it has numbered
    corner = block.width - len(line.numeric)  # the cells above the margin of a matrix
    if min(line.numeric) != corner:
        return False
    if block.indented and corner == min(block.numeric) + 1 and not any(line.cells[: corner - 1]):
        return block.width > corner + 1  # the same, away from the sheet's first column
    if block.width == 2:
        return is_bookkeeping(line.cells[0]) and are_column_numbers(line.cells[1:])
    return corner < 2 or (corner == 2 and all(map(is_known, line.cells[:2])))


def _commented_names(texts: list[str], block: Block) -> tuple[int, list[str]] | None:
    """A comment with a word for each column, as NumPy writes headers: one with known names, or else the last line."""
    filled = [index for index, text in enumerate(texts) if not is_blank(text) and not is_rule(text[1:])]
    last = None
    for index in filled[::-1]:
        comment = comment_text(texts[index])
        if comment is None:
            continue
        names = split_names(_NAMES_LABEL.sub("", comment).rstrip(), block)
        if _is_units(split_names(_UNITS_LABEL.sub("", comment), block), block) and index > filled[0]:
            filled.remove(index)
        elif len(names) == block.width:
            if are_plainly_names(names) and not any(map(block.dialect.is_value, names)):
                return index, names
            if index == filled[-1]:
                last = index, names
    return last


def _is_units(cells: list[str], block: Block) -> bool:
    """Whether a line has a unit, or nothing, above each column of numbers."""
    cells = cells[: block.needed]
    if len(cells) < block.needed and block.dialect.delimiter == " ":
        return False
    if (len(cells) == 1 or any(map(block.dialect.number, cells))) and not any(map(is_known_unit, cells)):
        return False
    return any(cells) and all(map(fits_row_of_units, cells))


def _read_below_names(heading: Heading, texts: list[str], above: list[Line], block: Block) -> None:
    """Between the names and the numbers stand units, remarks on the columns, or damaged rows."""
    assert heading.index is not None and heading.names is not None
    if _is_units(heading.names, block) and heading.names not in (["A"], ["a"]):  # on its own, that names a channel
        heading.units = {k: unit_in_cell(name) for k, name in enumerate(heading.names) if is_known_unit(name)}
    for line in above:
        if line.index <= heading.index:
            continue
        has_value = any(block.dialect.number(cell) is not None for cell in line.cells[: block.needed])
        cells = line.cells if has_value else split_names(texts[line.index], block)
        if not heading.unit_lines and _are_units_of(cells, heading.names, block):
            heading.units = {k: unit_in_cell(cell) for k, cell in enumerate(cells[: block.needed])}
            heading.unit_lines.append(line.index)
        elif line.numeric or (len(cells) == len(heading.names) and not heading.unit_lines):
            heading.start = min(heading.start, line.index)  # a damaged row, which the reader will name


def _read_commented_units(heading: Heading, texts: list[str], block: Block) -> None:
    for index, text in enumerate(texts):
        comment = comment_text(text)
        if comment is None or index == heading.index or heading.unit_lines:
            continue
        cells = split_names(_UNITS_LABEL.sub("", comment), block)
        below_names = heading.index is None or index > heading.index
        if len(cells) == block.width and _is_units(cells, block) and (below_names or _UNITS_LABEL.match(comment)):
            heading.units = dict(enumerate(map(unit_in_cell, cells)))
            heading.unit_lines.append(index)


def read_signal_units(heading: Heading, texts: list[str], block: Block) -> None:
    """Oscilloscopes give the unit of their channels as a setting, above the numbers or beside them."""
    for index, text in enumerate(texts):
        cells = block.dialect.cells(text)
        if not cells or not _SIGNAL_UNIT_LABEL.fullmatch(cells[0]):
            continue
        heading.unit_lines.append(index)
        stated = {k: unit_in_cell(cell) for k, cell in enumerate(cells) if k and is_known_unit(cell)}
        if len(set(stated.values())) == 1:
            channels = sorted(block.numeric)[1:] or block.numeric  # the first of several columns is the time
            stated = dict.fromkeys(channels, next(iter(stated.values())))
        heading.units = {**stated, **{k: unit for k, unit in heading.units.items() if unit}}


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
