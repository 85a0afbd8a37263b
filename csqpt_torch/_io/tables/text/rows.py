"""The rows of a text file. Regular stretches go through NumPy's parser, and any other is read cell by cell."""

import math
import re
import warnings
from collections.abc import Iterator

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.tables.names import is_known
from csqpt_torch._io.tables.text.block import Block, Line, is_summary_word
from csqpt_torch._io.tables.text.dialect import comment_text, is_blank, is_missing, is_rule, trimmed
from csqpt_torch._io.tables.text.heading import Heading, split_names

MOST_REMARKS = 200
_COMMENT_MARKS = ("#", "%", "!", "//")
_LABEL_LETTERS = 8  # of a cell of text, NumPy keeps this many: enough to tell a row from a setting or a footer
_TAIL_LINES = 200
_LONGEST_SUMMARY = 20  # lines of statistics in a footer


class Rows:
    """The rows below the heading, gathered stretch by stretch."""

    def __init__(self, block: Block, heading: Heading, above: list[str], places: str, next_line: int) -> None:
        self.block, self.dialect, self.places, self.next_line = block, block.dialect, places, next_line
        self.names = heading.names
        self.stretches: list[np.ndarray] = []
        self.lines: list[np.ndarray] = []
        self.first_faults: dict[int, str] = {}
        self.spoilt: set[int] = set()
        self.garbled: dict[int, tuple[int, str]] = {}
        self.comments = 0
        self.remarks: list[str] = []  # the first comments among and below the rows
        self.repeats = 0  # lines of the heading that come again, as between the segments of a LabVIEW file
        self.footer: tuple[int, str] | None = None  # where words start that no row has followed so far
        self._numbers_in_footer = 0  # lines
        self._tail: list[str] = []
        self._after_blank = False
        self._ended = True  # whether the last line has its line end
        # A later segment may have other settings, but must have the same names and units.
        fixed = [text for index, text in enumerate(above) if index == heading.index or index in heading.unit_lines]
        self._fixed = [self._cells(text) for text in fixed]
        lines = (Line.of(0, text, self.dialect) for text in above if comment_text(text) is None)
        self._labels = {line.cells[0] for line in lines if line.starts_with_word}

    def add(self, text: str) -> None:
        """Take in whole lines."""
        lines = text.removesuffix("\n").split("\n")
        numbers = np.arange(self.next_line, self.next_line + len(lines))
        values = None if self.footer else self._at_once(text, lines)
        if values is not None and len(values) < len(lines):
            kept = [not is_blank(line) for line in lines]
            values = values if sum(kept) == len(values) else None
            numbers = numbers if values is None else numbers[kept]
        if values is None:
            values, indices = self._cell_by_cell(lines)
            numbers = numbers[indices]
        self.stretches.append(values)
        self.lines.append(numbers)
        self.next_line += len(lines)
        self._after_blank = is_blank(lines[-1])
        self._tail = (self._tail + lines[-_TAIL_LINES:])[-_TAIL_LINES:]
        self._ended = text.endswith("\n")

    def _cells(self, text: str) -> list[str]:
        return trimmed(self.dialect.cells(text.lstrip("\ufeff").rstrip("\x1a\n")))

    def _at_once(self, text: str, lines: list[str]) -> np.ndarray | None:
        """The numbers of a stretch whose lines are all alike."""
        delimiter = self.dialect.delimiter
        first = self.dialect.cells(next((line for line in lines if not is_blank(line)), ""))
        words = [k for k, cell in enumerate(first) if k not in self.block.numeric and not self.dialect.is_value(cell)]
        if len(first) < self.block.needed or any(first[self.block.width :]):
            return None
        if words and any(mark in text for mark in _COMMENT_MARKS) and any(map(_is_comment, lines)):
            return None
        if self.dialect.decimal == ",":
            if delimiter == ",":
                return None
            text = text.replace(".", "~").replace(",", ".")  # a point may stand in a date, but not in a number
            lines = text.split("\n")
        for rewritten, empty in self._spellings(text, lines, in_numbers_only=not words):
            if (parsed := _parsed(rewritten, delimiter, len(first), words)) is not None:
                return self._accepted(*parsed, first, nan="" if empty else "NaN")
        return None

    def _spellings(self, text: str, lines: list[str], in_numbers_only: bool) -> Iterator[tuple[list[str], bool]]:
        """The lines as they are, then as NumPy wants them spelt, each with whether NaN stands for an empty cell."""
        yield lines, False
        if in_numbers_only and ("D" in text or "*^" in text):
            yield text.replace("D", "e").replace("*^", "e").split("\n"), False
        mark = self.dialect.delimiter
        if mark != " " and "nan" not in text.lower():
            text = f"\n{text}\n".replace(f"\n{mark}", f"\nnan{mark}").replace(f"{mark}\n", f"{mark}nan\n")
            for _ in range(2):  # twice, because the matches in a run of empty cells overlap
                text = text.replace(2 * mark, f"{mark}nan{mark}")
            yield text.split("\n"), True

    def _accepted(
        self, values: np.ndarray, words: dict[int, np.ndarray], first: list[str], nan: str
    ) -> np.ndarray | None:
        """The values at the block's width, unless the cells of text need a closer look."""
        width = self.block.width
        filled = {k: cells for k, cells in words.items() if ((cells != "") & (cells != "nan")).any()}
        if any(k >= width or not first[k] for k in filled):
            return None
        if 0 in filled and not self._are_row_labels(filled[0]):
            return None
        if not nan:
            values = values[~np.isnan(values).all(axis=1)]
        values = values[:, :width]
        gaps = np.isnan(values)
        for k in np.flatnonzero(gaps.any(axis=0)).tolist() if gaps.any() else ():
            self._note_fault(k, first[k] if k in words else nan)
        for k in range(len(first), width):
            self._note_fault(k, "")
        if len(first) < width:
            return np.pad(values, ((0, 0), (0, width - len(first))), constant_values=math.nan)
        return values

    def _are_row_labels(self, starts: np.ndarray) -> bool:
        """Whether each first cell is what rows have there, such as a date, and none belongs to a heading or footer."""
        if not self.block.labelled:
            return bool((starts.astype("U1") <= "9").all())
        return self.block.summary_labels or not any(map(is_summary_word, set(starts.tolist())))

    def _cell_by_cell(self, lines: list[str]) -> tuple[np.ndarray, list[int]]:
        rows, kept, width = [], [], self.block.width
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
            after_blank = False
            if len(cells) > width or (len(cells) < self.block.needed > len(self.dialect.cells(text))):
                raise self._misshapen(number, text, len(cells))
            for k in range(width) if None in values or len(cells) < width else ():
                if k >= len(cells) or values[k] is None:
                    self._note_fault(k, cells[k] if k < len(cells) else "", number)
            rows.append([math.nan if value is None else value for value in values] + [math.nan] * (width - len(cells)))
            kept.append(index)
        return np.array(rows).reshape(-1, width), kept

    def _passed_over(self, line: Line, text: str, after_blank: bool) -> bool:
        """Whether a line repeats the heading, or belongs to words that follow the last row."""
        if line.cells in self._fixed:
            self.repeats += 1
            self.footer = None
            return True
        if self.block.holds(line):
            if self.footer:
                raise InputError(
                    f"{self.places} {self.footer[0]}: {self.footer[1]!r} stands among the rows of numbers. If another "
                    "table starts there, give it a file of its own. Otherwise correct the line, or start it with #."
                )
            return False
        if line.cells and line.cells[0] in self._labels and not self.block.labelled:
            if any(cells[:1] == line.cells[:1] for cells in self._fixed) and not _is_dated(line):
                raise self._other_heading(line.index, text)
            self.repeats += 1
            return True
        if self.footer is None and self._starts_footer(line, text, after_blank):
            self.footer = line.index, text.strip()[:60]
        is_setting = (
            line.starts_with_word and not (self.block.labelled or self.block.indented) and self.block.needed > 1
        )
        if is_setting and self.footer is None:  # refused even if the first column is not used, as "Gain,3" must be
            raise InputError(
                f"{self.places} {line.index}: {text.strip()[:60]!r} starts with a word, and the other rows do not. "
                "Correct it, remove it, or start it with #."
            )
        self._numbers_in_footer += bool(self.footer and line.numeric)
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
            f"{self.places} {number}: {text.strip()[:60]!r} gives the columns other names or units than they have "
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
            f"{self.places} {number}: {text.strip()[:60]!r} has {cells} cell(s), where the other rows have "
            f"{self.block.needed}. {cause}Correct it, remove it, or start it with #."
        )

    def _note_fault(self, column: int, cell: str, line: int | None = None) -> None:
        self.first_faults.setdefault(column, cell)
        if cell:
            self.spoilt.add(column)
        if cell and not is_missing(cell):
            self.garbled.setdefault(column, (line or self.next_line, cell))

    def doubts(self) -> Iterator[str]:
        """Warnings if another table follows the rows, or the file seems to stop in the middle of a number."""
        if self.footer and self._numbers_in_footer > _LONGEST_SUMMARY:
            yield (
                f"{self.places} {self.footer[0]}: the rows end at {self.footer[1]!r}, and {self._numbers_in_footer:,} "
                "more lines with numbers were not read. If they are data, give them a file of their own."
            )
        ends = [(self.dialect.cells(line) or [""])[-1].lstrip("+-") for line in self._tail]
        lengths = [len(cell) for cell in ends[:-1] if self.dialect.number(cell) is not None]
        if self._ended or self.footer or len(lengths) < 5 or self.dialect.number(ends[-1]) is None:
            return
        if len(ends[-1]) < min(lengths) - (min(lengths) < max(lengths)):
            yield (
                f"{self.places} {self.next_line - 1}: the last line, {self._tail[-1].strip()[-60:]!r}, may be cut off: "
                "it has no line end, and its last number is shorter than those above. It was kept. "
                "Remove it if it is incomplete, or else end it with a line break."
            )


def _is_comment(text: str) -> bool:
    return text.lstrip(' \t"').startswith(_COMMENT_MARKS)


def _is_dated(line: Line) -> bool:
    """Whether a line that starts like the header is a setting such as `Time, 12:00:00`."""
    return len(line.cells) > 1 and line.cells[1][:1].isdigit()


def _parsed(
    lines: list[str], delimiter: str, count: int, words: list[int]
) -> tuple[np.ndarray, dict[int, np.ndarray]] | None:
    """The numbers in lines of `count` cells, and the start of each cell in the columns of `words`."""
    kinds = [(str(k), f"U{_LABEL_LETTERS}" if k in words else float) for k in range(count)]
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            parsed: np.ndarray = np.loadtxt(
                lines,
                np.dtype(kinds if words else float),
                delimiter=delimiter.strip(" ") or None,
                comments=None,
                quotechar='"',
                ndmin=1 if words else 2,
            )
    except ValueError:
        return None
    if not words:
        return (parsed, {}) if parsed.shape[1] == count else None
    values = np.full((len(parsed), count), math.nan)
    for k in set(range(count)) - set(words):
        values[:, k] = parsed[str(k)]
    return values, {k: parsed[str(k)] for k in words}
