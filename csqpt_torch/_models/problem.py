"""An experiment's likelihoods at one pair of cut-offs, in the forms that the fit of a model needs."""

import dataclasses
import functools
import math

import numpy as np

from csqpt_torch._data.calibration import calibration_of
from csqpt_torch._data.experiment import Experiment, records_of
from csqpt_torch._detectors.base import Record, Samples
from csqpt_torch._estimation.build import build_likelihood, coarse_parts, interval_records
from csqpt_torch._estimation.calibration.likelihood import CalibratedLikelihood
from csqpt_torch._estimation.layout import Layout
from csqpt_torch._estimation.likelihood import Heralds, Likelihood

_TEST_FINENESS, _SEARCH_FINENESS = 0.3, 0.15  # of the bins, where 1 keeps nearly all the information
_SEARCH_SAMPLES = 10_000  # of those that cannot be binned. So many show where the peaks are.


@dataclasses.dataclass(frozen=True)
class Problem:
    """`layout` is that of the general processes with which a model is compared. With `exact`, nothing is binned."""

    experiment: Experiment
    layout: Layout
    exact: bool

    @functools.cached_property
    def fine_records(self) -> dict[int, Record]:
        """For estimates and intervals."""
        binned = None if self.exact else interval_records(self.experiment, self.layout)
        return binned or records_of(self.experiment)

    @functools.cached_property
    def rough_records(self) -> dict[int, Record]:
        """For the test. It is valid on any bins, if its replicas have the same."""
        return self._coarsened(self.fine_records, _TEST_FINENESS)

    @functools.cached_property
    def fine(self) -> Likelihood:
        """With the calibration free."""
        likelihood = self.likelihood(self.fine_records)
        if not likelihood.sources:
            likelihood.coarse = coarse_parts(self.experiment, self.layout, self.fine_records)
        return likelihood

    @functools.cached_property
    def rough(self) -> Likelihood:
        """With the calibration free."""
        return self.likelihood(self.rough_records)

    @functools.cached_property
    def quick(self) -> Likelihood:
        """For the search: with the declared calibration, and with only some of any samples that cannot be binned."""
        records = self._coarsened(self.rough_records, _SEARCH_FINENESS)
        every = 1  # one sample in so many is kept
        if all(isinstance(record, Samples) for record in records.values()):
            every = math.ceil(self.experiment.events / _SEARCH_SAMPLES)
            records = {index: record.share(0, every) for index, record in records.items()}
        likelihood = build_likelihood(self.experiment, self._small_layout, records)
        likelihood.events = likelihood.events / every
        if likelihood.heralds:
            likelihood.heralds = Heralds(likelihood.heralds.failures / every, 1.0)
        return likelihood

    def likelihood(self, records: dict[int, Record], failures: np.ndarray | None = None) -> Likelihood:
        """Of these records, and of other `failures` than the experiment's, with the calibration free."""
        likelihood = build_likelihood(self.experiment, self._small_layout, records)
        if failures is not None:
            likelihood.heralds = Heralds(self.layout.tensor(failures), 1.0)
        if calibration := calibration_of(self.experiment):
            return CalibratedLikelihood(likelihood, self.experiment, records, calibration)
        return likelihood

    def _coarsened(self, records: dict[int, Record], fineness: float) -> dict[int, Record]:
        """Even sparse bins are much quicker than samples."""
        coarsened = self.experiment.detector.coarsened
        return {index: coarsened(record, self.layout.dim_out, fineness) for index, record in records.items()}

    @functools.cached_property
    def _small_layout(self) -> Layout:
        """A model needs no Choi operator, so the layout with the smallest tables serves."""
        layout = self.layout
        return Layout(layout.levels_in, layout.levels_out, layout.modes, True, layout.heralded, layout.device)
