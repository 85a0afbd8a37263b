"""An experiment's likelihoods at one pair of cut-offs, in the forms that the fit of a model needs."""

import functools
import math

from csqpt_torch._core.layout import Layout
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.span import Span
from csqpt_torch._detectors.record import Record, Samples
from csqpt_torch._experiment.problem import Problem

_TEST_FINENESS, _SEARCH_FINENESS = 0.3, 0.15  # of the bins, where 1 keeps nearly all the information
_SEARCH_SAMPLES = 10_000  # of those that cannot be binned. So many show where the maxima are.


class ModelProblem(Problem):
    """`layout` is that of the general processes with which a model is compared."""

    @functools.cached_property
    def all_inputs(self) -> Span:
        """A model needs no Choi operator, so the layout with the smallest tables serves."""
        layout = self.layout
        small = Layout(layout.levels_in, layout.levels_out, layout.modes, True, layout.heralded, layout.device)
        return Span(small, self.states, None)

    @functools.cached_property
    def rough_records(self) -> dict[int, Record]:
        """For the test. It is valid on any bins, if its replicas have the same."""
        return self._coarsened(self.fine_records, _TEST_FINENESS)

    @functools.cached_property
    def rough(self) -> Likelihood:
        """With the calibration free."""
        return self.calibrated(self.rough_records)

    @functools.cached_property
    def quick(self) -> Likelihood:
        """For the search: with the declared calibration, and with only some of any samples that cannot be binned."""
        records = self._coarsened(self.rough_records, _SEARCH_FINENESS)
        every = 1  # one sample in so many is kept
        if all(isinstance(record, Samples) for record in records.values()):
            every = math.ceil(self.experiment.events / _SEARCH_SAMPLES)
            records = {index: record.share(0, every) for index, record in records.items()}
        likelihood = self.likelihood(records, failures=None if self.failures is None else self.failures / every)
        likelihood.events = likelihood.events / every
        return likelihood

    def _coarsened(self, records: dict[int, Record], fineness: float) -> dict[int, Record]:
        """Even sparse bins are much quicker than samples."""
        coarsened = self.experiment.detector.coarsened
        return {index: coarsened(record, self.layout.dim_out, fineness) for index, record in records.items()}
