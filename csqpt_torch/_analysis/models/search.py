"""The highest peak of a model's likelihood, with no starting values.

Points spread evenly over the coordinates are ranked, and the best that lie apart are climbed. A wrong transmission
can hide a right phase, so the phases are then spread again with the rest held at the best peak.
"""

import math
from collections.abc import Sequence

import numpy as np

from csqpt_torch._analysis.models.ascent import Peak, ascend
from csqpt_torch._analysis.models.surface import Surface
from csqpt_torch._physics.fock import photon_numbers

# Far from the truth, outliers would rule the likelihood and fill it with false peaks. This floor bounds their cost.
SEARCH_FLOOR = 0.01
_POINTS = 24  # for each coordinate, if none of them ripples
_MOST_POINTS = 4000
_CLIMBS = 3  # in each round
_APART = 0.15  # of a span: nearer starts would reach the same peak
_ROUNDS = 4
_ROUGH, _ROUGH_STEPS = 0.05, 25  # nats, and steps
_SAME_PEAK = 2.0  # nats


def search(surface: Surface, effort: float = 1.0, guesses: Sequence[np.ndarray] = ()) -> list[Peak]:
    """The distinct peaks that were found, highest first. The surface must have no θ."""
    unknowns = surface.chain.unknowns
    if not unknowns:
        return _distinct(surface, [ascend(surface, np.zeros(0))])
    low, high = np.array([each.usual for each in unknowns], dtype=float).T
    ripples = np.array([max(1.0, each.ripples * _brightest(surface)) for each in unknowns])
    wavy = np.array([each.periodic or each.ripples > 0 for each in unknowns])
    peaks = [ascend(surface, guess, precision=_ROUGH, steps=_ROUGH_STEPS) for guess in guesses]
    spread, best, used = np.ones(len(unknowns), dtype=bool), low, 0
    for _ in range(_ROUNDS):
        count = min(math.ceil(effort * _POINTS * spread.sum() * ripples.prod()), _MOST_POINTS)
        points = np.where(spread, low + (high - low) * _even_points(used, count, len(low)), best)
        climbs = math.ceil(effort * _CLIMBS * (1 + math.log(ripples.prod()) / 2))
        starts = _best_apart(surface, points, _APART * surface.spans / ripples, climbs)
        highest = max((peak.value for peak in peaks), default=-math.inf)
        peaks += [ascend(surface, start, precision=_ROUGH, steps=_ROUGH_STEPS) for start in starts]
        peaks = _distinct(surface, peaks)
        if peaks and (not wavy.any() or (used and peaks[0].value < highest + _SAME_PEAK)):
            break
        if peaks:
            spread, best = wavy, peaks[0].point
        used += count
    return peaks


def offset(surface: Surface, point: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """point − origin, the short way round for a periodic coordinate."""
    difference = point - origin
    for index, parameter in enumerate(surface.chain.unknowns):
        if parameter.periodic:
            difference[index] = math.remainder(difference[index], surface.spans[index])
    return difference


def _distinct(surface: Surface, peaks: list[Peak]) -> list[Peak]:
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.value):
        offsets = (offset(surface, peak.point, other.point) for other in kept)
        falls = (step @ other.curvature @ step / 2 for step, other in zip(offsets, kept, strict=True))
        if math.isfinite(peak.value) and all(fall > _SAME_PEAK for fall in falls):
            kept.append(peak)
    return kept


def _best_apart(surface: Surface, points: np.ndarray, apart: np.ndarray, count: int) -> list[np.ndarray]:
    values = np.array([surface.value(point) for point in points])
    starts: list[np.ndarray] = []
    for index in np.argsort(-values):
        if len(starts) == count or not math.isfinite(values[index]):
            break
        if all((np.abs(offset(surface, points[index], start)) > apart).any() for start in starts):
            starts.append(points[index])
    return starts


def _even_points(first: int, count: int, dimensions: int) -> np.ndarray:
    """Points in the unit cube, from Roberts' sequence: n (φ⁻¹, φ⁻², …) modulo 1, with φ^(d + 1) = φ + 1."""
    ratio = np.roots([1, *[0] * (dimensions - 1), -1, -1]).real.max()
    return (0.5 + np.outer(np.arange(first, first + count), ratio ** -np.arange(1.0, dimensions + 1))) % 1


def _brightest(surface: Surface) -> float:
    """The mean photon number of the brightest probe."""
    weights = surface.likelihood.probe_map.densities.diagonal(dim1=-2, dim2=-1).real.cpu().numpy()
    return float((weights @ photon_numbers(surface.layout.levels_in, surface.layout.modes).T).max())
