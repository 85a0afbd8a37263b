"""From the parsed files of one probe to its record, in the project's conventions."""

from typing import Any

import numpy as np

from csqpt_torch._detectors.photons.records import ParityCounts, PhotonCounts
from csqpt_torch._detectors.photons.yes_no import YesNoCounts
from csqpt_torch._detectors.quadratures.heterodyne_records import HeterodyneGrid, HeterodyneSamples
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram, HomodyneSamples
from csqpt_torch._detectors.record import Record, Samples
from csqpt_torch._io.records.bins import bins_from_centres, bins_from_edges, summed
from csqpt_torch._io.records.calibration import VacuumScale
from csqpt_torch._io.roles.parsed_file import ParsedFile
from csqpt_torch._support.errors import InputError

Values = dict[str, np.ndarray]


def joined(parsed_files: list[ParsedFile]) -> Values:
    """The parsed files' arrays end to end."""
    first = parsed_files[0]
    for parsed in parsed_files:
        if parsed.values.keys() != first.values.keys():
            raise InputError(
                f"{first.table.file} gives {', '.join(first.values)}, but {parsed.table.file} gives "
                f"{', '.join(parsed.values)}. Give each kind of data a [[probe]] of its own."
            )
    if len(parsed_files) == 1:
        return first.values
    return {role: np.concatenate([parsed.values[role] for parsed in parsed_files]) for role in first.values}


def empty_record(kind: str, modes: int) -> Record:
    """The record of a probe that never succeeded."""
    if kind == "homodyne":
        return HomodyneSamples(0.0, np.zeros((0, modes)))
    if kind == "heterodyne":
        return HeterodyneSamples([])
    if kind == "yes-no":
        return YesNoCounts([], [], [], [])
    return ParityCounts([], [], []) if kind == "parity" else PhotonCounts([], [], [])


def build_record(values: Values, calibration: VacuumScale) -> Record:
    """The record that these roles make up."""
    record = _record(values, calibration)
    if isinstance(record, Samples):
        record.sheppard = calibration.sheppard
    return record


def _record(values: Values, calibration: VacuumScale) -> Record:
    if values.keys() & {"even", "yes", "photons"}:
        return _displaced(values, calibration)
    if values.keys() & {"re", "re_low"}:
        return _heterodyne(values, calibration)
    if "count" in values:
        return _homodyne_histogram(values, calibration)
    return _homodyne_samples(values, calibration)


def _displaced(values: Values, calibration: VacuumScale) -> Record:
    displacement = values["re"] + 1j * values["im"]
    conventions: Any = {
        "phase_sign": calibration.phase_sign,
        "offset": calibration.offsets,
        "displacement_scale": calibration.displacement_scale,
    }
    if "even" in values:
        return ParityCounts(displacement, values["even"], values["odd"], **conventions)
    if "yes" in values:
        return YesNoCounts(displacement, values["photons"], values["yes"], values["no"], **conventions)
    return PhotonCounts(displacement, values["photons"], values["count"], **conventions)


def _heterodyne(values: Values, calibration: VacuumScale) -> Record:
    sign = calibration.phase_sign
    if "re" in values:
        beta = calibration.scaled(values["re"]) + 1j * calibration.scaled(values["im"], 1)
        return HeterodyneSamples(beta, phase_sign=sign)
    rows, re_edges = bins_from_edges(values["re_low"], values["re_high"])
    columns, im_edges = bins_from_edges(values["im_low"], values["im_high"])
    counts = summed(rows, columns, values["count"], (len(re_edges) - 1, len(im_edges) - 1))
    re_edges = calibration.scaled(re_edges)
    im_edges = calibration.scaled(im_edges, 1)
    if sign < 0:  # β → β*, with the edges still rising
        counts = counts[:, ::-1].copy()
        im_edges = -im_edges[::-1]
    return HeterodyneGrid(counts, re_edges, im_edges)


def _homodyne_samples(values: Values, calibration: VacuumScale) -> Record:
    sign = calibration.phase_sign
    if "quadrature2" in values:
        phases = [values["phase1"], values["phase2"]]
        quadratures = [calibration.scaled(values["quadrature1"]), calibration.scaled(values["quadrature2"], 1)]
        return HomodyneSamples(np.stack(phases, axis=1), np.stack(quadratures, axis=1), phase_sign=sign)
    phase = values.get("phase", 0.0)  # a sweep has none: its phases are found once its samples are corrected
    return HomodyneSamples(phase, calibration.scaled(values["quadrature"]), phase_sign=sign)


def _homodyne_histogram(values: Values, calibration: VacuumScale) -> Record:
    if "low" in values:
        columns, edges = bins_from_edges(values["low"], values["high"])
    else:
        columns, edges = bins_from_centres(values["quadrature"])
    # A setting is a phase with its width. As one complex number, such pairs can be sorted and compared.
    settings, rows = np.unique(values["phase"] + 1j * values["phase_width"], return_inverse=True)
    counts = summed(rows, columns, values["count"], (len(settings), len(edges) - 1))
    edges = calibration.scaled(edges)
    return HomodyneHistogram(settings.real, edges, counts, phase_width=settings.imag, phase_sign=calibration.phase_sign)
