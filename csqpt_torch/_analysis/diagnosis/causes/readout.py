"""Causes in the detector's calibration: its zero, its scale, its efficiency and its noise."""

import copy
import math

import numpy as np

from csqpt_torch._analysis.diagnosis.cause import (
    LOG_AMPLITUDE_FACTOR,
    LOG_SCALE_SPAN,
    OFFSET,
    Advice,
    Case,
    Cause,
    Unknown,
)
from csqpt_torch._analysis.diagnosis.model import Variant
from csqpt_torch._analysis.diagnosis.remedies import ROUGH, exact, number, resolved
from csqpt_torch._detectors.adjustments import channels, in_file_units, log_jacobian, rescaled
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.photons.displaced import DisplacedDetector
from csqpt_torch._detectors.recording.conventions import RADIANS, Stated
from csqpt_torch._validate import for_modes

_WIDEST_GAIN = math.log(5)  # beyond it, the bins no longer suit the data
_LOG_GAIN = Unknown(reach=0.2, low=-_WIDEST_GAIN, high=_WIDEST_GAIN, span=LOG_SCALE_SPAN)
_ABSENT_JITTER = Unknown(reach=0.5, low=0, high=1)  # a share of the declared variance
_EFFICIENCY_REACH, _LOWEST_EFFICIENCY = 0.25, math.log(0.2)  # of ln(true efficiency / declared efficiency)
_OFFSET_DIGITS, _SCALE_DIGITS = 8, 5  # in a remedy: of the offset that a vacuum_file gave, and of a displacement scale
_OFFSET_PRECISION = 1e-3  # the share of a change in the offset that a remedy resolves at the least
_LOUDEST_DARK = 0.99  # of the vacuum's variance, which includes the electronic noise
_READOUT_REACH = 0.1  # of a chance of misreading
_READOUT_ROOM = 0.49  # each of the two chances may rise by this share of 1 − their sum, so that the sum stays below 1


class Offset(Cause):
    """The detector does not read 0 for the vacuum's mean, or the displacements have another origin."""

    name = "offset"

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.unknowns = [OFFSET] * channels(case.whole.records[0])

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return model.with_records(lambda record: rescaled(record, offsets=sizes))

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        first = self.case.whole.records[0]

        def shift(stated: Stated) -> np.ndarray:
            record = copy.copy(first)
            record.stated = stated
            return in_file_units(record, sizes)

        def offset(stated: Stated) -> np.ndarray:
            return stated.offsets[: len(sizes)] + shift(stated)

        def written(stated: Stated) -> str:
            """With four digits of the change or more, however large the offset was before."""
            return resolved(offset(stated), stated.offsets[: len(sizes)], min(precision, _OFFSET_PRECISION))

        finding = f"an offset of {resolved(shift(first.stated), 0, precision, 3)} in the data's units"
        return Advice(finding, offset(first.stated).tolist(), f"set {self.case.lines.in_data('offset', written)}")


class VacuumLevel(Cause):
    """The unknowns are the logarithms of each mode's gain. The vacuum's variance goes with its square."""

    name = "vacuum level"
    is_open_ended = True

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.unknowns = [_LOG_GAIN] * case.experiment.modes
        if case.stated.has_dark_file:
            shares = case.experiment.detector.dark_shares(case.experiment.modes)
            lowest = np.log((shares / _LOUDEST_DARK).clip(math.exp(-2 * _WIDEST_GAIN), 1)) / 2
            self.unknowns = [_LOG_GAIN._replace(low=each) for each in lowest]

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        gains = np.exp(sizes)
        jacobian = sum(log_jacobian(record, gains) for record in model.records)
        if self.case.stated.has_dark_file:  # its share is that of the vacuum's variance
            shares = model.experiment.detector.dark_shares(len(gains)) / gains**2
            model = model.with_detector(_replaced(model, dark_noise=_per_mode(shares)))
        return model.with_records(lambda record: rescaled(record, gains=gains), jacobian)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        stated = self.case.stated
        ratio = np.exp(2 * sizes)
        count = channels(self.case.whole.records[0])

        def variance(stated: Stated) -> np.ndarray:
            found = ratio * stated.vacuum_variances[:count]
            return found if count == len(sizes) else _one_if_alike(found)  # a heterodyne detector's two parts

        def written(stated: Stated) -> str:
            return number(variance(stated), step=precision * np.abs(ratio - 1).max() * variance(stated).min())

        remedy = f"set {self.case.lines.in_data('vacuum_variance', written)}"
        if stated.has_vacuum_file:
            remedy += f" and {self.case.lines.in_detector('offset', number(stated.offsets[:count], _OFFSET_DIGITS))}"
            remedy += ", in place of vacuum_file"
        finding = f"a vacuum variance of about {resolved(ratio, 1, precision, 3)} times the declared one"
        if (sizes < 0).all():
            finding += " (or less, which would look like noise of the process)"
        return Advice(finding, variance(stated).tolist(), remedy, self.case.allows_for("log_scales", sizes))


