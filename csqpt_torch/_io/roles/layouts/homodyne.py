"""The layouts of homodyne samples, and the choice between all homodyne layouts."""

from dataclasses import replace

import numpy as np

from csqpt_torch._io.roles.columns import has
from csqpt_torch._io.roles.layouts.histograms import read_long_histogram, read_matrix_histogram
from csqpt_torch._io.roles.layouts.phase_columns import read_phase_columns, starts_with_phases
from csqpt_torch._io.roles.layouts.scans import read_scan
from csqpt_torch._io.roles.parsed_file import ParsedFile, by_roles, given_phase, pool
from csqpt_torch._io.tables.meanings import edge_named
from csqpt_torch._io.tables.names import are_column_numbers, corner_name, header_phase, is_bookkeeping, is_known
from csqpt_torch._io.tables.segments import find_segments
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._support.errors import InputError

PAIR_ROLES = ("phase1", "quadrature1", "phase2", "quadrature2")
PAIR_QUADRATURES = ("quadrature1", "quadrature2")
_PHASE_ADVICE = (
    " If the file holds no phases, give `phase` or `phase_file`, or put {phase} in a pattern."
    ' For a sweep whose phase was not recorded, set phase = "scan".'
)
_LAYOUT_ADVICE = " For a column for each phase, or a histogram, set `layout`."


def read_homodyne(table: Table, spec: FileSpec, modes: int | None) -> ParsedFile:
    """Homodyne data in any layout. `modes` is None where the probes leave it open."""
    if spec.is_scan:
        return read_scan(table, spec, modes)
    layout = spec.layout or ("samples" if modes == 2 else _layout(table, spec))
    if modes is None and layout == "samples":
        unnamed_pair = (
            table.names is None and table.width == len(PAIR_ROLES) and spec.phase is None and not spec.columns
        )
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
    if layout == "column-per-phase" and not table.variables:
        return read_phase_columns(table, spec)
    return _samples(table, spec)


def _layout(table: Table, spec: FileSpec) -> str:
    """The layout of one mode's data, where the key `layout` does not give it."""
    if has(table, spec, "count"):
        matrix = has(table, spec, "edges") or (table.variables and not _alike(table))
        return "histogram-matrix" if matrix else "histogram"
    if table.variables or spec.columns or table.width == 1:
        return "samples"
    if table.names is not None:
        return _layout_under_header(table, table.names, spec)
    if spec.phase is not None:
        return "column-per-phase" if len(spec.phase) > 1 else "samples"
    return "column-per-phase" if not spec.transpose and starts_with_phases(table) else "samples"


def _layout_under_header(table: Table, names: list[str], spec: FileSpec) -> str:
    phases = [header_phase(name) for name in names]
    if all(phases):
        return "column-per-phase"
    if table.width > 2 and all(phases[2:]):  # the first column or two are a margin
        corner = corner_name(names[0])
        if (is_known(corner) or edge_named(corner)) and not is_bookkeeping(corner):
            return "histogram-matrix"
        if is_bookkeeping(corner) and (table.head()[:, 1:] < 0).any() and not are_column_numbers(names[1:]):
            return "column-per-phase"  # since counts are never negative
        if spec.phase is not None and len(spec.phase) == 1:  # then the numbers are those of channels
            return "samples"
        raise InputError(
            f"{table.file} has {table.listing()}: numbers in its header, and a first column of unclear meaning. "
            "Set layout = 'histogram-matrix' if that holds bin centres, or 'column-per-phase' if it numbers "
            "the samples. If the header only numbers the columns, choose among them by number from 1: "
            "columns = { phase = <column>, quadrature = <column> }."
        )
    has_phase_each = spec.phase is not None and len(spec.phase) == table.width
    return "column-per-phase" if has_phase_each and not any(map(is_known, names)) else "samples"


def _alike(table: Table) -> bool:
    """Whether the variables with known names all have one shape."""
    known = [index for index in range(table.width) if is_known(table.name(index))]
    return len({table.fetch(index).shape for index in known if table.fetch(index).size > 1}) <= 1


