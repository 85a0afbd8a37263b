"""The layout with a column of quadratures for each phase."""

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.roles.assignment import Basis
from csqpt_torch._io.roles.piece import Piece, Role, given_phase, refuse_header_as_sample
from csqpt_torch._io.roles.shapes import FEWEST_ROWS, even_step, why_not_samples
from csqpt_torch._io.tables.names import are_column_numbers, header_phase, is_bookkeeping
from csqpt_torch._io.tables.table import FileSpec, Table


def _is_noise(column: np.ndarray) -> bool:
    """Whether a column is unlike an index, a sweep or a few fixed phases."""
    column = column[np.isfinite(column)]
    if len(column) < 3:
        return False
    steps = np.sign(np.diff(column))
    is_sweep = even_step(column) is not None
    return len(np.unique(column)) > min(len(column) / 2, 25) and 0.15 < (steps > 0).mean() < 0.85 and not is_sweep


def starts_with_phases(table: Table) -> bool:
    """Whether the first row of a table with no header is a row of phases. Raises where it cannot be told."""
    head = table.head()
    first, rest = head[0], head[1:]
    if len(rest) < 4 or not np.isfinite(first).all() or len(np.unique(first)) < len(first):
        return False
    whole = not (first % 1).any() and (np.nan_to_num(rest, posinf=0, neginf=0) % 1).any(axis=1).mean() > 0.9
    steps = np.diff(first)
    rising = (steps > 0).all()
    if whole and len(rest) >= 20 and are_column_numbers([f"{value:g}" for value in first]):
        doubt = "could be column numbers, phases or data"
    elif table.width > 2:
        even = np.abs(steps - steps.mean()).max() < 0.05 * abs(steps.mean())
        return bool(_is_noise(rest[:, 0]) and (whole or even or (rising and (first[0] == 0 or table.width >= 8))))
    elif not (_is_noise(rest[:, 0]) and rising and (whole or first[0] == 0) and len(rest) >= 20):
        return False
    elif whole and first[1] >= 10 * np.abs(np.nan_to_num(rest)).max():
        return True
    elif (rest[:, 0] == first[0]).mean() > 0.01:
        return False
    else:
        doubt = "could be a header of phases, or data"
    raise InputError(
        f"{table.place(0)}: the row {', '.join(f'{value:g}' for value in first[:6])} {doubt}. "
        "Set layout = 'column-per-phase' for phases or 'samples' for data, or pass over it with `skip_lines`."
    )


def read_phase_columns(table: Table, spec: FileSpec) -> Piece:
    """The phases stand in the header or the first row, or are given."""
    if spec.columns:
        raise InputError(f"{table.file} has a column for each phase, so `columns` does not apply. Remove it.")
    table = _upright(table, spec)
    indices = list(range(table.width))
    headers = [header_phase(name) for name in table.names or ()]
    if headers and not headers[0] and all(headers[1:]) and is_bookkeeping(table.name(0)):
        first = table.fetch(0).real
        if len(first) >= FEWEST_ROWS and np.isfinite(first).all() and not (np.diff(first) >= 0).all():
            raise InputError(
                f"{table.file} has {table.listing()}, but its first column does not number the rows. If that line is "
                "data, correct it. If it is a header, give the first column its phase."
            )
        indices, headers = indices[1:], headers[1:]
    columns = [table.column(index, ragged=True, gaps=True) for index in indices]
    phases, role = _phases(table, spec, headers, columns)
    first_row = 1 if spec.phase is None and table.names is None else 0
    columns = [column[first_row:] for column in columns]
    if len(phases) != len(columns):
        raise InputError(
            f"{table.file} has {len(columns)} columns for {len(phases):,} phases. Give one for each, or set `columns`."
        )
    if spec.phase is not None and spec.layout is None:
        refuse_header_as_sample(table, columns)
    for index, column in zip(indices, columns, strict=True):
        if objection := why_not_samples(column):
            raise InputError(
                f"{table.file} is read as a column of quadratures for each phase, but {table.title(index)} "
                f"{objection}. Save the file without it, or check `phase` and `layout`."
            )
    lengths = [len(column) for column in columns]
    starts = np.cumsum([0, *lengths])

    def place(entry: int) -> str:
        column = int(np.searchsorted(starts, entry, side="right")) - 1
        return f"{table.place(first_row + entry - starts[column])}, {table.title(indices[column])}"

    unit = table.units.get(indices[0], "") if any(headers) else table.unit(indices[0])
    packing = table.packings.get(indices[0])
    roles = {"phase": role, "quadrature": Role(f"{len(columns)} columns", Basis.LAYOUT, unit, packing=packing)}
    values = {"phase": np.repeat(phases, lengths), "quadrature": np.concatenate(columns)}
    piece = Piece(table, values, roles, place, sampled=("quadrature",))
    piece.notes.append(f"a column for each of the {len(phases)} phases, from {phases.min():g} to {phases.max():g}")
    piece.warnings += [table.doubts[index] for index in indices if index in table.doubts]
    if min(lengths) < max(lengths):
        short = int(np.argmin(lengths))
        piece.warnings.append(
            f"{table.place(table.rows - max(lengths) + lengths[short])}: {table.title(indices[short])} ends here, with "
            f"{lengths[short]:,} samples where others have {max(lengths):,}. Check that the file is complete."
        )
    return piece


def _upright(table: Table, spec: FileSpec) -> Table:
    lying = spec.phase is not None and table.names is None and table.rows == len(spec.phase) and table.width > 4
    if lying and table.rows == table.width and spec.transpose is None:
        raise InputError(f"{table.file} is square. Set transpose = true if each row has one phase, or else false.")
    turn = lying if spec.transpose is None else spec.transpose
    return table.transposed() if turn else table


def _phases(
    table: Table, spec: FileSpec, headers: list[tuple[float, str] | None], columns: list[np.ndarray]
) -> tuple[np.ndarray, Role]:
    if spec.phase is not None:
        stated = np.array([header[0] for header in headers if header])
        differs = len(stated) > 0 and not np.array_equal(stated, spec.phase)
        if differs or (table.names is None and table.width > 2 and _repeats(table.head(1)[0], spec.phase)):
            raise InputError(
                f"{table.file} starts with a row of phases, and the experiment file gives others. Remove those."
            )
        role = given_phase(spec)
        role.unit = role.unit or next((header[1] for header in headers if header), "")
        return spec.phase, role
    if table.names is None:
        return np.array([column[0] if len(column) else 0.0 for column in columns]), Role("the first row", Basis.LAYOUT)
    units = {header[1] for header in headers if header} - {""}
    if not all(headers) or len(units) > 1:
        raise InputError(f"The header of {table.file} is not a row of phases in one unit. Give `phase` as a list.")
    return np.array([header[0] for header in headers if header]), Role("the header", Basis.LAYOUT, "".join(units))


def _repeats(row: np.ndarray, phases: np.ndarray) -> bool:
    """Whether a row is these phases, in either unit and perhaps rounded."""
    scales = (1, np.pi / 180, 180 / np.pi)
    return row.shape == phases.shape and any(np.allclose(row, phases * s, rtol=0.02, atol=1e-9) for s in scales)
