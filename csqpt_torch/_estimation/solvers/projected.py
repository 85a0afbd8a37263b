"""Accelerated projected gradient ascent on E itself, with a projection that is accurate to rounding."""

import math

import torch
from torch import Tensor

from csqpt_torch._estimation.layout import Layout
from csqpt_torch._estimation.likelihood import Evaluation, Likelihood
from csqpt_torch._estimation.solvers.base import Solver
from csqpt_torch._limits import require_memory
from csqpt_torch._physics.hermitian import hermitian_part, inner, to_coordinates


class Projection:
    """The nearest positive operator with Tr_out = `target`, by a semismooth Newton method on the dual.

    It is the positive part of X − λ ⊗ I, for the λ that gives this the right partial trace.
    """

    def __init__(self, layout: Layout, target: Tensor) -> None:
        size = len(layout.multiplier_coordinates)
        require_memory(
            80 * size * layout.mask.numel(), "The method 'projected'", "Use the method 'rer'.", layout.device
        )
        self.layout = layout
        self.unit = torch.eye(size, dtype=torch.float64, device=layout.device)
        self.lifts = layout.lift(layout.multiplier_from(self.unit))
        self.target = to_coordinates(target)[layout.multiplier_coordinates]

    def __call__(self, operator: Tensor, guess: Tensor) -> Tensor:
        """Project, starting from a guess at λ."""
        operator = hermitian_part(operator) - self.layout.padding
        y = to_coordinates(guess)[self.layout.multiplier_coordinates]
        values, vectors, positive, excess = self._positive_part(operator, y)
        for _ in range(50):
            if (error := float(excess.norm())) < 1e-13 * float(self.target.norm()):
                break
            direction = torch.linalg.solve(self._jacobian(values, vectors) + min(error, 1e-3) * self.unit, excess)
            for halvings in range(30):  # the dual is concave, so a step is safe while its slope stays positive
                trial = self._positive_part(operator, moved := y + direction / 2**halvings)
                if trial[3] @ direction >= 0 or trial[3].norm() < 0.9 * error:
                    break
            y, (values, vectors, positive, excess) = moved, trial
        return positive

    def _positive_part(self, operator: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(operator - self.layout.lift(self.layout.multiplier_from(y)))
        positive = ((vectors * values.clamp_min(0).unsqueeze(-2)) @ vectors.mH) * self.layout.mask
        return values, vectors, positive, self.layout.traced_coordinates(positive) - self.target

    def _jacobian(self, values: Tensor, vectors: Tensor) -> Tensor:
        # Only pairs of eigenvectors with a positive eigenvalue between them count, and those are few.
        rank = max(1, int((values > 0).sum(-1).max()))
        top, row = values[..., -rank:, None], values.unsqueeze(-2)
        slopes = (top.clamp_min(0) + row.clamp_min(0)) / (top.abs() + row.abs()).clamp_min(1e-300)
        slopes[..., :-rank] *= 2
        rotated = torch.view_as_real(vectors[..., -rank:].mH @ self.lifts @ vectors * slopes.sqrt()).flatten(1)
        return rotated @ rotated.T


class ProjectedGradient(Solver):
    """FISTA with backtracking and restarts, in a metric that weights each input by how often it is probed."""

    stride = 10
    saved = ("current", "before", "age", "rate", "value")

    def __init__(self, likelihood: Likelihood, tolerance: float) -> None:
        super().__init__(likelihood, tolerance)
        layout = self.layout
        values, vectors = torch.linalg.eigh(likelihood.exposure())
        weights = (values / values[-1]).clamp_min(1e-6) ** 0.35
        self.shrink = layout.lift((vectors / weights) @ vectors.mH)  # E = shrink · (the iterate) · shrink
        grow = layout.lift((vectors * weights) @ vectors.mH)
        self.current = self.before = grow @ layout.square(self.layout.unbiased_factor(likelihood.success_rate)) @ grow
        self.project = Projection(layout, layout.partial_trace(self.current))
        self.age, self.rate, self.value = 0, 0.1 / float(values[-1]), -math.inf

    def step(self) -> Evaluation:
        layout = self.layout
        ahead = self.current + self.age / (self.age + 3) * (self.current - self.before)
        value, gradient = self.likelihood.evaluate(self.shrink @ ahead @ self.shrink)
        slope = self.shrink @ gradient @ self.shrink
        if self.age and not 0 < inner(slope, self.current) < 2 * inner(slope, ahead):
            self.age = 0  # the extrapolation left the region where probabilities are well above zero
            return self.step()
        physical = self.shrink @ self.current @ self.shrink
        guess = self._guess(gradient, physical)
        self.rate *= 1.1
        noise = 1e-14 * abs(float(value))
        for _ in range(60):
            moved = self.project(ahead + self.rate * slope, self.rate * guess)
            point = self.likelihood.at(layout.normalise(layout.multiply(self.shrink, layout.factorise(moved))))
            change = moved - ahead
            if point.log_likelihood >= value + inner(slope, change) - inner(change, change) / (2 * self.rate) - noise:
                break
            self.rate /= 2
        else:
            self.stalled = True
        self.age = self.age + 1 if point.log_likelihood >= self.value - noise else 0
        self.before, self.current, self.value = self.current, moved, float(point.log_likelihood)
        return point

    def _guess(self, gradient: Tensor, operator: Tensor) -> Tensor:
        """λ of the extremal equation, in the iterate's metric. At the optimum it is the projection's own λ / rate."""
        layout = self.layout
        scaled = self.shrink @ layout.lift(layout.multiplier(gradient, operator)) @ self.shrink
        return layout.partial_trace(scaled) / layout.outputs
