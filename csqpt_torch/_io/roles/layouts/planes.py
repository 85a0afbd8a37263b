"""The layouts of detectors whose outcomes or settings lie in the complex plane: heterodyne, parity and counting."""

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.roles.columns import has
from csqpt_torch._io.roles.piece import PLANE_EDGES, Piece, by_roles
from csqpt_torch._io.tables.table import FileSpec, Table

_PARTS = ("re", "im")


def read_heterodyne(table: Table, spec: FileSpec) -> Piece:
    """Outcomes as two real columns or one complex one, or counts in rectangles."""
    if spec.layout not in (None, "samples", "histogram"):
        raise InputError(f"Heterodyne data have the layout 'samples' or 'histogram', not {spec.layout!r}.")
    if spec.layout == "histogram" or (spec.layout is None and has(table, spec, "count")):
        return by_roles(table, spec, (*PLANE_EDGES, "count"), " If each row is one sample, set layout = 'samples'.")
    if (table.width == 1 or has(table, spec, "beta")) and not has(table, spec, "im"):
        piece = by_roles(table, spec, ("beta",), sampled=("beta",))
        beta = piece.values.pop("beta")
        if not np.iscomplexobj(beta):
            raise InputError(f"{table.file} has one real column. Heterodyne data need re and im, or complex numbers.")
        piece.values.update(re=beta.real, im=beta.imag)
        piece.sampled = _PARTS
        return piece
    return by_roles(table, spec, _PARTS, sampled=_PARTS)


def read_displaced(table: Table, spec: FileSpec, tallies: tuple[str, ...]) -> Piece:
    """The displacement, and the further columns of a detector that displaces."""
    if spec.layout is not None:
        raise InputError("Counts after a displacement have only one layout. Remove `layout`.")
    piece = by_roles(table, spec, (*_PARTS, *tallies))
    for role in tallies:
        values = piece.values[role]
        if values.max() <= 1 and (values % 1).any():
            piece.warnings.append(
                f"{table.file}: {role} looks like probabilities. Give counts: the fit's errors depend on them."
            )
            break
    return piece
