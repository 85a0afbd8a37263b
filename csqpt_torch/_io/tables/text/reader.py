"""Delimited text, from its bytes to a table."""

import functools
import io
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np

from csqpt_torch._io.tables.meanings import FILL_NAME, may_mark_probes
from csqpt_torch._io.tables.segments import states_segments
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._io.tables.text.block import MOST_SIDE_ROWS, Block, find_block
from csqpt_torch._io.tables.text.decoding import detect_encoding
from csqpt_torch._io.tables.text.dialect import DELIMITERS, Dialect, comment_text, detect_dialect, is_blank, shortened
from csqpt_torch._io.tables.text.gaps import mark_gaps
from csqpt_torch._io.tables.text.heading import Heading, read_heading, read_signal_units
from csqpt_torch._io.tables.text.rows import MOST_REMARKS, TextRows
from csqpt_torch._io.tables.units import TIMES
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import require_memory

# The head of a file shows its dialect and where its rows start.
_HEAD_CHARACTERS = 2**18  # are read at a time, until there are enough lines
_FEWEST_HEAD_LINES = 20
_HEAD_LINES = 400  # are enough if half of them are rows
_MOST_HEAD_LINES = 5000
_SNIFFED_BYTES = 2**16  # show the encoding, and how densely cells stand
_STRETCH_CHARACTERS = 2**18  # are parsed at a time
_BYTES_PER_CELL = 32
_KEPT_LINES = 200  # of the first rows, whose spelling shows whether the very first is a header
_STATED_FILL = re.compile(
    rf"{FILL_NAME.pattern}(?:(?<!missing)[\s:=,;]+|[\s:=,;]+(?=-))(?P<mark>[-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)[\s,;]*"
)
_COMMENT = re.compile(r"\(\*.*?\*\)", re.DOTALL)
_START = re.compile(r"\s*(?:\w+\s*=\s*)?(?=\{\s*[-{\d.])")
_HEAD_ROWS = 200  # show whether a column is one of whole numbers
_FEWEST_LEVELS = 10  # of whole numbers; a list of phases in degrees has fewer beside its fractions
_LARGEST_GROUPED = 100  # a converter's counts stay below so many thousands
_LEAST_WHOLE = 300  # numbers that pass 999 also come near it
_ROUNDING = 1e-6
_PLAIN_DECIMAL = re.compile(r"[-+]?\d*\.(\d{1,2}|\d{4,})")  # a group of thousands has three digits


def read_text(spec: FileSpec) -> Table:
    """The table in a text file."""
    (table,) = read_text_parts(spec, math.inf)
    return table


def read_text_parts(spec: FileSpec, part_cells: float) -> Iterator[Table]:
    """The same table in parts of about so many cells, of which only one is in memory at a time."""
    table = None
    with spec.path.open("rb") as raw:
        head = raw.read(_SNIFFED_BYTES)
        asked = [choice for choice in spec.columns.values() if isinstance(choice, str)]
        encoding = detect_encoding(head, spec.name, spec.encoding, asked)
        cells_in_head = len(re.findall(rb"[^,;|\s]+", head))
        cells = spec.path.stat().st_size / max(1, len(head)) * cells_in_head
        require_memory(_BYTES_PER_CELL * min(cells, part_cells), f"Reading {spec.name}", "Give a histogram instead.")
        raw.seek(0)
        stream = io.TextIOWrapper(raw, encoding, errors="replace")
        if is_list(head.decode(encoding, "replace")):
            tables = _read_list(stream, spec)
        else:
            tables = _parts(stream, spec, "line", part_cells)
        for table in tables:
            yield replace(table, form=f"text in {encoding.removesuffix('-sig')}, {table.form}")
    if table is None:
        raise InputError(
            f"{spec.name} holds no rows of numbers. Check the file, and `delimiter`, `decimal` and `skip_lines`. "
            "For a heralded probe that never succeeded, write files = []."
        )


def _read_list(stream: IO[str], spec: FileSpec) -> Iterator[Table]:
    rows = io.StringIO(list_rows(stream.read(), spec.name))
    if table := read_lines(rows, replace(spec, delimiter=",", decimal="."), "entry"):
        yield replace(table, form="a Mathematica list")


def read_lines(stream: IO[str], spec: FileSpec, line_word: str = "line") -> Table | None:
    """The table in a stream of lines, or None if it holds no numbers."""
    return next(_parts(stream, spec, line_word, math.inf), None)


def _read_head(stream: IO[str], skip_lines: int) -> tuple[list[str], list[int]]:
    """The first lines after the skipped ones, and the indices of those that are neither empty nor comments."""
    for _ in itertools.islice(stream, skip_lines):
        pass
    head: list[str] = []
    written = 0
    while written < _FEWEST_HEAD_LINES and (more := stream.readlines(_HEAD_CHARACTERS)):
        head += map(shortened, more)
        written += sum(not is_blank(line) and comment_text(line) is None for line in more)
    return head, _filled(head)


