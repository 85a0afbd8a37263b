"""Causes in the convention for the phase: its sign and its unit."""

import copy

import numpy as np

from csqpt_torch._analysis.diagnosis.cause import Advice, Case, Cause
from csqpt_torch._analysis.diagnosis.model import Variant
from csqpt_torch._analysis.diagnosis.remedies import ROUGH, number
from csqpt_torch._detectors.adjustments import mirrored
from csqpt_torch._detectors.base import Record
from csqpt_torch._detectors.doubts import thinned
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram, HomodyneSamples
from csqpt_torch._detectors.recording.binning import bin_centres
from csqpt_torch._detectors.recording.conventions import RADIANS

_SECOND_MISTAKE = 3.0  # nats of rarity, for a wrong sign on top of a wrong unit
_DEPENDENT = 1e-6  # a smaller singular value of the harmonics, relative to the largest, counts as 0
_TINY = 1e-300  # keeps a division by no counts finite


class PhaseSign(Cause):
    """The laboratory's phase runs the other way."""

    name = "phase sign"
    starts_anew = True

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return model.with_records(mirrored)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        sign = -self.case.stated.phase_sign
        return Advice("a phase that runs the other way", [sign], f"set {_other_sign(self.case)}")


class PhaseUnit(Cause):
    """Homodyne phases are in another unit, and with `sign` −1 run the other way too."""

    name = "phase unit"
    starts_anew = True

    def __init__(self, case: Case, unit: str, sign: int) -> None:
        super().__init__(case)
        self.unit, self.sign = unit, sign
        self.rarity = _SECOND_MISTAKE if sign < 0 else 0.0

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return model.with_records(lambda record: _in_unit(record, self.unit, self.sign))

    def coarse(self, sizes: np.ndarray) -> Variant:
        """The bins of the quadratures stay, and the likelihood is that of the same bins given other phases."""
        return self.corrected(self.case.whole, sizes).binned()

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        stated = self.case.stated
        lines = self.case.lines
        unit = f'"{self.unit}"'
        finding = f"phases in {self.unit}, not {stated.phase_unit}"
        jitter = np.array(self.case.experiment.detector.keywords().get("phase_noise", 0.0))
        if any(record.stated.has_own_phase_unit for record in self.case.whole.records):
            remedy = f"set `phase_unit = {unit}` in each [[probe]]"
        else:
            remedy = f"set {lines.in_data('phase_unit', lambda _: unit)}"
            if lines.has_file and jitter.any():  # it is read in the same unit
                remedy += f" and {lines.in_detector('phase_noise', number(jitter / RADIANS[self.unit]))}"
        if self.sign < 0:
            finding += ", that run the other way"
            remedy += f" and {_other_sign(self.case)}"
        return Advice(finding, [self.sign * RADIANS[self.unit] / RADIANS[stated.phase_unit]], remedy)


def _other_sign(case: Case) -> str:
    return case.lines.in_data("phase_sign", lambda stated: str(-stated.phase_sign))


def other_units(case: Case) -> list[Cause]:
    """The unit in which the quadratures follow the phase best, with either sign, unless it is the one in use."""
    followed = {unit: sum(_following(_in_unit(record, unit)) for record in case.whole.records) for unit in RADIANS}
    best = max(followed, key=followed.__getitem__)
    if all(record.stated.phase_unit == best for record in case.whole.records):
        return []
    return [PhaseUnit(case, best, sign) for sign in (1, -1)]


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
