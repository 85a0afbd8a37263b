"""Histograms: their layouts in files, and the way from rows of counts to a grid."""

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.roles.planes import Piece, by_roles, refuse_negative
from csqpt_torch._io.tables.names import SYNONYMS, has, header_phase, parse_name, unit_of
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._limits import require_memory

_MOST_BINS = 10**5


def read_long_histogram(table: Table, spec: FileSpec) -> Piece:
    """One row for each bin: its phase, its centre or its two edges, and its count."""
    own_phase = spec.phase is None
    if not own_phase and (len(spec.phase) > 1 or (has(table, spec, "phase") and not spec.columns)):  # type: ignore[arg-type]
        raise InputError(f"{table.file} has a row for each bin. Give it a column of phases or one `phase`, not more.")
    edged = has(table, spec, "low") or (table.names is None and not spec.columns and table.width == 3 + own_phase)
    roles = ["phase"] * own_phase + (["low", "high"] if edged else ["quadrature"]) + ["count"]
    roles += ["phase_width"] * has(table, spec, "phase_width")
    piece = by_roles(table, spec, roles, " If each row is one sample, set layout = 'samples'.")
    if spec.phase is not None:
        piece.values["phase"] = np.full(len(piece.values["count"]), spec.phase[0])
    return _finished(piece, spec)


def read_matrix_histogram(table: Table, spec: FileSpec) -> Piece:
    """A count for each phase and bin, with the phases and bins along the margins or in variables of their own."""
    piece = _from_variables(table, spec) if table.variables else _from_margins(table, spec)
    values = piece.values
    counts, phase = values.pop("count"), values.pop("phase")
    bins = {role: np.tile(array, len(phase)) for role, array in values.items()}
    piece.values = {"phase": np.repeat(phase, counts.shape[1]), **bins, "count": counts.ravel()}
    piece.meaning = f"{len(phase)} phases by {counts.shape[1]} bins, {piece.meaning}"
    return _finished(piece, spec)


def _finished(piece: Piece, spec: FileSpec) -> Piece:
    counts = piece.values["count"]
    if "phase_width" in piece.values and spec.phase_width is not None:
        raise InputError(f"{spec.name} has a column of phase widths. Remove the key `phase_width`.")
    piece.values.setdefault("phase_width", np.full(len(counts), spec.phase_width or 0.0))
    piece.meaning = f"histogram, {piece.meaning}"
    if (counts % 1).any() and counts.max() < 5 and counts.sum() < 50 * len(np.unique(piece.values["phase"])):
        piece.warnings.append(
            f"{spec.name}: the counts look like probabilities or densities. Give counts: the errors depend on them."
        )
    return piece


def _from_variables(table: Table, spec: FileSpec) -> Piece:
    axis = "edges" if has(table, spec, "edges") else "quadrature"
    piece = by_roles(
        table,
        FileSpec(spec.name, spec.path, columns=spec.columns),
        ["phase"] * (spec.phase is None) + [axis, "count"],
        aligned=False,
    )
    values = piece.values
    if spec.phase is not None:
        values["phase"] = spec.phase
    bins, counts = len(values[axis]) - (axis == "edges"), np.atleast_2d(values["count"])
    shape = (len(values["phase"]), bins)
    if values[axis].ndim > 1 or values["phase"].ndim > 1 or shape not in (counts.shape, counts.shape[::-1]):
        raise InputError(
            f"{table.file} has counts of shape {counts.shape} for {shape[0]} phases and {bins} bins. Check `columns`."
        )
    if shape[0] == shape[1] > 1 and spec.transpose is None:
        raise InputError(
            f"The counts in {table.file} are square. Set transpose = true if each row has one phase, or else false."
        )
    values["count"] = counts if (spec.transpose if shape[0] == shape[1] else counts.shape == shape) else counts.T
    if axis == "edges":
        edges = values.pop("edges")
        values.update(low=edges[:-1], high=edges[1:])
    return piece


