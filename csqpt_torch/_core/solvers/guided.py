"""RER on unbinned samples, with most of its steps taken on their histogram."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from csqpt_torch._core.evaluation import Evaluation
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.solvers.base import Options, Solver
from csqpt_torch._core.solvers.low_rank import LowRankRer
from csqpt_torch._core.solvers.rer import AcceleratedRer
from csqpt_torch._core.solvers.start import is_low_rank, starting_factor

_PERIODS = (160, 80, 40, 20, 10, 5, 2, 1)  # steps for each pass over the samples
_SAMPLES_A_STEP = 40_000  # a pass over this many costs about as much as a step on bins
_SHORTEST_FIRST_PERIOD = 20
_STEPS_A_PERIOD = 600  # after each so many, the next shorter period is used
# The linear form has mispredicted if it misses by more than both this share of the tolerance and this of the gain.
_MISS_OF_TOLERANCE, _MISS_OF_GAIN = 0.25, 0.5


class _Corrected(Likelihood):
    """A binned likelihood, plus a term that is linear in the output states."""

    def __init__(self, binned: Likelihood) -> None:
        super().__init__(binned.probe_map, binned.parts, binned.events, binned.heralds, binned.reduce)
        self.match(None)

    def match(self, exact: tuple[Tensor, Tensor, Tensor] | None) -> None:
        """Choose the linear term so that, at these outputs, the value and the slopes are these."""
        self.correction = self.offset = self.layout.tensor(0.0)
        if exact is not None:
            outputs, value, weights = exact
            rough_value, rough_weights = super().slopes(outputs)
            self.correction = weights - rough_weights
            self.offset = value - rough_value - (self.correction * outputs).sum()

    def slopes(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        value, weights = super().slopes(outputs)
        return value + self.offset + (self.correction * outputs).sum(), weights + self.correction


class Guided(Solver):
    """The difference between the unbinned and the binned likelihood is small and nearly linear.

    So it is measured now and then, and added to the binned likelihood in between. Only measured points are
    returned, so the certificate is that of the samples. If the linear form mispredicts, or the fit drags on,
    it is measured more often, and in the end at every step.
    """

    def __init__(
        self, likelihood: Likelihood, tolerance: float, start: Tensor, binned: Likelihood, kind: type[AcceleratedRer]
    ) -> None:
        super().__init__(likelihood, tolerance)
        self.corrected = _Corrected(binned)
        self.rer = kind(self.corrected, tolerance, start)
        self.measured: Evaluation | None = None
        steps_a_pass = likelihood.events.sum() / _SAMPLES_A_STEP
        long_enough = [period for period in _PERIODS if period >= max(steps_a_pass, _SHORTEST_FIRST_PERIOD)]
        period = min(long_enough, default=_PERIODS[0])
        self.stride = max(period, self.rer.stride)
        self.count = 0  # steps so far
        self.caution = _PERIODS.index(period)  # each misprediction moves it on to the next period

    @property
    def operations(self) -> float:
        return self.rer.operations + self.likelihood.operations / self._period

    def step(self) -> Evaluation:
        return self.advance(1)[1]

    def advance(self, steps: int) -> tuple[Tensor, Evaluation]:
        if self.measured is None:
            self.measured = self._measure(self.rer.ahead, self.layout.square(self.rer.ahead))
            steps -= 1
            if steps:
                self.passing(self.measured.factor)
        first = self.measured.log_likelihood
        while steps:
            taken = min(steps, self._period)
            _, rough = self.rer.advance(taken)
            hoped = float(rough.log_likelihood - self.measured.log_likelihood)
            self.measured = self._measure(rough.factor, rough.operator)
            missed = float(self.measured.log_likelihood - rough.log_likelihood)
            if abs(missed) > max(_MISS_OF_TOLERANCE * self.tolerance, _MISS_OF_GAIN * abs(hoped)):
                self.caution += 1
            self.count += taken
            steps -= taken
            if steps:
                self.passing(self.measured.factor)
        return first, self.measured

    def follow(self, passing: Callable[[Tensor], None]) -> None:
        super().follow(passing)
        self.rer.follow(passing)

    def state_dict(self) -> dict[str, Any]:
        measured = list(self.measured or ())
        return {**self.rer.state_dict(), "measured": measured, "count": self.count, "caution": self.caution}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.rer.load_state_dict(state)
        self.count, self.caution = state["count"], state["caution"]
        with torch.no_grad():
            self.measured = self._measure(*state["measured"][:2]) if state["measured"] else None

    @property
    def _period(self) -> int:
        return _PERIODS[min(self.caution + self.count // _STEPS_A_PERIOD, len(_PERIODS) - 1)]

    def _measure(self, factor: Tensor, operator: Tensor) -> Evaluation:
        outputs = self.likelihood.probe_map.forward(operator)
        value, weights = self.likelihood.slopes(outputs)
        self.corrected.match((outputs, value, weights))
        return Evaluation(factor, operator, value, self.likelihood.probe_map.adjoint(weights))


def rer(likelihood: Likelihood, options: Options) -> Solver:
    """The accelerated update: on a low-rank factor where that saves time, and guided if there are bins to do so."""
    kind = LowRankRer if is_low_rank(likelihood, options) else AcceleratedRer
    start = starting_factor(likelihood, options)
    if options.guide is None:
        return kind(likelihood, options.tolerance, start)
    return Guided(likelihood, options.tolerance, start, options.guide, kind)
