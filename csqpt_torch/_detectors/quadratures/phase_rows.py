"""Homodyne data as rows that share a phase, and what the rows say of the state's mean and variance."""

import math
from dataclasses import dataclass

import numpy as np

from csqpt_torch._detectors.base import SMALLEST_POSITIVE
from csqpt_torch._detectors.imperfections import jitter_noise
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram
from csqpt_torch._detectors.recording.binning import bin_centres, bin_widths

DEGREE = math.pi / 180
FEWEST_FOR_HARMONICS = 200  # samples, for the variance's course over the phase to be used
_FEWEST_FOR_VARIANCE = 20  # samples, for the variance to be judged at all
_MOST_MISFIT_SAMPLES = 2000  # more count as so many in a misfit
_VARIANCE_FLOOR = 0.02  # of the mean variance: the least that a fitted one may be
_TINY_VARIANCE = 1e-30  # in place of 0
_RCOND = 1e-9  # a harmonic that the phases show less well than this is left out of a fit
_WIDEST_BIN = 100  # a wider one counts as this wide
_UNBOUNDED_VARIANCE = 10.0  # taken for the samples in an unbounded bin
_LEAST_ROOM = 1e-4  # of 1 − |Σ w e^{2iθ}|². With less, the weights are all but on one phase.
_SIGMAS = 5  # weights are compared by the ratio that they give, raised by so many of its errors


@dataclass
class PhaseRows:
    """One mode of one probe, as groups of samples that share a phase. An unbinned sample is a group of one."""

    label: str
    phase: np.ndarray
    count: np.ndarray
    mean: np.ndarray
    variance: np.ndarray | float = 0.0
    width: np.ndarray | None = None  # of each row's phases; None for samples
    jitter: float = 0.0

    def spread(self, scale: float = 1.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mean squares about the best sinusoid, their own best fit, and (1, cos 2θ, sin 2θ), for θ = scale · phase.

        The mean of any state is a sinusoid in θ, and its variance is a constant plus a sinusoid in 2θ.
        """
        angle = (self.phase * scale % math.tau).astype(np.float32)  # single precision is several times faster
        cos, sin = np.cos(angle).astype(float), np.sin(angle).astype(float)
        squares = self.variance + (self.mean - self._fitted(np.stack([cos, sin]), self.mean)) ** 2
        harmonics = np.stack([np.ones_like(cos), cos * cos - sin * sin, 2 * cos * sin])
        floor = _VARIANCE_FLOOR * (self.count @ squares) / self.count.sum() + _TINY_VARIANCE
        return squares, self._fitted(harmonics, squares).clip(floor), harmonics

    def _fitted(self, terms: np.ndarray, values: np.ndarray) -> np.ndarray:
        weighted = terms * self.count
        return np.linalg.lstsq(weighted @ terms.T, weighted @ values, rcond=_RCOND)[0] @ terms

    def misfit(self, scale: float) -> float:
        """−2 ln L of the best Gaussian state, for θ = scale · phase."""
        squares, fitted, _ = self.spread(scale)
        counted = min(1, _MOST_MISFIT_SAMPLES / self.count.sum())
        return float(self.count @ (squares / fitted + np.log(fitted))) * counted

    def gap(self) -> float:
        """The widest range of phases, in degrees and modulo 180°, at which nothing was measured."""
        if self.width is None:
            starts = ends = np.sort(self.phase % math.pi)
        else:
            starts = (self.phase - self.width / 2) % math.pi
            ends = starts + self.width
            order = starts.argsort()
            starts, ends = starts[order], ends[order]
            ends = np.maximum.accumulate(ends).clip(ends.max() - math.pi)  # the last row may wrap round
        next_starts = np.append(starts[1:], starts[0] + math.pi)
        return float((next_starts - ends).max()) / DEGREE

    def jitter_ratio(self) -> tuple[float, float]:
        """The variance, averaged over the turn, over the least that the jitter allows; and its relative error."""
        squares, fitted, harmonics = self.spread()
        first = np.stack([np.cos(self.phase), np.sin(self.phase)])
        swing = np.linalg.solve(first * self.count @ first.T, first * self.count @ self.mean)  # √2 ⟨a⟩
        # The weight of a sample in the constant term of the variance's fit.
        weights = np.linalg.solve(harmonics * self.count @ harmonics.T, harmonics)[0]
        variance = (weights * self.count) @ squares
        error = math.sqrt(2 * self.count @ (weights * fitted) ** 2)
        least = 0.5 + jitter_noise(swing @ swing / 2, self.jitter)
        return variance / least, error / max(variance, _TINY_VARIANCE)

    def variance_ratio(self) -> tuple[float, float]:
        """A weighted variance over the least that any state allows, and the relative error of that.

        For weights w that sum to 1, Σ w Var(x_θ) ≥ √(1 − |Σ w e^{2iθ}|²) / 2. Squeezing cannot beat it, and one
        phase alone sets no limit. Weights that favour the quiet phases make the bound tight for squeezed light.
        """
        samples = self.count.sum()
        found = [(1.0, math.inf)]  # which says that nothing is known
        if samples < _FEWEST_FOR_VARIANCE:
            return found[0]
        squares, fitted, harmonics = self.spread()
        weightings = [self.count]
        if samples >= FEWEST_FOR_HARMONICS:
            weightings += [self.count / fitted, self.count / fitted**2]
        for weights in weightings:
            total, cos, sin = harmonics @ weights
            room = total**2 - cos**2 - sin**2
            if room > _LEAST_ROOM * total**2:
                # The sinusoid of the mean has taken two degrees of freedom.
                ratio = 2 * (weights @ squares) / math.sqrt(room) * samples / (samples - 2)
                shares = weights * fitted
                error = math.sqrt(2 * (shares / self.count) @ shares) / shares.sum()
                found.append((ratio, error))
        return min(found, key=lambda pair: _log_upper_limit(*pair))


def _log_upper_limit(ratio: float, error: float) -> float:
    return math.log(ratio + SMALLEST_POSITIVE) + _SIGMAS * error


def histogram_rows(record: HomodyneHistogram, label: str, jitter: float) -> PhaseRows:
    """The rows that have counts. Their variance errs upwards, since that within a bin is not known."""
    used = record.counts.any(axis=1)
    counts = record.counts[used]
    x = bin_centres(record.edges)
    total = counts.sum(axis=1)
    mean = counts @ x / total
    is_bounded = np.isfinite(np.diff(record.edges))
    within = np.where(is_bounded, bin_widths(record.edges).clip(max=_WIDEST_BIN) ** 2 / 12, _UNBOUNDED_VARIANCE)
    variance = (counts @ (x * x + within) / total - mean**2).clip(0)
    return PhaseRows(label, record.phase[used], total, mean, variance, record.phase_width[used], jitter)
