"""Do a probe's samples change from the first to the last? No process does that.

For any state, the mean quadrature is a sinusoid in θ, and the variance is a constant plus a sinusoid in 2θ. So both are
regressed on those harmonics, and on the same times the sample's place in the record. No fitted process takes part.
"""

from typing import TypeGuard

import numpy as np

from csqpt_torch._detectors.record import Record, Samples
from csqpt_torch._detectors.recording.conventions import tamed

_FEWEST_SAMPLES, _MOST_SAMPLES = 500, 200_000  # of one probe
_SORTED = 0.8  # if this share of the changes between neighbours are rises, or falls, the values were sorted
_RESOLVED = 1e-3  # a trend whose mean square is below this, once the harmonics are taken out, cannot be told from them
_DEPENDENT = 1e-9  # a smaller eigenvalue of the harmonics' products, relative to the largest, counts as 0
_TINY = 1e-300  # keeps the correlation of residuals that are all 0 finite


def is_in_time_order(record: Record) -> TypeGuard[Samples]:
    """Whether these are enough samples to show a trend, and have not been sorted by their values."""
    if not isinstance(record, Samples) or record.events < _FEWEST_SAMPLES:
        return False
    steps = [np.diff(values[:_MOST_SAMPLES]) for values, _ in record.series()]
    return all(max((each > 0).sum(), (each < 0).sum()) < _SORTED * np.count_nonzero(each) for each in steps)


def trend_statistics(record: Record) -> np.ndarray:
    """χ² and its degrees of freedom, as rows for a trend in the mean and in the variance. Zeros without time order."""
    statistics = np.zeros((2, 2))
    if not is_in_time_order(record):
        return statistics
    count = int(record.events)
    chosen: slice | np.ndarray = slice(None)
    if count > _MOST_SAMPLES:  # at random, since the phases may repeat
        chosen = np.sort(np.random.default_rng(0).integers(count, size=_MOST_SAMPLES))
        chosen = chosen[np.diff(chosen, prepend=-1) > 0]
    time = np.linspace(-0.5, 0.5, count)[chosen]
    for values, phase in record.series():
        first, second = harmonics(None if phase is None else phase[chosen], len(time))
        residual, of_mean = _trend(values[chosen], first, time)
        _, of_variance = _trend(residual**2, second, time)
        statistics += [of_mean, of_variance]
    return statistics


def harmonics(phase: np.ndarray | None, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows (1, cos θ, sin θ) and (1, cos 2θ, sin 2θ)."""
    ones = np.ones(count)
    if phase is None:
        return ones[None], ones[None]
    angle = tamed(phase).astype(np.float32)  # single precision is several times faster
    cos, sin = np.cos(angle).astype(float), np.sin(angle).astype(float)
    return np.stack([ones, cos, sin]), np.stack([ones, cos * cos - sin * sin, 2 * cos * sin])


def _trend(values: np.ndarray, terms: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, tuple[float, int]]:
    """The residuals about the best sum of `terms`, and the score test for adding time · terms.

    The scores' covariance is taken from the residuals themselves, so the test holds for any distribution. Where
    neighbours have the correlation ρ, as behind a slow amplifier, (1 + ρ) / (1 − ρ) of them count as one.
    """
    inverse = np.linalg.pinv(terms @ terms.T, rcond=_DEPENDENT, hermitian=True)
    residual = values - (inverse @ (terms @ values)) @ terms
    trends = terms * time
    trends -= (trends @ terms.T) @ inverse @ terms  # without what the terms themselves can fit
    sizes, directions = np.linalg.eigh(trends @ trends.T / len(time))
    scores = directions[:, sizes > _RESOLVED].T @ trends
    scores *= residual
    total = scores.sum(axis=1)  # χ² = Uᵀ(Σ ssᵀ)⁻¹U, for the total U of the samples' scores s
    chi_squared = total @ np.linalg.pinv(scores @ scores.T, hermitian=True) @ total if len(total) else 0.0
    correlation = max(float(residual[1:] @ residual[:-1]) / (float(residual @ residual) + _TINY), 0.0)
    return residual, (float(chi_squared) * (1 - correlation) / (1 + correlation), len(total))
