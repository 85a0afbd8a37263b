"""From rows of counts to a grid of bins."""

import numpy as np

from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import require_memory

_MOST_BINS = 10**5
_SINGLE_GAP = 1.5  # times the smallest gap between centres; a wider gap skips a bin
_LEAST_FILLED = 0.25  # of the bins must have a row
_MOST_STRAY = 0.1  # of a bin's width, by which a rounded centre may lie off the even grid
_FLOAT_ERROR = 1e-11  # of the largest value; values that differ by less are one
_BYTES_PER_BIN = 32


def bins_from_centres(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bin of each row, and the edges. The centres may be rounded, and empty bins may be missing."""
    distinct, row = _distinct(centres)
    gaps = np.diff(distinct)
    if len(gaps) and np.isfinite(gaps).all():
        step = gaps[gaps < _SINGLE_GAP * gaps.min()].mean()
        index = np.append(0, np.rint(gaps / step).cumsum())
        if index[-1] < _MOST_BINS:
            step, origin = np.polyfit(index, distinct, 1)  # centre = origin + step × index
            is_filled = len(distinct) > _LEAST_FILLED * index[-1]
            is_even = np.abs(origin + step * index - distinct).max() < _MOST_STRAY * step
            if is_filled and is_even:
                edges = origin + step * (np.arange(index[-1] + 2) - 0.5)
                return index.astype(np.intp)[row], edges
    raise InputError(
        "The histogram's bin centres are not evenly spaced, so its edges are unknown. Use the same bins at every "
        "phase, and give uneven ones as the columns low and high. If each row is one sample, set layout = 'samples'."
    )


def bins_from_edges(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bin of each row, and the edges."""
    edges, index = _distinct(np.concatenate([low, high]))
    first, second = index.reshape(2, -1)
    wrong = np.flatnonzero(second != first + 1)
    if wrong.size:
        raise InputError(
            f"The histogram's bin from {low[wrong[0]]:g} to {high[wrong[0]]:g} is empty, reversed or overlaps another. "
            "Use the same bins throughout one probe."
        )
    return first, edges


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, up to floating-point error, and the index of each value among them."""
    distinct, index = np.unique(values, return_inverse=True)
    largest = np.abs(distinct[np.isfinite(distinct)]).max(initial=0)
    new = np.append(True, np.diff(distinct) > _FLOAT_ERROR * largest)
    return distinct[new], (new.cumsum() - 1)[index]


def summed(rows: np.ndarray, columns: np.ndarray, counts: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The grid that holds each count at its row and column."""
    bins = shape[0] * shape[1]
    require_memory(_BYTES_PER_BIN * bins, f"A histogram of {shape[0]:,} × {shape[1]:,} bins", "Use wider bins.")
    return np.bincount(rows * shape[1] + columns, counts, bins).reshape(shape)
