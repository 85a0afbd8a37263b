"""Displacements with too few shots each for a test of fit, as when every shot has its own, taken together."""

import numpy as np

from csqpt_torch._detectors.base import Cells

_FEWEST_SHOTS = 16  # with fewer, χ² has no two cells to compare
_ENOUGH_SHOTS = 200  # then a rare outcome is tested too
_SIDES = (0.125, 0.25, 0.5, 1.0)  # of the squares. The vacuum is about 1 across, so larger ones would hide any fault.


def in_neighbourhoods(cells: Cells, beta: np.ndarray, photons: np.ndarray | None) -> Cells:
    """The cells summed over squares of the plane, apart for each number of `photons` that was asked about.

    Shots with unlike probabilities scatter less than as many with their mean, so the test errs towards accepting.
    """
    shots = cells.observed.sum(axis=1)
    if _typical(shots) >= _FEWEST_SHOTS:
        return cells
    asked = np.zeros(len(beta)) if photons is None else photons
    for side in _SIDES:
        keys = np.stack([asked, np.rint(beta.real / side), np.rint(beta.imag / side)], axis=1)
        keys += 0.0  # turns −0 into 0
        squares, square = np.unique(keys, axis=0, return_inverse=True)
        if _typical(np.bincount(square.ravel(), shots)) >= _ENOUGH_SHOTS:
            break
    observed, expected = np.zeros((2, len(squares), cells.observed.shape[1]))
    np.add.at(observed, square.ravel(), cells.observed)
    np.add.at(expected, square.ravel(), cells.expected)
    names = [f"β near {re * side:.3g}{im * side:+.3g}i" for _, re, im in squares]
    if photons is not None:
        names = [f"{name}, n = {n:g}" for name, n in zip(names, squares[:, 0], strict=True)]
    return Cells(observed, expected, names, cells.moments)


def _typical(shots: np.ndarray) -> float:
    """The size of the group that a shot is in, on average."""
    return float(shots @ shots / max(shots.sum(), 1))
