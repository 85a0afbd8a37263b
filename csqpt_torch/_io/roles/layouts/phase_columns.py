"""The layout with a column of quadratures for each phase."""

import numpy as np

from csqpt_torch._io.roles.assignment import Grounds
from csqpt_torch._io.roles.parsed_file import (
    FEWEST_BELOW_HEADER,
    ParsedFile,
    Role,
    check_first_row,
    given_phase,
    row_in_words,
)
from csqpt_torch._io.roles.repeats import warnings_of_repeats
from csqpt_torch._io.roles.shapes import FEWEST_ROWS, even_step, why_not_samples
from csqpt_torch._io.tables.names import HeaderPhase, are_column_numbers, header_phase, is_bookkeeping
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._io.tables.units import is_signal_unit, standard_unit
from csqpt_torch._support.errors import InputError

# A column of noise:
_FEWEST_NOISE_ROWS = 3
_MANY_LEVELS = 25  # it has more distinct values than this, or than half its length
_RISING_SHARE = (0.15, 0.85)  # and the share of its steps that go up lies in this range
# A first row of phases:
_FEWEST_SAMPLE_ROWS = 4  # stand below it
_NEARLY_ALL = 0.9  # of those have decimals, if a row of whole numbers is to stand out
_EVEN = 0.05  # of the mean step, by which evenly spaced phases may stray
_MANY_COLUMNS = 8  # so many samples rise from left to right once in 8! times
_FAR_ABOVE = 10  # times the largest sample: a whole number so large is no sample
_RECURS = 0.01  # of the rows; a first value that comes again more often is data
_ROUNDING = 0.02  # the relative error of a phase that is typed with few digits
_WIDEST_UPRIGHT = 4  # columns; a wider table with a row for each phase lies on its side

Headers = list[HeaderPhase | None]


def _is_noise(column: np.ndarray) -> bool:
    """Whether a column is unlike an index, a sweep or a few fixed phases."""
    column = column[np.isfinite(column)]
    if len(column) < _FEWEST_NOISE_ROWS:
        return False
    has_many_levels = len(np.unique(column)) > min(len(column) / 2, _MANY_LEVELS)
    least, most = _RISING_SHARE
    goes_both_ways = least < (np.diff(column) > 0).mean() < most
    return bool(has_many_levels and goes_both_ways and even_step(column) is None)


def starts_with_phases(table: Table) -> bool:
    """Whether the first row of a table with no header is a row of phases. Raises where it cannot be told."""
    head = table.head()
    first, rest = head[0], head[1:]
    if len(rest) < _FEWEST_SAMPLE_ROWS or not np.isfinite(first).all() or len(np.unique(first)) < len(first):
        return False
    have_decimals = (np.nan_to_num(rest, posinf=0, neginf=0) % 1).any(axis=1)
    alone_whole = not (first % 1).any() and have_decimals.mean() > _NEARLY_ALL
    is_long = len(rest) >= FEWEST_BELOW_HEADER
    if alone_whole and is_long and are_column_numbers([f"{value:g}" for value in first]):
        raise _unclear_row(table, first, "could be column numbers, phases or data")
    if not _is_noise(rest[:, 0]):
        return False
    steps = np.diff(first)
    rises = (steps > 0).all()
    if table.width > 2:
        is_even = np.abs(steps - steps.mean()).max() < _EVEN * abs(steps.mean())
        rises_by_design = rises and (first[0] == 0 or table.width >= _MANY_COLUMNS)
        return bool(alone_whole or is_even or rises_by_design)
    # Two columns are more often a phase and a quadrature, so they need stronger evidence.
    if not (rises and is_long and (alone_whole or first[0] == 0)):
        return False
    if alone_whole and first[1] >= _FAR_ABOVE * np.abs(np.nan_to_num(rest)).max():
        return True
    if (rest[:, 0] == first[0]).mean() > _RECURS:
        return False
    raise _unclear_row(table, first, "could be a header of phases, or data")


def _unclear_row(table: Table, first: np.ndarray, notice: str) -> InputError:
    return InputError(
        f"{table.place(0)}: the row {row_in_words(first)} {notice}. "
        "Set layout = 'column-per-phase' for phases or 'samples' for data, or pass over it with `skip_lines`."
    )


