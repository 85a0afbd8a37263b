"""The weights in which the light differs most from the vacuum.

In units of the vacuum's noise, weights w give quadratures with a squared mean m² and a variance σ². A Gaussian model
of them beats the vacuum's by

    gain = m² + σ² − 1 − ln σ²

half-nats a trace. That is positive for a displaced, a noisy and a squeezed state alike. Where it is greatest, w is the
top eigenvector of

    (means + c · (scatter − vacuum)) w = λ · vacuum · w,    with c = 1 − 1/σ².

One free weight for each point would follow the noise. So w is a sum of a few cosines inside a window, and the traces
that were held out decide how many cosines, and which window.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, linalg

from csqpt_torch._preprocess.traces.moments import FOLDS, Moments, Survey

_ORDERS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)  # numbers of cosines
_WINDOWS = (128, 90, 64, 45, 32, 22, 16, 11, 8)  # lengths, in bins
_LEAST_INSIDE = 0.8  # of the squared weights so far must lie in a window for it to be tried. The rest may be noise.
_PATIENCE = 3  # orders that bring no gain
_BLENDED, _ALIKE = 6, 0.8  # so many candidates are averaged, if their squared overlap with the best is this high
_RIDGE = 1e-9  # of the vacuum's mean variance, for points that never vary
_LEAST_VARIANCE = 1e-6  # of the vacuum's; keeps the logarithm finite for traces with no noise
_CHANCE_GAIN = 30.0  # χ² that the best of all the candidates does not reach on vacuum alone

Window = tuple[int, int]


@dataclass(frozen=True)
class Signal:
    """The squared mean and the variance of the light's quadratures, over the variance of the vacuum's."""

    squared_mean: float
    variance: float

    @classmethod
    def held_out(cls, survey: Survey, weights: np.ndarray) -> "Signal":
        """With a row of `weights` for each fold."""
        vacuum, means, scatter = (
            sum(w @ getattr(fold, name) @ w for w, fold in zip(weights, survey.held_out, strict=True))
            for name in ("vacuum", "means", "scatter")
        )
        if not vacuum > 0:
            return cls(0.0, 1.0)
        return cls(float(means / vacuum), max(float(scatter / vacuum), _LEAST_VARIANCE))

    @property
    def gain(self) -> float:
        return self.squared_mean + self.variance - 1 - math.log(self.variance)

    @property
    def strength(self) -> float:
        """It is proportional to the efficiency."""
        return self.squared_mean + abs(self.variance - 1)

    @property
    def worth_of_scatter(self) -> float:
        """The c of the eigenproblem."""
        return 1 - 1 / self.variance


@dataclass(frozen=True)
class Candidate:
    """For each fold, `weights` that were found without it. All give the vacuum the variance 1, and agree in sign."""

    weights: np.ndarray
    signal: Signal

    def stands_out(self, survey: Survey) -> bool:
        """Whether it is more than noise. Each mean that a fold takes adds 1 to χ² on average, and is allowed 2."""
        of_vacuum = (_CHANCE_GAIN + 2 * FOLDS) / survey.vacuum_traces
        of_light = (_CHANCE_GAIN + 2 * FOLDS * survey.files) / survey.light_traces
        return self.signal.gain > of_vacuum + of_light

    def mismatch(self, survey: Survey) -> float:
        """By the jackknife, the share of the efficiency that the noise in a fold's weights costs."""
        vacuum, mean = survey.whole.vacuum, self.weights.mean(axis=0)
        squared_overlaps = (self.weights @ vacuum @ mean) ** 2 / (mean @ vacuum @ mean)
        return float(np.clip(FOLDS * (1 - squared_overlaps).mean(), 0, 1))

    def pulse(self, moments: Moments, weights: np.ndarray) -> np.ndarray:
        """The shape in which the light appears in the traces: how each point goes with the quadrature."""
        return (moments.means + self.signal.worth_of_scatter * (moments.scatter - moments.vacuum)) @ weights


def strongest(survey: Survey, apart_from: Candidate | None = None) -> Candidate:
    """The best weights; or the best of those that do not see the light of an earlier candidate."""
    search = _Search(survey, apart_from)
    whole = survey.whole
    excess = (whole.means + whole.scatter - whole.vacuum).diagonal()
    search.look_in([(0, len(excess))])
    if not search.best.stands_out(survey):  # a short pulse may be lost in a long trace
        search.look_in(list(_windows(excess))[::2])
    if not search.best.stands_out(survey):
        return search.first  # the best would be the one whose noise looks most like light
    search.look_in(list(_windows(search.best.weights.mean(axis=0) ** 2)))
    return search.blended()


def _windows(profile: np.ndarray) -> Iterator[Window]:
    """For each length, the window that holds most of the profile."""
    running = np.concatenate([[0], profile.cumsum()])
    for length in _WINDOWS:
        if length < len(profile):
            start = int(np.abs(running[length:] - running[:-length]).argmax())
            yield start, start + length


