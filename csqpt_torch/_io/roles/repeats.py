"""A matrix of samples is pooled. That is right only if it does not matter which repetition a sample is."""

import math

import numpy as np

from csqpt_torch._detectors.checks import thinned

_FEWEST_ROWS = 30  # with fewer, the mean of a column is too far from Gaussian for the test
_MOST_ROWS = 4000  # that are tested,
_MOST_REPEATS = 250  # and likewise
_SIGMAS = 5.0  # by which the columns must differ
_LEAST_SHARE = 0.002  # of the variance must lie between the columns, so that a slight drift passes


def pooling_note(matrix: np.ndarray) -> str:
    """What `inspect` says of such a matrix."""
    return f"a matrix of {matrix.shape[0]:,} × {matrix.shape[1]:,}, each entry taken as one sample"


def warnings_of_repeats(matrix: np.ndarray, axis: int, subject: str) -> list[str]:
    """A warning if the samples depend on their place along `axis`, which should only repeat the measurement."""
    samples = np.moveaxis(matrix.real, axis, 1)
    rows, repeats = samples.shape
    samples = samples[np.ix_(thinned(rows, _MOST_ROWS), thinned(repeats, _MOST_REPEATS))]
    samples = samples[np.isfinite(samples).all(axis=1)]
    if len(samples) < _FEWEST_ROWS or not np.ptp(samples):
        return []
    centred = (samples - samples.mean()) / np.ptp(samples)
    # Over a sweep every column has the mean 0, but they differ in how they follow the signal of their row.
    along_signal = centred * np.sign(centred.sum(axis=1, keepdims=True))
    if not any(map(_columns_differ, (centred, np.abs(centred), along_signal))):
        return []
    lines = "columns" if axis else "rows"
    return [
        f"{subject} is a matrix whose {repeats:,} {lines} were pooled as repeated samples, but they differ in mean or "
        "variance. If they are the points of raw traces, set `temporal_mode` in [detector]. If they are several "
        "probes, give each its own file."
    ]


def _columns_differ(values: np.ndarray) -> bool:
    """A two-way analysis of variance: F = rows × (variance of the columns' means) / (variance of the residuals)."""
    rows, columns = values.shape
    values = values - values.mean(axis=1, keepdims=True)
    means = values.mean(axis=0)
    freedom = columns - 1
    residual = np.sum((values - means) ** 2) / (freedom * (rows - 1))
    if not residual:
        return False
    ratio = rows * np.sum(means**2) / freedom / residual
    # The cube root of χ²/ν is nearly Gaussian, with the mean 1 − 2/(9ν) and the variance 2/(9ν).
    spread = 2 / (9 * freedom)
    sigmas = (ratio ** (1 / 3) - 1 + spread) / math.sqrt(spread)
    return bool(sigmas > _SIGMAS and (ratio - 1) / rows > _LEAST_SHARE)
