"""Profile-likelihood intervals on a model's parameters.

An end is where the likelihood, maximised over all other parameters and the calibration, has fallen by z²/2. The root
r = √(2 · fall) is nearly linear in the parameter, so Newton's method on r needs few steps.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from csqpt_torch._inference.error_bars.budget import Budget, budgets, squares_by_source
from csqpt_torch._inference.error_bars.interval import Interval
from csqpt_torch._models.objective import Objective
from csqpt_torch._models.optimiser import Maximum, damped, nearest_maximum
from csqpt_torch._models.search import offset

_MISSED = 0.05  # the chance that an interval misses the truth
Z = float(special.ndtri(1 - _MISSED / 2))
_NEAR_LIMIT = 2  # a limit within so many times an end's distance is tried for parameters that drop out there
_DROPPED = 1e-6  # a parameter has dropped out where its curvature is below this share of that at the maximum
_NEAR = 0.05  # in r. From this near, one more Newton step needs no check.
_FLAT = 0.2  # in r. Below it, the slope may be only the imprecision of the other parameters.
_STRIDE = 0.2  # of a span: the furthest that one trial goes beyond the last point inside
_MOST_TRIALS = 60  # for one end
_MOST_GROWTH = 4  # without Newton's guidance, a trial is at most so many times as far as the last
_NARROW = 1e-3  # of the distance: a bracket that is narrower has closed
_HIGHER = 0.05  # nats: a profile that rises by more has found a better maximum
_SINGULAR = 1e-9  # an eigenvalue of the curvature, scaled to a unit diagonal
_COUPLED = 1e-4  # a larger entry of the projector on the unseen combinations joins two coordinates
_LEAST_FALL = 1e-6  # nats: keeps a share of the fall finite at an end that is the estimate itself


class HigherMaximumError(Exception):
    """A profile has led above the maximum that it started from."""

    def __init__(self, maximum: Maximum) -> None:
        self.maximum = maximum


class Profiled(NamedTuple):
    """One parameter's interval, with what is doubtful about it."""

    interval: Interval
    is_everything: bool  # it is the parameter's whole range
    is_split: bool  # it was widened to hold another maximum
    cut_at: list[float]  # the values of its ends that lie at an arbitrary bound
    settled: bool
    end_points: tuple[np.ndarray, np.ndarray]  # the best points at its two ends


class _End(NamedTuple):
    coordinate: float
    maximum: Maximum  # the best point there
    settled: bool


def profiled(objective: Objective, maxima: list[Maximum], index: int) -> Profiled:
    """The interval on one coordinate. `maxima` has the highest first, and it holds any other that is as good."""
    best = maxima[0]
    parameter = objective.chain.unknowns[index]
    estimate = best.point[index]
    limits = parameter.bounds
    if parameter.periodic:
        limits = (estimate - objective.spans[index] / 2, estimate + objective.spans[index] / 2)
    low, high = limits
    lower = _end(objective, best, best.value, index, -1, low)
    upper = _end(objective, best, best.value, index, 1, high)
    is_split = False
    for rival in maxima[1:]:
        near = rival._replace(point=best.point + offset(objective, rival.point, best.point))
        is_as_good = rival.value > best.value - Z**2 / 2
        if is_as_good and not lower.coordinate <= near.point[index] <= upper.coordinate:
            is_split = True
            if near.point[index] > estimate:
                upper = _end(objective, near, best.value, index, 1, high)
            else:
                lower = _end(objective, near, best.value, index, -1, low)
    if not parameter.periodic:
        lower = _out_to_limit(objective, best, lower, index, low)
        upper = _out_to_limit(objective, best, upper, index, high)
    interval = Interval(*(float(parameter.shown(each)) for each in (lower.coordinate, estimate, upper.coordinate)))
    interval.budget = _budget(objective, best, [lower, upper], interval)
    is_everything = (lower.coordinate, upper.coordinate) == limits
    settled = lower.settled and upper.settled
    at_bounds = (lower.coordinate == low, upper.coordinate == high)
    cut_at = np.array([interval.lower, interval.upper])[np.logical_and(at_bounds, parameter.arbitrary)].tolist()
    return Profiled(interval, is_everything, is_split, cut_at, settled, (lower.maximum.point, upper.maximum.point))


def inseparable(objective: Objective, maximum: Maximum) -> list[list[int]]:
    """Groups of coordinates of which some combination changes nothing that the detector sees."""
    curvature = objective.curvature(maximum.point)[: objective.count, : objective.count]
    felt = np.flatnonzero(curvature.diagonal() * objective.spans[: objective.count] ** 2 > _SINGULAR)
    scale = np.sqrt(curvature.diagonal()[felt])
    values, vectors = np.linalg.eigh(curvature[np.ix_(felt, felt)] / np.outer(scale, scale))
    null = vectors[:, values < _SINGULAR]
    count, labels = csgraph.connected_components(np.abs(null @ null.T) > _COUPLED)
    groups = [felt[labels == label].tolist() for label in range(count)]
    return [group for group in groups if len(group) > 1]


