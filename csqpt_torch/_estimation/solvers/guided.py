"""The default solver on unbinned samples, with most of its steps taken on their histogram."""

from torch import Tensor

from csqpt_torch._estimation.likelihood import Evaluation, Likelihood
from csqpt_torch._estimation.solvers.rer import AcceleratedRer
from csqpt_torch._physics.hermitian import inner

_PERIODS = (160, 80, 40, 20, 10, 5, 2, 1)  # steps for each pass over the samples
_SAMPLES_A_STEP = 40_000  # a pass over this many costs about as much as a step on bins
_STEPS_A_PERIOD = 600


class GuidedRer(AcceleratedRer):
    """The difference between the unbinned and the binned likelihood is small and nearly linear.

    So it is measured now and then, and added to the binned likelihood in between. Only measured points are
    returned, so the certificate is that of the samples. If the linear form mispredicts, or the climb drags on,
    it is measured more often, and in the end at every step.
    """

    _saved = (*AcceleratedRer._saved, "measured", "correction", "offset", "count", "caution")

    def __init__(self, likelihood: Likelihood, tolerance: float, start: Tensor, binned: Likelihood) -> None:
        super().__init__(likelihood, tolerance, start)
        self.binned = binned
        self.measured: list[Tensor] = []
        self.correction, self.offset = 0 * self.layout.identity, 0.0
        self.stride = min(p for p in _PERIODS if p >= min(max(likelihood.events.sum() / _SAMPLES_A_STEP, 20), 160))
        self.count, self.caution = 0, _PERIODS.index(self.stride)

    def step(self) -> Evaluation:
        super().step()
        return Evaluation(*self.measured)

    def _evaluate(self) -> Evaluation:
        self.count += 1
        rough = self.binned.at(self.ahead)
        predicted = rough.log_likelihood + inner(self.correction, rough.operator) + self.offset
        period = _PERIODS[min(self.caution + self.count // _STEPS_A_PERIOD, len(_PERIODS) - 1)]
        if self.measured and self.count % period:
            return rough._replace(log_likelihood=predicted, gradient=rough.gradient + self.correction)
        point = self.likelihood.at(self.ahead)
        if self.measured:
            hoped = float(predicted - Evaluation(*self.measured).log_likelihood)
            self.caution += abs(float(point.log_likelihood - predicted)) > max(self.tolerance / 4, abs(hoped) / 2)
        self.measured, self.correction = list(point), point.gradient - rough.gradient
        self.offset = float(point.log_likelihood - rough.log_likelihood - inner(self.correction, point.operator))
        return point
