"""A request to read one file, and the columns that come back, whatever its format."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csqpt_torch._io.tables.names import is_known, is_other_quantity, parse_name, phase_unit_in_remarks
from csqpt_torch._io.tables.units import is_known_unit, standard_unit
from csqpt_torch._support.errors import InputError

MARKER = 1e30  # instruments write 9.9e37 for an overload, and netCDF 9.97e36 for a value never written
_NAMELESS = ("data", "value", "values")  # a dataset so called goes by the name of its group
HEAD_ROWS = 2000  # that are looked at to tell layouts apart
QUOTED_CELL = 40  # the characters of a cell that a message quotes
_MOST_LISTED = 12  # names in a message
_WIDEST_UPRIGHT = 8  # columns; a wider table with a row for each role lies on its side
Dimension = tuple[str, ...]  # all the names that the file gives it: its own first, then those of its coordinates


@dataclass(frozen=True)
class FileSpec:
    """One file, with the keys of the experiment file that say how to read it."""

    name: str  # as the user wrote it
    path: Path
    layout: str | None = None
    columns: Mapping[str, str | int] = field(default_factory=dict)
    variable: str | None = None
    sheet: str | int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_lines: int = 0
    transpose: bool | None = None
    apply_scale: bool | None = None  # to the quadratures; None leaves it to the data
    photons: int | None = None  # the number that a yes-or-no detector asked about
    phase: np.ndarray | None = None  # given from outside the file
    is_scan: bool = False  # the phases were not recorded, and are to be recovered
    phase_source: str = "`phase`"  # what gave them, in words
    phase_width: float | None = None
    phase_unit: str | None = None  # of this file alone
    stated_unit: str = ""  # what the file's name, or the header of its phase file, says of the phases
    has_gaps: bool = False  # an empty cell among numbers is a missing value, in whichever row

    def wants_turning(self, is_lying: bool) -> bool:
        """Whether to transpose a table: as `transpose` says, or else if it seems to lie on its side."""
        return is_lying if self.transpose is None else self.transpose


@dataclass(frozen=True)
class Packing:
    """How a column's values came from the stored numbers: stored × scale + offset."""

    scale: float
    offset: float
    whole: bool  # whether integers are stored

    def __str__(self) -> str:
        scale = f"scale_factor = {self.scale:g}"
        return f"{scale} and add_offset = {self.offset:g}" if self.offset else scale


class Blanks(NamedTuple):
    """The empty cells of a grid in text or on a sheet, which are no part of its table."""

    rows: list[int]  # the place of each of the table's rows, if the empty rows above and among them count too
    below: float  # empty rows; infinite on a sheet
    right: float  # empty columns


