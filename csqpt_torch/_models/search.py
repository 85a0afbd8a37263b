"""The highest maximum of a model's likelihood, with no starting values.

Points spread evenly over the coordinates are ranked, and the best that lie apart are maximised. A wrong transmission
can hide a right phase, so the phases are then spread again with the rest held at the best maximum. Last, each is
scanned finely through that maximum, since a Kerr medium's output can nearly repeat itself under a fraction of a turn.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from csqpt_torch._models.objective import Objective
from csqpt_torch._models.optimiser import Maximum, nearest_maximum
from csqpt_torch._physics.fock import photon_numbers

# Far from the truth, outliers would rule the likelihood and fill it with false maxima. This floor bounds their cost.
SEARCH_FLOOR = 0.01
_POINTS = 24  # for each coordinate, if none of them ripples
_MOST_POINTS = 4000  # in one spread
_STARTS = 3  # in each round
_APART = 0.15  # of a span: nearer starts would reach the same maximum
_MOST_SCANS = 4  # rounds of the last, fine scan
_ROUGH, _ROUGH_STEPS = 0.05, 25  # the precision in nats of each search, and its most steps
_SAME_MAXIMUM = 2.0  # nats: a maximum that is less far down the flank of another, or less far above it, is no new one


def search(objective: Objective, effort: float = 1.0, guesses: Sequence[np.ndarray] = ()) -> list[Maximum]:
    """The distinct maxima that were found, highest first. The objective must have no θ."""
    unknowns = objective.chain.unknowns
    if not unknowns:
        return _maximised(objective, [], [np.zeros(0)])
    low, high = np.array([each.usual for each in unknowns], dtype=float).T
    ripples = np.array([max(1.0, each.ripples * _brightest(objective)) for each in unknowns])
    wavy = np.array([each.periodic or each.ripples > 0 for each in unknowns])
    density = effort * _POINTS * ripples.prod()
    starts = math.ceil(effort * _STARTS * (1 + math.log(ripples.prod()) / 2))

    def spread(which: np.ndarray, others: np.ndarray, first: int) -> list[np.ndarray]:
        """The best starts among points that differ from `others` in the coordinates `which`."""
        cube = _even_points(first, min(math.ceil(density * which.sum()), _MOST_POINTS), len(low))
        points = np.where(which, low + (high - low) * cube, others)
        return _best_apart(objective, points, _APART * objective.spans / ripples, starts)

    maxima = _maximised(objective, [], [*guesses, *spread(np.ones_like(wavy), low, 0)])
    if maxima and wavy.sum() > 1:
        maxima = _maximised(objective, maxima, spread(wavy, maxima[0].point, _MOST_POINTS))
    if not maxima:
        return []
    lines = {}
    for index in np.flatnonzero(wavy).tolist():
        count = math.ceil(_POINTS * max(math.sqrt(ripples.max()), ripples[index]))
        lines[index] = np.linspace(low[index], high[index], count)
    return _scanned(objective, maxima, lines)


def _scanned(objective: Objective, maxima: list[Maximum], lines: dict[int, np.ndarray]) -> list[Maximum]:
    """With the maxima that lie along these values of some coordinates, through the best, until none is higher."""
    for _ in range(_MOST_SCANS):
        best = maxima[0]
        for index, line in lines.items():
            maxima = _maximised(objective, maxima, _other_crests(objective, maxima[0].point, index, line))
        if maxima[0].value < best.value + _SAME_MAXIMUM:
            break
    return maxima


def offset(objective: Objective, point: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """point − origin, the short way round for a periodic coordinate."""
    difference = point - origin
    for index, parameter in enumerate(objective.chain.unknowns):
        if parameter.periodic:
            difference[index] = math.remainder(difference[index], objective.spans[index])
    return difference


def _other_crests(objective: Objective, point: np.ndarray, index: int, line: np.ndarray) -> list[np.ndarray]:
    """The highest maxima along one coordinate, but for the one at the point itself."""
    points = np.where(np.arange(len(point)) == index, line[:, None], point)
    values = np.array([objective.value(each) for each in points])
    crests = np.flatnonzero((values == ndimage.maximum_filter1d(values, 3)) & np.isfinite(values))
    away = [k for k in crests if abs(offset(objective, points[k], point)[index]) > line[1] - line[0]]
    return [points[k] for k in sorted(away, key=lambda k: -values[k])[:_STARTS]]


def _maximised(objective: Objective, known: list[Maximum], starts: Sequence[np.ndarray]) -> list[Maximum]:
    """The distinct ones among the known maxima and those above the starts, highest first."""
    maxima = known + [nearest_maximum(objective, start, precision=_ROUGH, steps=_ROUGH_STEPS) for start in starts]
    kept: list[Maximum] = []
    for maximum in sorted(maxima, key=lambda maximum: -maximum.value):
        offsets = (offset(objective, maximum.point, other.point) for other in kept)
        falls = (step @ other.curvature @ step / 2 for step, other in zip(offsets, kept, strict=True))
        if math.isfinite(maximum.value) and all(fall > _SAME_MAXIMUM for fall in falls):
            kept.append(maximum)
    return kept


def _best_apart(objective: Objective, points: np.ndarray, apart: np.ndarray, count: int) -> list[np.ndarray]:
    """Up to `count` of the highest points, each further than `apart` from the others in some coordinate."""
    values = np.array([objective.value(point) for point in points])
    starts: list[np.ndarray] = []
    for index in np.argsort(-values):
        if len(starts) == count or not math.isfinite(values[index]):
            break
        if all((np.abs(offset(objective, points[index], start)) > apart).any() for start in starts):
            starts.append(points[index])
    return starts


def _even_points(first: int, count: int, dimensions: int) -> np.ndarray:
    """Points in the unit cube, from Roberts' sequence: n (φ⁻¹, φ⁻², …) modulo 1, with φ^(d + 1) = φ + 1."""
    ratio = np.roots([1, *[0] * (dimensions - 1), -1, -1]).real.max()
    return (0.5 + np.outer(np.arange(first, first + count), ratio ** -np.arange(1.0, dimensions + 1))) % 1


def _brightest(objective: Objective) -> float:
    """The mean photon number of the brightest probe."""
    weights = objective.likelihood.probe_map.densities.diagonal(dim1=-2, dim2=-1).real.cpu().numpy()
    return float((weights @ photon_numbers(objective.layout.levels_in, objective.layout.modes).T).max())
