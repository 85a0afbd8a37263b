"""The unit of homodyne phases, as a part of the calibration."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from csqpt_torch._detectors.calibration import Advice, Change, DetectorParameter, Setup
from csqpt_torch._detectors.checks import thinned
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram, HomodyneSamples
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.recording.binning import bin_centres
from csqpt_torch._detectors.recording.conventions import RADIANS
from csqpt_torch._detectors.remedies import number
from csqpt_torch._physics.parameter import Parameter

_SECOND_MISTAKE = 3.0  # nats of rarity, for a wrong sign on top of a wrong unit
_DEPENDENT = 1e-6  # a smaller singular value of the harmonics, relative to the largest, counts as 0
_TINY = 1e-300  # keeps a division by no counts finite


@dataclass(frozen=True)
class PhaseUnit(DetectorParameter):
    """The phases are in another `unit`, and with `sign` −1 run the other way too."""

    unit: str = "rad"
    sign: int = 1

    def variants(self, setup: Setup) -> Sequence[DetectorParameter]:
        """The unit in which the quadratures follow the phase best, with either sign, unless it is the one in use."""
        if not all(record.has_recorded_phase for record in setup.records):
            return []
        followed = {unit: sum(_following(_in_unit(record, unit)) for record in setup.records) for unit in RADIANS}
        best = max(followed, key=followed.__getitem__)
        if all(record.stated.phase_unit == best for record in setup.records):
            return []
        return [replace(self, unit=best), replace(self, unit=best, sign=-1, rarity=_SECOND_MISTAKE)]

    def unknowns(self, setup: Setup) -> Sequence[Parameter]:
        return []

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        return Change(record=lambda record: _in_unit(record, self.unit, self.sign))

    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        stated, lines, unit = setup.stated, setup.lines, f'"{self.unit}"'
        finding = f"phases in {self.unit}, not {stated.phase_unit}"
        jitter = np.array(setup.detector.keywords().get("phase_noise", 0.0))
        if any(record.stated.has_own_phase_unit for record in setup.records):
            remedy = f"set `phase_unit = {unit}` in each [[probe]]"
        else:
            remedy = f"set {lines.in_data('phase_unit', lambda _: unit)}"
            if lines.has_file and jitter.any():  # it is read in the same unit
                remedy += f" and {lines.in_detector('phase_noise', number(jitter / RADIANS[self.unit]))}"
        if self.sign < 0:
            finding += ", that run the other way"
            remedy += f" and {lines.in_data('phase_sign', lambda own: str(-own.phase_sign))}"
        return Advice(finding, [self.sign * RADIANS[self.unit] / RADIANS[stated.phase_unit]], remedy)


PHASE_UNIT = PhaseUnit("phase unit", starts_anew=True, needs_new_bins=True)


def _in_unit(record: Record, unit: str, sign: int = 1) -> Record:
    assert isinstance(record, HomodyneSamples | HomodyneHistogram)
    factor = RADIANS[unit] / RADIANS[record.stated.phase_unit]
    other = copy.copy(record)
    other.phase = sign * factor * record.phase
    if isinstance(other, HomodyneHistogram):
        other.phase_width = factor * other.phase_width
    return other


def _following(record: Record) -> float:
    """The sum of squares that a sinusoid in θ explains of x, and one in 2θ of x². For any state, nothing else does."""
    if isinstance(record, HomodyneHistogram):
        x = bin_centres(record.edges)
        counts = record.counts.sum(axis=1)
        moments = [record.counts @ x**order / counts.clip(_TINY) for order in (1, 2)]
        return _explained(record.phase, moments, counts)
    assert isinstance(record, HomodyneSamples)
    chosen = thinned(len(record.phase))
    phases, values = (np.atleast_2d(each[chosen].T) for each in (record.phase, record.quadrature))
    weights = np.full(len(chosen), record.events / len(chosen))
    return sum(_explained(phase, [x, x * x], weights) for phase, x in zip(phases, values, strict=True))


def _explained(phase: np.ndarray, moments: list[np.ndarray], weights: np.ndarray) -> float:
    """Σ weight · fit², for the least-squares fit of the kth moment by a + b cos kθ + c sin kθ, summed over k."""
    roots = np.sqrt(weights)
    total = 0.0
    for order, moment in enumerate(moments, 1):
        terms = np.stack([np.ones_like(phase), np.cos(order * phase), np.sin(order * phase)], axis=1) * roots[:, None]
        coefficients = np.linalg.lstsq(terms, moment * roots, rcond=_DEPENDENT)[0]
        total += float(np.sum((terms @ coefficients) ** 2))
    return total