def _parts(stream: IO[str], spec: FileSpec, line_word: str, part_cells: float) -> Iterator[Table]:
    head, filled = _read_head(stream, spec.skip_lines)
    if not filled:
        return
    dialect = detect_dialect([head[index] for index in filled], spec)
    blanks = None
    if spec.has_gaps:
        head += map(shortened, stream)
        blanks = mark_gaps(head, dialect)
    found = find_block(head[: filled[-1] + 1], dialect)
    if found is None:
        return
    block, above = found
    places = f"{spec.name}, {line_word}"
    heading = read_heading(head[: block.start], above, block, places, spec.skip_lines)
    read_signal_units(heading, head[: block.start + MOST_SIDE_ROWS], block)
    if heading.names:  # a row with more numbers than there are names is damaged
        block.width = max(len(heading.names), block.width if block.remarks_beside else block.needed)
        block.label_columns = frozenset(k for k, name in enumerate(heading.names) if may_mark_probes(name))

    first_line = spec.skip_lines + heading.start + 1
    rows = TextRows(block, heading, head[: heading.start], places, first_line)
    rest = head[heading.start :]
    rows.add("".join(rest[:MOST_SIDE_ROWS]))  # apart, so that settings beside the first rows slow no others
    part = functools.partial(_described, spec, rows, heading, head, first_line, line_word)
    held = 0  # cells
    for text in _stretches(stream, start="".join(rest[MOST_SIDE_ROWS:])):
        rows.add(text)
        held += rows.stretches[-1].size
        if held > part_cells and rows.stretches[-1].size:  # the newest stays, so that the last part is never empty
            newest_values = rows.stretches.pop()
            newest_lines = rows.lines.pop()
            yield replace(part(), warnings=[])  # doubts are about the end of the file
            rows.stretches = [newest_values]
            rows.lines = [newest_lines]
            held = 0
    if any(map(len, rows.stretches)):
        yield replace(part(), blanks=blanks)


def _stretches(stream: IO[str], start: str) -> Iterator[str]:
    """The rest of a stream in stretches of whole lines. The first begins with `start`."""
    while text := start + stream.read(_STRETCH_CHARACTERS) + stream.readline():
        yield text
        start = ""


def _described(
    spec: FileSpec, rows: TextRows, heading: Heading, head: list[str], first_line: int, line_word: str
) -> Table:
    table = _table(spec, _form(rows.block, rows, first_line, line_word), rows, heading, head[heading.start :])
    above = (text for index, text in enumerate(head[: heading.start]) if not heading.names or index != heading.index)
    remarks = itertools.islice(itertools.filterfalse(is_blank, above), MOST_REMARKS)
    table.remarks = [(comment_text(text) or text).strip() for text in remarks] + rows.remarks
    table.remarks += filter(states_segments, head[heading.start : heading.start + MOST_SIDE_ROWS])
    first_rows = itertools.filterfalse(is_blank, head[heading.start : heading.start + _KEPT_LINES])
    table.has_point = [rows.dialect.decimal in text for text in first_rows]
    table.breaks = rows.repeats
    table.filled = _off_the_record(table)
    _mark_fills(table)
    table.line_word = line_word
    return table


def _mark_fills(table: Table) -> None:
    """Write NaN where the header's own mark for a missing value stands, as after `# missing_value = -999`."""
    stated = (_STATED_FILL.fullmatch(remark) for remark in table.remarks)
    marks = [float(match["mark"].replace(",", ".")) for match in stated if match]
    marks = [mark for mark in marks if mark]  # not 0: phases and axes pass through it
    for index in range(table.width if marks else 0):
        values = table.fetch(index)
        values[np.isin(values, marks)] = np.nan
        if index not in table.spoilt:
            table.filled.add(index)


def _off_the_record(table: Table) -> set[int]:
    """Channels that are empty only at the ends of a time axis, where an oscilloscope's screen outlasts its record."""
    if table.units.get(0) not in TIMES or 0 in table.first_faults:
        return set()
    channels = set()
    for index, fault in table.first_faults.items():
        if fault or index <= 0 or index in table.spoilt:
            continue
        rows = np.flatnonzero(~np.isnan(table.fetch(index)))
        if len(rows) and rows[-1] - rows[0] + 1 == len(rows):
            channels.add(index)
    return channels


def _filled(lines: list[str]) -> list[int]:
    """The indices of the first lines that are neither empty nor comments. Lines of settings hardly count."""
    filled = []
    rows = 0
    for index, line in enumerate(lines):
        if not is_blank(line) and comment_text(line) is None:
            filled.append(index)
            if not line[0].isalpha():
                rows += 1
            if len(filled) >= _HEAD_LINES and (2 * rows >= len(filled) or len(filled) >= _MOST_HEAD_LINES):
                break
    return filled


