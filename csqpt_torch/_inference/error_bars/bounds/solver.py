"""Profile-likelihood bounds on linear functions Tr[CE].

The bound is the largest Tr[CE] among processes whose log-likelihood is at least `level`. With a Lagrange
multiplier 1/t for that constraint, it is the optimum of L + t Tr[CE], whose gradient is R + tC. A search moves E and
the *tilt* t together. At every iterate the certificate of the tilted problem gives a value that the bound cannot
exceed. So stopping early can only widen an interval. The *drop* is Δ ln L, from the maximum to the level.

An uncertain calibration θ is part of L, and moves with E. The certificate covers it only near the iterate.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.certificate import physical_bound
from csqpt_torch._core.cost import Work
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.newton.problem import NewtonProblem
from csqpt_torch._core.solvers.low_rank import suits_low_rank_factor
from csqpt_torch._inference.error_bars.bounds.brackets import BoundSearch, Brackets, Watch, Witness
from csqpt_torch._inference.error_bars.bounds.low_rank_search import LowRankSearch
from csqpt_torch._inference.error_bars.bounds.newton_search import NewtonSearch
from csqpt_torch._inference.error_bars.threshold import Threshold
from csqpt_torch._support.machine.threads import threads_for

_NEGLIGIBLE_EVENTS = 1e-3  # a bound need not be more precise than this share of one event's worth
_LOOSE = 0.2  # a bound that is less precise than this is reported
_START_IN_BOUNDS = 2  # finding the optimum and the warm start costs about as much as so many bounds
_BRACKET_CUBES = 60  # the cost of the eigendecompositions that open a bracket, in units of size³ for each block


class Bounds(NamedTuple):
    """Upper bounds on Tr[CE].

    Attributes:
        distances: From the optimum.
        shares: For each θ of the calibration, its share of the square of that distance.
        loose: How many of the bounds are valid, but did not reach their precision.
    """

    values: Tensor
    distances: Tensor
    shares: Tensor
    loose: int


def newton_problem(likelihood: Likelihood) -> NewtonProblem | None:
    """None if bounds cost less on a low-rank factor. Raises if this machine has not the memory for either search."""
    problem = NewtonProblem(likelihood)
    if suits_low_rank_factor(likelihood.layout):
        is_cheaper = LowRankSearch.expected_cost(likelihood) < NewtonSearch.expected_cost(problem)
        if is_cheaper or not problem.fits_in_memory:
            return None
    problem.require_memory("Each interval", "Lower the cut-off, or use bootstrap.")
    return problem


class ProfileSolver:
    """Bounds at one threshold. They share the optimum and a warm start.

    `watch` is called after every step, so that long work can be shown and interrupted. Whatever would pass the limit
    of `work` raises `WorkLimitError`.
    """

    @torch.no_grad()
    def __init__(self, threshold: Threshold, watch: Watch = lambda done: None, work: Work | None = None) -> None:
        likelihood = threshold.likelihood
        self.threshold, self.likelihood, self.layout = threshold, likelihood, likelihood.layout
        self.work = work = work or Work()
        self.search: BoundSearch
        if problem := newton_problem(likelihood):
            work.expect((_START_IN_BOUNDS + 1) * NewtonSearch.expected_cost(problem))
            self.search = NewtonSearch(problem, work, watch)
        else:
            work.expect((_START_IN_BOUNDS + 1) * LowRankSearch.expected_cost(likelihood))
            self.search = LowRankSearch(likelihood, work, watch)

    @torch.inference_mode()
    def highest(
        self,
        weights: Tensor,
        witness: Witness = lambda operators: None,
        watch: Watch = lambda done: None,
        widened: np.ndarray | bool = False,
    ) -> Bounds:
        """The upper bound on Tr[CE] for each C in `weights`. Those that face the purer states may be `widened`."""
        self.work.expect(len(weights) * self.search.bound_cost)
        self.work.charge(len(weights) * _BRACKET_CUBES * self.layout.blocks * self.layout.size**3)
        with threads_for(min(len(weights), self.search.batch) * self.search.operations):
            brackets = self._brackets(weights, widened)
            self.search.narrow(brackets, witness, watch)
        # The certificate covers θ only near the iterate, so a point elsewhere may have reached further than it allows.
        overtaken = brackets.inside - brackets.outside > _LOOSE * (brackets.inside - brackets.estimate) + brackets.floor
        values = brackets.outside.maximum(brackets.inside)
        loose = int((overtaken | ~brackets.within(_LOOSE)).sum())
        return Bounds(values, values - brackets.estimate, brackets.shares, loose)

    def _brackets(self, weights: Tensor, widened: np.ndarray | bool) -> Brackets:
        """From physicality alone, before any solve."""
        layout = self.layout
        physical = physical_bound(layout, weights)
        estimate = self.search.estimate(weights)
        drop = self.threshold.nats(weights, estimate, physical, widened)
        return Brackets(
            weights=weights,
            usual_drop=drop,
            drop=drop.clone(),
            estimate=estimate,
            inside=estimate.clone(),
            outside=physical.clone(),
            physical=physical,
            floor=_NEGLIGIBLE_EVENTS * weights.abs().amax((-3, -2, -1)) / float(self.likelihood.trials.sum()),
            shares=estimate.new_zeros((len(weights), len(self.search.theta))),
        )
