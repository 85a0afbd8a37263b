"""Samples that are not independent, as when a detector is read faster than it responds."""

import math

import numpy as np
from scipy import fft

_MOST_SAMPLES = 2**18  # of those that are looked at
_SIGMAS = 4.0  # standard deviations, by which a correlation must stand out
_QUIET_LAGS = 10  # so many in a row with no correlation end the search
_SAMPLES_PER_LAG = 20  # the longest lag is the number of samples over this


def correlation_time(series: np.ndarray) -> float:
    """How many successive values count as one in their mean: 1 + 2 Σ ρₖ, and at least 1.

    The sum takes in the lags k whose correlation ρₖ stands out, and fades over as many again. So it is exactly 1
    for nearly all independent samples. It is 1 for sorted values too, whose order in time is lost.
    """
    values = series[:_MOST_SAMPLES] - series[:_MOST_SAMPLES].mean()
    lags = len(values) // _SAMPLES_PER_LAG
    if not lags or not values.any() or is_sorted(values):
        return 1.0
    size = fft.next_fast_len(len(values) + lags, real=True)
    covariances = fft.irfft(np.abs(fft.rfft(values, size)) ** 2, size)
    correlations = covariances[1 : lags + 1] / covariances[0]
    reach = 0
    for lag in 1 + np.flatnonzero(np.abs(correlations) > _SIGMAS / math.sqrt(len(values))):
        if lag > reach + _QUIET_LAGS:
            break
        reach = int(lag)
    if not reach:
        return 1.0
    window = (2 - np.arange(1, lags + 1) / (reach + 1)).clip(0, 1)
    return max(1.0, 1 + 2 * float(window @ correlations))


def is_sorted(values: np.ndarray) -> bool:
    """Whether the values only rise, or only fall."""
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())
