"""The rows of a text file. Regular stretches go through NumPy's parser, and any other is read cell by cell."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csqpt_torch._io.tables.meanings import probe_settings
from csqpt_torch._io.tables.names import is_known
from csqpt_torch._io.tables.text.alignment import aligned_cells
from csqpt_torch._io.tables.text.block import Block, Line
from csqpt_torch._io.tables.text.dialect import (
    BOOLEANS,
    LONG_TAIL,
    comment_text,
    is_blank,
    is_missing,
    is_rule,
    quoted,
    split_tail,
    trimmed,
)
from csqpt_torch._io.tables.text.heading import Heading, split_names
from csqpt_torch._io.tables.text.stretches import parse_stretch
from csqpt_torch._support.errors import InputError

MOST_REMARKS = 200  # that are kept from above the rows, and again from among them
_TAIL_LINES = 200  # with which the last line is compared, to see whether it is cut off
_FEWEST_TAIL_LINES = 5
_LONGEST_SUMMARY = 20  # lines of statistics in a footer
_EMPTY_CELL = '""'  # as pandas writes NaN in a single column


class Footer(NamedTuple):
    """The first line of the words below the rows."""

    line: int
    quote: str


class TextRows:
    """The rows below the heading, gathered stretch by stretch."""

    def __init__(self, block: Block, heading: Heading, above: list[str], places: str, next_line: int) -> None:
        self.block = block
        self.dialect = block.dialect
        self.places = places
        self.next_line = next_line
        self.names = heading.names
        self.stretches: list[np.ndarray] = []
        self.lines: list[np.ndarray] = []
        self.first_faults: dict[int, str] = {}
        self.spoilt: set[int] = set()
        self.garbled: dict[int, tuple[int, str]] = {}
        self.labels: dict[int, set[str]] = {}  # as `Table.labels`
        self.comments = 0
        self.remarks: list[str] = []  # the first comments among and below the rows
        self.repeats: list[int] = []  # lines of the heading that come again, as between a LabVIEW file's segments
        self.footer: Footer | None = None  # where words start that no row has followed so far
        self._numbers_in_footer = 0  # lines
        written = [text for text in above if not is_blank(text)]
        self._probe_settings = {setting for text in written for setting in probe_settings(text)}
        self._other_probe: tuple[int, str] | None = None  # the first line among the rows that names another
        self._last_row = 0  # its line
        self._empty_cells: list[int] = []  # the lines that hold one in quotes, and nothing else
        self._tail: list[str] = []
        self._after_blank = False
        self._ended = True  # whether the last line has its line end
        # A later segment may have other settings, but must have the same names and units.
        fixed = [text for index, text in enumerate(above) if index == heading.index or index in heading.unit_lines]
        self._fixed = [self._cells(text) for text in fixed]
        lines = (Line.of(0, text, self.dialect) for text in written if comment_text(text) is None)
        self._labels = {line.cells[0] for line in lines if line.starts_with_word}

    def add(self, text: str) -> None:
        """Take in whole lines."""
        lines = text.removesuffix("\n").split("\n")
        ended = text.endswith("\n")
        if len(text) > LONG_TAIL * len(lines) and self.dialect.delimiter != " ":
            lines = [self._cropped(line) for line in lines]
            text = "\n".join(lines) + "\n"
        numbers = np.arange(self.next_line, self.next_line + len(lines))
        values = None if self.footer else self._at_once(text, lines)
        if values is not None and len(values) < len(lines):
            kept = [not is_blank(line) for line in lines]
            if sum(kept) == len(values):
                numbers = numbers[kept]
            else:
                values = None
        if values is None:
            values, indices = self._cell_by_cell(lines)
            numbers = numbers[indices]
        if len(values) < len(lines) and _EMPTY_CELL in text:
            self._empty_cells += [self.next_line + k for k, line in enumerate(lines) if line.strip() == _EMPTY_CELL]
        if len(numbers):
            self._last_row = int(numbers[-1])
        self.stretches.append(values)
        self.lines.append(numbers)
        self.next_line += len(lines)
        self._after_blank = is_blank(lines[-1])
        self._tail = (self._tail + lines[-_TAIL_LINES:])[-_TAIL_LINES:]
        self._ended = ended

    def _cropped(self, line: str) -> str:
        """A line without the padding that reaches beyond the block."""
        body, tail = split_tail(line)
        delimiter = self.dialect.delimiter
        if len(tail) < LONG_TAIL or delimiter not in tail:
            return line
        return body and body + delimiter * (self.block.width - len(self.dialect.cells(body)))

    def _cells(self, text: str) -> list[str]:
        return trimmed(self.dialect.cells(text.lstrip("\ufeff").rstrip("\x1a\n")))

    def _at_once(self, text: str, lines: list[str]) -> np.ndarray | None:
        """The numbers of a stretch whose lines are all alike."""
        stretch = parse_stretch(text, lines, self.block)
        if stretch is None:
            return None
        for column, cell in stretch.faults:
            self._note_fault(column, cell)
        for column, texts in stretch.labels.items():
            self._note_labels(column, texts)
        return stretch.values

    def _cell_by_cell(self, lines: list[str]) -> tuple[np.ndarray, list[int]]:
        """The numbers of any stretch, and the indices of the lines that are rows."""
        rows = []
        kept = []
        width = self.block.width
        after_blank = self._after_blank
        for index, text in enumerate(lines):
            if is_blank(text):
                after_blank = True
                continue
            number = self.next_line + index
            if (comment := comment_text(text)) is not None:
                self._check_comment(comment, number)
                continue
            cells = self._cells(text)
            values = [self.dialect.number(cell) for cell in cells]
            if self.footer or None in values:
                numeric = (k for k, cell in enumerate(cells) if values[k] is not None or is_missing(cell))
                if self._passed_over(Line(number, cells, frozenset(numeric)), text, after_blank):
                    continue
            if len(cells) < width and (aligned := aligned_cells(text, self.block.full_row)):
                cells = aligned
                values = [self.dialect.number(cell) for cell in cells]
            after_blank = False
            is_short = len(cells) < self.block.needed and len(self.dialect.cells(text)) < self.block.needed
            if len(cells) > width or is_short:
                raise self._misshapen(number, text, len(cells))
            if None in values or len(cells) < width:
                values = self._filled_row(cells, values, number)
            rows.append(values)
            kept.append(index)
        return np.array(rows).reshape(-1, width), kept

    def _filled_row(self, cells: list[str], values: list[complex | None], line: int) -> list[complex | None]:
        """A row at the block's width, with NaN for each cell that is no number. Those are noted as faults."""
        row = [*values, *[None] * (self.block.width - len(values))]
        for column, value in enumerate(row):
            if value is not None:
                continue
            cell = cells[column] if column < len(cells) else ""
            if cell and column in self.block.label_columns:
                self._note_labels(column, {cell})
            if cell.lower() in BOOLEANS and column not in self.block.numeric:
                row[column] = BOOLEANS[cell.lower()]
            else:
                self._note_fault(column, cell, line)
                row[column] = math.nan
        return row

    def _note_labels(self, column: int, texts: set[str]) -> None:
        known = self.labels.setdefault(column, set())
        if len(known) < 2:  # two show that they vary
            known |= {text.replace("~", ".").replace(",", ".") for text in texts}  # as the quick way may respell them

    def _note_probe(self, text: str, line: int) -> None:
        if self._other_probe is None and probe_settings(text) - self._probe_settings:
            self._other_probe = (line, quoted(text))

    def _passed_over(self, line: Line, text: str, after_blank: bool) -> bool:
        """Whether a line repeats the heading, or belongs to words that follow the last row."""
        if line.cells in self._fixed:
            self.repeats.append(line.index)
            self.footer = None
            return True
        if self.block.holds(line):
            if self.footer:
                raise InputError(
                    f"{self.places} {self.footer.line}: {self.footer.quote} stands among the rows of numbers. "
                    "If another table starts there, give it a file of its own. Otherwise correct the line, or start "
                    "it with #."
                )
            return False
        if line.cells and line.cells[0] in self._labels and not self.block.labelled:
            if any(cells[:1] == line.cells[:1] for cells in self._fixed) and not _is_dated(line):
                raise self._other_heading(line.index, text)
            self._note_probe(text, line.index)
            self.repeats.append(line.index)
            return True
        if self.footer is None and self._starts_footer(line, text, after_blank):
            self.footer = Footer(line.index, quoted(text))
        rows_start_with_number = not (self.block.labelled or self.block.indented)
        is_setting = line.starts_with_word and rows_start_with_number and self.block.needed > 1
        if is_setting and self.footer is None:  # refused even if the first column is not used, as "Gain,3" must be
            raise InputError(
                f"{self.places} {line.index}: {quoted(text)} starts with a word, and the other rows do not. "
                "Correct it, remove it, or start it with #."
            )
        if self.footer and line.numeric:
            self._numbers_in_footer += 1
        return self.footer is not None

    def _starts_footer(self, line: Line, text: str, after_blank: bool) -> bool:
        """A footer is words, where a damaged row still has a number, or is the only cell of its line."""
        if not line.cells or is_missing(line.cells[0]) or "\0" in text:
            return False
        if is_rule(text) and len(line.cells) < self.block.needed:
            return True
        if line.is_summary:
            return True
        if line.starts_with_word and not line.numeric & self.block.numeric:
            return after_blank or len(text.split()) > 1 or self.block.needed > 1
        is_sentence = len(re.findall(r"[^\W\d]{3,}", text)) > 1 and len(text.split()) > 2
        return is_sentence and not any(self.dialect.decimal in line.cells[k] for k in line.numeric)

    def _check_comment(self, comment: str, number: int) -> None:
        """A comment is passed over, unless it starts other data."""
        self.comments += 1
        self._note_probe(comment, number)
        if self.comments <= MOST_REMARKS:
            self.remarks.append(comment.strip())
        if re.match(r"name: \w+\s*$", comment):
            raise InputError(
                f"{self.places} {number}: another of Octave's variables starts here. Save the file with save -v7."
            )
        names = split_names(comment, self.block)
        is_header = len(names) == self.block.width > 1 and all(map(is_known, names))
        if is_header and self.names and names != self.names:
            raise self._other_heading(number, comment)

    def _other_heading(self, number: int, text: str) -> InputError:
        return InputError(
            f"{self.places} {number}: {quoted(text)} gives the columns other names or units than they have "
            "above. Give each table a file of its own."
        )

    def _misshapen(self, number: int, text: str, cells: int) -> InputError:
        if "\0" in text:
            return InputError(
                f"{self.places} {number}: the file is padded with zero bytes here, as when writing is interrupted. "
                "Restore it, or remove that line."
            )
        cause = "It may be cut off. " if cells < self.block.needed else ""
        return InputError(
            f"{self.places} {number}: {quoted(text)} has {cells} cell(s), where the other rows have "
            f"{self.block.needed}. {cause}Correct it, remove it, or start it with #."
        )

    def _note_fault(self, column: int, cell: str, line: int | None = None) -> None:
        self.first_faults.setdefault(column, cell)
        if cell:
            self.spoilt.add(column)
        if cell and not is_missing(cell):
            self.garbled.setdefault(column, (line or self.next_line, cell))

    def notices(self) -> Iterator[str]:
        """Warnings about another probe or table, empty cells, and a last line that stops in the middle of a number."""
        if self._other_probe and self._other_probe[0] < self._last_row:
            line, quote = self._other_probe
            yield (
                f"{self.places} {line}: {quote} seems to start the rows of another probe, but all rows were taken as "
                "one probe's data. If the file holds several probes, give each its own file."
            )
        if self._empty_cells:
            yield (
                f"{self.places} {self._empty_cells[0]}: {len(self._empty_cells):,} cell(s) are empty, the first of "
                "them here. They were left out. That biases the result if they failed for being large."
            )
        if self.footer and self._numbers_in_footer > _LONGEST_SUMMARY:
            yield (
                f"{self.places} {self.footer.line}: the rows end at {self.footer.quote}, and "
                f"{self._numbers_in_footer:,} more lines with numbers were not read. If they are data, give them a "
                "file of their own."
            )
        if self._seems_cut_off():
            yield (
                f"{self.places} {self.next_line - 1}: the last line, {quoted(self._tail[-1], end=True)}, may be cut "
                "off: it has no line end, and its last number is shorter than those above. It was kept. "
                "Remove it if it is incomplete, or else end it with a line break."
            )

    def _seems_cut_off(self) -> bool:
        if self._ended or self.footer:
            return False
        *above, last = [(self.dialect.cells(line) or [""])[-1].lstrip("+-") for line in self._tail]
        lengths = [len(cell) for cell in above if self.dialect.number(cell) is not None]
        if len(lengths) < _FEWEST_TAIL_LINES or self.dialect.number(last) is None:
            return False
        slack = 1 if min(lengths) < max(lengths) else 0  # where lengths vary, one digit fewer is no sign
        return len(last) < min(lengths) - slack


def _is_dated(line: Line) -> bool:
    """Whether a line that starts like the header is a setting such as `Time, 12:00:00`."""
    return len(line.cells) > 1 and line.cells[1][:1].isdigit()
