"""What a cause may change: the data, the detector, the probes, the cut-offs and the symmetry."""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np

from csqpt_torch._analysis.diagnosis.budget import Budget, binning_cost, reference_cost
from csqpt_torch._data.experiment import Experiment, records_of
from csqpt_torch._data.probe import Probe, with_amplitudes
from csqpt_torch._data.reference import measure
from csqpt_torch._detectors.base import Detector, Record
from csqpt_torch._detectors.quadratures.homodyne_records import (
    HomodyneSamples,
    fixed_histogram,
    fixed_phases,
    swept_histogram,
    tamed,
)
from csqpt_torch._detectors.recording.binning import fine_bins
from csqpt_torch._detectors.recording.lattice import felt

COARSE = 0.35  # the fineness of the bins
_FEWEST_LEVELS = 9  # bins are made for at least this cut-off, so that they also serve for a higher one
_QUADRATURE_STEP, _PHASE_STEP = 0.02, math.tau / 720  # of the histogram that is then merged


class Stretch(NamedTuple):
    """Some of one probe's data, taken while the local oscillators were ahead by the phases `turns`."""

    probe: int
    record: Record
    turns: np.ndarray | None = None  # for each mode


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """An experiment, and the kind of process that is fitted to it.

    Attributes:
        ceiling: The highest success probability that the fit allows.
        constant: Added to the log-likelihood, so that it stays that of the same observations: a Jacobian, say.
        stretches: If given, they take the place of the probes' data.
        left_out: A probe whose data do not count.
        conditional: The process may fail, but only the successes were recorded.
        budget: Of the whole diagnosis. All models that are made from this one share it.
    """

    experiment: Experiment
    n_max: int
    n_max_in: int
    phase_invariant: bool
    ceiling: float = 1.0
    constant: float = 0.0
    stretches: tuple[Stretch, ...] = ()
    left_out: int | None = None
    conditional: bool = False
    budget: Budget = dataclasses.field(default_factory=Budget)

    @property
    def dim_out(self) -> int:
        return int((self.n_max + 1) ** self.experiment.modes)

    @property
    def records(self) -> list[Record]:
        """The data of each probe that has any."""
        return list(records_of(self.experiment).values())

    def with_probes(self, changed: Mapping[int, Probe]) -> Self:
        """With other probes at these indices."""
        experiment = copy.copy(self.experiment)
        experiment.probes = tuple(changed.get(index, probe) for index, probe in enumerate(experiment.probes))
        return dataclasses.replace(self, experiment=experiment)

    def with_data(self, records: Mapping[int, Record]) -> Self:
        """With other data for the probes at these indices."""
        probes = {index: copy.copy(self.experiment.probes[index]) for index in records}
        for index, probe in probes.items():
            probe.data = records[index]
        return self.with_probes(probes)

    def with_records(self, change: Callable[[Record], Record], constant: float = 0.0) -> Self:
        """With every probe's data changed alike, and so its reference."""
        changed = self.with_data({index: change(record) for index, record in records_of(self.experiment).items()})
        return dataclasses.replace(changed.measured_again(change), constant=self.constant + constant)

    def with_detector(self, detector: Detector) -> Self:
        experiment = copy.copy(self.experiment)
        experiment.detector = detector
        return dataclasses.replace(self, experiment=experiment).measured_again(lambda reference: reference)

    def measured_again(self, change: Callable[[Record], Record]) -> Self:
        """An amplitude that the detector has measured moves with the detector's calibration."""
        probes = {}
        exact = np.zeros(self.experiment.modes)
        for index, probe in enumerate(self.experiment.probes):
            if probe.reference is not None:
                reference = change(probe.reference)
                self.budget.spend(reference_cost(reference))
                probes[index] = with_amplitudes(probe, measure(self.experiment.detector, reference, exact))
                probes[index].reference = reference
        return self.with_probes(probes)

    def binned(self, fineness: float = COARSE) -> Self:
        """With its data in coarse bins, where the detector has such."""
        self.budget.spend(binning_cost(self.records))
        return self.with_records(lambda record: self.bins_of(record, fineness))

    def bins_of(self, record: Record, fineness: float = COARSE) -> Record:
        """A fit folds homodyne phases to half a turn. These bins do not, since that would hide an offset."""
        if isinstance(record, HomodyneSamples) and record.modes == 1:
            bins = fine_bins(record.quadrature, _QUADRATURE_STEP, felt(record.lattices[0]))
            if fixed := fixed_phases(record.phase):
                record = fixed_histogram(*fixed, *bins)
            else:
                record = swept_histogram(tamed(record.phase) % math.tau, *bins, _PHASE_STEP)
        return self.experiment.detector.coarsened(record, max(self.dim_out, _FEWEST_LEVELS), fineness)

    def alone(self, index: int) -> "Model":
        """One probe's data, for a state of their own."""
        experiment = copy.copy(self.experiment)
        experiment.probes = (experiment.probes[index],)
        return Model(experiment, self.n_max, 0, phase_invariant=False, budget=self.budget)

    def counted(self) -> Experiment:
        """The experiment without a probe that is left out."""
        experiment = copy.copy(self.experiment)
        experiment.probes = tuple(probe for index, probe in enumerate(experiment.probes) if index != self.left_out)
        return experiment
