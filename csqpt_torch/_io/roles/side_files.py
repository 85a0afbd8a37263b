"""The files beside the data: a shot-noise trace, a list of phases, a density matrix."""

import math
from dataclasses import replace

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.roles.histograms import bins_from_centres
from csqpt_torch._io.roles.homodyne import read_homodyne
from csqpt_torch._io.roles.planes import Piece, by_roles, read_heterodyne
from csqpt_torch._io.tables.names import has
from csqpt_torch._io.tables.table import FileSpec, Table

_FEWEST_VACUUM_SAMPLES = 1000


def read_phases(table: Table, spec: FileSpec) -> Piece:
    """A column or a row of phases."""
    return by_roles(table, replace(spec, transpose=table.names is None and table.rows == 1), ("phase",))


def read_density(table: Table, spec: FileSpec) -> np.ndarray:
    """A matrix as it stands, real or complex."""
    if table.variables and table.width > 1:
        names = ", ".join(map(repr, table.names or ()))
        raise InputError(
            f'{table.file} holds {names}. Name one, as in rho_file = {{ file = "{spec.name}", variable = "rho" }}.'
        )
    return (table.transposed() if spec.transpose else table).matrix(range(table.width), real=False)


def read_vacuum(table: Table, spec: FileSpec, kind: str, modes: int | None) -> tuple[Piece, list[float], list[float]]:
    """A trace of the vacuum, with the mean and variance of each of two channels. One channel stands for both."""
    piece = read_heterodyne(table, spec) if kind == "heterodyne" else _homodyne_trace(table, spec, modes)
    values = piece.values
    weights, width = values.get("count"), 0.0
    if "low" in values or "re_low" in values:
        raise InputError(f"{table.file} gives bins by their edges. Give the vacuum as samples, or with bin centres.")
    if weights is not None:
        width = float(np.diff(bins_from_centres(values["quadrature"])[1])[0])
    channels = [array for role, array in values.items() if role.startswith("quadrature") or role in ("re", "im")]
    count = len(channels[0]) if weights is None else float(weights.sum())
    if count < 2 or not all(np.ptp(channel) for channel in channels):
        raise InputError(f"{table.file} does not vary, so it is no shot-noise trace. Check the file and `columns`.")
    means = [float(np.average(channel, weights=weights)) for channel in channels]
    variances = [
        float(np.average((channel - mean) ** 2, weights=weights)) - width**2 / 12  # Sheppard's correction
        for channel, mean in zip(channels, means, strict=True)
    ]
    if count < _FEWEST_VACUUM_SAMPLES:
        piece.warnings.append(
            f"{table.file} has only {count:,.0f} samples, so the vacuum variance is uncertain by "
            f"{math.sqrt(2 / count):.0%}. The fit takes it as exact. Record a longer trace."
        )
    measured = "; ".join(
        f"mean {mean:.6g}, variance {variance:.6g}" for mean, variance in zip(means, variances, strict=True)
    )
    piece.meaning += f"; {count:,.0f} vacuum samples with {measured}"
    return piece, (means * 2)[:2], (variances * 2)[:2]


def _homodyne_trace(table: Table, spec: FileSpec, modes: int | None) -> Piece:
    """A vacuum trace needs no phases, but may have any layout of the data."""
    if spec.layout is None and not has(table, spec, "count"):
        if has(table, spec, "quadrature2") or (modes == 2 and table.names is None and table.width == 2):
            return (
                by_roles(table, spec, ("quadrature1", "quadrature2"))
                if "phase1" not in spec.columns
                else read_homodyne(table, spec, 2)
            )
        if modes == 2 and table.width != 4:
            raise InputError(
                f"Two modes need a vacuum trace each: give {table.file} the columns quadrature1, quadrature2."
            )
        one_row = table.names is None and table.rows == 1
        if (
            modes != 2
            and "phase" not in spec.columns
            and (table.width == 1 or one_row or has(table, spec, "quadrature"))
        ):
            return by_roles(table, spec, ("quadrature",))
    phased = table.names is None or has(table, spec, "phase") or not has(table, spec, "count")
    return read_homodyne(table, spec if phased else replace(spec, phase=np.zeros(1)), modes)
