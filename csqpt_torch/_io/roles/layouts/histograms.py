"""The layouts of homodyne histograms."""

import numpy as np

from csqpt_torch._io.roles.assignment import Grounds
from csqpt_torch._io.roles.columns import has
from csqpt_torch._io.roles.parsed_file import ParsedFile, Role, by_roles, given_phase, refuse_negative
from csqpt_torch._io.tables.meanings import edge_named
from csqpt_torch._io.tables.names import SYNONYMS, corner_name, header_phase, is_bookkeeping, parse_name
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._support.errors import InputError

# Fractional counts look like probabilities or densities if they stay below both of these.
_LARGEST_DENSITY = 5
_LARGEST_SUM_PER_PHASE = 50
_UNEVEN = 1.5  # a ratio of steps that rounding does not explain


def read_long_histogram(table: Table, spec: FileSpec) -> ParsedFile:
    """One row for each bin: its phase, its centre or its two edges, and its count."""
    own_phase = spec.phase is None
    if spec.phase is not None and (len(spec.phase) > 1 or (has(table, spec, "phase") and not spec.columns)):
        raise InputError(f"{table.file} has a row for each bin. Give it a column of phases or one `phase`, not more.")
    phase_roles = ["phase"] if own_phase else []
    roles = [*phase_roles, "low", "high", "count"]
    has_width_for_edges = table.names is None and not spec.columns and table.width == len(roles)
    edges = [role for role in ("low", "high") if has(table, spec, role)]
    has_index = table.names is not None and is_bookkeeping(table.name(0))
    if len(edges) == 1 and table.width - has_index < len(roles):
        roles = [*phase_roles, *edges, "count"]
    elif not ("low" in edges or has_width_for_edges):
        roles = [*phase_roles, "quadrature", "count"]
    if has(table, spec, "phase_width"):
        roles.append("phase_width")
    parsed = by_roles(table, spec, roles, " If each row is one sample, set layout = 'samples'.")
    if spec.phase is not None:
        parsed.values["phase"] = np.full(len(parsed.values["count"]), spec.phase[0])
        parsed.roles["phase"] = given_phase(spec)
    return _finished(parsed, spec)


def read_matrix_histogram(table: Table, spec: FileSpec) -> ParsedFile:
    """A count for each phase and bin, with the phases and bins along the margins or in variables of their own."""
    parsed = _from_variables(table, spec) if table.variables else _from_margins(table, spec)
    values = parsed.values
    counts = values.pop("count")
    phase = values.pop("phase")
    bins = {role: np.tile(array, len(phase)) for role, array in values.items()}
    parsed.values = {"phase": np.repeat(phase, counts.shape[1]), **bins, "count": counts.ravel()}
    parsed.notes.insert(0, f"{len(phase)} phases by {counts.shape[1]} bins")
    parsed.place = lambda index: (
        f"{table.file}, phase {index // counts.shape[1] + 1}, bin {index % counts.shape[1] + 1}"
    )
    return _finished(parsed, spec)


def _finished(parsed: ParsedFile, spec: FileSpec) -> ParsedFile:
    counts = parsed.values["count"]
    _centre_lone_edges(parsed)
    if "phase_width" in parsed.values and spec.phase_width is not None:
        raise InputError(f"{spec.name} has a column of phase widths. Remove the key `phase_width`.")
    parsed.values.setdefault("phase_width", np.full(len(counts), spec.phase_width or 0.0))
    parsed.notes.insert(0, "a histogram")
    phases = len(np.unique(parsed.values["phase"]))
    are_small = counts.max() < _LARGEST_DENSITY and counts.sum() < _LARGEST_SUM_PER_PHASE * phases
    if (counts % 1).any() and are_small:
        parsed.warnings.append(
            f"{spec.name}: the counts look like probabilities or densities. Give counts: the errors depend on them."
        )
    return parsed


def _centre_lone_edges(parsed: ParsedFile) -> None:
    """Where a file gives only one edge of each bin, move it by half a bin."""
    given = [role for role in ("quadrature", "low", "high") if role in parsed.values]
    if len(given) > 1:
        return
    role = parsed.roles.pop(given[0])
    parsed.roles["quadrature"] = role
    edge: str = given[0]
    if edge == "quadrature":
        edge = edge_named(role.name)
    if not edge:
        return
    if given == ["quadrature"] and role.basis is Grounds.KEY:
        parsed.warnings.append(
            f"{parsed.table.file}: {role.source} was taken as the bins' centres, but its name is that of an edge. "
            "If it is one, name it low or high in `columns`, in place of quadrature."
        )
        return
    edges = parsed.values.pop(given[0])
    levels = np.unique(edges)
    if edge == "edges" or len(levels) < 2 or not np.isfinite(levels).all():
        raise InputError(
            f"{parsed.table.file}: {role.source} holds one edge of each bin, and the other is unclear. Give both, as "
            "low and high. For bins of one width, it is enough to call it 'left edge' or 'right edge'."
        )
    steps = np.diff(levels)
    half_bin = steps.min() / 2
    if steps.max() > _UNEVEN * steps.min():
        parsed.warnings.append(
            f"{parsed.table.file}: the edges in {role.source} are unevenly spaced. Every bin was given the width "
            f"{steps.min():g}, as if empty ones were left out. If the widths differ, give both edges, as low and high."
        )
    parsed.values["quadrature"] = edges + half_bin if edge == "low" else edges - half_bin
    parsed.notes.append(f"{role.source} holds the {'left' if edge == 'low' else 'right'} edges of the bins")


