"""From the keys of [detector] to the detector."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

from csqpt_torch._detectors import KINDS
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.imperfections import LARGEST_JITTER
from csqpt_torch._detectors.recording.conventions import RADIANS
from csqpt_torch._detectors.traits import detector_class
from csqpt_torch._io.experiment.keys import detector_keys
from csqpt_torch._io.experiment.loaded import Reading
from csqpt_torch._io.experiment.requests import Keys
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import one_of, per_mode, real_number


def described_detector(keys: Keys) -> Detector:
    """The detector, as far as it is known before any file is read."""
    described = detector_class(one_of(keys.get("kind", "homodyne"), "detector kind", KINDS))
    arguments = [field.name for field in dataclasses.fields(described)]
    _check_keys(keys, described.kind, allowed=detector_keys(described))
    keywords = {key: keys[key] for key in arguments if key in keys}
    if "phase_noise" in keys:
        in_radians = functools.partial(_radians, unit=keys.get("phase_unit", "rad"))
        keywords["phase_noise"] = per_mode(keys["phase_noise"], "phase_noise", in_radians)
    return described(**keywords)


def _check_keys(keys: Keys, kind: str, allowed: list[str]) -> None:
    if "full_scale" in allowed and "vacuum_file" in keys and keys.keys() & {"full_scale", "background"}:
        raise InputError("The vacuum_file gives the full_scale and the background. Give it or them, not both.")
    for key, value in keys.items():
        if key not in allowed and (key, value) != ("vacuum_variance", 0.5):
            raise InputError(f"{key!r} does not apply to a {kind} detector. Remove it, or correct `kind`.")
        if isinstance(value, list) and not all(isinstance(item, int | float) for item in value):
            raise InputError(f"{key} must be a number or a pair of numbers, got {value!r}.")
    if "dark_file" in keys and "dark_noise" in keys:
        raise InputError("Give dark_noise or dark_file, not both.")


def _radians(value: Any, name: str, unit: str) -> float:
    try:
        return real_number(value, name, 0, LARGEST_JITTER / RADIANS[unit]) * RADIANS[unit]
    except InputError as error:
        raise InputError(f"{error} It is an rms jitter in the phase_unit of [detector], here {unit!r}.") from None


def warnings_of_unit_of_jitter(keys: Keys, readings: Iterable[Reading]) -> list[str]:
    """Files may state their own unit of angle, which phase_noise does not follow."""
    if not keys.get("phase_noise") or "phase_unit" in keys:
        return []
    for reading in readings:
        for name, role in reading.roles.items():
            if name.startswith("phase") and role.unit in RADIANS and role.unit != "rad":
                return [
                    f"phase_noise was read in radians, though the phases of {reading.file} are in {role.unit}. "
                    f'Set phase_unit = "{role.unit}" in [detector], and give phase_noise in that unit.'
                ]
    return []
