"""Profile-likelihood bounds on linear functions Tr[CE].

The bound is the largest Tr[CE] among processes whose log-likelihood is at least `level`. With a multiplier 1/t for
that constraint, it is the optimum of L + t Tr[CE], whose gradient is R + tC. An interior-point method moves E and t
together. At every iterate the certificate of the tilted problem gives a value that the bound cannot exceed, and the
least of those is returned. So stopping early can only widen an interval.
"""

import math
from collections.abc import Callable

import torch
from scipy import special
from torch import Tensor

from csqpt_torch._estimation.certificate import linear_bound
from csqpt_torch._estimation.climb import Climb
from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._estimation.newton_system import Iterate, NewtonProblem, NewtonSystem
from csqpt_torch._estimation.solvers.newton import Newton
from csqpt_torch._physics.hermitian import inner

PRECISION = 0.02  # of a bound, relative to its distance from the estimate
_WARM_GAP = 10.0  # nats: every solve starts from the central path at this distance from the optimum
_FINAL_GAP = 0.02
_MOST_STEPS = 40


def newton_problem(likelihood: Likelihood) -> NewtonProblem:
    """Raises if intervals are out of reach at this size."""
    return NewtonProblem(likelihood, "Each interval", "Lower the cut-off or the number of probes, or use bootstrap.")


class ProfileSolver:
    """Bounds at one confidence level. They share the optimum and a warm start."""

    @torch.no_grad()
    def __init__(self, likelihood: Likelihood, confidence: float) -> None:
        self.likelihood, self.layout, self.problem = likelihood, likelihood.layout, newton_problem(likelihood)
        solver = Newton(likelihood, _FINAL_GAP, self.problem)
        climb, self.warm = Climb(solver), solver.iterate
        while climb.stop_reason is None:
            if self.problem.barrier(solver.iterate) * self.problem.order > _WARM_GAP:
                self.warm = solver.iterate
            climb.advance()
        self.best, self.top = climb.point.operator, climb.log_likelihood
        self.confidence = confidence
        self.loose = 0  # bounds that are valid, but did not reach their precision

    @torch.no_grad()
    def highest(self, weights: Tensor, witness: Callable[[Tensor], None] | None = None) -> float:
        """The upper bound on Tr[weights · E]. `witness` is shown processes that lie within the confidence region."""
        layout, drop = self.layout, self._drop(weights)
        level = self.top - drop
        estimate = inside = float(inner(weights, self.best))
        values, vectors = torch.linalg.eigh(weights)
        positive = layout.partial_trace((vectors * values.clamp_min(0).unsqueeze(-2)) @ vectors.mH)
        guesses = (positive, layout.partial_trace(self.best) * values.max())
        outside = min(float(linear_bound(layout, weights, guess)) for guess in guesses)
        floor = 1e-3 * float(weights.abs().max()) / self.likelihood.trials.sum()
        point, tilt = self.warm, 0.0
        for _ in range(_MOST_STEPS):
            total, gradient = self.likelihood.evaluate(point.operator)
            value = float(total)
            if tilt > 0:
                reach = linear_bound(layout, gradient + tilt * weights, point.multiplier)
                outside = min(outside, (value - level + float(reach - inner(gradient, point.operator))) / tilt)
            member = torch.lerp(self.best, point.operator, drop / max(self.top - value, drop))
            inside = max(inside, float(inner(weights, member)))
            if witness:
                witness(member)
            if outside - inside <= PRECISION * (inside - estimate) + floor:
                break
            reached = float(inner(weights, point.operator))
            pinned = outside - reached < 0.2 * PRECISION * (reached - estimate)  # more tilt has nothing to gain
            try:
                point, tilt = self._step(point, tilt, weights, value - level, gradient, 0.0 if pinned else drop)
            except torch.linalg.LinAlgError:
                break
        self.loose += outside - inside > 0.2 * (inside - estimate) + floor
        return outside

    def _drop(self, weights: Tensor) -> float:
        """Half the χ² quantile with 1.5 degrees of freedom for each input that the function involves.

        This is calibrated on simulations. On the boundary, the usual one degree covers a little too seldom for a
        probability, and far too seldom for a coherence, which reaches its extreme only if two rows and a phase do.
        """
        values, vectors = torch.linalg.eigh(weights)
        marginal = self.layout.partial_trace((vectors * values.abs().unsqueeze(-2)) @ vectors.mH)
        size = float(marginal.abs().square().sum())
        inputs = float(marginal.diagonal().real.sum()) ** 2 / size if size else 1.0
        return float(special.chdtri(1.5 * inputs, 1 - self.confidence)) / 2

    def _step(
        self, point: Iterate, tilt: float, weights: Tensor, excess: float, gradient: Tensor, drop: float
    ) -> tuple[Iterate, float]:
        """`excess` is L less the level. `drop` sets how far the tilt may grow: not at all, if it is 0."""
        problem = self.problem
        system, barrier = NewtonSystem(problem, point), problem.barrier(point)
        response = system.response(weights)
        variance = max(float(inner(weights, response.operator)), 1e-300)

        def aimed(step: Iterate, gap: float) -> tuple[Iterate, float]:
            """With the change of tilt that brings the quadratic model of L to the level, less the barrier's cost."""
            own, answer = step.operator, response.operator
            a = excess + gap + float(inner(gradient, own)) - system.bend(own, own) / 2
            b = float(inner(gradient, answer)) - system.bend(own, answer)
            c = max(system.bend(answer, answer), 1e-12 * variance)
            root = math.sqrt(max(b * b + 2 * a * c, 0))
            change = 2 * a / (root - b) if b < 0 < root else (b + root) / c
            most = math.sqrt(2 * (drop + gap) / variance)
            change = min(max(change, -0.7 * tilt if tilt else 0.1 * most), most + tilt if drop or not tilt else 0.0)
            return step.moved(response, change), change

        tilted = gradient + tilt * weights
        predictor, _ = aimed(system.step(tilted, 0.0), 0.0)
        length = min(1.0, system.reach(predictor))
        wanted = max(barrier * max(1 - length, 0.3) ** 2, _FINAL_GAP / problem.order)
        shortened = Iterate(*(part * length for part in predictor))
        step, change = aimed(system.step(tilted, wanted, shortened), 0.7 * wanted * problem.order)
        length = min(1.0, 0.9 * system.reach(step))
        return point.moved(step, length), tilt + length * change
