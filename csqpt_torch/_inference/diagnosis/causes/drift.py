"""A steady drift of the phase, the offset or the gain, where the samples are in time order.

Each probe's samples are cut into a few stretches that are binned once. A drift then moves the bins, not the samples,
so that the likelihood is smooth in its size.
"""

import dataclasses
import functools

import numpy as np

from csqpt_torch._detectors.calibration import Advice
from csqpt_torch._detectors.corrections import DRIFTS, drift_unit
from csqpt_torch._detectors.counts.trends import is_in_time_order
from csqpt_torch._detectors.remedies import ROUGH, number
from csqpt_torch._experiment.experiment import records_of
from csqpt_torch._inference.diagnosis.budget import binning_cost
from csqpt_torch._inference.diagnosis.cause import Case, Cause
from csqpt_torch._inference.diagnosis.terms import TimeSlice
from csqpt_torch._inference.diagnosis.variant import Variant

_STRETCHES = 5  # of each probe's samples. Within one, the drift is taken as constant.
_LEAST_GAIN = 3.0  # nats from the changes with time, with the process held. A drift that gains less is not tried.
_MOST_UNKNOWNS = 30  # of a drift that is separate for each probe
_DIGITS = {"phase": 4, "offset": 4, "gain": 5}  # in a remedy
_LEVEL, _SLOPE = (1.0, 1.0), (-0.5, 0.5)  # two shapes of a drift, as its values at a probe's first and last sample


