"""Bins along one continuous axis."""

import functools
import math

import numpy as np

from csqpt_torch._detectors.recording.lattice import Lattice
from csqpt_torch._physics.hermite import product_basis_integrals

# Coarse bins cover so many standard deviations on either side of the mean, and fewer if the bins are few.
_MOST_DEVIATIONS = 3.5
_DEVIATIONS_PER_BIN = 0.4
_LEAST_DEVIATION = 1e-3  # gives the bins a width even if the values are all alike
# No state reaches so far. Edges beyond are drawn in, so that the moments of the bins stay moderate.
_FARTHEST_INNER_EDGE = 40
_FARTHEST_EDGE = 50


def fine_bins(values: np.ndarray, step: float, lattice: Lattice | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The bin of each value, and the edges: multiples of `step` that cover the values, or the nearest on a lattice."""
    origin = 0.0
    if lattice is not None:
        origin, step = lattice.aligned(origin, step)
        values = values - origin
    index = np.floor(values * (1 / step)).astype(np.intp)
    low, high = index.min(), index.max()
    index -= low
    return index, origin + step * np.arange(low, high + 2)


def coarse_bins(values: np.ndarray, count: int, lattice: Lattice | None) -> tuple[np.ndarray, np.ndarray]:
    """As `fine_bins`, with `count` bins over the bulk of the values. The outer two are unbounded."""
    deviations = min(_MOST_DEVIATIONS, _DEVIATIONS_PER_BIN * count)
    step = 2 * deviations * max(float(values.std()), _LEAST_DEVIATION) / count
    if lattice is not None:
        _, step = lattice.aligned(0.0, step)
    low = values.mean() - step * count / 2
    if lattice is not None:
        low, _ = lattice.aligned(low, step)
    edges = low + step * np.arange(count + 1)
    edges[[0, -1]] = -math.inf, math.inf
    index = ((values - low) * (1 / step)).clip(0, count - 1).astype(np.intp)
    return index, edges


def merged_bins(counts: np.ndarray, edges: np.ndarray, step: float, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The counts and edges once neighbouring bins are joined into ones about `step` wide."""
    starts = np.unique(np.floor(bin_centres(edges) / step), return_index=True)[1]
    return np.add.reduceat(counts, starts, axis=axis), np.append(edges[starts], edges[-1])


def tally(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """How often each (row, column) occurs."""
    return np.bincount(rows * shape[1] + columns, minlength=shape[0] * shape[1]).reshape(shape).astype(float)


def open_ended(edges: np.ndarray) -> np.ndarray:
    """The edges, with an unbounded bin at each end that has none."""
    return np.unique([-math.inf, *edges, math.inf])


def bin_widths(edges: np.ndarray) -> np.ndarray:
    """Widths, taken as 1 for unbounded bins."""
    return np.nan_to_num(np.diff(edges), posinf=1.0)


def bin_centres(edges: np.ndarray) -> np.ndarray:
    """Centres, taken as half a unit beyond the finite edge for unbounded bins."""
    lowest = max(edges[1], -_FARTHEST_INNER_EDGE) - 1
    highest = min(edges[-2], _FARTHEST_INNER_EDGE) + 1
    finite = np.nan_to_num(edges, neginf=lowest, posinf=highest).clip(-_FARTHEST_EDGE, _FARTHEST_EDGE)
    return (finite[1:] + finite[:-1]) / 2


def bin_features(edges: np.ndarray, dim: int) -> np.ndarray:
    """The product basis averaged over each bin, so that binned and unbinned likelihoods have one scale."""
    return _bin_features(np.asarray(edges, dtype=float).tobytes(), dim).copy()


@functools.lru_cache(maxsize=32)
def _bin_features(edges: bytes, dim: int) -> np.ndarray:
    """A laboratory's histograms mostly share their edges."""
    return product_basis_integrals(np.frombuffer(edges).copy(), dim) / bin_widths(np.frombuffer(edges))[:, None]


def plane_moments(first_edges: np.ndarray, second_edges: np.ndarray) -> np.ndarray:
    """First and second moments as functions on the flattened cells of a plane."""
    x, y = (axis.ravel() for axis in np.meshgrid(bin_centres(first_edges), bin_centres(second_edges), indexing="ij"))
    return np.stack([x, y, x * x, y * y, x * y])
