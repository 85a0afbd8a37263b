"""Whether quadratures follow a column as they would follow their phase.

The mean quadrature of any state is a + b cos θ + c sin θ, where a is the detector's offset. If the column is θ, no
sinusoid of another period explains the quadratures better.
"""

import math
from dataclasses import dataclass

import numpy as np

_BINS = 512  # along the column, so periods down to 1/128 of its range are seen
_MOST_CYCLES = 128
_PADDING = 32  # periods are tried in steps of 1/32 of a cycle over the range
_CHANCE = 40  # the χ² that noise does not reach at any of the periods
_LEAST_SHARE = 0.05  # of the variance; drift and pick-up stay below it
_MOST_LOSS = 0.25  # of the best sinusoid's power, which an imperfect phase may lose
_SLIGHT_LOSS = 0.01  # as when the phase is out by 0.2 rad at each end of its range
_FAR_OFF = 1.5  # the factor between a period and a turn that no error of calibration explains
_KEPT_QUANTILES = (0.001, 0.999)  # quadratures are clipped to these, so that a glitch does not drown the rest
_AS_GOOD = 0.999  # of the best period's share: another that explains this much fits as well
_RIDGE = 1e-9  # two phases give cos and sin only one direction
LEAST_SPAN = 2.0  # radians: over less, a sinusoid fits any smooth curve


@dataclass(frozen=True)
class Fit:
    """The share of the variance that a column explains as a phase, beside the most that any period explains."""

    share: float
    best: float
    samples: float
    span: float  # in radians
    period: float  # the best one, in turns

    def _loses(self, part: float) -> bool:
        """Whether the phase explains less than the best period, by this part of it and by more than chance."""
        loss = self.best - self.share
        return loss > part * self.best and self.samples * loss > _CHANCE * (1 - self.best)

    @property
    def refuted(self) -> bool:
        """The quadratures plainly have another period."""
        return self.best > _LEAST_SHARE and self._loses(_MOST_LOSS)

    @property
    def strained(self) -> bool:
        """Another period is measurably better."""
        return self._loses(_SLIGHT_LOSS)

    @property
    def far_off(self) -> bool:
        """A period that no error of calibration explains is measurably better."""
        return self.strained and self.best > _LEAST_SHARE and not 1 / _FAR_OFF < self.period < _FAR_OFF

    @property
    def confirmed(self) -> bool:
        """The quadratures rise and fall with it."""
        return self.span >= LEAST_SPAN and self.samples * self.share > _CHANCE and not self._loses(_MOST_LOSS)


class Trend:
    """Quadratures against a column, in the column's own unit. `weights` count the samples in each entry."""

    def __init__(self, column: np.ndarray, quadrature: np.ndarray, weights: np.ndarray) -> None:
        self.column = column - column.min()
        self.samples = float(weights.sum())
        self.weights = weights / self.samples
        self.span = float(self.column.max())
        clipped = np.clip(quadrature, *np.quantile(quadrature, _KEPT_QUANTILES))
        centred = (clipped - self.weights @ clipped) / (np.ptp(clipped) or 1.0)
        self.x = centred / (math.sqrt(self.weights @ centred**2) or 1.0)  # ⟨x⟩ = 0 and ⟨x²⟩ = 1
        self.period = self._best_period()
        self.best = self._share(math.tau / self.period)

    def as_phase(self, radians: float) -> Fit:
        """The fit if one unit of the column is so many radians."""
        share = self._share(radians)
        return Fit(share, max(share, self.best), self.samples, self.span * radians, self.period * radians / math.tau)

    def variance_follows(self, radians: float) -> bool:
        """Whether the variance is a sinusoid in 2θ, as a squeezed state's is, and has no other period."""
        squares = Trend(self.column, self.x**2, self.weights * self.samples).as_phase(2 * radians)
        return squares.confirmed and not squares.strained and self.span * radians >= LEAST_SPAN

    def _share(self, radians: float) -> float:
        turns = np.exp(1j * radians * self.column)
        return float(_explained((self.weights * self.x) @ turns, self.weights @ turns, self.weights @ turns**2))

    def _best_period(self) -> float:
        if not self.span:
            return math.inf
        bins = np.rint(self.column * (_BINS / self.span)).astype(np.intp)
        signal = np.fft.rfft(np.bincount(bins, self.weights * self.x), _BINS * _PADDING)  # ⟨x z⟩ at each frequency
        window = np.fft.rfft(np.bincount(bins, self.weights), _BINS * _PADDING)  # ⟨z⟩
        tried = np.arange(_PADDING // 4, _MOST_CYCLES * _PADDING)  # from a quarter of a cycle
        shares = _explained(signal[tried], window[tried], window[2 * tried])
        # Evenly spaced settings fit many periods equally well. The longest is the natural one.
        best = tried[np.argmax(shares >= _AS_GOOD * shares.max())]
        return self.span * _PADDING / best


def _explained(signal: np.ndarray, once: np.ndarray, twice: np.ndarray) -> np.ndarray:
    """The variance of the least-squares sinusoid, from the means ⟨x z⟩, ⟨z⟩ and ⟨z²⟩ with z = e^{iθ} and ⟨x⟩ = 0.

    It is sᵀ C⁻¹ s, where s = (⟨x cos θ⟩, ⟨x sin θ⟩) and C is the covariance matrix of cos θ and sin θ.
    """
    cos_cos = (1 + twice.real) / 2 - once.real**2 + _RIDGE
    sin_sin = (1 - twice.real) / 2 - once.imag**2 + _RIDGE
    cos_sin = twice.imag / 2 - once.real * once.imag
    form = sin_sin * signal.real**2 - 2 * cos_sin * signal.real * signal.imag + cos_cos * signal.imag**2
    return form / (cos_cos * sin_sin - cos_sin**2)
