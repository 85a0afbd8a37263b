"""The calibration: from the keys of [detector], its vacuum_file and its dark_file."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from csqpt_torch._data.uncertainty import Uncertainty
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.corrections import per_channel
from csqpt_torch._detectors.grids.detector import Wigner
from csqpt_torch._detectors.recording.conventions import checked_sign
from csqpt_torch._errors import InputError
from csqpt_torch._io.experiment.reading.corrections import with_offset
from csqpt_torch._io.experiment.reading.files import DataFiles
from csqpt_torch._io.experiment.reading.grids import with_vacuum_grid
from csqpt_torch._io.records.calibration import Calibration, measured_calibration, measured_trace
from csqpt_torch._io.records.dark import dark_shares
from csqpt_torch._io.records.packing import DARK
from csqpt_torch._io.tables.failures import in_memory


class Setup(NamedTuple):
    """What all the probes share."""

    detector: Detector
    uncertainty: Uncertainty
    calibration: Calibration


def calibrated(files: DataFiles, detector: Detector, uncertainty: Uncertainty) -> Setup:
    """The detector and the uncertainty with what the files of noise measure, and the scale of the data."""
    with in_memory("vacuum_file"):
        setup = _with_vacuum(files, detector, uncertainty)
    setup = setup._replace(calibration=with_offset(setup.calibration, files.keys))
    if "dark_file" not in files.keys:
        return setup
    with in_memory("dark_file"):
        return _with_dark_noise(files, setup)


def _with_vacuum(files: DataFiles, detector: Detector, uncertainty: Uncertainty) -> Setup:
    keys = files.keys
    sign = checked_sign(keys.get("phase_sign", 1))
    if isinstance(detector, Wigner):
        return Setup(with_vacuum_grid(detector, files), uncertainty, Calibration(phase_sign=sign))
    if "vacuum_file" not in keys:
        channels = 2 if files.modes == 2 or detector.kind == "heterodyne" else 1
        variances = per_channel(keys.get("vacuum_variance", 0.5), "vacuum_variance", channels, positive=True)
        return Setup(detector, uncertainty, Calibration(variances=variances, phase_sign=sign))
    if "vacuum_variance" in keys:
        raise InputError("Give vacuum_variance or vacuum_file, not both.")
    piece, spec = files.noise_file("vacuum_file")
    files.packings.take_vacuum(piece, spec)
    files.signal_units.take(piece, is_vacuum=True)
    calibration = measured_calibration(piece, files.added_noise, sign)
    uncertainty = _counted(uncertainty, detector, "vacuum", calibration.samples)
    files.note(piece, "vacuum_file")
    return Setup(detector, uncertainty, calibration)


def _with_dark_noise(files: DataFiles, setup: Setup) -> Setup:
    detector, uncertainty, calibration = setup
    piece, spec = files.noise_file("dark_file")
    files.packings.take(piece, spec, calibration, DARK)
    files.signal_units.take(piece, is_dark=True)
    trace = measured_trace(piece, "dark")
    shares = dark_shares(piece, trace, calibration, files.added_noise)
    share = tuple(shares) if "quadrature2" in piece.values else shares.mean()
    detector = type(detector)(**{**detector.keywords(), "dark_noise": share})
    if shares.any():
        uncertainty = _counted(uncertainty, detector, "dark", trace.samples)
    files.note(piece, "dark_file")
    return Setup(detector, uncertainty, calibration)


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
