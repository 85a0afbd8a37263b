"""Profile-likelihood bounds on linear functions Tr[CE].

The bound is the largest Tr[CE] among processes whose log-likelihood is at least `level`. With a multiplier 1/t for
that constraint, it is the optimum of L + t Tr[CE], whose gradient is R + tC. A search moves E and the *tilt* t
together. At every iterate the certificate of the tilted problem gives a value that the bound cannot exceed. So
stopping early can only widen an interval.

An uncertain calibration θ is part of L, and moves with E. The certificate covers it only near the iterate.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from csqpt_torch._error_bars.bounds.brackets import Brackets, Search, Watch, Witness
from csqpt_torch._error_bars.bounds.newton_search import NewtonSearch
from csqpt_torch._error_bars.bounds.thin_search import ThinSearch
from csqpt_torch._estimation.arithmetic import off_zero
from csqpt_torch._estimation.certificate import physical_bound
from csqpt_torch._estimation.cost import Work
from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._estimation.newton.problem import NewtonProblem
from csqpt_torch._estimation.solvers.thin_factor import suits_thin_factor
from csqpt_torch._machine.threads import threads_for
from csqpt_torch._physics.hermitian import inner, spectral

_INPUT_FREEDOM = 1.5  # degrees of freedom for each input that a figure involves
_NEGLIGIBLE_EVENTS = 1e-3  # a bound need not be more precise than this share of one event's worth
_LOOSE = 0.2  # a bound that is less precise than this is reported
# Degrees of freedom for each output level, at s = 1. A pure state has two for each. Phase invariance leaves far fewer
# ways to leak, unless the calibration is free to help. Both are calibrated on simulations.
_FREE_LEAK, _HELD_LEAK = 2.0, 0.25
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
    """None if bounds cost less on a thin factor. Raises if this machine has not the memory for either search."""
    problem = NewtonProblem(likelihood)
    if suits_thin_factor(likelihood.layout):
        is_cheaper = ThinSearch.expected_cost(likelihood) < NewtonSearch.expected_cost(problem)
        if is_cheaper or not problem.fits_in_memory:
            return None
    problem.require_memory("Each interval", "Lower the cut-off, or use bootstrap.")
    return problem


class ProfileSolver:
    """Bounds at one confidence level. They share the optimum and a warm start.

    `watch` is called after every step, so that long work can be shown and interrupted. Whatever would pass the limit
    of `work` raises `WorkLimitError`.
    """

    @torch.no_grad()
    def __init__(
        self, likelihood: Likelihood, confidence: float, watch: Watch = lambda done: None, work: Work | None = None
    ) -> None:
        self.likelihood, self.layout, self.confidence = likelihood, likelihood.layout, confidence
        self.work = work = work or Work()
        self.search: Search
        if problem := newton_problem(likelihood):
            work.expect((_START_IN_BOUNDS + 1) * NewtonSearch.expected_cost(problem))
            self.search = NewtonSearch(problem, work, watch)
        else:
            work.expect((_START_IN_BOUNDS + 1) * ThinSearch.expected_cost(likelihood))
            self.search = ThinSearch(likelihood, work, watch)

    @torch.inference_mode()
    def highest(
        self,
        weights: Tensor,
        witness: Witness = lambda operators: None,
        watch: Watch = lambda done: None,
        extra: np.ndarray | float = 0.0,
    ) -> Bounds:
        """The upper bound on Tr[CE] for each C in `weights`, with so many `extra` degrees of freedom for each input."""
        self.work.expect(len(weights) * self.search.bound_cost)
        self.work.charge(len(weights) * _BRACKET_CUBES * self.layout.blocks * self.layout.size**3)
        with threads_for(min(len(weights), self.search.batch) * self.search.operations):
            brackets = self._brackets(weights, extra)
            self.search.narrow(brackets, witness, watch)
        # The certificate covers θ only near the iterate, so a point elsewhere may have reached further than it allows.
        overtaken = brackets.inside - brackets.outside > _LOOSE * (brackets.inside - brackets.estimate) + brackets.floor
        values = brackets.outside.maximum(brackets.inside)
        loose = int((overtaken | ~brackets.within(_LOOSE)).sum())
        return Bounds(values, values - brackets.estimate, brackets.shares, loose)

    def _brackets(self, weights: Tensor, extra: np.ndarray | float) -> Brackets:
        """From physicality alone, before any solve."""
        layout = self.layout
        physical = physical_bound(layout, weights)
        estimate = self.search.estimate(weights)
        leak = self._leak(weights, estimate, physical)
        values, vectors = torch.linalg.eigh(weights)
        marginal = layout.partial_trace(spectral(values.abs(), vectors))
        drop = self._drop(marginal, extra, leak)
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

    def _leak(self, weights: Tensor, estimate: Tensor, physical: Tensor) -> Tensor | float:
        """Further degrees of freedom, for readings with Gaussian noise.

        Unlike counts, those cannot rule out a faint weight: their noise leaks some from a nearly pure output into
        every other level. So the truth lies further from the completely mixed process than the estimate does. The
        bias goes with s, the share of the way from there to the physical bound that the estimate has come.
        """
        if self.likelihood.lift is None:
            return 0.0
        layout = self.layout
        mixed = inner(weights, layout.identity) / layout.dim_out
        share = ((estimate - mixed) / off_zero(physical - mixed)).clamp(0, 1)
        is_held = layout.phase_invariant and not self.likelihood.sources
        leak_a_level = _HELD_LEAK if is_held else _FREE_LEAK
        return leak_a_level * layout.dim_out * share.square()

    def _drop(self, marginal: Tensor, extra: np.ndarray | float, leak: Tensor | float) -> Tensor:
        """Half the χ² quantile with 1.5 + `extra` degrees for each input that Tr_out|C| involves, and the `leak`.

        This is calibrated on simulations. On the boundary, the usual one degree covers a little too seldom for a
        probability, and far too seldom for a coherence, which reaches its extreme only if two rows and a phase do.
        """
        # The inputs that M = Tr_out|C| involves are counted as (Tr M)² / Tr M².
        trace = marginal.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        trace_of_square = marginal.abs().square().sum((-2, -1))
        inputs = torch.where(trace_of_square > 0, trace.square() / trace_of_square, 1.0)
        degrees = (_INPUT_FREEDOM + self.layout.tensor(extra)) * inputs + leak
        return self.layout.tensor(special.chdtri(degrees.cpu().numpy(), 1 - self.confidence) / 2)