def _samples(table: Table, spec: FileSpec) -> ParsedFile:
    by_rows = spec.transpose
    if table.variables:  # where `transpose` is about a matrix of quadratures, and not about the table
        spec = replace(spec, transpose=None)
    if spec.phase is None:
        advice = _PHASE_ADVICE
        if table.width > 2:
            advice += _LAYOUT_ADVICE
        if table.width == len(PAIR_ROLES):
            advice += " For two modes, give two amplitudes."
        parsed = by_roles(table, spec, ("phase", "quadrature"), advice, sampled=("quadrature",), aligned=False)
        phase = parsed.values["phase"]
    else:
        _refuse_second_phase(table, spec, "phase")
        parsed = by_roles(table, spec, ("quadrature",), _LAYOUT_ADVICE, sampled=("quadrature",), aligned=False)
        phase = spec.phase
        parsed.roles["phase"] = given_phase(spec)
        parsed.notes.append(f"phase {phase[0]:g}" if len(phase) == 1 else f"{len(phase):,} phases given")
    quadrature = parsed.values["quadrature"]
    if quadrature.shape == 2 * phase.shape:
        by_rows = parsed.has_phase_in_each_row("quadrature", by_rows)
    if quadrature.ndim == 1 < phase.size < quadrature.size and (segments := find_segments(parsed.table)):
        raise InputError(
            f"{table.file} holds {len(segments.starts):,} segments, by {segments.evidence}, and {phase.size:,} phases "
            "do not fit its points. If each segment is the trace of one pulse, set `temporal_mode` in [detector]."
        )
    phase = _shaped(phase, quadrature.shape, table.file, by_rows)
    parsed.values = {"phase": np.broadcast_to(phase, quadrature.shape).T.ravel(), "quadrature": quadrature.T.ravel()}
    if quadrature.ndim == 2:
        pool(parsed, "quadrature", quadrature, _axis_of_repeats(phase, quadrature.shape))
    return parsed


def _axis_of_repeats(phase: np.ndarray, shape: tuple[int, ...]) -> int | None:
    """The axis of a matrix along which the phase stays the same: the shorter one if there are two."""
    phases = np.broadcast_to(phase, shape)
    for axis in (1, 0) if shape[1] <= shape[0] else (0, 1):
        if (phases == phases.take([0], axis)).all():
            return axis
    return None


def _refuse_second_phase(table: Table, spec: FileSpec, role: str) -> None:
    if has(table, spec, role) and not spec.columns:
        raise InputError(
            f"{table.file} has its own phases, and the experiment file gives others. Remove those, "
            "or name only the quadratures in `columns`."
        )


def _shaped(phase: np.ndarray, shape: tuple[int, ...], file: str, by_rows: bool | None) -> np.ndarray:
    """One phase, a phase each, or one for each column or row of a matrix, so that it broadcasts to the `shape`."""
    if phase.size > 1 and phase.shape != shape:
        fits_rows = len(shape) == 2 and phase.shape == shape[:1]
        fits_columns = len(shape) == 2 and phase.shape == shape[1:]
        if not (fits_rows or fits_columns):
            raise InputError(
                f"{file} has quadratures of shape {shape}, which {phase.size:,} phases do not fit. "
                "Give one phase, one for each sample, or one for each column."
            )
        if fits_rows and fits_columns and by_rows is None:
            raise InputError(f"{file} is square. Set transpose = true if each row has one phase, or else false.")
        if fits_rows and (by_rows or not fits_columns):
            phase = phase[:, None]
    return phase


def _pairs(table: Table, spec: FileSpec) -> ParsedFile:
    if spec.phase is not None:
        if len(spec.phase) != 2:
            raise InputError(f"Two modes need a pair of phases for {table.file}, as in phase = [0, 1.57].")
        _refuse_second_phase(table, spec, "phase1")
        parsed = by_roles(table, spec, PAIR_QUADRATURES, sampled=PAIR_QUADRATURES)
        rows = len(parsed.values["quadrature1"])
        parsed.values.update(phase1=np.full(rows, spec.phase[0]), phase2=np.full(rows, spec.phase[1]))
        parsed.roles.update(phase1=given_phase(spec), phase2=given_phase(spec))
        parsed.notes.append(f"phases {spec.phase[0]:g} and {spec.phase[1]:g}")
        return parsed
    advice = ' A list of two amplitudes means two modes; write one complex amplitude as "0.3+0.1j".'
    return by_roles(table, spec, PAIR_ROLES, advice if table.width < len(PAIR_ROLES) else "", sampled=PAIR_QUADRATURES)
