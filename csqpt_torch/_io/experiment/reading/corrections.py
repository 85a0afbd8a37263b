"""The keys that correct what was recorded: `offset`, `displacement_scale` and `drift`."""

import dataclasses
from typing import Any

from csqpt_torch._detectors.corrections import per_channel, plane_offset, remove_drift
from csqpt_torch._detectors.record import Record, Samples
from csqpt_torch._detectors.recording.conventions import RADIANS, Stated
from csqpt_torch._io.experiment.requests import Keys
from csqpt_torch._io.records.calibration import VacuumScale
from csqpt_torch._io.roles.parsed_file import ParsedFile
from csqpt_torch._io.tables.table import FileSpec
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import real_number


def with_offset(calibration: VacuumScale, keys: Keys) -> VacuumScale:
    """With `displacement_scale`, and with `offset`, which takes the place of a vacuum file's mean."""
    scale = real_number(keys.get("displacement_scale", 1.0), "displacement_scale", 0, above=True)
    if "offset" not in keys:
        offsets = calibration.offsets
    elif keys.get("kind", "homodyne") == "homodyne":
        offsets = per_channel(keys["offset"], "offset", 2)
    else:
        offsets = plane_offset(keys["offset"], "offset")
    return dataclasses.replace(calibration, offsets=offsets, displacement_scale=scale)


def states_phase_unit(parsed: ParsedFile, spec: FileSpec) -> bool:
    """Whether the file or its [[probe]] gives the unit of its phases. Ask before they are converted."""
    units = (role.unit for name, role in parsed.roles.items() if name.startswith("phase"))
    return bool(spec.phase_unit or parsed.table.phase_unit or any(units))


def as_declared(record: Record, parsed_files: list[ParsedFile], calibration: VacuumScale, keys: Keys) -> Record:
    """The record, with the conventions that it was read in."""
    if "offset" in keys:
        per_channel(keys["offset"], "offset", record.channels)  # only now is the number of modes sure
    declared_unit = keys.get("phase_unit", "rad")
    units = (
        role.unit for name, role in parsed_files[0].roles.items() if name.startswith("phase") and role.unit in RADIANS
    )
    record.stated = Stated(
        vacuum_variances=calibration.variances,
        offsets=calibration.offsets,
        displacement_scale=calibration.displacement_scale,
        phase_unit=next(units, declared_unit),
        phase_sign=calibration.phase_sign,
        detector_phase_unit=declared_unit,
        has_vacuum_file="vacuum_file" in keys,
        has_own_phase_unit=any(parsed.has_own_phase_unit for parsed in parsed_files),
        has_dark_file="dark_file" in keys,
    )
    return record


def without_drift(record: Record, drift: Any) -> Record:
    """The new record of a probe, corrected for its `drift`."""
    if drift == {} or not record.events:
        return record
    if not isinstance(record, Samples):
        raise InputError("drift needs homodyne or heterodyne samples in time order, not counts. Remove it.")
    remove_drift(record, drift)
    return record