class Timeline:
    """The data of the probes that are in time order, in stretches, and those of the others as they are."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.timed = {i: record for i, record in records_of(case.experiment).items() if is_in_time_order(record)}
        self.has_recorded_phases = all(
            record.has_recorded_phase for record in case.whole.records
        )  # or it holds its drift

    @functools.cached_property
    def stretches(self) -> list[tuple[TimeSlice, float]]:
        """Each stretch, with the time of its middle as a share of its probe's samples."""
        self.case.whole.work.spend(binning_cost([*self.timed.values()]))
        found = []
        for index, record in records_of(self.case.coarse.experiment).items():
            if index not in self.timed:
                found.append((TimeSlice(index, record), 0.0))
                continue
            for part in range(_STRETCHES):
                start, stop = (int(record.events) * each // _STRETCHES for each in (part, part + 1))
                binned = self.case.whole.bins_of(self.timed[index].between(start, stop))
                found.append((TimeSlice(index, binned), (part + 0.5) / _STRETCHES))
        return found


class Drift(Cause):
    """The sizes multiply `shapes`, whose axes are (shape, probe, its first and last sample), once for each channel.

    The first `steady` shapes do not change with time.
    """

    rarity = 2.0  # there are three kinds, in several shapes

    def __init__(self, timeline: Timeline, kind: str, shapes: np.ndarray, steady: int) -> None:
        super().__init__(timeline.case)
        self.timeline = timeline
        self.kind = kind
        self.shapes = shapes
        self.steady = steady
        self.name = f"{kind} drift"
        self.is_open_ended = kind == "gain"
        self.width = self.case.whole.records[0].channels if kind == "offset" else self.case.experiment.modes
        self.unknowns = [DRIFTS[kind]] * (len(shapes) * self.width)

    def is_worth_trying(self, gains: np.ndarray) -> bool:
        return bool(gains[self.steady * self.width :].sum() > _LEAST_GAIN)

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        ends = self._ends(sizes)
        timed = self.timeline.timed
        return model.with_data({index: timed[index].undrifted(self.kind, *ends[index]) for index in timed})

    def coarse(self, sizes: np.ndarray) -> Variant:
        ends = self._ends(sizes)
        stretches = []
        jacobian = 0.0
        for (probe, record, _), time in self.timeline.stretches:
            start, end = ends[probe]
            value = start + time * (end - start)
            if self.kind == "phase":
                stretches.append(TimeSlice(probe, record, value))
            elif self.kind == "offset":
                stretches.append(TimeSlice(probe, record.rescaled(offsets=value)))
            else:
                stretches.append(TimeSlice(probe, record.rescaled(gains=np.exp(value))))
                jacobian += record.log_jacobian(np.exp(value))
        return dataclasses.replace(self.case.coarse, stretches=tuple(stretches), constant=jacobian)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        ends = self._ends(sizes)
        stated = {index: [self._as_stated(index, end) for end in ends[index]] for index in self.timeline.timed}
        span = np.ptp(np.concatenate(list(stated.values())), axis=0)
        step = precision * span.max()
        written = {index: self._with_declared(index, np.array(own), step) for index, own in stated.items()}
        unit = {"phase": self.case.setup.stated.phase_unit, "offset": "in the data's units", "gain": "of itself"}[
            self.kind
        ]
        finding = f"a drift of the {self.kind} by {number(span, 3, step)} {unit} during the run"
        return Advice(finding, span.tolist(), f"set {self.case.lines.drifts(written)}")

    def _ends(self, sizes: np.ndarray) -> np.ndarray:
        """The drift's values, with the axes (probe, its first and last sample, channel)."""
        return np.einsum("spe,sc->pec", self.shapes, sizes.reshape(-1, self.width))

    def _as_stated(self, index: int, values: np.ndarray) -> np.ndarray:
        return np.vectorize(DRIFTS[self.kind].shown)(values * drift_unit(self.timeline.timed[index], self.kind))

    def _with_declared(self, index: int, found: np.ndarray, step: float) -> dict[str, str]:
        """The probe's whole `drift`, since the new line takes the place of any that it has."""
        drifts = {kind: np.array(ends) for kind, *ends in self.timeline.timed[index].stated.drifts}
        if self.kind == "gain":
            drifts["gain"] = drifts.get("gain", 1.0) * found
        else:  # an offset is taken out before the gain
            scale = drifts.get("gain", 1.0) if self.kind == "offset" else 1.0
            drifts[self.kind] = drifts.get(self.kind, 0.0) + scale * found
        return {
            kind: f"[{', '.join(number(end, _DIGITS[kind], step) for end in ends)}]" for kind, ends in drifts.items()
        }


def common_drifts(timeline: Timeline) -> list[Cause]:
    """Of each kind: one slope that starts again with every probe, or one that runs through them as they are listed."""
    if not timeline.timed:
        return []
    probes = timeline.case.experiment.probes
    timed = np.isin(np.arange(len(probes)), list(timeline.timed))[:, None]
    level = timed * np.array(_LEVEL)
    slopes = [timed * np.array(_SLOPE)]
    if len(timeline.timed) > 1:
        elapsed = np.cumsum([0, *(probe.trials or probe.data.events for probe in probes)])
        ends_in_run = np.column_stack([elapsed[:-1], elapsed[1:]]) / elapsed[-1]  # of each probe, from 0 to 1
        slopes.append(timed * (ends_in_run - 0.5))
    causes: list[Cause] = []
    for slope in slopes:
        if timeline.has_recorded_phases:  # it needs no level, since a steady phase belongs to the process
            causes.append(Drift(timeline, "phase", np.array([slope]), steady=0))
        causes += [Drift(timeline, kind, np.array([level, slope]), steady=1) for kind in ("offset", "gain")]
    return causes


def separate_drifts(timeline: Timeline) -> list[Cause]:
    """Of each kind: a level and a slope for each probe."""
    if len(timeline.timed) < 2:
        return []
    own = np.eye(len(timeline.case.experiment.probes))[list(timeline.timed), :, None]
    levels, slopes = own * _LEVEL, own * _SLOPE
    causes = []
    for kind in DRIFTS:
        if kind == "phase" and not timeline.has_recorded_phases:
            continue
        free = levels[:-1] if kind == "phase" else levels  # the last probe's mean phase is the reference
        causes.append(Drift(timeline, kind, np.concatenate([free, slopes]), steady=len(free)))
        causes[-1].is_last_resort = True
    return [cause for cause in causes if len(cause.unknowns) <= _MOST_UNKNOWNS]
