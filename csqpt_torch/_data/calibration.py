"""How the truth may differ from the declared calibration, in terms of a few independent standard normal numbers θ."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from csqpt_torch._data.experiment import Experiment, sweeps_of
from csqpt_torch._data.uncertainty import DetectorErrors
from csqpt_torch._detectors.base import EFFICIENCY as EFFICIENCY
from csqpt_torch._detectors.base import VACUUM as VACUUM
from csqpt_torch._detectors.grids.detector import Wigner, scale_of
from csqpt_torch._detectors.sweeps.record import REFERENCE
from csqpt_torch._physics.fock import square_root_factor
from csqpt_torch._validate import for_modes

AMPLITUDES = "amplitudes"
SOURCES = (AMPLITUDES, EFFICIENCY, VACUUM)
RECOVERED_PHASE = "recovered phase"  # its error falls with more data, so it counts towards the statistics
_SAME_VARIANCE = 1e-6  # relative: amplitudes that were measured on two machines agree to this


@dataclass(frozen=True, eq=False)
class Calibration:
    """Each array has the shape (unknowns, probes, modes), and is summed over θ:

        true amplitude        = (α + Σ θ · shifts) · exp(Σ θ · log_amplitudes)
        true efficiency       = η · exp(Σ θ · log_efficiencies)
        recorded quadrature   = true quadrature · exp(Σ θ · log_scales)
        recorded parity       = true parity · exp(Σ θ · log_scales) + Σ θ · backgrounds,   in a Wigner grid

    One θ may move several of these, which is how errors are correlated.

    Attributes:
        sources: For each θ, the one of `SOURCES` that it counts towards in an error budget, or `RECOVERED_PHASE`.
    """

    sources: tuple[str, ...]
    shifts: np.ndarray
    log_amplitudes: np.ndarray
    log_efficiencies: np.ndarray
    log_scales: np.ndarray
    backgrounds: np.ndarray

    def fingerprint(self) -> dict[str, float]:
        """For each source, the variance of one fixed, irregular sum over all that θ moves.

        Stored intervals keep it. Any change of an uncertainty changes it, and the order and signs of the θ do not.
        """
        moved = (self.shifts.real, self.shifts.imag, self.log_amplitudes, self.log_efficiencies, self.log_scales)
        effects = np.stack([*moved, self.backgrounds], axis=1).reshape(len(self.sources), -1)
        squares = (effects @ np.cos(np.arange(effects.shape[1]) ** 2)) ** 2
        return {source: float(squares[np.array(self.sources) == source].sum()) for source in sorted(set(self.sources))}


def calibration_fingerprint(experiment: Experiment) -> dict[str, float]:
    """`Calibration.fingerprint`. It is empty if the calibration is exact."""
    calibration = calibration_of(experiment)
    return calibration.fingerprint() if calibration else {}


def same_fingerprint(first: Mapping[str, float], second: Mapping[str, float]) -> bool:
    """Whether two fingerprints are of one calibration."""
    alike = (math.isclose(first[source], second[source], rel_tol=_SAME_VARIANCE) for source in first)
    return first.keys() == second.keys() and all(alike)


class _Unknown:
    """What one θ moves. Each array has the shape (probes, modes)."""

    def __init__(self, source: str, experiment: Experiment) -> None:
        shape = (len(experiment.probes), experiment.modes)
        self.source = source
        self.shifts = np.zeros(shape, dtype=complex)
        self.log_amplitudes, self.log_efficiencies, self.log_scales, self.backgrounds = np.zeros((4, *shape))


def calibration_of(experiment: Experiment) -> Calibration | None:
    """Everything that is uncertain in an experiment's calibration; None if nothing is."""
    unknowns = [
        *_declared_amplitudes(experiment),
        *_measured_amplitudes(experiment),
        *_detector_errors(experiment),
        *_grid_errors(experiment),
        *_recovered_phases(experiment),
    ]
    if not unknowns:
        return None
    return Calibration(
        sources=tuple(unknown.source for unknown in unknowns),
        shifts=np.stack([unknown.shifts for unknown in unknowns]),
        log_amplitudes=np.stack([unknown.log_amplitudes for unknown in unknowns]),
        log_efficiencies=np.stack([unknown.log_efficiencies for unknown in unknowns]),
        log_scales=np.stack([unknown.log_scales for unknown in unknowns]),
        backgrounds=np.stack([unknown.backgrounds for unknown in unknowns]),
    )


