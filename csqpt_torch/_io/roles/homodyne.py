"""The layouts of homodyne samples, and the choice between all homodyne layouts."""

from dataclasses import replace

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.roles.histograms import read_long_histogram, read_matrix_histogram
from csqpt_torch._io.roles.planes import Piece, by_roles
from csqpt_torch._io.tables.names import has, header_phase, is_bookkeeping, is_known, unit_of
from csqpt_torch._io.tables.table import FileSpec, Table

PAIR_ROLES = ("phase1", "quadrature1", "phase2", "quadrature2")
_PHASE_ADVICE = " If the file holds no phases, give `phase` or `phase_file`, or put {phase} in a pattern."
_LAYOUT_ADVICE = " For a column for each phase, or a histogram, set `layout`."


def read_homodyne(table: Table, spec: FileSpec, modes: int | None) -> Piece:
    """Homodyne data in any layout. `modes` is None where the probes leave it open."""
    layout = spec.layout or ("samples" if modes == 2 else _layout(table, spec))
    if modes is None and layout == "samples":
        unnamed_pair = table.names is None and table.width == 4 and spec.phase is None and not spec.columns
        modes = 2 if unnamed_pair or has(table, spec, "quadrature2") else 1
    if modes == 2:
        if layout != "samples":
            raise InputError(f"Two-mode data have one row for each sample, so the layout {layout!r} does not apply.")
        return _pairs(table, spec)
    if layout == "histogram":
        return read_long_histogram(table, spec)
    if layout == "histogram-matrix":
        return read_matrix_histogram(table, spec)
    if spec.phase_width is not None:
        raise InputError(f"`phase_width` is for histograms, and {table.file} holds samples. Remove it.")
    return (
        _column_per_phase(table, spec)
        if layout == "column-per-phase" and not table.variables
        else _samples(table, spec)
    )


def _layout(table: Table, spec: FileSpec) -> str:
    if has(table, spec, "count"):
        matrix = has(table, spec, "edges") or (table.variables and not _alike(table))
        return "histogram-matrix" if matrix else "histogram"
    if table.variables or spec.columns or table.width == 1:
        return "samples"
    if table.names is None:
        if spec.phase is not None:
            return "column-per-phase" if len(spec.phase) > 1 else "samples"
        first_row = not spec.transpose and _starts_with_phases(table)
        return "column-per-phase" if first_row else "samples"
    phases = [header_phase(name) for name in table.names]
    if all(phases):
        return "column-per-phase"
    if table.width > 2 and all(phases[2:]):
        corner = table.names[0].replace("/", "\\").partition("\\")[0]
        if is_known(corner) and not is_bookkeeping(corner):
            return "histogram-matrix"
        counted = [phase and phase[0] for phase in phases[1:]] == list(range(table.width - 1))
        if is_bookkeeping(corner) and (table.head()[:, 1:] < 0).any() and not counted:
            return "column-per-phase"
        raise InputError(
            f"{table.file} has numbers in its header, and a first column of unclear meaning. Set layout = "
            "'histogram-matrix' if that holds bin centres, or 'column-per-phase' if it numbers the samples. "
            "If the header only numbers the columns, use `skip_lines` and `columns`."
        )
    many = spec.phase is not None and len(spec.phase) == table.width
    return "column-per-phase" if many and not any(map(is_known, table.names)) else "samples"


def _alike(table: Table) -> bool:
    """Whether the variables with known names all have one shape."""
    known = [index for index, name in enumerate(table.names or ()) if is_known(name.rpartition("/")[2])]
    return len({table.fetch(index).shape for index in known if table.fetch(index).size > 1}) <= 1


def _is_noise(column: np.ndarray) -> bool:
    """Whether a column is unlike an index, a sweep or a few fixed phases."""
    column = column[np.isfinite(column)]
    if len(column) < 3:
        return False
    steps = np.sign(np.diff(column))
    return len(np.unique(column)) > min(len(column) / 2, 25) and 0.15 < (steps > 0).mean() < 0.85


def _starts_with_phases(table: Table) -> bool:
    """Whether the first row of a table with no header is a row of phases. Raises where it cannot be told."""
    head = table.head()
    first, rest = head[0], head[1:]
    if len(rest) < 4 or not np.isfinite(first).all() or len(np.unique(first)) < len(first):
        return False
    whole = not (first % 1).any() and (np.nan_to_num(rest, posinf=0, neginf=0) % 1).any(axis=1).mean() > 0.9
    steps = np.diff(first)
    rising = (steps > 0).all()
    if whole and len(rest) >= 20 and first.tolist() == list(range(table.width)):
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


def _samples(table: Table, spec: FileSpec) -> Piece:
    if spec.phase is None:
        advice = (
            _PHASE_ADVICE
            + _LAYOUT_ADVICE * (table.width > 2)
            + " For two modes, give two amplitudes." * (table.width == 4)
        )
        piece = by_roles(table, spec, ("phase", "quadrature"), advice, aligned=False)
        phase = piece.values["phase"]
        if (
            piece.table.names is None
            and not spec.columns
            and _look_swapped(phase[:5000], piece.values["quadrature"][:5000])
        ):
            piece.warnings.append(
                f"{table.file} has no header, so it was read as phase, quadrature, but the columns look swapped. "
                "Settle it with columns = { phase = 2, quadrature = 1 }, or the reverse."
            )
    else:
        _refuse_second_phase(table, spec, "phase")
        piece, phase = by_roles(table, spec, ("quadrature",), _LAYOUT_ADVICE, aligned=False), spec.phase
        piece.meaning += f"; phase {phase[0]:g}" if len(phase) == 1 else f"; {len(phase):,} phases given"
    piece.values = _spread(phase, piece.values["quadrature"], table.file, spec.transpose)
    return piece