def _form(block: Block, rows: TextRows, first_line: int, line_word: str) -> str:
    """How the file is laid out, in words."""
    form = []
    if block.width > 1:
        form.append(DELIMITERS.get(block.dialect.delimiter, repr(block.dialect.delimiter)))
    if block.dialect.decimal == ",":
        form.append("decimal commas")
    form.append(f"numbers from {line_word} {first_line}")
    if rows.comments:
        form.append(f"{rows.comments} comment {line_word}(s) among them")
    if rows.repeats:
        form.append(f"in segments, with {len(rows.repeats)} {line_word}(s) of heading between them")
    if rows.footer:
        form.append(f"a footer from {line_word} {rows.footer.line}")
    return ", ".join(form)


def _table(spec: FileSpec, form: str, rows: TextRows, heading: Heading, first_rows: list[str]) -> Table:
    width = rows.block.width
    lines = np.concatenate(rows.lines)
    values = np.empty((len(lines), width), np.result_type(*{each.dtype for each in rows.stretches}), order="F")
    np.concatenate(rows.stretches, out=values)
    names = heading.names
    if names:
        names = names + [""] * (width - len(names))
    blank = [k for k in rows.first_faults if k not in rows.spoilt and np.isnan(values[:, k]).all()]
    margin = 0  # a table need not start in the first column
    while margin in blank and not (names and names[margin]) and margin < width - 1:
        margin += 1
    dialect = rows.block.dialect
    grouped = grouped_cells(values, first_rows, dialect) if spec.decimal is None and dialect.decimal == "." else {}
    refusals = {
        k - margin: f"In {spec.name}, the point in '{value:.3f}' could mark decimals or thousands, for its column has "
        'whole numbers besides. Set decimal = "." for the first, or save the file without thousands separators.'
        for k, value in grouped.items()
    }
    return replace(
        Table.of(spec.name, form, values[:, margin:], names and names[margin:]),
        hints=heading.hints and heading.hints[margin:],
        units={k - margin: unit for k, unit in heading.units.items() if unit},
        refusals=refusals,
        labels={k - margin: texts for k, texts in rows.labels.items()},
        lines=lines,
        margin=margin,
        first_faults={k - margin: text for k, text in rows.first_faults.items()},
        spoilt={k - margin for k in rows.spoilt},
        garbled={k - margin: fault for k, fault in rows.garbled.items()},
        warnings=list(rows.notices()),
    )


def is_list(head: str) -> bool:
    """Whether a text starts as a list of numbers, or of lists of them."""
    return bool(_START.match(_COMMENT.sub("", head.lstrip("\ufeff"))))


def list_rows(text: str, name: str) -> str:
    """A line for each entry of the list, with commas between the numbers of an entry."""
    text = _START.sub("", _COMMENT.sub("", text), count=1)
    text = re.sub(r"\\\n\s*", "", text)  # a long number goes on after a backslash
    text = "".join(text.split()).rstrip(";,")
    if text.count("{") != text.count("}") or not text.endswith("}"):
        raise InputError(f"The braces in {name} do not close, so it may be cut off. Restore it, or save it again.")
    if text.count("{") == 1:
        return text[1:-1].replace(",", "\n") + "\n"
    rows = text[2:-2] if text.startswith("{{") else text[1:-1]
    rows = re.sub(r"\},?\{", "\n", rows)
    if "{" in rows or "}" in rows:
        raise InputError(f"{name} holds lists nested more than two deep. Save a list of numbers, or a list of rows.")
    return rows + "\n"


def grouped_cells(values: np.ndarray, lines: list[str], dialect: Dialect) -> dict[int, float]:
    """By column, the first value whose point may separate thousands, if no other reading of the column is likely.

    `lines` are the first rows, as they are written.
    """
    head = values[:_HEAD_ROWS].real
    with np.errstate(invalid="ignore"):
        is_whole = head == np.rint(head)
    found = {}
    for index in np.flatnonzero(is_whole.sum(axis=0) >= _FEWEST_LEVELS).tolist():
        if len(np.unique(head[is_whole[:, index], index])) < _FEWEST_LEVELS:
            continue
        column = values[:, index].real
        column = column[np.isfinite(column)]
        has_point = column != np.rint(column)
        if has_point.any() and _are_thousands(np.abs(column[has_point]), np.abs(column[~has_point])):
            cells = (cell for line in lines for cell in dialect.cells(line)[index : index + 1])
            if not any(map(_PLAIN_DECIMAL.fullmatch, cells)):
                found[index] = float(column[has_point][0])
    return found


def _are_thousands(with_point: np.ndarray, whole: np.ndarray) -> bool:
    if with_point.min() < 1 or with_point.max() >= _LARGEST_GROUPED or not _LEAST_WHOLE <= whole.max(initial=0) < 1000:
        return False
    thousandths = 1000 * with_point
    return bool(np.abs(thousandths - np.rint(thousandths)).max() < _ROUNDING)
