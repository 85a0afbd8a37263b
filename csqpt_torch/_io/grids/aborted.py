"""A grid whose scan was aborted. What was not measured becomes NaN or is left out, and nothing else moves."""

import numpy as np

from csqpt_torch._io.roles.parsed_file import ParsedFile
from csqpt_torch._io.tables.table import Blanks
from csqpt_torch._support.errors import InputError

_REMEDY = "If the scan was aborted, write NaN for each point that was not measured"


def drop_unplaced(parsed: ParsedFile, *, transpose: bool) -> None:
    """Leave out the points that have neither a value nor a displacement. A value with no displacement is an error."""
    values = parsed.values
    shape = values["value"].shape
    is_matrix = not values["re"].shape == values["im"].shape == shape
    axes = ("re", "im") if transpose else ("im", "re")
    gaps = [np.isnan(values[axis]) for axis in axes]
    if is_matrix and (gaps[0].shape + gaps[1].shape) != shape:
        _refuse_short_matrix(parsed, axes)
        return
    unplaced = gaps[0][:, None] | gaps[1] if is_matrix else gaps[0] | gaps[1]
    if unplaced.all() or not unplaced.any():
        return
    if (stray := unplaced & (np.nan_to_num(values["value"]) != 0)).any():
        where = np.argwhere(stray)[0]
        table = parsed.table
        place = table.place(where[0]) if not table.variables and shape == (table.rows,) else table.file
        raise InputError(
            f"{place}: the value {values['value'][tuple(where)]:g} has no displacement, for its re or im is missing. "
            "Fill that in, or write NaN for the value too."
        )
    kept = np.ix_(~gaps[0], ~gaps[1]) if is_matrix else ~unplaced
    values |= {role: array[kept] for role, array in values.items() if array.shape == shape}
    if is_matrix:
        values |= {axis: values[axis][~gap] for axis, gap in zip(axes, gaps, strict=True)}
    parsed.warnings.append(
        f"{parsed.table.file}: {unplaced.sum():,} point(s) have no displacement and no value, as when a scan is "
        "aborted. They were left out as missing."
    )


def _refuse_short_matrix(parsed: ParsedFile, axes: tuple[str, str]) -> None:
    """A matrix that is smaller than its axes does not show at which edge it ends early."""
    shape = parsed.values["value"].shape
    full = parsed.values[axes[0]].shape + parsed.values[axes[1]].shape
    if len(shape) == len(full) == 2 and shape[0] <= full[0] and shape[1] <= full[1]:
        raise InputError(
            f"{parsed.table.file}: The matrix has the shape {shape[0]} × {shape[1]}, but its axes have {full[0]} and "
            f"{full[1]} points, and nothing shows where the others lie. {_REMEDY}, or crop the axes. Otherwise check "
            "that the axes belong to this matrix."
        )


def restore_blanks(parsed: ParsedFile, blanks: Blanks, shape: tuple[int, int]) -> None:
    """Give a matrix in text the `shape` of its axes, if the empty rows and columns about it show how."""
    matrix = parsed.values["value"]
    if matrix.shape == shape or len(blanks.rows) != len(matrix):
        return
    rows = _places(np.array(blanks.rows), blanks.below, shape[0])
    columns = _places(parsed.table.margin + np.arange(matrix.shape[1]), blanks.right, shape[1])
    if rows is None or columns is None or np.array_equal(matrix[0], np.arange(matrix.shape[1])):  # or a header
        return
    parsed.values["value"] = np.full(shape, np.nan)
    parsed.values["value"][np.ix_(rows, columns)] = matrix
    parsed.warnings.append(
        f"{parsed.table.file}: only rows {rows[0] + 1} to {rows[-1] + 1} and columns {columns[0] + 1} to "
        f"{columns[-1] + 1} of the {shape[0]} × {shape[1]} that its axes have hold numbers. The empty ones were taken "
        f"as missing. {_REMEDY}, to leave no doubt."
    )


def _places(used: np.ndarray, after: float, length: int) -> np.ndarray | None:
    """Where the `used` rows lie on an axis of this length, if so many empty ones come `after` them. None if unclear."""
    if len(used) == length:
        return np.arange(length)
    end = used[-1] + 1
    is_padded = after >= length  # by a spreadsheet, so that their number says nothing
    fits = end + after == length or (is_padded and (end == length or (used[0] == 0 and end < length)))
    return used if fits else None