def _end(objective: Objective, start: Maximum, top: float, index: int, side: int, limit: float) -> _End:
    """Go from `start` towards the `limit`, until the likelihood is z²/2 below `top`. Distances are from `start`.

    The end lies between the distances `reached`, where the best point is `inside`, and `outside`.
    """
    origin = start.point[index]
    stride = _STRIDE * objective.spans[index]
    room = side * (limit - origin)
    inside, reached = start, 0.0
    outside = math.inf
    distance = Z * math.sqrt(np.linalg.inv(damped(objective, start.curvature))[index, index])
    for _ in range(_MOST_TRIALS):
        distance = min(distance, reached + stride, room)
        found = _best_at(objective, inside, index, origin + side * distance)
        if found.value > top + _HIGHER:
            raise HigherMaximumError(found)
        root = math.sqrt(2 * max(top - found.value, 0))
        fall = -side * found.gradient @ _ridge(objective, found, index)  # r dr/d(distance)
        has_slope = fall > 0 and _FLAT < root < math.inf
        newton = distance + (Z - root) * root / fall if has_slope else math.nan
        if root <= Z and distance == room:
            return _End(limit, found, found.settled)
        if abs(root - Z) < _NEAR and abs(newton - distance) < _NEAR * distance:
            return _End(origin + side * min(newton, room), found, found.settled)
        if root <= Z:
            inside, reached = found, distance
            if outside <= distance:
                outside = math.inf
        elif outside - reached < _NARROW * distance:  # a cliff, such as where the model stops being physical
            return _End(origin + side * distance, inside, found.settled)
        else:
            outside = distance
        distance = _next_distance(distance, newton, reached, outside)
    return _End(origin + side * min(outside, room), inside, settled=False)


def _out_to_limit(objective: Objective, best: Maximum, end: _End, index: int, limit: float) -> _End:
    """The limit in place of the end, if parameters drop out there and chance explains its fall in likelihood.

    With no squeezing, say, its angle means nothing. The fit then has two ways to follow the noise, and not one.
    """
    estimate = best.point[index]
    if end.coordinate == limit or abs(limit - estimate) > _NEAR_LIMIT * abs(end.coordinate - estimate):
        return end
    there = _best_at(objective, end.maximum, index, limit)
    if not math.isfinite(there.value):
        return end
    felt_there, felt_at_maximum = (
        objective.curvature(maximum.point).diagonal()[: objective.count] for maximum in (there, best)
    )
    dropped = np.delete(felt_there < _DROPPED * felt_at_maximum, index).sum()
    is_within_chance = 2 * (best.value - there.value) <= special.chdtri(1 + dropped, _MISSED)
    return _End(limit, there, end.settled) if dropped and is_within_chance else end


def _next_distance(last: float, newton: float, reached: float, outside: float) -> float:
    """Newton's proposal if it lies within the bracket, and else the middle of that."""
    if outside - reached < _NARROW * last:  # from afar, the other parameters may have gone astray: look again
        return outside
    if reached < newton < outside:
        return newton
    return min((reached + outside) / 2, _MOST_GROWTH * last)


def _ridge(objective: Objective, maximum: Maximum, index: int) -> np.ndarray:
    """How the best point moves with the coordinate i: by −H⁻¹Hᵢ in the others. Those on a bound stay there."""
    moving = (maximum.point > objective.low) & (maximum.point < objective.high)
    moving[index] = False
    matrix = damped(objective, maximum.curvature)
    direction = np.eye(len(moving))[index]
    direction[moving] = -np.linalg.solve(matrix[np.ix_(moving, moving)], matrix[moving, index])
    return direction


def _best_at(objective: Objective, near: Maximum, index: int, coordinate: float) -> Maximum:
    """The maximum with one coordinate held."""
    shift = _ridge(objective, near, index) * (coordinate - near.point[index])
    for start in (near.point + shift.clip(-objective.spans / 2, objective.spans / 2), near.point.copy()):
        start[index] = coordinate
        maximum = nearest_maximum(objective, start, held=index, curvature=near.curvature)
        if math.isfinite(maximum.value):
            break
    return maximum


def _budget(objective: Objective, best: Maximum, ends: list[_End], interval: Interval) -> Budget:
    """On the way to an end, each θ's share of the fall is its share of the variance."""
    moved = np.array([(end.maximum.point - best.point)[objective.count :] for end in ends])
    falls = np.array([[max(best.value - end.maximum.value, _LEAST_FALL)] for end in ends])
    distances = np.array([interval.estimate - interval.lower, interval.upper - interval.estimate])
    squares = squares_by_source(objective.likelihood, distances, moved**2 / 2 / falls)
    return Budget(*budgets(np.array(interval.upper - interval.lower), squares.sum(axis=0)).tolist())