class _Search:
    """Keeps the `best` candidate so far."""

    def __init__(self, survey: Survey, apart_from: Candidate | None) -> None:
        self._survey = survey
        self._training = survey.training
        size = len(survey.whole.baseline)
        self._projections = [np.eye(size)] * FOLDS
        if apart_from is not None:
            pairs = zip(survey.training, apart_from.weights, strict=True)
            self._projections = [_blind_to(apart_from.pulse(moments, w), w) for moments, w in pairs]
            self._training = list(map(_projected, survey.training, self._projections))
        # A steady vacuum has one covariance for each delay, which far fewer traces determine.
        self._noises = ([each.vacuum for each in self._training], [_steady(each.vacuum) for each in self._training])
        self._candidates: list[Candidate] = []

    @property
    def first(self) -> Candidate:
        return self._candidates[0]

    @property
    def best(self) -> Candidate:
        return max(self._candidates, key=lambda candidate: candidate.signal.gain)

    def blended(self) -> Candidate:
        """The mean of the best few, since noise decides which of those comes first."""
        ranked = sorted(self._candidates, key=lambda candidate: -candidate.signal.gain)
        best = ranked[0]
        vacuum = self._survey.whole.vacuum
        overlaps = [float(each.weights[0] @ vacuum @ best.weights[0]) for each in ranked[:_BLENDED]]
        alike = [overlap * each.weights for overlap, each in zip(overlaps, ranked, strict=False) if overlap**2 > _ALIKE]
        return self._scored(np.sum(alike, axis=0)) if alike else best

    def look_in(self, windows: list[Window]) -> None:
        for window, noises in itertools.product(windows, self._noises):
            if self._candidates and self._cuts_off_mode(window):
                continue
            try:
                problems = [_Whitened(*pair, window) for pair in zip(self._training, noises, strict=True)]
            except linalg.LinAlgError:  # a vacuum that is far from steady
                continue
            self._try_orders(problems, window[1] - window[0])

    def _cuts_off_mode(self, window: Window) -> bool:
        squares = self.best.weights.mean(axis=0) ** 2
        return self.best.stands_out(self._survey) and squares[slice(*window)].sum() < _LEAST_INSIDE * squares.sum()

    def _try_orders(self, problems: list["_Whitened"], length: int) -> None:
        """More and more cosines, until the held-out traces show that they only add noise."""
        found = []
        orders = [order for order in _ORDERS if order < length]
        for order in [*orders, length]:
            worth = problems[0].worth_of_scatter(order)
            pairs = zip(self._projections, problems, strict=True)
            weights = np.array([projection @ problem.solved(order, worth) for projection, problem in pairs])
            found.append(self._scored(weights))
            peak = int(np.argmax([candidate.signal.gain for candidate in found]))
            if len(found) - peak > _PATIENCE and found[peak].stands_out(self._survey):
                break
        self._candidates += found

    def _scored(self, weights: np.ndarray) -> Candidate:
        """The candidate with these weights, once each row has the vacuum variance 1 and the sign of the first."""
        products = weights @ self._survey.whole.vacuum @ weights.T
        sizes = np.sqrt(products.diagonal().clip(np.finfo(float).tiny))
        weights = weights / np.copysign(sizes, products[0])[:, None]
        return Candidate(weights, Signal.held_out(self._survey, weights))


class _Whitened:
    """The eigenproblem in a window, on cosines that are made orthonormal in the `noise` from the lowest upwards."""

    def __init__(self, moments: Moments, noise: np.ndarray, window: Window) -> None:
        start, stop = window
        cosines = np.zeros((stop - start, len(noise)))
        cosines[:, start:stop] = fft.dct(np.eye(stop - start), axis=0, norm="ortho")
        ridge = _RIDGE * noise.diagonal().mean() * np.eye(stop - start)
        root = linalg.cholesky(cosines @ noise @ cosines.T + ridge, lower=True)
        self._basis = linalg.solve_triangular(root, cosines, lower=True)
        self._means = self._basis @ moments.means @ self._basis.T
        self._scatter = self._basis @ moments.scatter @ self._basis.T

    def worth_of_scatter(self, order: int) -> float:
        """The c that suits so many cosines, from a trial for noisy light and one for squeezed light."""
        means, scatter = self._means[:order, :order], self._scatter[:order, :order]
        trials = (self._top(order, worth) for worth in (1, -1))
        signals = (Signal(w @ means @ w, max(w @ scatter @ w, _LEAST_VARIANCE)) for w in trials)
        return max(signals, key=lambda signal: signal.gain).worth_of_scatter

    def solved(self, order: int, worth_of_scatter: float) -> np.ndarray:
        """The weights, from so many cosines."""
        return self._top(order, worth_of_scatter) @ self._basis[:order]

    def _top(self, order: int, worth_of_scatter: float) -> np.ndarray:
        """The vacuum is the identity here, and moves no eigenvector."""
        matrix = self._means[:order, :order] + worth_of_scatter * self._scatter[:order, :order]
        _, vectors = linalg.eigh(matrix, subset_by_index=(order - 1, order - 1), check_finite=False)
        return vectors[:, 0]


def _steady(covariance: np.ndarray) -> np.ndarray:
    """The covariance, averaged over the pairs of points with the same delay."""
    return linalg.toeplitz([covariance.diagonal(delay).mean() for delay in range(len(covariance))])


def _blind_to(pulse: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Takes so much of these weights off any others that the result does not see the pulse."""
    return np.eye(len(pulse)) - np.outer(weights, pulse) / (pulse @ weights)


def _projected(moments: Moments, projection: np.ndarray) -> Moments:
    excess = projection.T @ (moments.scatter - moments.vacuum) @ projection
    return replace(moments, means=projection.T @ moments.means @ projection, scatter=moments.vacuum + excess)
