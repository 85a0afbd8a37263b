"""Are successive samples independent? The likelihood takes them to be. No fitted process takes part in this test.

A mean that moves, with the phase or by a drift, makes neighbours alike too. So the residuals r about the mean's
sinusoid are compared through their differences, in which whatever is slow cancels. With the variogram
γₖ = ⟨(rᵢ₊ₖ − rᵢ)²⟩, noise whose correlation at lag k is ρᵏ has γ₂/γ₁ − 1 = ρ. Independent noise has 0 ± √(2/N).
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from csqpt_torch._detectors.counts.trends import harmonics, is_in_time_order
from csqpt_torch._detectors.noise_model import worst_of
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.recording.correlation import correlation_time

TOLERATED = 0.2  # a weaker correlation makes the error of a mean less than √(1.2/0.8) = 1.22 times too small
_MOST_SAMPLES = 50_000  # of one record, from its start
_BEYOND_DOUBT = 1e-6  # a p-value. The normal tail is rough for noise whose variance changes with the phase.
_DEPENDENT = 1e-6  # a smaller singular value of the harmonics, relative to the largest, counts as 0


class SerialCorrelation(NamedTuple):
    """What the most correlated samples show.

    Attributes:
        correlation: Between one sample's noise and the next's.
        time: How many successive samples count as one.
        p_value: Of independence.
        evidence: The nats that it would gain to predict each sample from the last: −(N/2) ln(1 − ρ²).
    """

    correlation: float
    time: float
    p_value: float
    evidence: float


def serial_correlation(records: Iterable[Record], least: float) -> SerialCorrelation | None:
    """None, unless the correlation is beyond doubt above `least`, in one channel of one record or in all together."""
    series = [
        _residuals(values[:_MOST_SAMPLES], None if phase is None else phase[:_MOST_SAMPLES])
        for record in records
        if is_in_time_order(record)
        for values, phase in record.series()
    ]
    series = [each for each in series if np.diff(each).any()]
    if not series:
        return None
    counts = np.array([len(each) for each in series])
    ratios = np.array([np.mean((each[2:] - each[:-2]) ** 2) / np.mean(np.diff(each) ** 2) for each in series])
    sigmas = (ratios - 1 - least) * np.sqrt(counts / 2)
    p_value = worst_of(special.ndtr(-np.append(sigmas, sigmas.sum() / math.sqrt(len(sigmas)))))
    if p_value > _BEYOND_DOUBT:
        return None
    correlations = np.array([each[1:] @ each[:-1] / (each @ each) for each in series])
    # Of the channels that chance cannot tell from the most correlated, the median is not biased as the largest is.
    errors = 1 / np.sqrt(counts)
    alike = np.flatnonzero(correlations + 3 * errors >= (correlations - 3 * errors).max())
    return SerialCorrelation(
        correlation=float(np.median(correlations[alike])),
        time=float(np.median([correlation_time(series[index]) for index in alike])),
        p_value=p_value,
        evidence=float(-counts @ np.log1p(-(correlations**2)) / 2),
    )


def _residuals(values: np.ndarray, phase: np.ndarray | None) -> np.ndarray:
    """About the best sinusoid in the phase, whose coefficients may drift steadily."""
    terms, _ = harmonics(phase, len(values))
    terms = np.concatenate([terms, terms * np.linspace(-1, 1, len(values))])
    return values - np.linalg.lstsq(terms @ terms.T, terms @ values, rcond=_DEPENDENT**2)[0] @ terms