def read_phase_columns(table: Table, spec: FileSpec) -> ParsedFile:
    """The phases stand in the header or the first row, or are given."""
    if spec.columns:
        raise InputError(f"{table.file} has a column for each phase, so `columns` does not apply. Remove it.")
    table = _upright(table, spec)
    indices = list(range(table.width))
    headers = [header_phase(name) for name in table.names or ()]
    if headers and not headers[0] and all(headers[1:]) and (spec.layout or is_bookkeeping(table.name(0))):
        _check_row_numbers(table)
        indices = indices[1:]
        headers = headers[1:]
    columns = [table.column(index, ragged=True, gaps=True) for index in indices]
    phases, role = _phases(table, spec, headers, columns)
    first_row = 1 if spec.phase is None and table.names is None else 0
    columns = [column[first_row:] for column in columns]
    if len(phases) != len(columns):
        raise InputError(
            f"{table.file} has {len(columns)} columns for {len(phases):,} phases. Give one for each, or set `columns`."
        )
    may_have_header = spec.phase is not None and spec.layout is None and not spec.skip_lines
    notices = check_first_row(table, columns, "column-per-phase") if may_have_header else []
    _check_samples(table, indices, columns)
    lengths = [len(column) for column in columns]
    starts = np.cumsum([0, *lengths])

    def place(entry: int) -> str:
        column = int(np.searchsorted(starts, entry, side="right")) - 1
        return f"{table.place(first_row + entry - starts[column])}, {table.title(indices[column])}"

    unit = table.units.get(indices[0], "") if any(headers) else table.unit(indices[0])
    stated = {standard_unit(table.units[index]) for index in indices if is_signal_unit(table.units.get(index, ""))}
    if len(stated) > 1:
        raise InputError(f"{table.file} has columns in {' and in '.join(sorted(stated))}. Save them in one unit.")
    packing = table.packings.get(indices[0])
    roles = {"phase": role, "quadrature": Role(f"{len(columns)} columns", Grounds.LAYOUT, unit, packing=packing)}
    values = {"phase": np.repeat(phases, lengths), "quadrature": np.concatenate(columns)}
    parsed = ParsedFile(table, values, roles, place, sampled=("quadrature",), warnings=notices)
    parsed.notes.append(f"a column for each of the {len(phases)} phases, from {phases.min():g} to {phases.max():g}")
    parsed.warnings += [table.notices[index] for index in indices if index in table.notices]
    if min(lengths) < max(lengths):
        parsed.warnings.append(_short_column_warning(table, indices, lengths))
    elif len(columns) > lengths[0] > 1:  # more phases than samples of each, as in a sweep of raw traces
        matrix = values["quadrature"].reshape(len(columns), -1)
        parsed.warnings += warnings_of_repeats(matrix, 1, f"{table.file}: the table, with a row for each phase,")
    return parsed


def _check_row_numbers(table: Table) -> None:
    """A first column that is passed over for its name must not hold samples."""
    first = table.fetch(0).real
    if len(first) >= FEWEST_ROWS and np.isfinite(first).all() and not (np.diff(first) >= 0).all():
        raise InputError(
            f"{table.file} has {table.listing()}, but its first column does not number the rows. If that line is "
            "data, correct it. If it is a header, give the first column its phase."
        )


def _check_samples(table: Table, indices: list[int], columns: list[np.ndarray]) -> None:
    for index, column in zip(indices, columns, strict=True):
        if objection := why_not_samples(column):
            raise InputError(
                f"{table.file} is read as a column of quadratures for each phase, but {table.title(index)} "
                f"{objection}. Save the file without it, or check `phase` and `layout`."
            )


def _short_column_warning(table: Table, indices: list[int], lengths: list[int]) -> str:
    short = int(np.argmin(lengths))
    return (
        f"{table.place(table.rows - max(lengths) + lengths[short])}: {table.title(indices[short])} ends here, with "
        f"{lengths[short]:,} samples where others have {max(lengths):,}. Check that the file is complete."
    )


def _upright(table: Table, spec: FileSpec) -> Table:
    has_row_for_each_phase = spec.phase is not None and table.names is None and table.rows == len(spec.phase)
    is_lying = has_row_for_each_phase and table.width > _WIDEST_UPRIGHT
    if is_lying and table.rows == table.width and spec.transpose is None:
        raise InputError(f"{table.file} is square. Set transpose = true if each row has one phase, or else false.")
    return table.transposed() if spec.wants_turning(is_lying) else table


def _phases(table: Table, spec: FileSpec, headers: Headers, columns: list[np.ndarray]) -> tuple[np.ndarray, Role]:
    stated = np.array([header.phase for header in headers if header])
    units = [header.unit for header in headers if header]
    if spec.phase is not None:
        differs = len(stated) > 0 and not np.array_equal(stated, spec.phase)
        if differs or (table.names is None and table.width > 2 and _repeats(table.head(1)[0], spec.phase)):
            raise InputError(
                f"{table.file} starts with a row of phases, and the experiment file gives others. Remove those."
            )
        role = given_phase(spec)
        if units and not role.unit:
            role.unit = units[0]
        return spec.phase, role
    if table.names is None:
        return np.array([column[0] if len(column) else 0.0 for column in columns]), Role(
            "the first row", Grounds.LAYOUT
        )
    distinct_units = set(units) - {""}
    if not all(headers) or len(distinct_units) > 1:
        raise InputError(f"The header of {table.file} is not a row of phases in one unit. Give `phase` as a list.")
    return stated, Role("the header", Grounds.LAYOUT, "".join(distinct_units))


def _repeats(row: np.ndarray, phases: np.ndarray) -> bool:
    """Whether a row is these phases, in either unit and perhaps rounded."""
    if row.shape != phases.shape:
        return False
    return any(np.allclose(row, phases * scale, rtol=_ROUNDING, atol=1e-9) for scale in (1, np.pi / 180, 180 / np.pi))
