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

from csqpt_torch._data.traces.moments import FOLDS, Moments, Survey

_ORDERS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)  # numbers of cosines
_WINDOWS = (128, 90, 64, 45, 32, 22, 16, 11, 8)  # lengths, in bins
_RIDGE = 1e-9  # of the vacuum's mean variance, for points that never vary
_LEAST_VARIANCE = 1e-6  # of the vacuum's; keeps the logarithm finite for traces with no noise
_CHANCE_GAIN = 40.0  # χ² that the best of all the candidates does not reach on vacuum alone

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
    window: Window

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
    search.look_in([(0, len(excess)), *_windows(excess)])
    search.look_in(_windows(search.best.weights.mean(axis=0) ** 2))  # far less noisy, once there is a mode
    return search.best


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
        self._survey, self._training = survey, survey.training
        size = len(survey.whole.baseline)
        self._projections = [np.eye(size)] * FOLDS
        if apart_from is not None:
            pairs = zip(survey.training, apart_from.weights, strict=True)
            self._projections = [_blind_to(apart_from.pulse(moments, w), w) for moments, w in pairs]
            self._training = list(map(_projected, survey.training, self._projections))
        # A steady vacuum has one covariance for each delay, which far fewer traces determine.
        self._noises = ([each.vacuum for each in self._training], [_steady(each.vacuum) for each in self._training])
        self._seen: set[Window] = set()
        self._candidates: list[Candidate] = []

    @property
    def best(self) -> Candidate:
        return max(self._candidates, key=lambda candidate: candidate.signal.gain)

    def look_in(self, windows: Iterator[Window] | list[Window]) -> None:
        for window, noises in itertools.product(sorted(set(windows) - self._seen), self._noises):
            self._seen.add(window)
            try:
                problems = [_Whitened(*pair, window) for pair in zip(self._training, noises, strict=True)]
            except linalg.LinAlgError:  # a vacuum that is far from steady
                continue
            length = window[1] - window[0]
            for order in [*(order for order in _ORDERS if order < length), length]:
                self._add([problem.solved(order) for problem in problems], window)

    def _add(self, solutions: list[np.ndarray], window: Window) -> None:
        weights = np.array([projection @ w for projection, w in zip(self._projections, solutions, strict=True)])
        products = weights @ self._survey.whole.vacuum @ weights.T
        sizes = np.sqrt(products.diagonal().clip(np.finfo(float).tiny))
        weights /= np.copysign(sizes, products[0])[:, None]
        self._candidates.append(Candidate(weights, Signal.held_out(self._survey, weights), window))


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

    def solved(self, order: int) -> np.ndarray:
        """The weights, from so many cosines. It tries noisy light and squeezed light, and then refines c."""
        means, scatter = self._means[:order, :order], self._scatter[:order, :order]

        def top(worth_of_scatter: float) -> np.ndarray:
            matrix = means + worth_of_scatter * scatter  # the vacuum is the identity, and moves no eigenvector
            return linalg.eigh(matrix, subset_by_index=(order - 1, order - 1), check_finite=False)[1][:, 0]

        def signal(w: np.ndarray) -> Signal:
            return Signal(w @ means @ w, max(w @ scatter @ w, _LEAST_VARIANCE))

        rough = max(signal(top(1)), signal(top(-1)), key=lambda each: each.gain)
        return top(rough.worth_of_scatter) @ self._basis[:order]


def _steady(covariance: np.ndarray) -> np.ndarray:
    return linalg.toeplitz([covariance.diagonal(delay).mean() for delay in range(len(covariance))])


def _blind_to(pulse: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Takes so much of these weights off any others that the result does not see the pulse."""
    return np.eye(len(pulse)) - np.outer(weights, pulse) / (pulse @ weights)


def _projected(moments: Moments, projection: np.ndarray) -> Moments:
    excess = projection.T @ (moments.scatter - moments.vacuum) @ projection
    return replace(moments, means=projection.T @ moments.means @ projection, scatter=moments.vacuum + excess)
