"""The parts of the calibration that several detectors share."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.calibration import (
    EFFICIENCIES,
    Advice,
    Change,
    DetectorParameter,
    Prior,
    Setup,
    as_per_mode,
    with_settings,
)
from csqpt_torch._detectors.recording.conventions import RADIANS, Stated
from csqpt_torch._detectors.remedies import exact, resolved
from csqpt_torch._detectors.response import MeasuredAmplitude
from csqpt_torch._detectors.uncertainty import DetectorErrors, Uncertainty
from csqpt_torch._physics.parameter import Parameter, either_way
from csqpt_torch._support.validate import for_modes

LOG_SCALE_SPAN = 0.55  # other optima of a factor are looked for from 0.58 to 1.73
_LOWEST_EFFICIENCY = math.log(0.2)  # of ln(true efficiency / declared efficiency)
_SCALE_DIGITS = 5  # of a displacement scale, in a remedy
_OFFSET_PRECISION = 1e-3  # the share of a change in the offset that a remedy resolves at the least


@dataclass(frozen=True)
class Offset(DetectorParameter):
    """The detector does not read 0 for the vacuum's mean, or the displacements have another origin.

    Attributes:
        mimics_displacement: Whether a process with no symmetry can have the same effect.
    """

    mimics_displacement: bool = False

    def variants(self, setup: Setup) -> Sequence[DetectorParameter]:
        return [] if self.mimics_displacement and not setup.layout.phase_invariant else [self]

    def unknowns(self, setup: Setup) -> Sequence[Parameter]:
        return [self] * setup.records[0].channels

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        return Change(record=lambda record: record.rescaled(offsets=sizes))

    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        def shift(stated: Stated) -> np.ndarray:
            return sizes * setup.records[0].file_units(stated)

        def offset(stated: Stated) -> np.ndarray:
            return stated.offsets[: len(sizes)] + shift(stated)

        def written(stated: Stated) -> str:
            """With four digits of the change or more, however large the offset was before."""
            return resolved(offset(stated), stated.offsets[: len(sizes)], min(precision, _OFFSET_PRECISION))

        finding = f"an offset of {resolved(shift(setup.stated), 0, precision, 3)} in the data's units"
        return Advice(finding, offset(setup.stated).tolist(), f"set {setup.lines.in_data('offset', written)}")


OFFSET = Offset("offset", either_way(5), either_way(1.2), step=0.5, keys=("offset",))  # in the project's units
PLANE_OFFSET = replace(OFFSET, mimics_displacement=True)


class PhaseSign(DetectorParameter):
    """The laboratory's phase runs the other way."""

    def variants(self, setup: Setup) -> Sequence[DetectorParameter]:
        """A fringe is the same with either sign, so a recovered phase shows none."""
        return [self] if all(record.has_recorded_phase for record in setup.records) else []

    def unknowns(self, setup: Setup) -> Sequence[Parameter]:
        return []

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        return Change(record=lambda record: record.mirrored())

    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        line = setup.lines.in_data("phase_sign", lambda stated: str(-stated.phase_sign))
        return Advice("a phase that runs the other way", [-setup.stated.phase_sign], f"set {line}")


PHASE_SIGN = PhaseSign("phase sign", keys=("phase_sign",), starts_anew=True)


class DisplacementScale(DetectorParameter):
    """The size is the logarithm of the true displacements over the declared ones."""

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        return Change(record=lambda record: record.rescaled(gains=np.exp(-sizes)))

    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        factor = np.exp(sizes)

        def written(stated: Stated) -> str:
            return resolved(stated.displacement_scale * factor, stated.displacement_scale, precision, _SCALE_DIGITS)

        finding = f"displacements of {resolved(factor, 1, precision)} times the declared size"
        scale = setup.stated.displacement_scale * factor
        return Advice(finding, scale.tolist(), f"set {setup.lines.in_data('displacement_scale', written)}")


DISPLACEMENT_SCALE = DisplacementScale(
    "displacement scale", either_way(math.log(2.5)), either_way(LOG_SCALE_SPAN), step=0.15, keys=("displacement_scale",)
)