class DisplacementScale(Cause):
    """The unknown is the logarithm of the true displacements over the declared ones."""

    name = "displacement scale"
    unknowns = (LOG_AMPLITUDE_FACTOR,)

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return model.with_records(lambda record: rescaled(record, gains=np.exp(-sizes)))

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        factor = np.exp(sizes)
        scale = self.case.stated.displacement_scale * factor
        finding = f"displacements of {resolved(factor, 1, precision)} times the declared size"

        def written(stated: Stated) -> str:
            return resolved(stated.displacement_scale * factor, stated.displacement_scale, precision, _SCALE_DIGITS)

        line = self.case.lines.in_data("displacement_scale", written)
        return Advice(finding, scale.tolist(), f"set {line}")


class Efficiency(Cause):
    """The unknowns are logarithms of the true efficiency over the declared.

    A lower one is just a lossier process, unless the loss comes after a displacement, and so shrinks that too.
    """

    name = "efficiency"
    is_open_ended = True

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.declared = case.experiment.detector.stated_efficiencies(case.experiment.modes)
        self.lowest = _LOWEST_EFFICIENCY if isinstance(case.experiment.detector, DisplacedDetector) else 0.0
        self.free = np.log(self.declared) + self.lowest < 0  # there is room between the lowest efficiency and 1
        span = LOG_SCALE_SPAN if self.lowest else 0.0  # with no displacement, a higher efficiency never fits worse
        highest = -np.log(self.declared[self.free])
        self.unknowns = [Unknown(_EFFICIENCY_REACH, self.lowest, each, span) for each in highest]

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return model.with_detector(model.experiment.detector.with_efficiency(_per_mode(self._efficiencies(sizes))))

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        found = self._efficiencies(sizes)
        finding = f"an efficiency of about {resolved(found, self.declared, precision, 3)}, not {exact(self.declared)}"
        if (found < 1).all() and not self.lowest:
            finding += " (or more, which would look like loss in the process)"
        allowed_for = self.case.allows_for("log_efficiencies", np.log(found / self.declared))
        line = self.case.lines.in_detector("efficiency", resolved(found, self.declared, precision))
        return Advice(finding, found.tolist(), f"set {line}", allowed_for)

    def _efficiencies(self, sizes: np.ndarray) -> np.ndarray:
        found = self.declared.astype(float)
        found[self.free] *= np.exp(sizes)
        return found.clip(max=1)


class PhaseJitter(Cause):
    """The unknowns are the shares of the declared variance that are not there. More is just a dephasing process."""

    name = "phase jitter"
    is_open_ended = True

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.declared = for_modes(case.experiment.detector.keywords().get("phase_noise", 0.0), case.experiment.modes)
        self.unknowns = [_ABSENT_JITTER] * np.count_nonzero(self.declared)

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return model.with_detector(_replaced(model, phase_noise=_per_mode(self._jitter(sizes))))

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        unit = self.case.stated.detector_phase_unit
        found, declared = self._jitter(sizes) / RADIANS[unit], self.declared / RADIANS[unit]
        finding = f"a phase jitter of about {resolved(found, declared, precision, 3)} {unit}, not {exact(declared)}"
        if found.all():
            finding += " (or less, which would look like dephasing in the process)"
        line = self.case.lines.in_detector("phase_noise", resolved(found, declared, precision))
        return Advice(finding, found.tolist(), f"set {line}")

    def _jitter(self, sizes: np.ndarray) -> np.ndarray:
        found = self.declared.copy()
        found[found > 0] *= np.sqrt((1 - sizes).clip(0))
        return found


class ReadoutError(Cause):
    """The unknowns are the changes in the chances of misreading each of two outcomes, or one change in both."""

    name = "readout error"
    is_open_ended = True

    def __init__(self, case: Case, *, alike: bool) -> None:
        super().__init__(case)
        self.declared = for_modes(case.experiment.detector.keywords()["readout_error"], 2)
        room = _READOUT_ROOM * (1 - self.declared.sum())
        errors = [self.declared.min()] if alike else self.declared
        self.unknowns = [Unknown(_READOUT_REACH, -error, room) for error in errors]

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return model.with_detector(_replaced(model, readout_error=tuple(self._errors(sizes).tolist())))

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        found = _one_if_alike(self._errors(sizes))
        declared = _one_if_alike(self.declared)
        finding = f"a readout error of about {resolved(found, declared, precision, 3)}, not {exact(declared)}"
        line = self.case.lines.in_detector("readout_error", resolved(found, declared, precision))
        return Advice(finding, found.tolist(), f"set {line}")

    def _errors(self, sizes: np.ndarray) -> np.ndarray:
        return (self.declared + sizes).clip(0)


def _per_mode(values: np.ndarray) -> float | tuple[float, float]:
    """As a detector takes them: a number for one mode, and a pair for two."""
    if len(values) == 1:
        return float(values[0])
    return float(values[0]), float(values[1])


def _one_if_alike(pair: np.ndarray) -> np.ndarray:
    return pair[:1] if pair[0] == pair[1] else pair


def _replaced(model: Variant, **settings: object) -> Detector:
    detector = model.experiment.detector
    return type(detector)(**{**detector.keywords(), **settings})