def _from_variables(table: Table, spec: FileSpec) -> ParsedFile:
    axes = [role for role in ("edges", "quadrature", "low", "high") if has(table, spec, role)]
    axis = next((role for role in axes if role in spec.columns), axes[0] if axes else "quadrature")
    roles = ["phase", axis, "count"] if spec.phase is None else [axis, "count"]
    parsed = by_roles(table, FileSpec(spec.name, spec.path, columns=spec.columns), roles, aligned=False)
    values = parsed.values
    if spec.phase is not None:
        values["phase"] = spec.phase
        parsed.roles["phase"] = given_phase(spec)
    bins = len(values["edges"]) - 1 if axis == "edges" else len(values[axis])
    counts = np.atleast_2d(values["count"])
    shape = (len(values["phase"]), bins)
    if values[axis].ndim > 1 or values["phase"].ndim > 1 or shape not in (counts.shape, counts.shape[::-1]):
        raise InputError(
            f"{table.file} has counts of shape {counts.shape} for {shape[0]} phases and {bins} bins. Check `columns`."
        )
    row_for_each_phase: bool | None = counts.shape == shape
    if shape[0] == shape[1] > 1:
        row_for_each_phase = parsed.has_phase_in_each_row("count", spec.transpose)
    if row_for_each_phase is None:
        raise InputError(
            f"The counts in {table.file} are square. Set transpose = true if each row has one phase, or else false."
        )
    values["count"] = counts if row_for_each_phase else counts.T
    if axis == "edges":
        edges = values.pop("edges")
        values.update(low=edges[:-1], high=edges[1:])
    return parsed


def _from_margins(table: Table, spec: FileSpec) -> ParsedFile:
    """A matrix of counts, with the bins down its side and the phases along its top, or the other way round."""
    if spec.columns:
        raise InputError(f"{table.file} is a matrix of counts, so `columns` does not apply. Remove it.")
    has_edges = has(table, spec, "low") and has(table, spec, "high")
    margin = 2 if has_edges else 1
    if table.width <= margin:
        raise InputError(f"{table.file} has no columns of counts. Check `layout`.")
    corner = corner_name(table.names[0]) if table.names else ""
    phases_down = parse_name(corner)[0] in SYNONYMS["phase"] if spec.transpose is None else spec.transpose
    counts = table.matrix(range(margin, table.width))
    headers = [header_phase(name) for name in (table.names or ())[margin:]]
    if spec.phase is not None and not (any(headers) or phases_down) and len(spec.phase) == counts.shape[1]:
        top = spec.phase
        side = table.column(0, infinite=has_edges)
        skipped = 0
    elif spec.phase is None and headers and all(headers):
        top = np.array([header.phase for header in headers if header])
        side = table.column(0, infinite=has_edges)
        skipped = 0
    elif spec.phase is None and table.names is None and table.rows > 1:
        top = counts[0].copy()
        side = table.fetch(0)[1:].real  # the corner holds nothing
        skipped = 1
        counts[0] = 0
    else:
        raise InputError(
            f"{table.file} needs one phase for each column of counts: in its header, or as `phase`, but not both."
        )
    refuse_negative(table, counts, "a count")
    counts = counts[skipped:]
    top_unit = next((header.unit for header in headers if header and header.unit), "")
    cells = Role("the other cells", Grounds.LAYOUT)
    top_row = Role("the first row", Grounds.LAYOUT, top_unit)
    first_column = Role("the first column", Grounds.LAYOUT, parse_name(corner)[1] or table.unit(0), name=corner)
    if phases_down:
        roles = {"phase": first_column, "quadrature": top_row, "count": cells}
        return ParsedFile(table, {"phase": side, "quadrature": top, "count": counts}, roles, table.place)
    bins = {"quadrature": side}
    if has_edges:
        low, high = np.sort([side, table.column(1, infinite=True)], axis=0)
        bins = {"low": low, "high": high}
    roles = {"phase": top_row if spec.phase is None else given_phase(spec), "quadrature": first_column, "count": cells}
    return ParsedFile(table, {"phase": top, **bins, "count": counts.T}, roles, table.place)