def _from_margins(table: Table, spec: FileSpec) -> Piece:
    if spec.columns:
        raise InputError(f"{table.file} is a matrix of counts, so `columns` does not apply. Remove it.")
    margin = 2 if has(table, spec, "low") and has(table, spec, "high") else 1
    if table.width <= margin:
        raise InputError(f"{table.file} has no columns of counts. Check `layout`.")
    corner = (table.names or [""])[0].replace("/", "\\").partition("\\")[0]
    phases_down = parse_name(corner)[0] in SYNONYMS["phase"] if spec.transpose is None else spec.transpose
    counts = table.matrix(range(margin, table.width))
    headers = [header_phase(name) for name in (table.names or ())[margin:]]
    if spec.phase is not None and not (any(headers) or phases_down) and len(spec.phase) == counts.shape[1]:
        top, side, skipped = spec.phase, table.column(0, infinite=margin == 2), 0
    elif spec.phase is None and headers and all(headers):
        top, side, skipped = np.array([h[0] for h in headers if h]), table.column(0, infinite=margin == 2), 0
    elif spec.phase is None and table.names is None and table.rows > 1:
        top, side, skipped = counts[0].copy(), table.fetch(0)[1:].real, 1  # the corner holds nothing
        counts[0] = 0
    else:
        raise InputError(
            f"{table.file} needs one phase for each column of counts: in its header, or as `phase`, but not both."
        )
    refuse_negative(table, counts, "a count")
    counts, top_unit = counts[skipped:], next((h[1] for h in headers if h and h[1]), "")
    if phases_down:
        values = {"phase": side, "quadrature": top, "count": counts}
        return Piece(table, values, "a row for each phase", {"phase": parse_name(corner)[1]})
    bins = {"quadrature": side}
    if margin == 2:
        bins = dict(zip(("low", "high"), np.sort([side, table.column(1, infinite=True)], axis=0), strict=True))
    units = {"phase": top_unit, "quadrature": unit_of(table, 0)}
    return Piece(table, {"phase": top, **bins, "count": counts.T}, "a column for each phase", units)


def bins_from_centres(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bin of each row, and the edges. The centres may be rounded, and empty bins may be missing."""
    distinct, row = _distinct(centres)
    gaps = np.diff(distinct)
    if len(gaps) and np.isfinite(gaps).all():
        step = gaps[gaps < 1.5 * gaps.min()].mean()
        index = np.append(0, np.rint(gaps / step).cumsum())
        if index[-1] < _MOST_BINS:
            step, origin = np.polyfit(index, distinct, 1)
            filled = len(distinct) > index[-1] / 4
            if filled and np.abs(origin + step * index - distinct).max() < 0.1 * step:
                return index.astype(np.intp)[row], origin + step * (np.arange(index[-1] + 2) - 0.5)
    raise InputError(
        "The histogram's bin centres are not evenly spaced, so its edges are unknown. Use the same bins at every "
        "phase, and give uneven ones as the columns low and high. If each row is one sample, set layout = 'samples'."
    )


def bins_from_edges(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bin of each row, and the edges."""
    edges, index = _distinct(np.concatenate([low, high]))
    first, second = index.reshape(2, -1)
    if (wrong := np.flatnonzero(second != first + 1)).size:
        raise InputError(
            f"The histogram's bin from {low[wrong[0]]:g} to {high[wrong[0]]:g} is empty, reversed or overlaps another. "
            "Use the same bins throughout one probe."
        )
    return first, edges


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, up to floating-point error, and the index of each value among them."""
    distinct, index = np.unique(values, return_inverse=True)
    new = np.append(True, np.diff(distinct) > 1e-11 * np.abs(distinct[np.isfinite(distinct)]).max(initial=0))
    return distinct[new], (new.cumsum() - 1)[index]


def summed(rows: np.ndarray, columns: np.ndarray, counts: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The grid that holds each count at its row and column."""
    require_memory(32 * shape[0] * shape[1], f"A histogram of {shape[0]:,} × {shape[1]:,} bins", "Use wider bins.")
    return np.bincount(rows * shape[1] + columns, counts, shape[0] * shape[1]).reshape(shape)