@dataclass
class Table:
    """Columns, fetched on demand so that unused ones may hold anything.

    In a file of several variables each variable is one column, and keeps its own shape.
    """

    file: str
    form: str  # the format, in words
    width: int
    fetch: Callable[[int], np.ndarray]
    names: list[str] | None = None
    variables: bool = False
    array_name: str = ""  # of the one array that is the whole table
    hints: list[str] | None = None  # the words of a comment that may be a header, or may be a title
    units: dict[int, str] = field(default_factory=dict)  # by column: from a row of units, or an attribute
    packings: dict[int, Packing] = field(default_factory=dict)  # by column, and already applied
    remarks: list[str] = field(default_factory=list)  # titles, comments and text attributes
    descriptions: dict[int, list[str]] = field(default_factory=dict)  # by variable: remarks, should it be used
    sizes: list[int] = field(default_factory=list)  # of each variable, known without reading it
    nested: set[int] = field(default_factory=set)  # variables inside cells and struct arrays
    filled: set[int] = field(default_factory=set)  # columns in which the file itself marks values as missing
    notices: dict[int, str] = field(default_factory=dict)  # by column: a warning, should it be used
    refusals: dict[int, str] = field(default_factory=dict)  # by column: an error, should it be used
    labels: dict[int, set[str]] = field(default_factory=dict)  # by column that may mark probes: some of its texts
    dimensions: dict[int, tuple[Dimension, ...]] = field(default_factory=dict)  # by column: those of its array
    left_out: str = ""  # what the file holds that is not read, in words
    linked: list[Path] = field(default_factory=list)  # other files that hold some of its numbers
    lines: np.ndarray | None = None  # where each row stands in the file
    line_word: str = "line"
    margin: int = 0  # empty columns to the left of the first
    blanks: Blanks | None = None
    has_point: list[bool] = field(default_factory=list)  # for the first rows of text: whether one is written there
    breaks: list[int] = field(default_factory=list)  # the lines among the rows at which the heading comes again
    first_faults: dict[int, str] = field(default_factory=dict)  # by column: the first cell that is no number
    spoilt: set[int] = field(default_factory=set)  # columns with such a cell that is not just empty
    garbled: dict[int, tuple[int, str]] = field(default_factory=dict)  # the first that is no mark such as NaN; its line
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, file: str, form: str, matrix: np.ndarray, names: list[str] | None = None) -> "Table":
        """From an array of shape (rows, columns)."""
        return cls(file, form, matrix.shape[1], lambda index: matrix[:, index], names)

    @property
    def rows(self) -> int:
        return len(self.fetch(0))

    def title(self, index: int) -> str:
        """A column as messages name it."""
        if self.names and self.names[index]:
            return f"{'variable' if self.variables else 'column'} {self.names[index]!r}"
        return f"column {index + 1}"

    def name(self, index: int) -> str:
        """A column's own name, without the groups that it lies in. Empty where there is none."""
        name = self.names[index] if self.names else ""
        if not self.variables:
            return name
        *groups, leaf = name.split("/")
        if groups and leaf.casefold() in _NAMELESS and (is_known(groups[-1]) or is_other_quantity(groups[-1])):
            return groups[-1]
        return leaf

    def unit(self, index: int) -> str:
        """The unit that the file gives a column, if any."""
        in_name = parse_name(self.hints[index] if self.hints else self.name(index))[1]
        beside = self.units.get(index, "")
        if not is_known_unit(in_name):
            return beside if beside or self.hints else in_name
        if is_known_unit(beside) and standard_unit(in_name) != standard_unit(beside):
            raise InputError(
                f"{self.file} gives {self.title(index)} two units, {standard_unit(in_name)!r} and "
                f"{standard_unit(beside)!r}. Correct one of them."
            )
        return in_name

    @property
    def phase_unit(self) -> str:
        """The unit that a title, a comment or an attribute gives to the file's phases, if any."""
        return phase_unit_in_remarks(self.remarks)

    def listing(self) -> str:
        """What the file holds, for a message."""
        if self.names is None:
            return f"{self.width} column(s) and no header"
        shown = [repr(name) for name in self.names]
        if self.width > _MOST_LISTED:
            shown = [*shown[:_MOST_LISTED], "…"]
        held = f"the {'variables' if self.variables else 'columns'} {', '.join(shown)}"
        return f"{held} (and, not read: {self.left_out})" if self.left_out else held

    def place(self, row: int) -> str:
        """A row as messages name it."""
        if self.lines is None:
            return f"{self.file}, row {row + 1}"
        return f"{self.file}, {self.line_word} {self.lines[row]}"

    def column(
        self, index: int, *, infinite: bool = False, real: bool = True, ragged: bool = False, gaps: bool = False
    ) -> np.ndarray:
        """One column of finite numbers.

        A `ragged` one may end early, in empty cells. With `gaps`, what the file marks as missing comes back as NaN.
        """
        if index in self.refusals:
            raise InputError(self.refusals[index])
        values = self.fetch(index)
        if ragged and index in self.first_faults and index not in self.spoilt:
            last = np.flatnonzero(~np.isnan(values)).max(initial=-1)
            values = values[: last + 1]
        if gaps and index in self.filled:
            bad = np.isinf(values)
        elif infinite:
            bad = np.isnan(values)
        else:
            bad = ~np.isfinite(values)
        if bad.any():
            raise self._bad_cell(index, values, bad)
        if real and np.iscomplexobj(values):
            if values.imag.any():
                row = np.argwhere(values.imag)[0, 0]
                raise InputError(f"{self.place(row)}: {self.title(index)} is complex. It must hold real numbers.")
            return values.real
        return values

    def _bad_cell(self, index: int, values: np.ndarray, bad: np.ndarray) -> InputError:
        where = tuple(np.argwhere(bad)[0])
        text = self.first_faults.get(index, "NaN") if np.isnan(values[where]) else str(values[where])
        found = f"holds {text[:QUOTED_CELL]!r}, which is not a finite number" if text else "is empty"
        if index in self.filled and text == "NaN":
            found = "holds the file's mark for a missing value"
        if bad.sum() > 1:
            found += f" ({bad.sum():,} such cells in this column)"
        remedy = "Correct it, or remove the row."
        if any(mark in text for mark in ",.; '") and any(map(str.isdigit, text)):
            remedy += " If it is one, set `decimal` and `delimiter`, and use no thousands separators."
        return InputError(f"{self.place(where[0])}: {self.title(index)} {found}. {remedy}")

    def matrix(self, indices: Iterable[int], *, real: bool = True) -> np.ndarray:
        """Several columns side by side."""
        return np.stack([self.column(index, real=real) for index in indices], axis=1)

    def oriented_as(self, other: int, index: int, values: np.ndarray) -> np.ndarray:
        """The values of the variable `index`, with its dimensions in the order that the `other` has them in."""
        return values.T if are_exchanged(self.dimensions.get(index, ()), self.dimensions.get(other, ())) else values

    def head(self, rows: int = HEAD_ROWS) -> np.ndarray:
        """The first rows, unchecked, for telling layouts apart."""
        return np.stack([self.fetch(index)[:rows].real for index in range(self.width)], axis=1)

    def transposed(self) -> "Table":
        """The table with its rows as columns."""
        if self.names is not None:
            raise InputError(f"{self.file} has named columns, so it cannot be transposed. Remove `transpose`.")
        matrix = np.stack([self.column(index, real=False, gaps=True) for index in range(self.width)])
        turned = Table.of(self.file, f"{self.form}, transposed", matrix)
        turned.remarks = self.remarks
        turned.warnings = self.warnings
        turned.line_word = "column"
        turned.lines = np.arange(1, self.width + 1)
        # What an array says of itself holds for each of its columns, whichever way it is turned.
        if self.filled:
            turned.filled = set(range(turned.width))
        if self.packings:
            turned.packings = dict.fromkeys(range(turned.width), self.packings[0])
        if self.notices:
            turned.notices = dict.fromkeys(range(turned.width), self.notices[0])
        if len(self.units) == self.width and len(set(self.units.values())) == 1:
            turned.units = dict.fromkeys(range(turned.width), self.units[0])
        return turned

    def upright(self, spec: FileSpec, width: int) -> "Table":
        """The table, transposed on request, or if it is plainly `width` long rows."""
        is_lying = self.names is None and self.rows == width and self.width > _WIDEST_UPRIGHT
        return self.transposed() if spec.wants_turning(is_lying) else self


