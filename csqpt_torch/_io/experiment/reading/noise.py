"""The calibration: from the keys of [detector], its vacuum_file and its dark_file."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.corrections import per_channel
from csqpt_torch._detectors.grids.detector import GridDetector
from csqpt_torch._detectors.recording.conventions import checked_sign
from csqpt_torch._detectors.uncertainty import Uncertainty
from csqpt_torch._io.experiment.reading.corrections import with_offset
from csqpt_torch._io.experiment.reading.files import DataFiles
from csqpt_torch._io.experiment.reading.grids import with_vacuum_grid
from csqpt_torch._io.records.calibration import VacuumScale, measured_calibration, measured_trace
from csqpt_torch._io.records.dark import dark_shares
from csqpt_torch._io.records.packing import DARK
from csqpt_torch._io.tables.failures import in_memory
from csqpt_torch._support.errors import InputError


class SharedByProbes(NamedTuple):
    """What all the probes share."""

    detector: Detector
    uncertainty: Uncertainty
    calibration: VacuumScale


def calibrated(files: DataFiles, detector: Detector, uncertainty: Uncertainty) -> SharedByProbes:
    """The detector and the uncertainty with what the files of noise measure, and the scale of the data."""
    with in_memory("vacuum_file"):
        setup = _with_vacuum(files, detector, uncertainty)
    setup = setup._replace(calibration=with_offset(setup.calibration, files.keys))
    if "dark_file" not in files.keys:
        return setup
    with in_memory("dark_file"):
        return _with_dark_noise(files, setup)


def _with_vacuum(files: DataFiles, detector: Detector, uncertainty: Uncertainty) -> SharedByProbes:
    keys = files.keys
    sign = checked_sign(keys.get("phase_sign", 1))
    if isinstance(detector, GridDetector):
        return SharedByProbes(with_vacuum_grid(detector, files), uncertainty, VacuumScale(phase_sign=sign))
    if "vacuum_file" not in keys:
        channels = 2 if files.modes == 2 or detector.kind == "heterodyne" else 1
        variances = per_channel(keys.get("vacuum_variance", 0.5), "vacuum_variance", channels, positive=True)
        return SharedByProbes(detector, uncertainty, VacuumScale(variances=variances, phase_sign=sign))
    if "vacuum_variance" in keys:
        raise InputError("Give vacuum_variance or vacuum_file, not both.")
    parsed, spec = files.noise_file("vacuum_file")
    files.packings.take_vacuum(parsed, spec)
    files.signal_units.take(parsed, is_vacuum=True)
    calibration = measured_calibration(parsed, files.added_noise, sign)
    uncertainty = _counted(uncertainty, detector, "vacuum", calibration.samples)
    files.note(parsed, "vacuum_file")
    return SharedByProbes(detector, uncertainty, calibration)


def _with_dark_noise(files: DataFiles, setup: SharedByProbes) -> SharedByProbes:
    detector, uncertainty, calibration = setup
    parsed, spec = files.noise_file("dark_file")
    files.packings.take(parsed, spec, calibration, DARK)
    files.signal_units.take(parsed, is_dark=True)
    trace = measured_trace(parsed, "dark")
    shares = dark_shares(parsed, trace, calibration, files.added_noise)
    share = tuple(shares) if "quadrature2" in parsed.values else shares.mean()
    detector = type(detector)(**{**detector.keywords(), "dark_noise": share})
    if shares.any():
        uncertainty = _counted(uncertainty, detector, "dark", trace.samples)
    files.note(parsed, "dark_file")
    return SharedByProbes(detector, uncertainty, calibration)


def _counted(uncertainty: Uncertainty, detector: Detector, noise: str, samples: Sequence[float]) -> Uncertainty:
    """With the independent samples in each channel of the "vacuum" or the "dark" noise.

    A heterodyne detector has one uncertainty for both parts, so it takes the larger.
    """
    key = f"{noise}_samples"
    if getattr(uncertainty, key) is not None:
        raise InputError(f"The {noise}_file is counted as it is read. Remove {key} from [uncertainty].")
    is_pair = detector.allows(2) and len(set(samples)) == 2
    counted: dict[str, Any] = {key: tuple(samples) if is_pair else min(samples)}
    return dataclasses.replace(uncertainty, **counted)
