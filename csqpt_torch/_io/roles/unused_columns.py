"""Columns that have no role, but show that the rows are not all one probe's data."""

from collections.abc import Mapping

import numpy as np

from csqpt_torch._io.roles import shapes
from csqpt_torch._io.tables.meanings import AMPLITUDE_WORDS, PROBE_WORDS, is_flag, may_mark_probes
from csqpt_torch._io.tables.names import parse_name, words_in
from csqpt_torch._io.tables.table import Table, flag_warning

_MOST_PROBES = 200  # a column with more values is a reading, and no setting
_FEWEST_ROWS_EACH = 3
_RARELY = 0.1  # the share of rows at which a setting changes, if the probes stand one below the other
_RESTATES = 0.9  # the correlation at which a column only gives the displacement again


def unused_column_warnings(table: Table, used: set[int], values: Mapping[str, np.ndarray]) -> list[str]:
    """A warning for each unused column that marks several probes, or rows to keep. `values` are those of the roles."""
    warnings = [
        f"{table.file}: {table.title(index)} varies, but all rows were taken as one probe's data. "
        "If the file holds several probes, give each its own file."
        for index in probe_columns(table, used, values)
    ]
    return warnings + flag_warnings(table, used, values)


def flag_warnings(table: Table, used: set[int], values: Mapping[str, np.ndarray]) -> list[str]:
    """A warning for each unused column that marks rows to keep, or masks values."""
    warnings = []
    for index in _unused(table, used):
        if is_flag(table.name(index)) and _fits(table, index, values) and shapes.are_bits(table.fetch(index)):
            warnings += flag_warning(table.file, table.title(index), table.fetch(index))
    return warnings


def probe_columns(table: Table, used: set[int], values: Mapping[str, np.ndarray]) -> list[int]:
    """The unused columns that say which probe a row belongs to, and name more than one."""
    marks = [index for index in _unused(table, used) if may_mark_probes(table.name(index))]
    return [index for index in marks if _fits(table, index, values) and _has_several_probes(table, index, values)]


def _unused(table: Table, used: set[int]) -> list[int]:
    return sorted(set(range(len(table.names or ()))) - used - table.nested)


def _fits(table: Table, index: int, values: Mapping[str, np.ndarray]) -> bool:
    """Whether a variable has an entry for each value, or for each row or column of a matrix."""
    if not table.sizes:
        return True
    largest = max(values.values(), key=np.size)
    return table.sizes[index] in (largest.size, *largest.shape)


def _has_several_probes(table: Table, index: int, values: Mapping[str, np.ndarray]) -> bool:
    if index in table.labels:
        return len(table.labels[index]) > 1
    name = table.name(index)
    column = table.fetch(index).ravel()
    levels = len(np.unique(shapes.some(column[np.isfinite(column)])))
    if levels < 2 or (words_in(name) & AMPLITUDE_WORDS and _restates_displacement(column, values)):
        return False
    rows = max(array.size for array in values.values())
    if parse_name(name)[0] in PROBE_WORDS or len(column) < rows:
        return True
    # A name such as "amplitude" or "probe power" may also be that of a noisy monitor.
    has_few_levels = levels <= min(_MOST_PROBES, rows / _FEWEST_ROWS_EACH)
    changes_rarely = (column[1:] != column[:-1]).mean() < _RARELY
    return bool(has_few_levels and (changes_rarely or not shapes.is_bell(shapes.some(column.real))))


def _restates_displacement(column: np.ndarray, values: Mapping[str, np.ndarray]) -> bool:
    """Whether a column is |β|, or a part of β."""
    if "re" not in values or not values["re"].size == values["im"].size == column.size:
        return False
    re = shapes.some(values["re"].ravel())
    im = shapes.some(values["im"].ravel())
    parts = [part for part in (re, im, np.hypot(re, im)) if np.ptp(part)]
    return any(abs(np.corrcoef(part, shapes.some(column.real))[0, 1]) > _RESTATES for part in parts)