def in_toml(name: str, quote: str = '"') -> str:
    """A name as the user would type it in the experiment file, with escapes if the `quote` asks for them."""
    is_literal = quote == "'" and quote not in name and name.isprintable()
    return f"'{name}'" if is_literal else json.dumps(name, ensure_ascii=False)


def flag_warning(file: str, title: str, flags: np.ndarray) -> list[str]:
    """A warning if a column that may mark the rows to keep, and that is not heeded, marks only some."""
    if flags.all() or not flags.any():
        return []
    return [
        f"{file}: {title} is set in {np.count_nonzero(flags):,} of {flags.size:,} rows, but all rows were used. If it "
        "marks those to keep, save only them. For a heralded process, give the number of all rows as `trials`."
    ]


def axis_along(vector: tuple[Dimension, ...], matrix: tuple[Dimension, ...]) -> int | None:
    """The axis of a matrix on which a vector lies. None unless it shares a name with exactly one."""
    if len(vector) != 1 or len(matrix) != 2:
        return None
    axes = [axis for axis, names in enumerate(matrix) if set(names) & set(vector[0])]
    return axes[0] if len(axes) == 1 else None


def are_exchanged(first: tuple[Dimension, ...], second: tuple[Dimension, ...]) -> bool:
    """Whether two matrices lie on the same dimensions in opposite orders."""
    return [axis_along((names,), second) for names in first] == [1, 0]


def in_words(dimensions: tuple[Dimension, ...]) -> str:
    """The dimensions of an array as messages name them."""
    return f"its dimensions ({', '.join(names[0] if names else '?' for names in dimensions)})"
