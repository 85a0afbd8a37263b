"""Where the block of numbers in a text file starts.

One rule serves every instrument. Most lines have their numbers in the same columns: those lines are the rows, and
whatever stands above the first of them, or beside them, is the file's description of itself.
"""

import re
from collections import Counter
from dataclasses import dataclass, field

from csqpt_torch._io.tables.names import is_known
from csqpt_torch._io.tables.text.alignment import Spans, spans_of
from csqpt_torch._io.tables.text.dialect import Dialect, comment_text, is_rule, trimmed

_MOST_SETTING_ROWS = 3  # a table of settings above the data is no longer than this
MOST_SIDE_ROWS = 40  # settings beside the data end within this many rows
_SUMMARY = re.compile(
    r"(?i)\W*(end|eof|total|sum|mean|average|avg|median|std|stdev|rms|var|variance|min|minimum|max|maximum|count|"
    r"samples|points|rows|n|checksum)(?![^\W_]|\W?\d)|[^\W\d][^\d]*[:=]"
)


@dataclass(frozen=True)
class Line:
    """A line that is neither empty nor a comment."""

    index: int
    cells: list[str]
    numeric: frozenset[int]  # the columns that hold a number, or a mark such as NaN

    @classmethod
    def of(cls, index: int, text: str, dialect: Dialect) -> "Line":
        cells = trimmed(dialect.cells(text))
        return cls(index, cells, frozenset(k for k, cell in enumerate(cells) if dialect.is_value(cell)))

    @property
    def only_numbers(self) -> bool:
        return len(self.numeric) == sum(map(bool, self.cells))

    @property
    def starts_with_word(self) -> bool:
        """As a setting does, and a date or a number does not."""
        return bool(self.cells) and 0 not in self.numeric and bool(re.match(r"\W*[^\W\d]", self.cells[0]))

    @property
    def is_summary(self) -> bool:
        """Whether it starts as a footer does, such as `Mean, 0.02` or `Points: 500`."""
        return self.starts_with_word and is_summary_word(self.cells[0])


def is_summary_word(cell: str) -> bool:
    """Whether a cell labels a statistic of the rows, or their end."""
    return bool(_SUMMARY.match(cell))


@dataclass
class Block:
    """The rows of numbers, as the first lines of a file show them."""

    dialect: Dialect
    numeric: frozenset[int]  # the columns in which every row has a number
    labelled: bool  # whether a row starts with a word
    indented: bool  # whether a row starts with an empty cell
    summary_labels: bool  # whether the rows' own labels read like those of a footer
    start: int = 0  # the index of the first row's line
    width: int = 0  # the cells that a row may have
    remarks_beside: bool = False  # whether words stand to the right of the first rows
    label_columns: frozenset[int] = frozenset()  # those that may mark probes, whose texts are compared
    full_row: Spans = field(default_factory=list)  # where its cells stand, if blanks separate them

    @property
    def needed(self) -> int:
        """The cells that every row must have."""
        return max(self.numeric) + 1

    def holds(self, line: Line) -> bool:
        """Whether a line is a row of this block."""
        if not line.numeric >= self.numeric:
            return False
        # Left of the numbers there is room for a setting and its value, or else only for what each row has there.
        room_beside = min(self.numeric) > 1
        if line.starts_with_word and not (self.labelled or room_beside):
            return False
        if self.labelled and line.is_summary and not self.summary_labels:
            return False
        return line.numeric == self.numeric or line.only_numbers or self.dialect.delimiter != " "


def find_block(texts: list[str], dialect: Dialect) -> tuple[Block, list[Line]] | None:
    """The block, and the lines above it. None if no line holds numbers."""
    plain = ((index, text) for index, text in enumerate(texts) if comment_text(text) is None and not is_rule(text))
    lines = [Line.of(index, text, dialect) for index, text in plain]
    lines = [line for line in lines if line.cells]
    with_numbers = [line for line in lines if line.numeric]
    if not with_numbers:
        return None
    weights = Counter[frozenset[int]]()
    for rank, line in enumerate(with_numbers, 1):  # titles come first, so later lines weigh more
        weights[line.numeric] += rank
    usual = weights.most_common(1)[0][0]
    alike = [line for line in with_numbers if line.numeric == usual]
    later = alike[len(alike) // 2 :]
    labelled = 2 * sum(line.starts_with_word for line in later) >= len(later)
    block = Block(dialect, usual, labelled, indented=not later[0].cells[0], summary_labels=later[0].is_summary)
    rows = _without_settings([line for line in with_numbers if block.holds(line)], lines)
    block.start = rows[0].index
    described = [row for row in rows[:MOST_SIDE_ROWS] if _has_remark_beside(row, block)]
    block.width = max(len(row.cells) for row in (rows[0], *described))
    block.remarks_beside = bool(described) or not rows[0].only_numbers
    if dialect.delimiter == " ":
        last_full = next(row for row in reversed(rows) if len(row.cells) == block.width)
        block.full_row = spans_of(texts[last_full.index])
    return block, [line for line in lines if line.index < block.start]


def _has_remark_beside(row: Line, block: Block) -> bool:
    """Whether words stand to the right of a row, beyond an empty column."""
    beside = row.cells[block.needed :]
    return bool(beside) and not beside[0] and not row.only_numbers


def _without_settings(rows: list[Line], lines: list[Line]) -> list[Line]:
    """The rows, less a few that belong to a small table of settings above the header of the data."""
    if len(rows) <= 2 * _MOST_SETTING_ROWS:
        return rows
    words = [line for line in lines if not line.numeric and line.index < rows[_MOST_SETTING_ROWS].index]
    above = [line for line in words if line.index < rows[0].index]
    if not above or any(map(is_known, above[-1].cells)):
        return rows
    headers = [line.index for line in words[len(above) :] if any(map(is_known, line.cells))]
    return [row for row in rows if row.index > max(headers, default=-1)]
