"""The mean of an observable over a process's outputs, with or without its interval.

Such a mean is N = Tr[CE]. Given success it is N / S, with S = Tr[C₁E] the probability of success.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.cost import WorkLimitError
from csqpt_torch._inference.error_bars.bounds.brackets import PRECISION, Watch
from csqpt_torch._inference.error_bars.bounds.solver import ProfileSolver
from csqpt_torch._inference.error_bars.budget import Budget, squares_by_source
from csqpt_torch._inference.error_bars.interval import Interval, bounded, unassessed
from csqpt_torch._inference.error_bars.threshold import Threshold
from csqpt_torch._physics.process import Process
from csqpt_torch._support.errors import InputError

_MOST_ROUNDS = 4  # of the search for a ratio's bound
_CLOSE = 2 * PRECISION  # that search ends when what is left is this share of the bound's distance from the estimate
_NEVER = 1e-15  # a probability of success that is only rounding

ChoiWitness = Callable[[np.ndarray], None]  # is shown Choi matrices within the confidence region


class Observable(NamedTuple):
    """C on input ⊗ output, and the least and the most that its mean can be, given success.

    Attributes:
        from_data: Whether C was made from the estimate. It then leans towards the noise, whichever way that points.
    """

    weights: np.ndarray
    least: float = 0.0
    most: float = 1.0
    from_data: bool = False


class Success(NamedTuple):
    """C₁, and the interval on S."""

    weights: np.ndarray
    interval: Interval


class Means:
    """Of one fitted process. These are estimates alone: `BoundedMeans` adds the intervals.

    Attributes:
        unreached: How many intervals so far have the ends that hold with no data, for want of work to find them.
    """

    def __init__(self, process: Process) -> None:
        self.process = process
        self.unreached = 0

    def success(self, rho: np.ndarray) -> Success:
        """For this input, on the levels of the process."""
        weights = np.kron(rho.T, np.eye(self.process.dim_out))
        if self._estimate(weights) < _NEVER:
            raise InputError("The process never succeeds on this input, so it has no output. Choose another.")
        return Success(weights, self._probability(weights))

    def of(
        self, observables: Iterable[Observable], given: Success | None = None, witness: ChoiWitness | None = None
    ) -> list[Interval]:
        """N for each observable, or N / S if success is `given`."""
        success = 1.0 if given is None else given.interval.estimate
        return [unassessed(self._estimate(each.weights) / success) for each in observables]

    def _probability(self, weights: np.ndarray) -> Interval:
        return unassessed(self._estimate(weights))

    def _estimate(self, weights: np.ndarray) -> float:
        return float(np.vdot(weights, self.process.choi.numpy()).real)


class PhysicalMeans(Means):
    """With the intervals that hold with no data."""

    def of(
        self, observables: Iterable[Observable], given: Success | None = None, witness: ChoiWitness | None = None
    ) -> list[Interval]:
        success = 1.0 if given is None else given.interval.estimate
        return [self._between(each.least, self._estimate(each.weights) / success, each.most) for each in observables]

    def _probability(self, weights: np.ndarray) -> Interval:
        return self._between(0.0, self._estimate(weights), 1.0)

    def _between(self, least: float, estimate: float, most: float) -> Interval:
        self.unreached += 1
        return bounded(least, estimate, most, None)


class BoundedMeans(PhysicalMeans):
    """With profile-likelihood intervals, as far as the solver's limit on work allows.

    Attributes:
        solved: How many bounds it has found so far. `watch` is told this number, with a share for those under way.
        loose: How many of them are valid, but did not reach their precision.
    """

    def __init__(self, process: Process, solver: ProfileSolver, watch: Watch = lambda done: None) -> None:
        super().__init__(process)
        self.solver, self.layout, self.watch = solver, solver.layout, watch
        self.loose = self.solved = 0

    def of(
        self, observables: Iterable[Observable], given: Success | None = None, witness: ChoiWitness | None = None
    ) -> list[Interval]:
        success = 1.0 if given is None else given.interval.estimate
        blocks, numbers = [], []
        for each in observables:  # one at a time: under a symmetry, the whole matrix is far larger than its blocks
            blocks.append(self._blocks(each.weights))
            mixed = each.weights.trace().real / self.process.dim_out
            numbers.append((self._estimate(each.weights) / success, mixed, each.least, each.most, each.from_data))
        estimates, mixed, least, most, from_data = np.array(numbers).T
        normalised = given is not None or not self.layout.heralded
        widened = Threshold.ends_facing_purity(estimates, mixed, most - least, normalised=normalised)
        widened |= np.tile(from_data > 0, 2)
        both = torch.cat([-torch.stack(blocks), torch.stack(blocks)])  # a lower bound is minus an upper bound on −C
        try:
            if given is None:
                highest, squares = self._highest(both, widened, witness)
            else:
                signed = np.r_[-estimates, estimates]
                highest, squares = self._highest_ratios(both, signed, given, widened, witness)
        except WorkLimitError:
            return list(map(self._between, least, estimates, most))
        below, above = np.minimum(highest, np.r_[-least, most]).reshape(2, -1)
        budgets = [Budget(*parts) for parts in np.sqrt(squares.reshape(2, len(blocks), -1).sum(axis=0)).tolist()]
        ends = map(Threshold.out_to_limits, 0.0 - below, above, least, most)
        return [
            bounded(lower, estimate, upper, budget)
            for (lower, upper), estimate, budget in zip(ends, estimates, budgets, strict=True)
        ]

    def _probability(self, weights: np.ndarray) -> Interval:
        """Of success, which is counted, and so has none of the bias that the threshold allows for."""
        blocks = self._blocks(weights)
        try:
            (below, above), squares = self._highest(torch.stack([-blocks, blocks]), np.zeros(2, dtype=bool), None)
        except WorkLimitError:
            return super()._probability(weights)
        budget = Budget(*np.sqrt(squares.sum(axis=0)).tolist())
        return bounded(max(0.0, -below), self._estimate(weights), min(1.0, above), budget)

    def _blocks(self, weights: np.ndarray) -> Tensor:
        return self.layout.from_dense(self.layout.tensor(weights * self.solver.likelihood.ceiling, torch.complex128))

    def _highest(
        self, blocks: Tensor, widened: np.ndarray, witness: ChoiWitness | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Upper bounds on Tr[CE], and their `squares_by_source`."""
        likelihood = self.solver.likelihood

        def show(operators: Tensor) -> None:
            if witness is not None:
                for operator in operators:
                    witness(self.layout.to_dense_on_host(operator).numpy() * likelihood.ceiling)

        found = self.solver.highest(blocks, show, lambda done: self.watch(self.solved + done), widened)
        self.solved += len(blocks)
        self.loose += found.loose
        values, distances, shares = (each.cpu().numpy() for each in (found.values, found.distances, found.shares))
        return values, squares_by_source(likelihood, distances, shares)

    def _highest_ratios(
        self, blocks: Tensor, estimates: np.ndarray, given: Success, widened: np.ndarray, witness: ChoiWitness | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Upper bounds on N / S, by Dinkelbach's method.

        For any r, N / S = r + (N − rS) / S. With g the upper bound on N − rS, that is at most r + g / S_least if
        g > 0, and r + g / S_most if not. So every round gives a bound, which is tight once g is near 0.
        """
        layout, success = self.layout, self._blocks(given.weights)
        least, usual, most = given.interval
        least = max(least, _NEVER * usual)
        ratios, bounds = estimates.copy(), np.full(len(estimates), np.inf)
        squares = np.zeros((len(estimates), len(Budget._fields)))
        going = np.arange(len(estimates))
        for _ in range(_MOST_ROUNDS):
            r = ratios[going]  # r and g are as in the formula above
            shifted = blocks[layout.tensor(going, torch.int64)] - layout.tensor(r)[:, None, None, None] * success
            g, squares[going] = self._highest(shifted, widened[going], witness)
            bounds[going] = np.fmin(bounds[going], r + g / np.where(g > 0, least, most))
            floors = r + g / np.where(g > 0, most, least)  # no later round can take a bound below this
            ratios[going] = r + g / usual
            going = going[bounds[going] - floors > _CLOSE * (bounds[going] - estimates[going])]
            if not len(going):
                break
        return bounds, squares
