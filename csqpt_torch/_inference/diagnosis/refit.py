"""Rough fits that start from one another. They have no certificate, so each value is a lower bound on its maximum."""

import dataclasses
import functools

import numpy as np
from torch import Tensor

from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.maximise import Levelled, maximise
from csqpt_torch._core.solvers.base import Options, Solver, make_solver
from csqpt_torch._core.solvers.low_rank import suits_low_rank_factor
from csqpt_torch._core.solvers.start import start_near, unbiased_start
from csqpt_torch._core.span import Span
from csqpt_torch._inference.cutoffs import choose_cutoffs
from csqpt_torch._inference.diagnosis.budget import choice_cost, factor_cost, fit_test_cost, likelihood_cost
from csqpt_torch._inference.diagnosis.terms import shaken
from csqpt_torch._inference.diagnosis.variant import Variant
from csqpt_torch._inference.goodness import goodness_of_fit
from csqpt_torch._physics.process import Process

MOST_STEPS = 300  # of one refit
_TOLERANCE = 0.3  # nats; it sets the solver's barrier
_STRIDE = 15  # steps between two looks at the progress
_LEVEL = 0.1  # nats: a stride that gains less is level
_LEVEL_SHARE = 0.003  # so is one that gains less than this share of the lead over the fit that it is compared with
_LEVEL_STRIDES = 2  # so many level strides in a row end a refit


@dataclasses.dataclass(eq=False)
class Refit:
    """A model, with a process for it as a factor on a span. Models of one shape share the span."""

    model: Variant
    span: Span
    likelihood: Likelihood
    factor: Tensor

    @classmethod
    def near(cls, process: Process, model: Variant) -> "Refit":
        """Like this process, whose cut-offs may be others."""
        span = model.probed_inputs
        likelihood = model.likelihood_on(span)
        model.work.spend(factor_cost(span.layout))
        ceiling = model.ceiling / likelihood.success_rate if model.is_conditional else model.ceiling
        operator = span.within(model.layout.operator_of(process, ceiling))
        return cls(
            model, span, likelihood, start_near(likelihood, operator, low_rank=suits_low_rank_factor(span.layout))
        )

    @classmethod
    def cold(cls, model: Variant) -> "Refit":
        """At the unbiased process."""
        likelihood = model.likelihood_on(model.probed_inputs)
        return cls(model, model.probed_inputs, likelihood, _unbiased(likelihood))

    @functools.cached_property
    def value(self) -> float:
        """The log-likelihood, with the model's constant."""
        return float(self.likelihood.push(self.factor)[0]) + self.model.constant

    @functools.cached_property
    def process(self) -> Process:
        operator = self.span.following(self.model.states).whole_operator(self.factor)
        return self.model.layout.process(operator, self.model.ceiling)

    def under(self, model: Variant) -> "Refit":
        """The same process for another model, or as near to it as that allows."""
        if model.shape != self.model.shape:
            return Refit.near(self.process, model)
        return Refit(model, self.span, model.likelihood_on(self.span), self.factor)

    def restarted(self) -> "Refit":
        """From the unbiased process, for a model that is far from the last."""
        return dataclasses.replace(self, factor=_unbiased(self.likelihood))

    def maximised(self, most_steps: int, above: float = np.inf, goal: float = -np.inf) -> "Refit":
        """Once it has levelled off. Far `above` one value, or far below a `goal`, it need not be so level.

        It also ends with the limit on the work.
        """
        constant = self.model.constant

        def least_gain(best: Tensor) -> float:
            value = float(best) + constant
            return max(_LEVEL, _LEVEL_SHARE * (value - above), (goal - value) * _STRIDE / MOST_STEPS)

        start = self.factor, self.value - constant
        fit = Levelled(self._solver(), least_gain, most_steps, _STRIDE, in_a_row=_LEVEL_STRIDES, start=start)
        return dataclasses.replace(self, factor=maximise(fit, self.model.work).factor)

    def cutoffs_for(self, model: Variant, n_max_in: int | None) -> tuple[int, int]:
        """The cut-offs that a fit would choose for a model of about this size, or its own if the budget has no room.

        Raises `InputError` if they are beyond the limit.
        """
        if not model.work.allows(cost := choice_cost(self.likelihood, model.records)):
            return model.n_max, model.n_max_in
        model.work.spend(cost)
        return choose_cutoffs(model.experiment, n_max_in)

    def can_afford(self, steps: int = 0, models: int = 0) -> bool:
        """Whether the budget has room for so many steps of a refit, and for the likelihoods of so many like models."""
        building = models * likelihood_cost(self.likelihood, self.model.experiment.detector, self.model.records)
        return self.model.work.allows(building + (steps * self._solver().cost if steps else 0.0))

    def parameters(self) -> float:
        """How many parameters the data determine, which on the boundary no formula gives.

        It is the covariance between the counts and their fitted log-probabilities, Σ δn · δ ln p, under noise δn of
        the counts' own size.
        """
        noisy = dataclasses.replace(self, likelihood=shaken(self.likelihood))
        followed = noisy.maximised(MOST_STEPS)
        back = dataclasses.replace(self, factor=followed.factor)
        return max((followed.value - noisy.value) + (self.value - back.value), 0.0)

    def p_value(self, whole: Variant) -> float:
        """The test of fit of this process, on the data of a model that is not binned."""
        whole.work.spend(fit_test_cost(whole.records))
        return goodness_of_fit(whole.counted(), self.process)[0]

    def _solver(self) -> Solver:
        return make_solver("rer", self.likelihood, Options(_TOLERANCE, self.factor, is_inside=True))


def _unbiased(likelihood: Likelihood) -> Tensor:
    return unbiased_start(likelihood, low_rank=suits_low_rank_factor(likelihood.layout))
