"""Profile-likelihood bounds on linear functions Tr[CE].

The bound is the largest Tr[CE] among processes whose log-likelihood is at least `level`. With a multiplier 1/t for
that constraint, it is the optimum of L + t Tr[CE], whose gradient is R + tC. An interior-point method moves E and the
*tilt* t together. At every iterate the certificate of the tilted problem gives a value that the bound cannot exceed,
and the least of those is returned. So stopping early can only widen an interval.

Many bounds are solved at once, as a batch, from one warm start.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from scipy import special
from torch import Tensor

from csqpt_torch._analysis.tilted_step import BOLD, CAUTIOUS, Tactics, Tilted, tilted_step
from csqpt_torch._estimation.build import affordable_batch
from csqpt_torch._estimation.certificate import linear_bound
from csqpt_torch._estimation.climb import Climb
from csqpt_torch._estimation.likelihood import Evaluation, Likelihood
from csqpt_torch._estimation.newton import path
from csqpt_torch._estimation.newton.curvature import thin_curvature
from csqpt_torch._estimation.newton.iterate import spread
from csqpt_torch._estimation.newton.problem import NewtonProblem
from csqpt_torch._estimation.solvers import make_solver
from csqpt_torch._estimation.solvers.newton import Newton
from csqpt_torch._estimation.span import Span
from csqpt_torch._physics.hermitian import inner, spectral
from csqpt_torch._threads import threads_for

PRECISION = 0.02  # of a bound, relative to its distance from the estimate
_LOOSE = 0.2  # a bound that is less precise than this is reported
_PINNED = 0.2 * PRECISION  # a point this near the outer bound has nothing to gain from more tilt
_TOP_GAP = 0.02  # nats, to which the maximum is certified
_WARM_GAP = 10.0  # nats: every solve starts from the central path at this distance from the optimum
_CENTRED = 0.5  # the lag, in units of μ, at which that start is near enough to the path
_MOST_CENTRING_STEPS = 12
_USUAL_STEPS = 8
_BATCH_VALUES = 2**23
_LARGEST_BATCH = 32


class Bounds(NamedTuple):
    """Upper bounds, and how many of them are valid but did not reach their precision."""

    values: Tensor
    loose: int


@dataclasses.dataclass
class _Brackets:
    """What is known of each bound of a batch: it lies between `inside` and `outside`."""

    weights: Tensor
    drop: Tensor  # the maximum less the level
    estimate: Tensor
    inside: Tensor
    outside: Tensor
    floor: Tensor  # a thousandth of one event's worth

    def within(self, precision: float) -> Tensor:
        return self.outside - self.inside <= precision * (self.inside - self.estimate) + self.floor

    def take(self, which: Tensor) -> Self:
        return type(self)(*(values[which] for values in vars(self).values()))


def interval_problem(likelihood: Likelihood) -> NewtonProblem:
    """Raises if this machine has not the memory for even the leanest step."""
    problem = NewtonProblem(likelihood)
    problem.require_memory("Each interval", "Lower the cut-off, or use bootstrap.")
    return problem


class ProfileSolver:
    """Bounds at one confidence level. They share the optimum and a warm start.

    `watch` is called after every step, so that long work can be shown and interrupted. It is told how many bounds'
    worth of the present batch are done.

    Attributes:
        batch: How many bounds it pays to solve together.
    """

    @torch.no_grad()
    def __init__(
        self, likelihood: Likelihood, confidence: float, watch: Callable[[float], None] = lambda done: None
    ) -> None:
        self.likelihood, self.layout, self.confidence, self.watch = likelihood, likelihood.layout, confidence, watch
        self.problem = interval_problem(likelihood)
        values = self.problem.values + sum(part.counts.numel() for part in likelihood.parts)
        self.batch = affordable_batch(likelihood, values, int(min(_BATCH_VALUES // values, _LARGEST_BATCH)))
        optimum = self._optimum()
        self.best, self.top = optimum.operator, float(optimum.log_likelihood)
        self.warm = self._warm_start(optimum)

    @torch.inference_mode()
    def highest(self, weights: Tensor, witness: Callable[[Tensor], None] = lambda operators: None) -> Bounds:
        """The upper bound on Tr[CE] for each C in `weights`. `witness` is shown processes in the confidence region."""
        with threads_for(min(len(weights), self.batch) * self.problem.operations):
            brackets = self._brackets(weights)
            for tactics in (BOLD, CAUTIOUS):
                unsettled = torch.nonzero(~brackets.within(PRECISION))[:, 0]
                for which in unsettled.split(self.batch) if len(unsettled) else ():
                    self._narrow(brackets, which, tactics, witness)
        return Bounds(brackets.outside, int((~brackets.within(_LOOSE)).sum()))

    def _optimum(self) -> Evaluation:
        span = Span.of(self.likelihood)
        climb = Climb(make_solver("auto", span.restricted(self.likelihood), _TOP_GAP))
        while climb.stop_reason is None:
            climb.advance()
            self.watch(0)
        with threads_for(self.problem.operations):
            return self.likelihood.at(span.extended(climb.point.factor))

    def _warm_start(self, optimum: Evaluation) -> Tilted:
        layout = self.layout
        with threads_for(self.problem.operations):
            solver = Newton(self.likelihood, _TOP_GAP, optimum, _WARM_GAP)
            for _ in range(_MOST_CENTRING_STEPS):
                solver.step()
                self.watch(0)
                point = solver.point
                force = point.into_frame(solver.latest.gradient - layout.lift(point.multiplier))
                if solver.stalled or path.lag(layout, point, force) < _CENTRED * point.barrier(layout):
                    break
            outputs = self.likelihood.probe_map.forward(solver.latest.operator)
            curvature = thin_curvature(self.problem, point.frame, outputs, solver.curvature)
        return Tilted(point, layout.tensor(0.0), curvature, layout.tensor(torch.inf))

    def _brackets(self, weights: Tensor) -> _Brackets:
        """From physicality alone, before any solve."""
        layout = self.layout
        values, vectors = torch.linalg.eigh(weights)
        positive = layout.partial_trace(spectral(values.clamp_min(0), vectors))
        uniform = layout.partial_trace(self.best) * values.amax((-2, -1))[:, None, None]
        outside = torch.minimum(linear_bound(layout, weights, positive), linear_bound(layout, weights, uniform))
        estimate = inner(weights, self.best)
        floor = 1e-3 * weights.abs().amax((-3, -2, -1)) / float(self.likelihood.trials.sum())
        drop = self._drop(layout.partial_trace(spectral(values.abs(), vectors)))
        return _Brackets(weights, drop, estimate, estimate.clone(), outside, floor)

    def _drop(self, marginal: Tensor) -> Tensor:
        """Half the χ² quantile with 1.5 degrees of freedom for each input that Tr_out|C| involves.

        This is calibrated on simulations. On the boundary, the usual one degree covers a little too seldom for a
        probability, and far too seldom for a coherence, which reaches its extreme only if two rows and a phase do.
        """
        size = marginal.abs().square().sum((-2, -1))
        inputs = torch.where(size > 0, marginal.diagonal(dim1=-2, dim2=-1).real.sum(-1).square() / size, 1.0)
        return self.layout.tensor(special.chdtri(1.5 * inputs.cpu().numpy(), 1 - self.confidence) / 2)

    def _narrow(self, brackets: _Brackets, which: Tensor, tactics: Tactics, witness: Callable[[Tensor], None]) -> None:
        """Step until these brackets are narrow. Each leaves the batch as soon as it is."""
        layout, probe_map = self.layout, self.likelihood.probe_map
        own, state = brackets.take(which), self.warm.repeated(len(which))
        failed = torch.zeros_like(which, dtype=torch.bool)
        for steps in range(tactics.most_steps + 1):
            operator = state.point.operator(layout)
            outputs = probe_map.forward(operator)
            value, slopes = self.likelihood.slopes(outputs)
            gradient, excess = probe_map.adjoint(slopes), value - (self.top - own.drop)
            if steps:
                self._bound(own, state, operator, gradient, excess)
                # L is concave, so this mixture with the optimum is at the level or above it.
                share = own.drop / (own.drop - excess).maximum(own.drop)
                member = self.best + spread(share, operator) * (operator - self.best)
                own.inside = own.inside.fmax(inner(own.weights, member))
                witness(member)
                brackets.inside[which], brackets.outside[which] = own.inside, own.outside
            going = torch.nonzero(~(own.within(PRECISION) | failed))[:, 0]
            if not len(going) or steps == tactics.most_steps:
                return
            reached = inner(own.weights, operator)
            room = own.drop * (own.outside - reached >= _PINNED * (reached - own.estimate))
            which, own, state, outputs = which[going], own.take(going), state.take(going), outputs[going]
            try:
                if (steps + 1) % tactics.renewal == 0:
                    curvature = thin_curvature(self.problem, state.point.frame, outputs, state.curvature)
                    state = state._replace(curvature=curvature)
                seen = (outputs, gradient[going], excess[going], room[going])
                state, failed = tilted_step(self.problem, state, own.weights, *seen, tactics)
            except torch.linalg.LinAlgError:
                return
            self.watch(len(brackets.drop) - len(which) * max(1 - (steps + 1) / _USUAL_STEPS, 0.1))

    def _bound(self, own: _Brackets, state: Tilted, operator: Tensor, gradient: Tensor, excess: Tensor) -> None:
        """At the level or above, t Tr[CE′] ≤ L(E) − level + Tr[(R + tC) E′] − Tr[RE]."""
        tilted = torch.addcmul(gradient, own.weights, spread(state.tilt, gradient))
        most = linear_bound(self.layout, tilted, state.point.multiplier)
        bound = (excess + most - inner(gradient, operator)) / state.tilt
        own.outside = torch.where(state.tilt > 0, own.outside.fmin(bound), own.outside)
