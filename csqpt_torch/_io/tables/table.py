"""A request to read one file, and the columns that come back, whatever its format."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from csqpt_torch._errors import InputError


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
    phase: np.ndarray | None = None  # given from outside the file
    phase_width: float | None = None
    phase_unit: str | None = None  # of this file alone
    stated_unit: str = ""  # what the file's name, or the header of its phase file, says of the phases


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
    lines: np.ndarray | None = None  # where each row stands in the file
    line_word: str = "line"
    first_faults: dict[int, str] = field(default_factory=dict)  # by column: the first cell that is no number
    spoilt: set[int] = field(default_factory=set)  # columns with such a cell that is not just empty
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

    def place(self, row: int) -> str:
        """A row as messages name it."""
        return f"{self.file}, " + (f"row {row + 1}" if self.lines is None else f"{self.line_word} {self.lines[row]}")

    def column(self, index: int, *, infinite: bool = False, real: bool = True, ragged: bool = False) -> np.ndarray:
        """One column of finite numbers. A `ragged` one may end early, in empty cells."""
        values = self.fetch(index)
        if ragged and index in self.first_faults and index not in self.spoilt:
            values = values[: np.flatnonzero(~np.isnan(values)).max(initial=-1) + 1]
        bad = np.isnan(values) if infinite else ~np.isfinite(values)
        if bad.any():
            where = tuple(np.argwhere(bad)[0])
            text = self.first_faults.get(index, "NaN") if np.isnan(values[where]) else str(values[where])
            found = f"holds {text[:40]!r}, which is not a finite number" if text else "is empty"
            more = f" ({bad.sum():,} such cells in this column)" if bad.sum() > 1 else ""
            marks = " If it is one, set `decimal` and `delimiter`, and use no thousands separators."
            raise InputError(
                f"{self.place(where[0])}: {self.title(index)} {found}{more}. Correct it, or remove the row."
                + marks * (any(mark in text for mark in ",.; '") and any(map(str.isdigit, text)))
            )
        if real and np.iscomplexobj(values):
            if values.imag.any():
                row = np.argwhere(values.imag)[0, 0]
                raise InputError(f"{self.place(row)}: {self.title(index)} is complex. It must hold real numbers.")
            return values.real
        return values

    def matrix(self, indices: Iterable[int], *, real: bool = True) -> np.ndarray:
        """Several columns side by side."""
        return np.stack([self.column(index, real=real) for index in indices], axis=1)

    def head(self, rows: int = 2000) -> np.ndarray:
        """The first rows, unchecked, for telling layouts apart."""
        return np.stack([self.fetch(index)[:rows].real for index in range(self.width)], axis=1)

    def transposed(self) -> "Table":
        """The table with its rows as columns."""
        if self.names is not None:
            raise InputError(f"{self.file} has named columns, so it cannot be transposed. Remove `transpose`.")
        turned = Table.of(self.file, f"{self.form}, transposed", self.matrix(range(self.width), real=False).T)
        return replace(turned, warnings=self.warnings)

    def upright(self, spec: FileSpec, width: int) -> "Table":
        """The table, transposed on request, or if it is plainly `width` long rows."""
        lying = self.names is None and self.rows == width and self.width > 8
        return self.transposed() if (lying if spec.transpose is None else spec.transpose) else self
