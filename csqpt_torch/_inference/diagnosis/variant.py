"""What a cause may change: the data, the detector, the probes, the cut-offs and the symmetry."""

import copy
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from csqpt_torch._core.cost import UNASKED_WORK, Work
from csqpt_torch._core.kernels.outcomes import Part
from csqpt_torch._core.layout import make_layout
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.span import Span
from csqpt_torch._detectors.calibration import Change
from csqpt_torch._detectors.record import Record
from csqpt_torch._experiment.experiment import Experiment, effective_sample_sizes, measured_amplitudes, records_of
from csqpt_torch._experiment.probe import Probe, with_amplitudes
from csqpt_torch._experiment.problem import Problem
from csqpt_torch._inference.diagnosis.budget import binning_cost, likelihood_cost, reference_cost
from csqpt_torch._inference.diagnosis.terms import TimeSlice, assigned, conditional
from csqpt_torch._support.machine.devices import ALONE, Ranks

COARSE = 0.35  # the fineness of the bins
_FEWEST_LEVELS = 9  # bins are made for at least this cut-off, so that they also serve for a higher one


@dataclasses.dataclass(frozen=True, eq=False)
class Variant(Problem):
    """The problem of a fit, as a cause would change it.

    Attributes:
        constant: Added to the log-likelihood, so that it stays that of the same observations: a Jacobian, say.
        stretches: If given, they take the place of the probes' data.
        left_out: A probe whose data do not count.
        work: Of the whole diagnosis. All variants that are made from this one share it.
    """

    constant: float = 0.0
    stretches: tuple[TimeSlice, ...] = ()
    left_out: int | None = None
    work: Work = dataclasses.field(default_factory=lambda: Work(UNASKED_WORK))

    @property
    def n_max(self) -> int:
        return self.layout.levels_out - 1

    @property
    def n_max_in(self) -> int:
        return self.layout.levels_in - 1

    @property
    def shape(self) -> dict[str, Any]:
        """The cut-offs, the symmetry, and whether the process may fail."""
        cutoffs = {"n_max": self.n_max, "n_max_in": self.n_max_in, "modes": self.layout.modes}
        return {**cutoffs, "phase_invariant": self.layout.phase_invariant, "heralded": self.layout.heralded}

    @property
    def is_conditional(self) -> bool:
        """Whether the process may fail, though only the successes were recorded."""
        return self.layout.heralded and not self.experiment.heralded

    @functools.cached_property
    def events(self) -> np.ndarray:
        return self._is_counted * effective_sample_sizes(self.experiment)

    @property
    def failures(self) -> np.ndarray | None:
        failures = super().failures
        return None if failures is None else self._is_counted * failures

    @property
    def _is_counted(self) -> np.ndarray:
        return np.arange(len(self.experiment.probes)) != self.left_out

    def likelihood_on(self, span: Span) -> Likelihood:
        """Without the `constant`. The basis follows that of the span, should the probes have moved."""
        records = [stretch.record for stretch in self._stretches]
        likelihood = self.likelihood(dict(enumerate(records)), span.following(self.states))
        self.work.spend(likelihood_cost(likelihood, self.experiment.detector, records))
        return conditional(likelihood) if self.is_conditional else likelihood

    def parts(self, records: dict[int, Record], ranks: Ranks = ALONE) -> list[Part]:
        """The records are those of the stretches, by their numbers."""
        stretches = self._stretches
        return [
            assigned(part, [stretches[number] for number in part.probes.tolist()], self.left_out, self.layout)
            for part in super().parts(records, ranks)
        ]

    @property
    def _stretches(self) -> tuple[TimeSlice, ...]:
        return self.stretches or tuple(TimeSlice(*item) for item in records_of(self.experiment).items())

    def reshaped(self, **changes: Any) -> Self:
        """With other entries in its `shape`."""
        return dataclasses.replace(self, layout=make_layout(**{**self.shape, **changes}, device=self.layout.device))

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

    def changed(self, change: Change) -> Self:
        """With the effect of a parameter. An amplitude that the detector has measured moves with its calibration."""
        experiment = copy.copy(self.experiment)
        experiment.detector = change.detector or experiment.detector
        probes = {}
        for index, probe in enumerate(experiment.probes):
            probes[index] = other = copy.copy(probe)
            if probe.data.events:
                other.data = change.record(probe.data)
            if probe.reference is not None:
                other.reference = change.record(probe.reference)
                self.work.spend(reference_cost(other.reference))
                probes[index] = with_amplitudes(other, measured_amplitudes(experiment, other.reference))
        constant = self.constant + sum(map(change.log_jacobian, self.records))
        return dataclasses.replace(self, experiment=experiment, constant=constant).with_probes(probes)

    def binned(self, fineness: float = COARSE) -> Self:
        """With its data in coarse bins, where the detector has such."""
        self.work.spend(binning_cost(self.records))
        return self.changed(Change(record=lambda record: self.bins_of(record, fineness)))

    def bins_of(self, record: Record, fineness: float = COARSE) -> Record:
        """One record in coarse bins."""
        levels = max(self.layout.dim_out, _FEWEST_LEVELS)
        return self.experiment.detector.coarsened(record.finely_binned(), levels, fineness)

    def alone(self, index: int) -> "Variant":
        """One probe's data, for a state of their own."""
        experiment = copy.copy(self.experiment)
        experiment.probes = (experiment.probes[index],)
        return Variant(experiment, self.layout, work=self.work).reshaped(n_max_in=0, phase_invariant=False)

    def counted(self) -> Experiment:
        """The experiment without a probe that is left out."""
        experiment = copy.copy(self.experiment)
        experiment.probes = tuple(probe for index, probe in enumerate(experiment.probes) if index != self.left_out)
        return experiment
