"""How the truth may differ from the declared calibration, in terms of a few independent standard normal numbers θ."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from csqpt_torch._detectors.calibration import AMPLITUDES, SOURCES
from csqpt_torch._detectors.traits import parameters_of
from csqpt_torch._experiment.experiment import Experiment, sweeps_of
from csqpt_torch._preprocess.sweeps.record import REFERENCE
from csqpt_torch._support.validate import for_modes

SHIFTS, LOG_AMPLITUDES = "shifts", "log amplitudes"  # the names of the two parameters of each probe
RECOVERED_PHASE = "recovered phase"  # its error falls with more data, so it counts towards the statistics
_SAME_VARIANCE = 1e-6  # relative: amplitudes that were measured on two machines agree to this


@dataclass(frozen=True, eq=False)
class Calibration:
    """Each array has the shape (unknowns, probes, modes), and is summed over θ:

        true amplitude        = (α + Σ θ · shifts) · exp(Σ θ · log_amplitudes)
        a parameter's size    = Σ θ · rates(its name)

    One θ may move several of these, which is how errors are correlated.

    Attributes:
        sources: For each θ, the one of `SOURCES` that it counts towards in an error budget, or `RECOVERED_PHASE`.
        highest: For each θ, its value at which a parameter meets a limit of physics.
        of_detector: The `rates` of those of the detector's parameters that move.
    """

    sources: tuple[str, ...]
    shifts: np.ndarray
    log_amplitudes: np.ndarray
    of_detector: Mapping[str, np.ndarray]
    highest: np.ndarray

    def rates(self, name: str) -> np.ndarray:
        """How the θ move a parameter of the detector."""
        return self.of_detector.get(name, np.zeros_like(self.log_amplitudes))

    def deviations(self) -> dict[str, np.ndarray]:
        """By name, the standard deviation of all that moves, with the shape (probes, modes)."""
        arrays = {SHIFTS: self.shifts, LOG_AMPLITUDES: self.log_amplitudes, **self.of_detector}
        return {name: np.linalg.norm(array, axis=0) for name, array in arrays.items()}

    def fingerprint(self) -> dict[str, float]:
        """For each source, the variance of one fixed, irregular sum over all that θ moves.

        Stored intervals keep it. Any change of an uncertainty changes it, and the order and signs of the θ do not.
        """
        moved = [self.shifts.real, self.shifts.imag, self.log_amplitudes, *map(self.rates, sorted(self.of_detector))]
        effects = np.stack(moved, axis=1).reshape(len(self.sources), -1)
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

    def __init__(self, source: str, experiment: Experiment, highest: float = math.inf) -> None:
        shape = (len(experiment.probes), experiment.modes)
        self.source, self.highest = source, highest
        self.shifts = np.zeros(shape, dtype=complex)
        self.log_amplitudes = np.zeros(shape)
        self.of_detector = {each.name: np.zeros(shape) for each in parameters_of(experiment.detector)}


def calibration_of(experiment: Experiment) -> Calibration | None:
    """Everything that is uncertain in an experiment's calibration; None if nothing is."""
    unknowns = [
        *_declared_amplitudes(experiment),
        *_measured_amplitudes(experiment),
        *_detector_errors(experiment),
        *_recovered_phases(experiment),
    ]
    if not unknowns:
        return None
    rates = {name: np.stack([each.of_detector[name] for each in unknowns]) for name in unknowns[0].of_detector}
    return Calibration(
        sources=tuple(unknown.source for unknown in unknowns),
        shifts=np.stack([unknown.shifts for unknown in unknowns]),
        log_amplitudes=np.stack([unknown.log_amplitudes for unknown in unknowns]),
        of_detector={name: array for name, array in rates.items() if array.any()},
        highest=np.array([unknown.highest for unknown in unknowns]),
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
    """The priors on the detector's parameters. Each also moves every amplitude that this detector has measured."""
    detector, modes = experiment.detector, experiment.modes
    parameters = {each.name: each for each in parameters_of(detector)}
    priors = [prior for each in parameters.values() for prior in each.priors(detector, experiment.uncertainty, modes)]
    for prior in sorted(priors, key=lambda prior: SOURCES.index(prior.source)):
        unknown = _Unknown(prior.source, experiment, prior.highest)
        for name, sizes in prior.sizes.items():
            unknown.of_detector[name][:] = sizes
            for index, probe in enumerate(experiment.probes):
                for mode, measured in enumerate(probe.measured):
                    log_factor, shift = parameters[name].moved_amplitude(measured, sizes[mode])
                    unknown.log_amplitudes[index, mode] += log_factor
                    unknown.shifts[index, mode] += shift
        yield unknown
