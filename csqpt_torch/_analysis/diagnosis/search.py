"""The likeliest size of one cause, with the process refitted at every size.

With the process at its optimum, the slope in the sizes is the same whether it is refitted or held. The curvature is
not: the process absorbs part of a change. So the first move uses the curvature with the process held, which is too
cautious, and BFGS updates learn the rest.
"""

import math

import numpy as np

from csqpt_torch._analysis.diagnosis.cause import MOST_STEPS, Cause
from csqpt_torch._analysis.diagnosis.refit import Refit

_SLOPE_STEP, _CURVATURE_STEP = 1e-5, 3e-3  # as shares of an unknown's reach
_MOST_MOVES, _FEWEST_MOVES = 14, 2
_MOST_FLATTENING = 0.2  # of the curvature, in one move
_NEGLIGIBLE = 0.02  # nats with the process held, below which even a refit would gain little
_SETTLED = 0.3  # nats that a move must promise
_OPTIMISM = 4.0  # on the promise of the next move, when searches are compared
_MOVE_STEPS = 150
_MOST_RETREATS, _FIRST_RETREAT = 5, 0.7


class Search:
    """Keeps the best size found so far, and its refit.

    Attributes:
        gain: Over the model as it was fitted, in nats.
    """

    def __init__(self, cause: Cause) -> None:
        self.cause, self.moves, self.gain = cause, 0, 0.0
        self.sizes = np.zeros(len(cause.unknowns))
        self.fit = cause.case.fit
        self.is_over = False
        self._reference = self.fit.value
        self._reach, self._low, self._high = np.array(cause.unknowns, dtype=float).reshape(-1, 3).T
        self._scale = self._reach  # the reach shrinks when a move overshoots
        self._slope, self._curvature = np.zeros_like(self.sizes), np.eye(len(self.sizes))
        if cause.unknowns:
            self._begin()

    @property
    def hope(self) -> float:
        """A generous guess at the gain in the end."""
        if self.is_over:
            return self.gain
        return np.inf if self.moves < _FEWEST_MOVES else self.gain + _OPTIMISM * self._promise()

    @property
    def prospect(self) -> float:
        """A cautious one."""
        return self.gain + (self._promise() if self.cause.unknowns else 0.0)

    def move(self, needed: float = 0.0) -> None:
        """Refit once. A climb ends early if it is too slow ever to gain what is `needed`."""
        self.moves += 1
        if not self.cause.unknowns:
            start = self.fit.under(self.cause.coarse(self.sizes))
            start = start.restarted() if self.cause.starts_anew else start
            self.fit = start.climbed(MOST_STEPS, self._reference, self._reference + needed)
            self.gain, self.is_over = self.fit.value - self._reference, True
            return
        step = self._step()
        sizes = self.sizes + step
        fit = self._at(self.fit, sizes).climbed(_MOVE_STEPS, self._reference)
        slope = self._slope_at(fit, sizes)
        self._learn(step, self._slope - slope)
        if fit.value > self.fit.value:
            self.sizes, self.fit, self._slope, self.gain = sizes, fit, slope, fit.value - self._reference
        else:
            self._reach = self._reach * np.abs(step / self._reach).max() / 2
        settled = self.moves >= _FEWEST_MOVES and self._promise() < _SETTLED
        self.is_over = settled or self.moves >= _MOST_MOVES or not self._step().any()

    def retreat(self, chance: float) -> None:
        """Go back to the least correction that falls short by only `chance` nats. The process absorbs a larger one.

        Short of that, the root of the shortfall is linear in the size, so two such points show where it is.
        """
        best, furthest = self.fit.value, self.sizes
        short = [(0.0, math.sqrt(max(self.gain, 0)))]  # (share of the sizes, root of the shortfall)
        enough, goal = 1.0, math.sqrt(chance)
        for _ in range(_MOST_RETREATS if self.gain > chance else 0):
            last, root = short[-1]
            share = last + _FIRST_RETREAT * (enough - last)
            if len(short) > 1 and (fall := short[-2][1] - root) > 0:
                aimed = last + (root - goal) * (last - short[-2][0]) / fall
                share = aimed if aimed < enough else share
            fit = self._at(self.fit, share * furthest).climbed(_MOVE_STEPS)
            shortfall = best - fit.value
            if shortfall > 1.5 * chance:
                short.append((share, math.sqrt(shortfall)))
                continue
            enough, self.sizes, self.fit = share, share * furthest, fit
            if shortfall > chance / 2:
                return

    def _begin(self) -> None:
        """A cause with bins of its own is compared with the fitted process on those."""
        self.fit = self._at(self.fit, self.sizes)
        self._reference = self.fit.value
        for guess in self.cause.guesses():
            fit = self._at(self.fit, guess)
            if self.cause.starts_anew:
                fit = fit.restarted().climbed(_MOVE_STEPS, self._reference)
            if fit.value > self.fit.value:
                self.sizes, self.fit, self.gain = guess, fit, fit.value - self._reference
        near, far = (self._rises(self.fit, self.sizes, share) for share in (_SLOPE_STEP, _CURVATURE_STEP))
        self._slope = near[0] / near[1]
        curvature = 2 * (self._slope * far[1] - far[0]) / far[1] ** 2
        self._curvature = np.diag(np.maximum(curvature, (np.abs(self._slope) + 1e-9) / self._reach))
        gains = self._slope * self._step() / 2
        self.is_over = not (self.gain + gains.sum() > _NEGLIGIBLE and self.cause.is_worth_trying(gains))

    def _at(self, fit: Refit, sizes: np.ndarray) -> Refit:
        return fit.under(self.cause.coarse(sizes))

    def _rises(self, fit: Refit, sizes: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The change in the log-likelihood from a small step in each unknown, away from its limit; and those steps."""
        steps = share * self._scale * np.where(self._high - sizes < sizes - self._low, -1, 1)
        return np.array([self._at(fit, sizes + step).value - fit.value for step in np.diag(steps)]), steps

    def _slope_at(self, fit: Refit, sizes: np.ndarray) -> np.ndarray:
        rises, steps = self._rises(fit, sizes, _SLOPE_STEP)
        return rises / steps

    def _step(self) -> np.ndarray:
        """Newton's, on the unknowns that no limit holds, and no further than their reach."""
        free = np.where(self._slope > 0, self.sizes < self._high, self.sizes > self._low)
        step = np.zeros(len(free))
        step[free] = np.linalg.solve(self._curvature[np.ix_(free, free)], self._slope[free])
        step /= max(1.0, np.abs(step / self._reach).max())
        return (self.sizes + step).clip(self._low, self._high) - self.sizes

    def _promise(self) -> float:
        step = self._step()
        return float(self._slope @ step - step @ self._curvature @ step / 2)

    def _learn(self, step: np.ndarray, fall: np.ndarray) -> None:
        """The BFGS update from the fall in the slope, damped as by Powell so that the curvature stays positive."""
        foreseen = self._curvature @ step
        expected, found = step @ foreseen, step @ fall
        if not np.isfinite(found):
            return
        if found < _MOST_FLATTENING * expected:
            share = (1 - _MOST_FLATTENING) * expected / (expected - found)
            fall = share * fall + (1 - share) * foreseen
        self._curvature += np.outer(fall, fall) / (step @ fall) - np.outer(foreseen, foreseen) / expected
