"""The optimum of one cause's sizes, with the process refitted at every size, and the scan for other maxima.

With the process at its optimum, the gradient in the sizes is the same whether it is refitted or held. The curvature is
not: the process absorbs part of a change. So the first move uses the curvature with the process held, which is too
cautious, and BFGS updates learn the rest.

A state with n photons has about n fringes. A wrong scale, offset or phase can line them up with those of another
state, so the likelihood has fringes too, and a local search ends on the nearest. So the profile likelihood is worked
out roughly on a lattice over the cause's range, with the more points the more photons the outputs have.
"""

import itertools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from csqpt_torch._core.arithmetic import bfgs_update
from csqpt_torch._detectors.remedies import ROUGH
from csqpt_torch._inference.diagnosis.cause import Cause
from csqpt_torch._inference.diagnosis.refit import MOST_STEPS, Refit

_GRADIENT_STEP, _CURVATURE_STEP = 1e-5, 3e-3  # of the finite differences, as shares of an unknown's reach
_LEAST_GRADIENT = 1e-9  # keeps the first curvature positive for an unknown that has no effect
_MOST_MOVES, _FEWEST_MOVES = 14, 2  # of one search
_MOST_FLATTENING = 0.2  # one move may lower the curvature along it to this share, and no further
_NEGLIGIBLE = 0.02  # nats with the process held, below which even a refit would gain little
_SETTLED = 0.3  # nats that a move must promise
_OPTIMISM = 4.0  # on the promise of the next move, when searches are compared
_MOVE_STEPS = 150  # of the solver, in the refit after a move
_ROUNDING = 0.5  # standard deviations: the coarsest step in which a size is printed
_MOST_RETREATS = 5  # refits in one retreat
_FIRST_RETREAT = 0.7  # with nothing to aim by, a trial lies this far from too small a size towards a sufficient one
_TOO_SHORT, _NEAR_ENOUGH = 1.5, 0.5  # a retreat ends at a shortfall between these multiples of the one that is wanted
_MOST_DIMENSIONS = 2  # of a lattice
_MOST_POINTS = 400
_FEWEST_A_SIDE = 2  # points on each side of 0. Each photon adds one, which gives about four to a fringe.
_STEPS = 30  # of the solver at each point. It starts anew, since the fitted process has the wrong fringes.
_MOST_MAXIMA = 3  # that are searched further


class _Undercorrection(NamedTuple):
    """A `share` of the best sizes that is too small, with the `root` of the nats by which it falls short."""

    share: float
    root: float