@dataclass(frozen=True)
class Efficiency(DetectorParameter):
    """The sizes are logarithms of the true efficiency over the declared.

    A lower one is just a lossier process, unless the loss comes after a displacement, and so shrinks that too.

    Attributes:
        modes: Those that have a size. None stands for all.
    """

    modes: tuple[int, ...] | None = None

    def variants(self, setup: Setup) -> Sequence[DetectorParameter]:
        """Only the modes that have room between the lower bound and an efficiency of 1 are tried."""
        declared = setup.detector.stated_efficiencies(setup.layout.modes)
        modes = tuple(np.flatnonzero(np.log(declared) + self.bounds[0] < 0).tolist())
        return [replace(self, modes=modes)] if modes else []

    def unknowns(self, setup: Setup) -> Sequence[Parameter]:
        declared = setup.detector.stated_efficiencies(setup.layout.modes)[self._chosen]
        return [replace(self, bounds=(self.bounds[0], -math.log(each))) for each in declared]

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        return Change(setup.detector.with_efficiency(as_per_mode(self._efficiencies(setup, sizes))))

    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        declared, found = setup.detector.stated_efficiencies(setup.layout.modes), self._efficiencies(setup, sizes)
        finding = f"an efficiency of about {resolved(found, declared, precision, 3)}, not {exact(declared)}"
        if (found < 1).all() and not self.bounds[0]:
            finding += " (or more, which would look like loss in the process)"
        line = setup.lines.in_detector("efficiency", resolved(found, declared, precision))
        return Advice(finding, found.tolist(), f"set {line}", setup.allows_for(self.name, np.log(found / declared)))

    def priors(self, detector: Detector, uncertainty: Uncertainty, modes: int) -> Iterable[Prior]:
        errors, declared = (
            DetectorErrors.of(uncertainty, detector, modes).efficiency,
            detector.stated_efficiencies(modes),
        )
        for mode in np.flatnonzero(errors):
            highest = -math.log(declared[mode]) / errors[mode]  # ln η + θ · error = 0
            yield Prior(EFFICIENCIES, {self.name: errors * (np.arange(modes) == mode)}, highest)

    def moved_amplitude(self, measured: MeasuredAmplitude, size: float) -> tuple[float, complex]:
        return -measured.power * size / 2, measured.shift_by_efficiency * size

    @property
    def _chosen(self) -> slice | list[int]:
        return slice(None) if self.modes is None else list(self.modes)

    def _efficiencies(self, setup: Setup, sizes: np.ndarray) -> np.ndarray:
        found = setup.detector.stated_efficiencies(setup.layout.modes).astype(float)
        found[self._chosen] *= np.exp(sizes)
        return found.clip(max=1)


# With no displacement, a higher efficiency never fits worse, so there is only one optimum.
EFFICIENCY = Efficiency("efficiency", (0, math.inf), step=0.25, uncertainty_keys=("efficiency",), is_open_ended=True)
LATE_EFFICIENCY = replace(EFFICIENCY, bounds=(_LOWEST_EFFICIENCY, math.inf), usual=either_way(LOG_SCALE_SPAN))


class PhaseJitter(DetectorParameter):
    """The sizes are the shares of the declared variance that are not there. More is just a dephasing process."""

    def variants(self, setup: Setup) -> Sequence[DetectorParameter]:
        return [self] if self.unknowns(setup) else []

    def unknowns(self, setup: Setup) -> Sequence[Parameter]:
        return [self] * np.count_nonzero(self._jitter(setup))

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        return Change(with_settings(setup.detector, phase_noise=as_per_mode(self._jitter(setup, sizes))))

    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        unit = setup.stated.detector_phase_unit
        found, declared = self._jitter(setup, sizes) / RADIANS[unit], self._jitter(setup) / RADIANS[unit]
        finding = f"a phase jitter of about {resolved(found, declared, precision, 3)} {unit}, not {exact(declared)}"
        if found.all():
            finding += " (or less, which would look like dephasing in the process)"
        line = setup.lines.in_detector("phase_noise", resolved(found, declared, precision))
        return Advice(finding, found.tolist(), f"set {line}")

    @staticmethod
    def _jitter(setup: Setup, sizes: np.ndarray | float = 0.0) -> np.ndarray:
        found = for_modes(setup.detector.keywords().get("phase_noise", 0.0), setup.layout.modes).copy()
        found[found > 0] *= np.sqrt(np.clip(1 - sizes, 0, None))
        return found


PHASE_JITTER = PhaseJitter("phase jitter", (0, 1), step=0.5, is_open_ended=True)