def _look_swapped(phase: np.ndarray, quadrature: np.ndarray) -> bool:
    if len(phase) < 100 or not _is_noise(phase) or np.ptp(quadrature) < 1:
        return False
    settings = len(np.unique(quadrature)) <= 50 and (np.diff(quadrature) == 0).mean() > 0.8
    return bool(settings or ((phase < 0).mean() > 0.1 and quadrature.min() >= 0 and np.ptp(quadrature) > 2.5))


def _refuse_second_phase(table: Table, spec: FileSpec, role: str) -> None:
    if has(table, spec, role) and not spec.columns:
        raise InputError(
            f"{table.file} has its own phases, and the experiment file gives others. Remove those, "
            "or name only the quadratures in `columns`."
        )


def _spread(phase: np.ndarray, x: np.ndarray, file: str, by_rows: bool | None) -> dict[str, np.ndarray]:
    """Pair quadratures with one phase, a phase each, or a phase for each column or row of a matrix."""
    if phase.size > 1 and phase.shape != x.shape:
        axes = [axis for axis in (1, 0) if x.ndim == 2 and phase.shape == (x.shape[axis],)]
        if not axes:
            raise InputError(
                f"{file} has quadratures of shape {x.shape}, which {phase.size:,} phases do not fit. "
                "Give one phase, one for each sample, or one for each column."
            )
        if len(axes) == 2 and by_rows is None:
            raise InputError(f"{file} is square. Set transpose = true if each row has one phase, or else false.")
        phase = phase[:, None] if axes == [0] or (len(axes) == 2 and by_rows) else phase
    return {"phase": np.broadcast_to(phase, x.shape).T.ravel(), "quadrature": x.T.ravel()}


def _column_per_phase(table: Table, spec: FileSpec) -> Piece:
    if spec.columns:
        raise InputError(f"{table.file} has a column for each phase, so `columns` does not apply. Remove it.")
    lying = spec.phase is not None and table.names is None and table.rows == len(spec.phase) and table.width > 4
    if lying and table.rows == table.width and spec.transpose is None:
        raise InputError(f"{table.file} is square. Set transpose = true if each row has one phase, or else false.")
    if lying if spec.transpose is None else spec.transpose:
        table = table.transposed()
    indices = list(range(table.width))
    headers = [header_phase(name) for name in table.names or ()]
    if headers and not headers[0] and all(headers[1:]) and is_bookkeeping((table.names or [""])[0]):
        indices, headers = indices[1:], headers[1:]
    columns = [table.column(index, ragged=True) for index in indices]
    units = {header[1] for header in headers if header} - {""}
    if spec.phase is not None:
        if any(headers) or (table.names is None and table.width > 2 and _repeats(table.head(1)[0], spec.phase)):
            raise InputError(
                f"{table.file} starts with a row of phases, and the experiment file gives others. Remove those."
            )
        phases, origin = spec.phase, "given"
    elif table.names is None:
        phases, origin = np.array([column[0] if len(column) else 0.0 for column in columns]), "in its first row"
        columns = [column[1:] for column in columns]
    elif all(headers) and len(units) < 2:
        phases, origin = np.array([header[0] for header in headers if header]), "in its header"
    else:
        raise InputError(f"The header of {table.file} is not a row of phases in one unit. Give `phase` as a list.")
    if len(phases) != len(columns):
        raise InputError(
            f"{table.file} has {len(columns)} columns for {len(phases):,} phases. Give one for each, or set `columns`."
        )
    lengths = [len(column) for column in columns]
    values = {"phase": np.repeat(phases, lengths), "quadrature": np.concatenate(columns)}
    meaning = f"a column for each of the {len(phases)} phases {origin}, from {phases.min():g} to {phases.max():g}"
    piece = Piece(
        table, values, meaning, {"phase": "".join(units), "quadrature": unit_of(table, indices[0]) * (not any(headers))}
    )
    if min(lengths) < max(lengths):
        short = int(np.argmin(lengths))
        piece.warnings.append(
            f"{table.place(table.rows - max(lengths) + lengths[short])}: {table.title(indices[short])} ends here, with "
            f"{lengths[short]:,} samples where others have {max(lengths):,}. Check that the file is complete."
        )
    return piece


def _repeats(row: np.ndarray, phases: np.ndarray) -> bool:
    """Whether a row is these phases, in either unit and perhaps rounded."""
    scales = (1, np.pi / 180, 180 / np.pi)
    return row.shape == phases.shape and any(np.allclose(row, phases * s, rtol=0.02, atol=1e-9) for s in scales)


def _pairs(table: Table, spec: FileSpec) -> Piece:
    if spec.phase is not None:
        if len(spec.phase) != 2:
            raise InputError(f"Two modes need a pair of phases for {table.file}, as in phase = [0, 1.57].")
        _refuse_second_phase(table, spec, "phase1")
        piece = by_roles(table, spec, PAIR_ROLES[1::2])
        rows = len(piece.values["quadrature1"])
        piece.values.update(phase1=np.full(rows, spec.phase[0]), phase2=np.full(rows, spec.phase[1]))
        return replace(piece, meaning=f"{piece.meaning}; phases {spec.phase[0]:g} and {spec.phase[1]:g}")
    advice = ' A list of two amplitudes means two modes; write one complex amplitude as "0.3+0.1j".'
    return by_roles(table, spec, PAIR_ROLES, advice * (table.width < 4))
