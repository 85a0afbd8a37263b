"""The layouts of photon counting: how often each photon number came, or one shot a row."""

import numpy as np

from csqpt_torch._io.roles.assignment import Grounds
from csqpt_torch._io.roles.columns import has, holds_tallies
from csqpt_torch._io.roles.layouts.planes import read_displaced, rows_per_displacement
from csqpt_torch._io.roles.parsed_file import ParsedFile
from csqpt_torch._io.tables.meanings import is_total, numbers_repeats
from csqpt_torch._io.tables.names import is_bookkeeping
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._support.errors import InputError

_SHOT_COLUMNS = 3  # re, im and photons
_FEWEST_SHOTS_EACH = 2  # rows for each displacement, on average
_COMPARED_ROWS = 100_000  # no table of counts is as long
_LAYOUT = (
    "Give a row for each displacement and photon number, 0 included, with how often it came in a column called "
    'count. For the clicks of a detector that only tells light from none, set kind = "yes-no" and photons = 0, and '
    "call their column no."
)


def read_counting(table: Table, spec: FileSpec) -> ParsedFile:
    """The displacement, the photon number and its count. A file of single shots has no count."""
    if _holds_shots(table, spec):
        return _shots(table, spec)
    parsed = read_displaced(table, spec, ("photons", "count"))
    if parsed.roles["count"].basis is not Grounds.NAME:
        _check_counts(parsed)
    return parsed


def _holds_shots(table: Table, spec: FileSpec) -> bool:
    """Whether the photon numbers are named, and no column is left that could count them."""
    if has(table, spec, "count") or not has(table, spec, "photons"):
        return False
    names = [table.name(index) for index in range(len(table.names or ()))]
    if any(holds_tallies(table, index) for index in range(len(names))):
        return False
    numberings = sum(numbers_repeats(name) or is_bookkeeping(name) for name in names if name)
    return table.width - numberings - names[:1].count("") <= _SHOT_COLUMNS


def _shots(table: Table, spec: FileSpec) -> ParsedFile:
    parsed = read_displaced(table, spec, ("photons",))
    rows = np.column_stack([parsed.values[role][:_COMPARED_ROWS] for role in ("re", "im", "photons")])
    is_table = len(rows) < _COMPARED_ROWS and len(np.unique(rows, axis=0)) == len(rows)  # each outcome has one row
    if is_table or rows_per_displacement(parsed) < _FEWEST_SHOTS_EACH:
        raise InputError(
            f"{table.file} has {table.listing()}, with no count, and its rows hardly repeat, so they "
            f"may be sums or means. {_LAYOUT} If each row is one shot, add a column count that holds 1."
        )
    parsed.values["count"] = np.ones(len(parsed.values["photons"]))
    parsed.notes.append("single shots")
    return parsed


def _check_counts(parsed: ParsedFile) -> None:
    """A column that is not called count may be the number of trials, which is the same for every photon number."""
    role = parsed.roles["count"]
    counts = parsed.values["count"]
    if len(counts) <= _SHOT_COLUMNS or counts.max() <= 1:
        return
    has_one_row_each = rows_per_displacement(parsed) == 1
    if not (np.ptp(counts) == 0 or has_one_row_each):
        return
    message = (
        f"{parsed.table.file}: {role.source} looks like the number of trials, and not like how often each photon "
        f"number came. {_LAYOUT}"
    )
    if is_total(role.name) and role.basis is not Grounds.KEY:
        raise InputError(message)
    parsed.warnings.append(message)
