"""The keys that correct what was recorded: `offset`, `displacement_scale` and `drift`."""

import dataclasses
from typing import Any

import numpy as np

from csqpt_torch._detectors.adjustments import DRIFTS, channels, in_file_units, undrifted
from csqpt_torch._detectors.base import Record
from csqpt_torch._detectors.conventions import RADIANS, Stated
from csqpt_torch._detectors.displaced import DisplacedTable, checked_displacements
from csqpt_torch._detectors.heterodyne import HeterodyneSamples
from csqpt_torch._detectors.homodyne_records import HomodyneSamples
from csqpt_torch._errors import InputError
from csqpt_torch._io.experiment.requests import Keys
from csqpt_torch._io.records.calibration import Calibration
from csqpt_torch._io.roles.piece import Piece
from csqpt_torch._io.tables.table import FileSpec
from csqpt_torch._validate import one_of, real_number


def with_offset(calibration: Calibration, keys: Keys) -> Calibration:
    """`offset` takes the place of a vacuum file's mean."""
    if "offset" not in keys:
        return calibration
    first, second = _per_channel(keys["offset"], "offset", 2)
    return dataclasses.replace(calibration, offsets=(float(first), float(second)))


def states_phase_unit(piece: Piece, spec: FileSpec) -> bool:
    """Whether the file or its [[probe]] gives the unit of its phases. Ask before they are converted."""
    units = (role.unit for name, role in piece.roles.items() if name.startswith("phase"))
    return bool(spec.phase_unit or piece.table.phase_unit or any(units))


def as_declared(record: Record, pieces: list[Piece], calibration: Calibration, keys: Keys) -> Record:
    """The record, with the conventions that it was read in. Displacements get their offset and their scale here."""
    _per_channel(keys.get("offset", 0.0), "offset", channels(record))
    scale = real_number(keys.get("displacement_scale", 1.0), "displacement_scale", 0, above=True)
    declared_unit = keys.get("phase_unit", "rad")
    units = (role.unit for name, role in pieces[0].roles.items() if name.startswith("phase") and role.unit in RADIANS)
    record.stated = Stated(
        vacuum_variances=calibration.variances,
        offsets=calibration.offsets,
        displacement_scale=scale,
        phase_unit=next(units, declared_unit),
        phase_sign=calibration.phase_sign,
        detector_phase_unit=declared_unit,
        has_vacuum_file="vacuum_file" in keys,
        has_own_phase_unit=any(piece.has_own_phase_unit for piece in pieces),
    )
    if isinstance(record, DisplacedTable):
        re, im = calibration.offsets
        record.displacement = checked_displacements(
            (record.displacement - complex(re, im * calibration.phase_sign)) * scale
        )
    return record


def without_drift(record: Record, drift: Any) -> Record:
    """`drift` gives the phase, the offset or the gain at the first sample and at the last."""
    if not isinstance(drift, dict) or not all(isinstance(ends, list) and len(ends) == 2 for ends in drift.values()):
        raise InputError(
            f"drift must give the values at the first sample and the last, as in {{ phase = [0, 0.1] }}; got {drift!r}."
        )
    for kind in sorted((one_of(kind, "key in drift:", DRIFTS) for kind in drift), key=DRIFTS.index):
        if not isinstance(record, HomodyneSamples | HeterodyneSamples):
            raise InputError("drift needs homodyne or heterodyne samples in time order, not counts. Remove it.")
        record = undrifted(record, kind, *(_converted(record, kind, end) for end in drift[kind]))
    return record


def _converted(record: HomodyneSamples | HeterodyneSamples, kind: str, given: Any) -> np.ndarray:
    """One end of a drift, in the project's conventions."""
    count = channels(record) if kind == "offset" else record.modes or 1
    values = _per_channel(given, f"The {kind} in drift", count)
    if kind == "phase":
        return values * RADIANS[record.stated.phase_unit] * record.stated.phase_sign
    if kind == "offset":
        return values / in_file_units(record, np.ones(count))
    return np.log([real_number(gain, "The gain in drift", 0, above=True) for gain in values])


def _per_channel(given: Any, name: str, count: int) -> np.ndarray:
    if not isinstance(given, list):
        return np.full(count, real_number(given, name))
    if count == 1 or len(given) != 2:
        raise InputError(
            f"{name} must be one number{' or a pair' if count == 2 else ' for these data'}, got {given!r}."
        )
    return np.array([real_number(value, name) for value in given])
