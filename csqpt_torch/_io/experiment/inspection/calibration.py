"""An experiment's calibration in words: what is uncertain, by how much, and how that is known."""

import math
from collections.abc import Iterable

import numpy as np

from csqpt_torch._detectors.grids.detector import GridDetector
from csqpt_torch._detectors.uncertainty import DetectorErrors, given_keys
from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._experiment.probe import Probe
from csqpt_torch._io.experiment.inspection.grids import scale_lines
from csqpt_torch._support.validate import for_modes


def calibration_lines(experiment: Experiment) -> list[str]:
    """What all the probes share."""
    detector = experiment.detector
    declared = experiment.uncertainty
    lines = scale_lines(detector, declared) if isinstance(detector, GridDetector) else []
    lines += _noise_lines(experiment)
    lines += _error_lines(experiment)
    if any(probe.measured or np.any(probe.alpha_error) for probe in experiment.probes):
        lines.append("the errors of single amplitudes are given with their probes")
    elif not given_keys(declared) and "vacuum" not in detector.keywords():
        lines.append("taken as exact. Give [uncertainty] to include its errors in the intervals.")
    return ["Calibration, with one standard deviation:", *(f"  {line}" for line in lines)]


def _noise_lines(experiment: Experiment) -> list[str]:
    """The detector's dark noise and phase noise."""
    detector = experiment.detector
    modes = experiment.modes
    stated = detector.stated_efficiencies(modes)
    dark = detector.dark_shares(modes)
    jitter = for_modes(getattr(detector, "phase_noise", 0.0), modes)
    lines = []
    if dark.any():
        lines += [
            f"dark noise {_each(dark, '.2%')} of the vacuum's variance, {_origin(experiment, 'dark_file')}",
            f"effective efficiency {_each(detector.effective_efficiencies(modes))}: "
            f"the efficiency {_each(stated)} times {_each(1 - dark)} for the dark noise",
        ]
    if jitter.any():
        lines.append(f"phase noise {_each(jitter)} rad ({_each(np.degrees(jitter), '.3g')}°) rms")
    return lines


def _error_lines(experiment: Experiment) -> list[str]:
    """The errors of the amplitudes, the efficiency and the vacuum's variance."""
    declared = experiment.uncertainty
    modes = experiment.modes
    errors = DetectorErrors.of(declared, experiment.detector, modes)
    stated = experiment.detector.stated_efficiencies(modes)
    lines = []
    if declared.amplitude:
        lines.append(f"amplitudes ± {declared.amplitude:.2%}, by one factor for all probes, as declared")
    if errors.declared_efficiency.any():
        lines.append(f"efficiency ± {_each(for_modes(declared.efficiency, modes))}, as declared")
    if errors.dark_trace.any():
        size = _size(experiment, "dark_samples", "dark_file")
        lines.append(f"efficiency ± {_each(errors.dark_trace * stated, '.2g')}, {size}")
    if errors.declared_vacuum.any():
        lines.append(f"vacuum variance ± {_each(errors.declared_vacuum, '.2%')}, as declared")
    if errors.vacuum_trace.any():
        size = _size(experiment, "vacuum_samples", "vacuum_file")
        lines.append(f"vacuum variance ± {_each(errors.vacuum_trace, '.2%')}, {size}")
    if errors.declared_vacuum.any() and errors.vacuum_trace.any():
        lines.append(f"vacuum variance ± {_each(errors.vacuum, '.2%')} in all")
    return lines


def amplitude_lines(probe: Probe) -> list[str]:
    """How well one probe's amplitude is known on its own."""
    lines = []
    for mode, measured in enumerate(probe.measured, 1):
        assert probe.reference is not None
        name = "α" if len(probe.measured) == 1 else f"α of mode {mode}"
        re, im = np.sqrt(measured.covariance.diagonal())
        alpha = measured.alpha
        lines.append(
            f"{name} = ({alpha.real:.4f} ± {re:.2g}) + ({alpha.imag:.4f} ± {im:.2g})i, of size {abs(alpha):.4f} "
            f"at {math.degrees(np.angle(alpha)):.1f}°, from {probe.reference.events:,.0f} reference samples"
        )
    if np.any(probe.alpha_error):
        lines.append(f"α ± {_each(np.atleast_1d(probe.alpha_error))} in each part, as declared by alpha_error")
    return lines


def _origin(experiment: Experiment, key: str) -> str:
    files = [reading["file"] for reading in experiment.roles if reading["use"] == key]
    return f"from {files[0]}" if files else "as declared"


def _size(experiment: Experiment, key: str, file_key: str) -> str:
    samples = np.atleast_1d(getattr(experiment.uncertainty, key))
    return f"for {_each(samples, ',.0f')} independent samples, {_origin(experiment, file_key)}"


def _each(values: Iterable[float], form: str = ".4g") -> str:
    """A value for each mode."""
    return " and ".join(format(value, form) for value in values)
