"""Which causes mean something for which data."""

from collections.abc import Callable

from csqpt_torch._analysis.diagnosis.cause import Case, Cause
from csqpt_torch._analysis.diagnosis.causes.assumptions import Cutoff, Heralding, Symmetry
from csqpt_torch._analysis.diagnosis.causes.drift import Timeline, common_drifts, separate_drifts
from csqpt_torch._analysis.diagnosis.causes.grids import grid_causes
from csqpt_torch._analysis.diagnosis.causes.phases import PhaseSign, other_units
from csqpt_torch._analysis.diagnosis.causes.probes import probe_causes
from csqpt_torch._analysis.diagnosis.causes.readout import (
    DisplacementScale,
    Efficiency,
    Offset,
    PhaseJitter,
    ReadoutError,
    VacuumLevel,
)
from csqpt_torch._analysis.goodness.p_value import Residual
from csqpt_torch._data.experiment import sweeps_of


def _any_detector(case: Case) -> list[Cause]:
    """An efficiency of 1 cannot be higher, nor a jitter of 0 lower."""
    return [PhaseSign(case), *(cause for cause in (Efficiency(case), PhaseJitter(case)) if cause.unknowns)]


def _in_the_plane(case: Case) -> list[Cause]:
    """With no symmetry, an offset of the whole plane is a displacement by the process."""
    if case.whole.layout.phase_invariant:
        return [Offset(case), *_any_detector(case)]
    return _any_detector(case)


def _homodyne(case: Case) -> list[Cause]:
    if sweeps_of(case.experiment):  # a recovered phase has no unit, and a fringe is the same with either sign
        causes = [Offset(case), VacuumLevel(case), *_any_detector(case)]
        return [cause for cause in causes if not isinstance(cause, PhaseSign)]
    return [Offset(case), VacuumLevel(case), *_any_detector(case), *other_units(case)]


def _heterodyne(case: Case) -> list[Cause]:
    return [*_in_the_plane(case), VacuumLevel(case)]


def _counting(case: Case) -> list[Cause]:
    return [*_in_the_plane(case), DisplacementScale(case)]


def _binary(case: Case) -> list[Cause]:
    return [*_counting(case), ReadoutError(case, alike=True), ReadoutError(case, alike=False)]


# By the detector's `kind`. One that is not listed, such as a POVM, has no calibration to doubt.
DETECTOR_CAUSES: dict[str, Callable[[Case], list[Cause]]] = {
    "homodyne": _homodyne,
    "heterodyne": _heterodyne,
    "counting": _counting,
    "parity": _binary,
    "yes-no": _binary,
    "wigner": grid_causes,
}


def detector_causes(case: Case) -> list[Cause]:
    """The causes in the detector's calibration. They are the commonest, and the cheapest to try."""
    causes_of = DETECTOR_CAUSES.get(case.experiment.detector.kind)
    return causes_of(case) if causes_of else []


def other_causes(case: Case, residuals: list[Residual]) -> list[Cause]:
    """The causes in the fit's assumptions, in the probes and in the run."""
    experiment, timeline = case.experiment, Timeline(case)
    causes: list[Cause] = [Symmetry(case)] if case.whole.layout.phase_invariant else []
    causes += [Cutoff(case), *probe_causes(case, residuals), *common_drifts(timeline)]
    if experiment.detector.counts_events and not experiment.heralded and len(experiment.probes) > 1:
        causes.append(Heralding(case))
    return causes + separate_drifts(timeline)