class CauseSearch:
    """Keeps the best size found so far, and its refit. It starts from 0, or from the sizes and the fit in `start`.

    Attributes:
        gain: Over the model as it was fitted, in nats.
    """

    def __init__(self, cause: Cause, start: tuple[np.ndarray, Refit] | None = None) -> None:
        self.cause = cause
        self.moves = 0
        self.gain = 0.0
        self.sizes = np.zeros(len(cause.unknowns))
        self.fit = cause.case.fit
        self.is_over = False
        self._reference = self.fit.value
        limits = [(unknown.step, *unknown.bounds) for unknown in cause.unknowns]
        self._reach, self._low, self._high = np.array(limits, dtype=float).reshape(-1, 3).T
        self._scale = self._reach  # the reach shrinks when a move overshoots
        self._gradient = np.zeros_like(self.sizes)
        self._curvature = np.eye(len(self.sizes))
        self._deviations = self._reach  # of the sizes, with the process held, so they err on the small side
        if cause.unknowns:
            self._begin(start)

    @property
    def hope(self) -> float:
        """A generous guess at the gain in the end."""
        if self.is_over:
            return self.gain
        return np.inf if self.moves < _FEWEST_MOVES else self.gain + _OPTIMISM * self._promise()

    @property
    def prospect(self) -> float:
        """A cautious guess at the gain in the end."""
        return self.gain + (self._promise() if self.cause.unknowns else 0.0)

    @property
    def precision(self) -> float:
        """The share of the correction to which the data determine it."""
        if not self.sizes.any():
            return ROUGH
        return min(ROUGH, _ROUNDING * float(self._deviations.min() / np.abs(self.sizes).max()))

    def move(self, needed: float = 0.0) -> None:
        """Refit once. A refit ends early if it is too slow ever to gain what is `needed`."""
        self.moves += 1
        if self.cause.unknowns:
            self._move_sizes()
            return
        start = self._at(self.sizes)
        if self.cause.starts_anew:
            start = start.restarted()
        self._accept(self.sizes, start.maximised(MOST_STEPS, above=self._reference, goal=self._reference + needed))
        self.is_over = True

    def _move_sizes(self) -> None:
        step = self._step()
        sizes = self.sizes + step
        fit = self._at(sizes).maximised(_MOVE_STEPS, above=self._reference)
        gradient = self._gradient_at(fit, sizes)
        self._learn(step, self._gradient - gradient)
        if fit.value > self.fit.value:
            self._accept(sizes, fit)
            self._gradient = gradient
        else:  # the next move may go half as far as this one
            self._reach = self._reach * np.abs(step / self._reach).max() / 2
        settled = self.moves >= _FEWEST_MOVES and self._promise() < _SETTLED
        self.is_over = settled or self.moves >= _MOST_MOVES or not self._step().any()

    def retreat(self, chance: float) -> None:
        """Go back to the least correction that falls short by only `chance` nats. The process absorbs a larger one.

        Short of that, the root of the shortfall is linear in the size, so two such points show where it is.
        """
        if not self.gain > chance:
            return
        best, furthest = self.fit.value, self.sizes
        too_small = [_Undercorrection(share=0.0, root=math.sqrt(self.gain))]
        enough = 1.0  # the least share that is known to suffice
        for _ in range(_MOST_RETREATS):
            if not self.fit.can_afford(models=1):
                return
            share = _next_share(too_small, enough, math.sqrt(chance))
            fit = self._at(share * furthest).maximised(_MOVE_STEPS)
            shortfall = best - fit.value
            if shortfall > _TOO_SHORT * chance:
                too_small.append(_Undercorrection(share, math.sqrt(shortfall)))
                continue
            enough = share
            self._accept(share * furthest, fit)
            if shortfall > _NEAR_ENOUGH * chance:
                return

    def lower_cutoff(self, n_max: int) -> None:
        """Refit the same sizes with fewer levels of the output."""
        model = self.fit.model.reshaped(n_max=n_max)
        self._accept(self.sizes, self.fit.under(model).maximised(MOST_STEPS))

    def _begin(self, start: tuple[np.ndarray, Refit] | None) -> None:
        """Start from the best guess, and find the gradient and the curvature there with the process held."""
        self.fit = self._at(self.sizes)  # a cause with bins of its own is compared with the fitted process on those
        self._reference = self.fit.value
        if start:
            self._accept(*start)
        for guess in [] if start else self.cause.guesses():
            fit = self._at(guess)
            if self.cause.starts_anew:
                fit = fit.restarted().maximised(_MOVE_STEPS, above=self._reference)
            if fit.value > self.fit.value:
                self._accept(guess, fit)
        self._gradient = self._gradient_at(self.fit, self.sizes)
        rises, steps = self._rises(self.fit, self.sizes, _CURVATURE_STEP)
        curvature = (
            2 * (self._gradient * steps - rises) / steps**2
        )  # from rise = gradient · step − curvature · step² / 2
        within_reach = (np.abs(self._gradient) + _LEAST_GRADIENT) / self._reach  # the curvature whose step is the reach
        self._curvature = np.diag(np.maximum(curvature, within_reach))
        gains = self._gradient * self._step() / 2
        self._deviations = self._curvature.diagonal() ** -0.5
        self.is_over = not start and not (self.gain + gains.sum() > _NEGLIGIBLE and self.cause.is_worth_trying(gains))

    def _accept(self, sizes: np.ndarray, fit: Refit) -> None:
        self.sizes, self.fit = sizes, fit
        self.gain = fit.value - self._reference

    def _at(self, sizes: np.ndarray) -> Refit:
        """The best process so far, for the model with these sizes."""
        return self.fit.under(self.cause.coarse(sizes))

    def _rises(self, fit: Refit, sizes: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The change in the log-likelihood from a small step in each unknown, away from its limit; and those steps."""
        steps = share * self._scale * np.where(self._high - sizes < sizes - self._low, -1, 1)
        values = [fit.under(self.cause.coarse(sizes + step)).value for step in np.diag(steps)]
        return np.array(values) - fit.value, steps

    def _gradient_at(self, fit: Refit, sizes: np.ndarray) -> np.ndarray:
        rises, steps = self._rises(fit, sizes, _GRADIENT_STEP)
        return rises / steps

    def _step(self) -> np.ndarray:
        """Newton's step, on the unknowns that no limit holds, and no further than their reach."""
        free = np.where(self._gradient > 0, self.sizes < self._high, self.sizes > self._low)
        step = np.zeros(len(free))
        step[free] = np.linalg.solve(self._curvature[np.ix_(free, free)], self._gradient[free])
        step /= max(1.0, np.abs(step / self._reach).max())
        return (self.sizes + step).clip(self._low, self._high) - self.sizes

    def _promise(self) -> float:
        """What the next step δ would gain if the log-likelihood were quadratic: g·δ − δᵀHδ/2."""
        step = self._step()
        return float(self._gradient @ step - step @ self._curvature @ step / 2)

    def _learn(self, step: np.ndarray, fall: np.ndarray) -> None:
        """The BFGS update, damped as by Powell, so that the curvature stays positive."""
        foreseen = self._curvature @ step
        expected, found = step @ foreseen, step @ fall
        if not np.isfinite(found):
            return
        if found < _MOST_FLATTENING * expected:
            share = (1 - _MOST_FLATTENING) * expected / (expected - found)
            fall = share * fall + (1 - share) * foreseen
        self._curvature = bfgs_update(self._curvature, step, fall)


def _next_share(too_small: list[_Undercorrection], enough: float, wanted_root: float) -> float:
    """Where the line through the last two trials meets the wanted root, if that is below `enough`."""
    last = too_small[-1]
    if len(too_small) > 1:
        before = too_small[-2]
        fall = before.root - last.root
        if fall > 0:
            aimed = last.share + (last.root - wanted_root) * (last.share - before.share) / fall
            if aimed < enough:
                return aimed
    return last.share + _FIRST_RETREAT * (enough - last.share)


def can_be_scanned(cause: Cause) -> bool:
    """Whether each of its unknowns has a range, and they are few enough."""
    return 0 < len(cause.unknowns) <= _MOST_DIMENSIONS and all(unknown.usual[1] for unknown in cause.unknowns)


def other_maxima(
    cause: Cause, known: np.ndarray, reporting: Callable[[Cause], AbstractContextManager[None]]
) -> list[tuple[np.ndarray, Refit]]:
    """The sizes and the fits of the lattice's highest local maxima, apart from any beside the `known` optimum.

    The points nearest to 0 come first, in case the budget ends. `reporting` deals with a size that is refused.
    """
    case = cause.case
    side = _FEWEST_A_SIDE + int(case.photons)
    spacing = np.array([unknown.usual[1] for unknown in cause.unknowns]) / side
    low, high = np.array([unknown.bounds for unknown in cause.unknowns]).T
    lattice = np.array(list(itertools.product(range(-side, side + 1), repeat=len(spacing))))
    lattice = lattice[((lattice * spacing >= low) & (lattice * spacing <= high)).all(axis=1)]
    lattice = lattice[np.argsort((lattice**2).sum(axis=1), kind="stable")[:_MOST_POINTS]]

    def fitted(point: np.ndarray) -> Refit:
        return case.fit.under(cause.coarse(point * spacing)).restarted().maximised(_STEPS)

    values = np.full(len(lattice), -np.inf)
    for index, point in enumerate(lattice):
        if case.whole.work.allows():
            with reporting(cause):
                values[index] = fitted(point).value
    are_neighbours = np.abs(lattice[:, None] - lattice).max(axis=2) <= 1
    is_maximum = np.isfinite(values) & ~(are_neighbours & (values > values[:, None])).any(axis=1)
    is_new = np.abs(lattice - known / spacing).max(axis=1) >= 1
    highest = [lattice[index] for index in np.argsort(-values, kind="stable") if is_maximum[index] and is_new[index]]
    return [(point * spacing, fitted(point)) for point in highest[:_MOST_MAXIMA]]
