"""From rows of counts to a grid of bins."""

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._limits import require_memory

_MOST_BINS = 10**5


def bins_from_centres(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bin of each row, and the edges. The centres may be rounded, and empty bins may be missing."""
    distinct, row = _distinct(centres)
    gaps = np.diff(distinct)
    if len(gaps) and np.isfinite(gaps).all():
        step = gaps[gaps < 1.5 * gaps.min()].mean()
        index = np.append(0, np.rint(gaps / step).cumsum())
        if index[-1] < _MOST_BINS:
            step, origin = np.polyfit(index, distinct, 1)
            filled = len(distinct) > index[-1] / 4
            if filled and np.abs(origin + step * index - distinct).max() < 0.1 * step:
                return index.astype(np.intp)[row], origin + step * (np.arange(index[-1] + 2) - 0.5)
    raise InputError(
        "The histogram's bin centres are not evenly spaced, so its edges are unknown. Use the same bins at every "
        "phase, and give uneven ones as the columns low and high. If each row is one sample, set layout = 'samples'."
    )


def bins_from_edges(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bin of each row, and the edges."""
    edges, index = _distinct(np.concatenate([low, high]))
    first, second = index.reshape(2, -1)
    if (wrong := np.flatnonzero(second != first + 1)).size:
        raise InputError(
            f"The histogram's bin from {low[wrong[0]]:g} to {high[wrong[0]]:g} is empty, reversed or overlaps another. "
            "Use the same bins throughout one probe."
        )
    return first, edges


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, up to floating-point error, and the index of each value among them."""
    distinct, index = np.unique(values, return_inverse=True)
    new = np.append(True, np.diff(distinct) > 1e-11 * np.abs(distinct[np.isfinite(distinct)]).max(initial=0))
    return distinct[new], (new.cumsum() - 1)[index]


def summed(rows: np.ndarray, columns: np.ndarray, counts: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The grid that holds each count at its row and column."""
    require_memory(32 * shape[0] * shape[1], f"A histogram of {shape[0]:,} × {shape[1]:,} bins", "Use wider bins.")
    return np.bincount(rows * shape[1] + columns, counts, shape[0] * shape[1]).reshape(shape)
