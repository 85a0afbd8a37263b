"""The noise of a grid, from what no smooth function explains.

The residuals of the fit would not do: a wrong model would pass its misfit off as noise. Instead the values are
projected on the functions ψₐ(2 Re β) ψ_b(2 Im β) with a + b up to some degree, and on a curved background. These hold
the Wigner function of every Hermitian matrix up to half that degree, positive or not and of any trace. So a wrong
scale, centre or process leaves the estimate as it is.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from csqpt_torch._detectors.base import SMALLEST_POSITIVE
from csqpt_torch._detectors.doubts import thinned
from csqpt_torch._detectors.grids.separable import axis_functions

FEWEST_POINTS = 60  # from which the noise can be estimated
WIDEST_STEP = 0.4  # coarser steps miss fringes, which then look like noise
_MOST_ALIASED = 0.25  # of the variance of such a grid. More "noise" than this is suspect.
_MOST_POINTS = 2500  # these give the noise to about 1.5%
_DEGREES = (14, 24, 36, 50)  # tried in turn, until one is enough
_SPARE_DEGREES = 2  # beyond the one that predicts best, for what is too faint to be seen singly
_LEAST_LEFT = 0.25  # of the points, for the noise
_UNSETTLED = 1e-3  # a chance this small shows that the highest degrees still hold signal
_RIDGE = 1e-8  # Functions that the points can hardly tell apart count in part, so that rounding decides nothing.
_DIGITS = 3  # of the estimate. More would differ between machines, and a saved result would not know its data.
_LEAST_NORM = 1e-100  # in place of 0, for a function that vanishes at every point


class Scatter(NamedTuple):
    """An estimate of the noise of one value.

    Attributes:
        freedom: The degrees of freedom behind it.
        is_settled: If not, the grid is too coarse to part noise from signal, and the estimate is too high.
    """

    noise: float
    freedom: float
    is_settled: bool


class Projection(NamedTuple):
    """For each degree: the sum of squares that the functions up to it explain, and how many of them count."""

    squares: np.ndarray
    freedom: np.ndarray


def smooth_projection(
    beta: np.ndarray, values: np.ndarray, degree: int, weights: np.ndarray | None = None
) -> Projection:
    """Of `values`, on the smooth functions times `weights`."""
    re, im = beta.real, beta.imag
    background = np.stack([np.ones_like(re), re, im, re * re, re * im, im * im], axis=1)
    total, a = np.tril_indices(degree + 1)
    waves = axis_functions(re, degree + 1)[:, a] * axis_functions(im, degree + 1)[:, total - a]
    design = np.hstack([background, waves])
    if weights is not None:
        design *= weights[:, None]
    design /= np.linalg.norm(design, axis=0).clip(_LEAST_NORM)
    root = np.linalg.cholesky(design.T @ design + _RIDGE * np.eye(design.shape[1]))
    inverse, _ = linalg.lapack.dtrtri(root, lower=True)  # Gram and Schmidt's coefficients, column by column
    squares = (inverse @ (design.T @ values)) ** 2
    freedom = 1 - _RIDGE * (inverse**2).sum(axis=1)
    ends = background.shape[1] + np.flatnonzero(a == total)
    return Projection(squares.cumsum()[ends], freedom.cumsum()[ends])


def estimate_scatter(beta: np.ndarray, values: np.ndarray) -> Scatter:
    """For at least `FEWEST_POINTS` values, in any order and any units."""
    order = np.lexsort((values, beta.imag, beta.real))[thinned(len(beta), _MOST_POINTS)]
    return _estimate(beta[order].tobytes(), values[order].tobytes())


@functools.lru_cache(maxsize=512)
def _estimate(beta_bytes: bytes, value_bytes: bytes) -> Scatter:
    """The arrays come as bytes, so that the cache can hold them."""
    beta, values = np.frombuffer(beta_bytes, complex), np.frombuffer(value_bytes)
    values = values - np.median(values)
    size = np.abs(values).max()
    if not size:
        return Scatter(0.0, len(values) - 1.0, True)
    values = values / size
    beta = beta - np.average(beta, weights=values**4)  # about its own centre, a state needs the fewest functions
    for degree in _DEGREES:
        squares, used = smooth_projection(beta, values, degree)
        left = (values @ values - squares).clip(SMALLEST_POSITIVE)  # the sum of squares that each degree leaves
        freedom = len(values) - used
        highest = int(np.flatnonzero(freedom >= _LEAST_LEFT * len(values))[-1])
        best = int(np.argmin(left[: highest + 1] / freedom[: highest + 1] ** 2))  # generalised cross-validation
        if best + 2 * _SPARE_DEGREES <= highest or highest < degree:
            break
    last = min(best + _SPARE_DEGREES, highest)
    variance = left[last] / freedom[last]
    before = max(last - _SPARE_DEGREES, 0)
    added = max(freedom[before] - freedom[last], 1.0)
    ratio = (left[before] - left[last]) / added / variance  # Fisher's F, for what the last degrees explain
    chance = special.fdtrc(added, freedom[last], ratio)
    noise = float(f"{size * math.sqrt(variance):.{_DIGITS}g}")
    still_falling = last <= best + 1 and chance < _UNSETTLED
    is_coarse = np.ptp(beta.real) * np.ptp(beta.imag) > len(beta) * WIDEST_STEP**2
    may_be_fringes = is_coarse and variance > _MOST_ALIASED * values.var()
    return Scatter(noise, float(freedom[last]), not (still_falling or may_be_fringes))