def _declared_amplitudes(experiment: Experiment) -> Iterator[_Unknown]:
    """The common factor, and then each probe's own errors."""
    if experiment.uncertainty.amplitude:
        coherent = [probe.alpha is not None for probe in experiment.probes]
        common = _Unknown(AMPLITUDES, experiment)
        common.log_amplitudes[coherent] = experiment.uncertainty.amplitude
        yield common
    for index, probe in enumerate(experiment.probes):
        for mode, error in enumerate(for_modes(probe.alpha_error, experiment.modes)):
            if not error:
                continue
            for direction in (1, 1j):
                own = _Unknown(AMPLITUDES, experiment)
                own.shifts[index, mode] = error * direction
                yield own


def _measured_amplitudes(experiment: Experiment) -> Iterator[_Unknown]:
    """The statistical errors of the references. Probes with one reference share its error, as they do its value."""
    unknowns: dict[tuple[int, complex, bytes, int], _Unknown] = {}
    for index, probe in enumerate(experiment.probes):
        for mode, measured in enumerate(probe.measured):
            for part, (re, im) in enumerate(np.linalg.cholesky(measured.covariance).T):
                key = (mode, measured.alpha, measured.covariance.tobytes(), part)
                unknown = unknowns.setdefault(key, _Unknown(AMPLITUDES, experiment))
                unknown.shifts[index, mode] = complex(re, im)
    yield from unknowns.values()


def _recovered_phases(experiment: Experiment) -> Iterator[_Unknown]:
    """A reference beam's noise turns a whole sweep a little. For a phase-invariant box, so would turning the probe."""
    for index, sweep in sweeps_of(experiment).items():
        alpha = experiment.probes[index].alpha
        if sweep.recovery and sweep.source == REFERENCE and isinstance(alpha, complex) and alpha:
            turn = _Unknown(RECOVERED_PHASE, experiment)
            turn.shifts[index, 0] = 1j * alpha * sweep.recovery.shared_error
            yield turn


def _detector_errors(experiment: Experiment) -> Iterator[_Unknown]:
    """The efficiency and the vacuum level of each mode's detector."""
    errors = DetectorErrors.of(experiment.uncertainty, experiment.detector, experiment.modes)
    for mode in np.flatnonzero(errors.efficiency):
        yield _of_detector(EFFICIENCY, experiment, int(mode), errors.efficiency[mode], 0.0)
    for mode in np.flatnonzero(errors.vacuum):
        # A louder vacuum makes the dark noise a smaller share of it. A quadrature goes with the root of a variance.
        error = errors.vacuum[mode]
        yield _of_detector(VACUUM, experiment, int(mode), error * errors.dark_leverage[mode], error / 2)


def _grid_errors(experiment: Experiment) -> Iterator[_Unknown]:
    """The full scale and the background of Wigner grids: what a vacuum's grid leaves open, and what is declared."""
    if not isinstance(experiment.detector, Wigner):
        return
    full_scale, _, covariance = scale_of(experiment.detector)
    declared = np.array([experiment.uncertainty.full_scale, experiment.uncertainty.background / full_scale])
    relative = covariance / full_scale**2 + np.diag(declared**2)
    for log_scale, background in square_root_factor(relative).T:
        unknown = _Unknown(VACUUM, experiment)
        unknown.log_scales[:] = log_scale
        unknown.backgrounds[:] = background
        yield unknown


def _of_detector(source: str, experiment: Experiment, mode: int, log_efficiency: float, log_scale: float) -> _Unknown:
    """An error of one detector, which also moves every amplitude that this detector has measured."""
    unknown = _Unknown(source, experiment)
    unknown.log_efficiencies[:, mode] = log_efficiency
    unknown.log_scales[:, mode] = log_scale
    for index, probe in enumerate(experiment.probes):
        if probe.measured:
            measured = probe.measured[mode]
            unknown.log_amplitudes[index, mode] = -measured.power * (log_scale + log_efficiency / 2)
            unknown.shifts[index, mode] = measured.shift_by_efficiency * log_efficiency
    return unknown
