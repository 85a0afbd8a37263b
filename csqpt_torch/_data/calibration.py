"""How the truth may differ from the declared calibration, in terms of a few independent standard normal numbers θ."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from csqpt_torch._data.experiment import Experiment
from csqpt_torch._detectors.base import EFFICIENCY as EFFICIENCY
from csqpt_torch._detectors.base import VACUUM as VACUUM
from csqpt_torch._validate import for_modes

AMPLITUDES = "amplitudes"
SOURCES = (AMPLITUDES, EFFICIENCY, VACUUM)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Each array has the shape (unknowns, probes, modes), and is summed over θ:

        true amplitude        = (α + Σ θ · shifts) · exp(Σ θ · log_amplitudes)
        true efficiency       = η · exp(Σ θ · log_efficiencies)
        recorded quadrature   = true quadrature · exp(Σ θ · log_scales)

    One θ may move several of these, which is how errors are correlated.

    Attributes:
        sources: For each θ, the one of `SOURCES` that it counts towards in an error budget.
    """

    sources: tuple[str, ...]
    shifts: np.ndarray
    log_amplitudes: np.ndarray
    log_efficiencies: np.ndarray
    log_scales: np.ndarray


class _Unknown:
    """What one θ moves. Each array has the shape (probes, modes)."""

    def __init__(self, source: str, experiment: Experiment) -> None:
        shape = (len(experiment.probes), experiment.modes)
        self.source = source
        self.shifts = np.zeros(shape, dtype=complex)
        self.log_amplitudes, self.log_efficiencies, self.log_scales = np.zeros((3, *shape))


def calibration_of(experiment: Experiment) -> Calibration | None:
    """Everything that is uncertain in an experiment's calibration; None if nothing is."""
    unknowns = [*_amplitude_errors(experiment), *_detector_errors(experiment)]
    if not unknowns:
        return None
    return Calibration(
        sources=tuple(unknown.source for unknown in unknowns),
        shifts=np.stack([unknown.shifts for unknown in unknowns]),
        log_amplitudes=np.stack([unknown.log_amplitudes for unknown in unknowns]),
        log_efficiencies=np.stack([unknown.log_efficiencies for unknown in unknowns]),
        log_scales=np.stack([unknown.log_scales for unknown in unknowns]),
    )


def _amplitude_errors(experiment: Experiment) -> Iterator[_Unknown]:
    """The common factor, and then each probe's own errors."""
    if experiment.uncertainty.amplitude:
        common = _Unknown(AMPLITUDES, experiment)
        common.log_amplitudes[[probe.alpha is not None for probe in experiment.probes]] = (
            experiment.uncertainty.amplitude
        )
        yield common
    for index, probe in enumerate(experiment.probes):
        for mode, error in enumerate(for_modes(probe.alpha_error, experiment.modes)):
            for direction in (1, 1j) if error else ():
                own = _Unknown(AMPLITUDES, experiment)
                own.shifts[index, mode] = error * direction
                yield own


def _detector_errors(experiment: Experiment) -> Iterator[_Unknown]:
    """The efficiency and the vacuum level of each mode's detector."""
    declared, modes = experiment.uncertainty, experiment.modes
    efficiency_errors = for_modes(declared.efficiency, modes) / experiment.detector.stated_efficiencies(modes)
    for mode in np.flatnonzero(efficiency_errors):
        unknown = _Unknown(EFFICIENCY, experiment)
        unknown.log_efficiencies[:, mode] = efficiency_errors[mode]
        yield unknown
    vacuum_errors = for_modes(declared.vacuum_variance, modes)
    for mode in np.flatnonzero(vacuum_errors):
        unknown = _Unknown(VACUUM, experiment)
        unknown.log_scales[:, mode] = vacuum_errors[mode] / 2  # a quadrature goes with the root of the variance
        yield unknown
