"""From the pieces of one probe to its record, in the project's conventions."""

from typing import Any

import numpy as np

from csqpt_torch._detectors.base import Record, Samples
from csqpt_torch._detectors.photons.displaced import ParityCounts, PhotonCounts
from csqpt_torch._detectors.photons.yes_no import YesNoCounts
from csqpt_torch._detectors.quadratures.heterodyne import HeterodyneGrid, HeterodyneSamples
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram, HomodyneSamples
from csqpt_torch._errors import InputError
from csqpt_torch._io.records.bins import bins_from_centres, bins_from_edges, summed
from csqpt_torch._io.records.calibration import Calibration
from csqpt_torch._io.roles.piece import Piece

Values = dict[str, np.ndarray]


def joined(pieces: list[Piece]) -> Values:
    """The pieces' arrays end to end."""
    first = pieces[0]
    for piece in pieces:
        if piece.values.keys() != first.values.keys():
            raise InputError(
                f"{first.table.file} gives {', '.join(first.values)}, but {piece.table.file} gives "
                f"{', '.join(piece.values)}. Give each kind of data a [[probe]] of its own."
            )
    if len(pieces) == 1:
        return first.values
    return {role: np.concatenate([piece.values[role] for piece in pieces]) for role in first.values}


def empty_record(kind: str, modes: int) -> Record:
    """The record of a probe that never succeeded."""
    if kind == "homodyne":
        return HomodyneSamples(0.0, np.zeros((0, modes)))
    if kind == "heterodyne":
        return HeterodyneSamples([])
    if kind == "yes-no":
        return YesNoCounts([], [], [], [])
    return ParityCounts([], [], []) if kind == "parity" else PhotonCounts([], [], [])


def build_record(values: Values, calibration: Calibration) -> Record:
    """The record that these roles make up."""
    record = _record(values, calibration)
    if isinstance(record, Samples):
        record.sheppard = calibration.sheppard
    return record


def _record(values: Values, calibration: Calibration) -> Record:
    sign, scaled = calibration.phase_sign, calibration.scaled
    plane: Any = {
        "phase_sign": sign,
        "offset": calibration.offsets,
        "displacement_scale": calibration.displacement_scale,
    }
    if "even" in values:
        return ParityCounts(values["re"] + 1j * values["im"], values["even"], values["odd"], **plane)
    if "yes" in values:
        return YesNoCounts(values["re"] + 1j * values["im"], values["photons"], values["yes"], values["no"], **plane)
    if "photons" in values:
        return PhotonCounts(values["re"] + 1j * values["im"], values["photons"], values["count"], **plane)
    if "re" in values:
        return HeterodyneSamples(scaled(values["re"]) + 1j * scaled(values["im"], 1), phase_sign=sign)
    if "re_low" in values:
        (rows, re), (columns, im) = (bins_from_edges(values[f"{p}_low"], values[f"{p}_high"]) for p in ("re", "im"))
        counts = summed(rows, columns, values["count"], (len(re) - 1, len(im) - 1))
        return HeterodyneGrid(counts[:, ::sign].copy(), scaled(re), sign * scaled(im, 1)[::sign])
    if "quadrature2" in values:
        x = np.stack([scaled(values["quadrature1"]), scaled(values["quadrature2"], 1)], axis=1)
        return HomodyneSamples(np.stack([values["phase1"], values["phase2"]], axis=1), x, phase_sign=sign)
    if "phase" not in values:  # a sweep, whose phases are found once its samples are corrected
        return HomodyneSamples(0.0, scaled(values["quadrature"]), phase_sign=sign)
    if "count" not in values:
        return HomodyneSamples(values["phase"], scaled(values["quadrature"]), phase_sign=sign)
    edged = "low" in values
    columns, edges = (
        bins_from_edges(values["low"], values["high"]) if edged else bins_from_centres(values["quadrature"])
    )
    settings, rows = np.unique(values["phase"] + 1j * values["phase_width"], return_inverse=True)
    counts = summed(rows, columns, values["count"], (len(settings), len(edges) - 1))
    return HomodyneHistogram(settings.real, scaled(edges), counts, phase_width=settings.imag, phase_sign=sign)
