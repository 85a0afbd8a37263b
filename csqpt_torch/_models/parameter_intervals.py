"""Profile-likelihood intervals on a model's parameters.

An end is where the likelihood, maximised over all other parameters and the calibration, has fallen by z²/2. The root
r = √(2 · fall) is nearly linear in the parameter, so Newton's method on r needs few steps.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from csqpt_torch._error_bars.budget import Budget, budgets, squares_by_source
from csqpt_torch._error_bars.interval import Interval
from csqpt_torch._models.ascent import Peak, ascend, damped
from csqpt_torch._models.search import offset
from csqpt_torch._models.surface import Surface

Z = float(special.ndtri(0.975))  # 95%
_NEAR = 0.05  # in r. From this near, one more Newton step needs no check.
_FLAT = 0.2  # in r. Below it, the slope may be only the imprecision of the other parameters.
_STRIDE = 0.2  # of a span: the furthest that one trial goes beyond the last point inside
_MOST_TRIALS = 60
_HIGHER = 0.05  # nats: a profile that rises by more has found a better peak
_SINGULAR = 1e-9  # an eigenvalue of the curvature, scaled to a unit diagonal


class HigherPeakError(Exception):
    """A profile has led above the peak that it started from."""

    def __init__(self, peak: Peak) -> None:
        self.peak = peak


class Profiled(NamedTuple):
    """One parameter's interval, with what is doubtful about it."""

    interval: Interval
    is_everything: bool  # it is the parameter's whole range
    is_split: bool  # it was widened to hold another peak
    settled: bool


class _End(NamedTuple):
    coordinate: float
    peak: Peak  # the best point there
    settled: bool


def profiled(surface: Surface, peaks: list[Peak], index: int) -> Profiled:
    """The interval on one coordinate. `peaks` has the highest first, and it holds any other that is as good."""
    best, parameter = peaks[0], surface.chain.unknowns[index]
    estimate = best.point[index]
    limits = parameter.bounds
    if parameter.periodic:
        limits = (estimate - surface.spans[index] / 2, estimate + surface.spans[index] / 2)
    ends = [_end(surface, best, best.value, index, side, limit) for side, limit in zip((-1, 1), limits, strict=True)]
    is_split = False
    for rival in peaks[1:]:
        near = rival._replace(point=best.point + offset(surface, rival.point, best.point))
        if rival.value > best.value - Z**2 / 2 and not ends[0].coordinate <= near.point[index] <= ends[1].coordinate:
            which = int(near.point[index] > estimate)
            ends[which], is_split = _end(surface, near, best.value, index, 2 * which - 1, limits[which]), True
    lower, upper = (end.coordinate for end in ends)
    interval = Interval(*(float(parameter.shown(each)) for each in (lower, estimate, upper)))
    interval.budget = _budget(surface, best, ends, interval)
    return Profiled(interval, (lower, upper) == limits, is_split, all(end.settled for end in ends))


def inseparable(surface: Surface, peak: Peak) -> list[list[int]]:
    """Groups of coordinates of which some combination changes nothing that the detector sees."""
    curvature = surface.curvature(peak.point)[: surface.count, : surface.count]
    felt = np.flatnonzero(curvature.diagonal() * surface.spans[: surface.count] ** 2 > _SINGULAR)
    scale = np.sqrt(curvature.diagonal()[felt])
    values, vectors = np.linalg.eigh(curvature[np.ix_(felt, felt)] / np.outer(scale, scale))
    null = vectors[:, values < _SINGULAR]
    count, labels = csgraph.connected_components(np.abs(null @ null.T) > 1e-4)
    groups = [felt[labels == label].tolist() for label in range(count)]
    return [group for group in groups if len(group) > 1]


def _end(surface: Surface, start: Peak, top: float, index: int, side: int, limit: float) -> _End:
    """Go from `start` towards the `limit`. Distances are from `start`."""
    origin, stride = start.point[index], _STRIDE * surface.spans[index]
    room = side * (limit - origin)
    inside, reached, outside = start, 0.0, math.inf
    distance = Z * math.sqrt(np.linalg.inv(damped(surface, start.curvature))[index, index])
    for _ in range(_MOST_TRIALS):
        distance = min(distance, reached + stride, room)
        found = _best_at(surface, inside, index, origin + side * distance)
        if found.value > top + _HIGHER:
            raise HigherPeakError(found)
        root = math.sqrt(2 * max(top - found.value, 0))
        fall = -side * found.gradient @ _ridge(surface, found, index)  # r dr/d(distance)
        newton = distance + (Z - root) * root / fall if fall > 0 and _FLAT < root < math.inf else math.nan
        if root <= Z and distance == room:
            return _End(limit, found, found.settled)
        if abs(root - Z) < _NEAR and abs(newton - distance) < _NEAR * distance:
            return _End(origin + side * min(newton, room), found, found.settled)
        is_narrow = outside - reached < 1e-3 * distance
        if root <= Z:
            inside, reached = found, distance
            outside = outside if outside > distance else math.inf
        elif is_narrow:  # a cliff, such as where the model stops being physical
            return _End(origin + side * distance, inside, found.settled)
        else:
            outside = distance
        if outside - reached < 1e-3 * distance:  # from afar, the other parameters may have gone astray: look again
            distance = outside
        elif reached < newton < outside:
            distance = newton
        else:
            distance = min((reached + outside) / 2, 4 * distance)
    return _End(origin + side * min(outside, room), inside, settled=False)


def _ridge(surface: Surface, peak: Peak, index: int) -> np.ndarray:
    """How the best point moves with one coordinate. Those that are on a bound stay there."""
    moving = (peak.point > surface.low) & (peak.point < surface.high)
    moving[index] = False
    matrix, direction = damped(surface, peak.curvature), np.eye(len(moving))[index]
    direction[moving] = -np.linalg.solve(matrix[np.ix_(moving, moving)], matrix[moving, index])
    return direction


def _best_at(surface: Surface, near: Peak, index: int, coordinate: float) -> Peak:
    """The peak with one coordinate held."""
    shift = _ridge(surface, near, index) * (coordinate - near.point[index])
    for start in (near.point + shift.clip(-surface.spans / 2, surface.spans / 2), near.point.copy()):
        start[index] = coordinate
        peak = ascend(surface, start, held=index, curvature=near.curvature)
        if math.isfinite(peak.value):
            break
    return peak


def _budget(surface: Surface, best: Peak, ends: list[_End], interval: Interval) -> Budget:
    """On the way to an end, each θ's share of the fall is its share of the variance."""
    moved = np.array([(end.peak.point - best.point)[surface.count :] for end in ends])
    falls = np.array([[max(best.value - end.peak.value, 1e-6)] for end in ends])
    distances = np.array([interval.estimate - interval.lower, interval.upper - interval.estimate])
    squares = squares_by_source(surface.likelihood, distances, moved**2 / 2 / falls)
    return Budget(*budgets(np.array(interval.upper - interval.lower), squares.sum(axis=0)).tolist())
