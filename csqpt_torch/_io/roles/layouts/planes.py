"""The layouts of detectors whose outcomes or settings lie in the complex plane: heterodyne, parity and counting."""

from dataclasses import replace

import numpy as np

from csqpt_torch._io.roles.assignment import Grounds
from csqpt_torch._io.roles.columns import has, named
from csqpt_torch._io.roles.parsed_file import PLANE_EDGES, ParsedFile, by_roles
from csqpt_torch._io.tables.names import GRID_WORDS
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._support.errors import InputError

_PARTS = ("re", "im")


def read_heterodyne(table: Table, spec: FileSpec) -> ParsedFile:
    """Outcomes as two real columns or one complex one, or counts in rectangles."""
    if spec.layout not in (None, "samples", "histogram"):
        raise InputError(f"Heterodyne data have the layout 'samples' or 'histogram', not {spec.layout!r}.")
    if spec.layout == "histogram" or (spec.layout is None and has(table, spec, "count")):
        return by_roles(table, spec, (*PLANE_EDGES, "count"), " If each row is one sample, set layout = 'samples'.")
    complex_column = _complex_column(table, spec)
    if complex_column or ((table.width == 1 or has(table, spec, "beta")) and not has(table, spec, "im")):
        parsed = _with_beta(table, spec, complex_column, (), sampled=("beta",))
        beta = parsed.values.pop("beta")
        if not np.iscomplexobj(beta):
            raise InputError(f"{table.file} has one real column. Heterodyne data need re and im, or complex numbers.")
        parsed.values.update(re=beta.real, im=beta.imag)
        parsed.sampled = _PARTS
        return parsed
    return by_roles(table, spec, _PARTS, sampled=_PARTS)


def read_displaced(table: Table, spec: FileSpec, tallies: tuple[str, ...], advice: str = "") -> ParsedFile:
    """The displacement, and the further columns of a detector that displaces."""
    if spec.layout is not None:
        raise InputError("Counts after a displacement have only one layout. Remove `layout`.")
    complex_column = _complex_column(table, spec)
    if complex_column or "beta" in spec.columns:
        parsed = _with_beta(table, spec, complex_column, tallies, sampled=())
        beta = parsed.values.pop("beta")
        parsed.values.update(re=beta.real, im=beta.imag)
    else:
        parsed = by_roles(table, spec, (*_PARTS, *tallies), advice)
    for role in tallies:
        values = parsed.values[role]
        if values.max() <= 1 and (values % 1).any():
            parsed.warnings.append(
                f"{table.file}: {role} looks like probabilities. Give counts: the fit's errors depend on them."
            )
            break
    return parsed


def rows_per_displacement(parsed: ParsedFile) -> float:
    """How many rows share a displacement, on average."""
    displacements = parsed.values["re"] + 1j * parsed.values["im"]
    return len(displacements) / len(np.unique(displacements))


def _complex_column(table: Table, spec: FileSpec) -> int | None:
    """The number, from 1, of the one complex column that can stand for re and im where those have none."""
    if table.width == 1 or table.names is None or "beta" in spec.columns:
        return None
    if not (table.variables or np.iscomplexobj(table.fetch(0))):
        return None
    if any(has(table, spec, part) for part in _PARTS):
        return None
    candidates = named(table, {"beta", "β"}) or named(table, GRID_WORDS["beta"] - {"alpha", "α", "alphas"})
    if not (candidates or table.variables):
        candidates = list(range(table.width))
    columns = {index: table.fetch(index) for index in candidates}
    hits = [index for index, values in columns.items() if values.size > 1 and values.imag.any()]
    return hits[0] + 1 if len(hits) == 1 else None


def _with_beta(
    table: Table, spec: FileSpec, column: int | None, others: tuple[str, ...], sampled: tuple[str, ...]
) -> ParsedFile:
    """The parsed file with the role beta, which has the complex `column` if one was found."""
    if column is None:
        return by_roles(table, spec, ("beta", *others), sampled=sampled)
    parsed = by_roles(
        table, replace(spec, columns={**spec.columns, "beta": column}), ("beta", *others), sampled=sampled
    )
    parsed.roles["beta"].basis = Grounds.COMPLEX
    return parsed
