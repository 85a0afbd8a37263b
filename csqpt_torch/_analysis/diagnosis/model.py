"""What a cause may change: the data, the detector, the probes, the cut-offs and the symmetry."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from csqpt_torch._analysis.diagnosis.budget import binning_cost, likelihood_cost, reference_cost
from csqpt_torch._analysis.diagnosis.terms import Stretch, assigned, conditional
from csqpt_torch._data.experiment import Experiment, records_of, worths
from csqpt_torch._data.probe import Probe, with_amplitudes
from csqpt_torch._data.reference import measure
from csqpt_torch._detectors.base import Detector, Record
from csqpt_torch._detectors.kernels.outcomes import Part
from csqpt_torch._detectors.quadratures.homodyne_records import (
    HomodyneSamples,
    fixed_histogram,
    fixed_phases,
    swept_histogram,
    tamed,
)
from csqpt_torch._detectors.recording.binning import fine_bins
from csqpt_torch._detectors.recording.lattice import felt
from csqpt_torch._estimation.cost import UNASKED_WORK, Work
from csqpt_torch._estimation.layout import make_layout
from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._estimation.problem import Problem
from csqpt_torch._estimation.span import Span
from csqpt_torch._machine.devices import ALONE, Ranks

COARSE = 0.35  # the fineness of the bins
_FEWEST_LEVELS = 9  # bins are made for at least this cut-off, so that they also serve for a higher one
_QUADRATURE_STEP, _PHASE_STEP = 0.02, math.tau / 720  # of the histogram that is then merged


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
    stretches: tuple[Stretch, ...] = ()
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
        return self._is_counted * worths(self.experiment)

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
        self.work.spend(likelihood_cost(likelihood, records))
        return conditional(likelihood) if self.is_conditional else likelihood

    def parts(self, records: dict[int, Record], ranks: Ranks = ALONE) -> list[Part]:
        """The records are those of the stretches, by their numbers."""
        stretches = self._stretches
        return [
            assigned(part, [stretches[number] for number in part.probes.tolist()], self.left_out, self.layout)
            for part in super().parts(records, ranks)
        ]

    @property
    def _stretches(self) -> tuple[Stretch, ...]:
        return self.stretches or tuple(Stretch(*item) for item in records_of(self.experiment).items())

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
                self.work.spend(reference_cost(reference))
                probes[index] = with_amplitudes(probe, measure(self.experiment.detector, reference, exact))
                probes[index].reference = reference
        return self.with_probes(probes)

    def binned(self, fineness: float = COARSE) -> Self:
        """With its data in coarse bins, where the detector has such."""
        self.work.spend(binning_cost(self.records))
        return self.with_records(lambda record: self.bins_of(record, fineness))

    def bins_of(self, record: Record, fineness: float = COARSE) -> Record:
        """A fit folds homodyne phases to half a turn. These bins do not, since that would hide an offset."""
        if isinstance(record, HomodyneSamples) and record.modes == 1:
            bins = fine_bins(record.quadrature, _QUADRATURE_STEP, felt(record.lattices[0]))
            if fixed := fixed_phases(record.phase):
                record = fixed_histogram(*fixed, *bins)
            else:
                record = swept_histogram(tamed(record.phase) % math.tau, *bins, _PHASE_STEP)
        return self.experiment.detector.coarsened(record, max(self.layout.dim_out, _FEWEST_LEVELS), fineness)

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
