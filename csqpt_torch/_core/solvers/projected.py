"""Accelerated projected gradient ascent on E itself, with a projection that is accurate to rounding."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from csqpt_torch._core.arithmetic import off_zero
from csqpt_torch._core.evaluation import Evaluation
from csqpt_torch._core.layout import Layout
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.solvers.base import Options, Solver
from csqpt_torch._core.solvers.rer import nesterov_momentum
from csqpt_torch._core.solvers.start import starting_factor
from csqpt_torch._physics.hermitian import eigh, hermitian_part, inner, spectral, to_coordinates
from csqpt_torch._support.limits import require_memory

# The projection:
_BYTES_AN_ENTRY = 80  # five complex arrays, each with an operator for every coordinate of λ
_MOST_NEWTON_STEPS, _MOST_HALVINGS = 50, 30
_PROJECTED = 1e-13  # the error of the partial trace at which it ends, relative to the target
_MOST_DAMPING = 1e-3  # the Jacobian may be singular, so the error is added to its diagonal, up to this
_ENOUGH_PROGRESS = 0.9  # a step that leaves less than this share of the error is taken, even if it overshoots

# The ascent:
_METRIC_POWER = 0.35  # of each input's exposure, relative to the most visited one's
_LEAST_EXPOSURE = 1e-6  # likewise relative
_FIRST_RATE = 0.1  # over the largest exposure
_RATE_GROWTH = 1.1  # at each step; backtracking halves it
_MOST_BACKTRACKS = 60
_ROUNDING = 1e-14  # of the log-likelihood


class _PositivePart(NamedTuple):
    """Of X − λ ⊗ I, with that matrix's eigenvalues and eigenvectors, and Tr_out of the part less the target."""

    operator: Tensor
    values: Tensor
    vectors: Tensor
    excess: Tensor


class Projection:
    """The nearest positive operator with Tr_out = `target`, by a semismooth Newton method on the dual.

    It is the positive part of X − λ ⊗ I, for the λ that gives this the right partial trace.
    """

    def __init__(self, layout: Layout, target: Tensor) -> None:
        size = len(layout.multiplier_coordinates)
        needed = _BYTES_AN_ENTRY * size * layout.mask.numel()
        require_memory(needed, "The method 'projected'", "Use the method 'rer'.", layout.device)
        self.layout = layout
        self.unit = torch.eye(size, dtype=torch.float64, device=layout.device)
        self.lifts = layout.lift(layout.multiplier_from(self.unit))
        self.target = to_coordinates(target)[layout.multiplier_coordinates]

    def __call__(self, operator: Tensor, guess: Tensor) -> Tensor:
        """Project, starting from a guess at λ."""
        operator = hermitian_part(operator) - self.layout.padding
        multiplier = to_coordinates(guess)[self.layout.multiplier_coordinates]
        part = self._positive_part(operator, multiplier)
        for _ in range(_MOST_NEWTON_STEPS):
            error = float(part.excess.norm())
            if error < _PROJECTED * float(self.target.norm()):
                break
            jacobian = self._jacobian(part.values, part.vectors) + min(error, _MOST_DAMPING) * self.unit
            direction = torch.linalg.solve(jacobian, part.excess)
            for halvings in range(_MOST_HALVINGS):
                moved = multiplier + direction / 2**halvings
                part = self._positive_part(operator, moved)
                still_rising = part.excess @ direction >= 0  # the dual is concave, so such a step is safe
                if still_rising or part.excess.norm() < _ENOUGH_PROGRESS * error:
                    break
            multiplier = moved
        return part.operator

    def _positive_part(self, operator: Tensor, multiplier: Tensor) -> _PositivePart:
        layout = self.layout
        values, vectors = eigh(operator - layout.lift(layout.multiplier_from(multiplier)))
        positive = spectral(values.clamp_min(0), vectors) * layout.mask
        return _PositivePart(positive, values, vectors, layout.traced_coordinates(positive) - self.target)

    def _jacobian(self, values: Tensor, vectors: Tensor) -> Tensor:
        """−∂excess/∂λ. The positive part changes by (a₊ + b₊) / (|a| + |b|) times X's element between eigenvalues a, b.

        So only pairs with a positive eigenvalue between them count, and those are few.
        """
        rank = max(1, int((values > 0).sum(-1).max()))
        top, row = values[..., -rank:, None], values.unsqueeze(-2)
        slopes = (top.clamp_min(0) + row.clamp_min(0)) / off_zero(top.abs() + row.abs())
        slopes[..., :-rank] *= 2  # for the mirrored pairs, which are not listed
        rotated = torch.view_as_real(vectors[..., -rank:].mH @ self.lifts @ vectors * slopes.sqrt()).flatten(1)
        return rotated @ rotated.T


class ProjectedGradient(Solver):
    """FISTA with backtracking and restarts, in a metric that weights each input by how often it is probed."""

    stride = 10
    saved = ("current", "before", "age", "rate", "value")

    def __init__(self, likelihood: Likelihood, options: Options) -> None:
        super().__init__(likelihood, options.tolerance)
        layout = self.layout
        values, vectors = eigh(likelihood.exposure())
        weights = (values / values[-1]).clamp_min(_LEAST_EXPOSURE) ** _METRIC_POWER
        self.shrink = layout.lift((vectors / weights) @ vectors.mH)  # E = shrink · (the iterate) · shrink
        grow = layout.lift((vectors * weights) @ vectors.mH)
        start = starting_factor(likelihood, options._replace(narrow=False))
        self.current = self.before = grow @ layout.square(start) @ grow
        self.project = Projection(layout, layout.partial_trace(self.current))
        self.age = 0  # steps since the momentum was dropped
        self.rate = _FIRST_RATE / float(values[-1])
        self.value = -math.inf

    def step(self) -> Evaluation:
        layout = self.layout
        ahead = self.current + nesterov_momentum(self.age) * (self.current - self.before)
        value, gradient = self.likelihood.evaluate(self.shrink @ ahead @ self.shrink)
        slope = self.shrink @ gradient @ self.shrink
        if self.age and not 0 < inner(slope, self.current) < 2 * inner(slope, ahead):
            self.age = 0  # the extrapolation left the region where probabilities are well above zero
            return self.step()
        guess = self._guess(gradient, self.shrink @ self.current @ self.shrink)
        self.rate *= _RATE_GROWTH
        noise = _ROUNDING * abs(float(value))
        for _ in range(_MOST_BACKTRACKS):
            moved = self.project(ahead + self.rate * slope, self.rate * guess)
            factor = layout.multiply(self.shrink, layout.factorise(moved))
            point = self.likelihood.at(layout.normalise(factor))
            change = moved - ahead
            promised = value + inner(slope, change) - inner(change, change) / (2 * self.rate)
            if point.log_likelihood >= promised - noise:
                break
            self.rate /= 2
        else:
            self.stalled = True
        self.age = self.age + 1 if point.log_likelihood >= self.value - noise else 0
        self.before, self.current = self.current, moved
        self.value = float(point.log_likelihood)
        return point

    def _guess(self, gradient: Tensor, operator: Tensor) -> Tensor:
        """λ of the extremal equation, in the iterate's metric. At the optimum it is the projection's own λ / rate."""
        layout = self.layout
        scaled = self.shrink @ layout.lift(layout.multiplier(gradient, operator)) @ self.shrink
        return layout.partial_trace(scaled) / layout.outputs
