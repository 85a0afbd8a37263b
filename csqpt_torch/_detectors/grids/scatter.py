"""The noise of a grid, from what no smooth function explains.

The residuals of the fit would not do: a wrong model would pass its misfit off as noise. Instead the values are fitted
by linear least squares, and σ² = (residual sum of squares) / (points − functions). The functions are a curved
background and one of two series, each cut off by generalised cross-validation:

- ψₐ(2 Re β) ψ_b(2 Im β) with a + b up to some degree, about the state's own centre. Few of these hold a smooth state.
- The Wigner functions of |m⟩⟨n| with m, n < d, and those that join the state's leading eigenvector to any level.
  Fine fringes come from nearly pure states, and of these it leaves a coarse grid most of its points for the noise.

Both hold the Wigner function of every Hermitian matrix, positive or not and of any trace. So a wrong scale, centre or
process leaves the estimate as it is. `experiments/grids.py noise` measures its error, and `constants`
tries other values of those below.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, special

from csqpt_torch._detectors.base import CPU, SMALLEST_POSITIVE
from csqpt_torch._detectors.checks import thinned
from csqpt_torch._detectors.grids.separable import ParityBasis, axis_functions, parity_table
from csqpt_torch._physics.hermitian import from_coordinates

FEWEST_POINTS = 60  # from which the noise can be estimated
TOLERANCE = 0.1  # the share by which an estimate may be off without a warning
WIDEST_STEP = 0.4  # coarser steps miss fringes, which then look like noise
_MOST_ALIASED = 0.25  # of the variance of such a grid. More "noise" than this is suspect.
_MOST_POINTS = 2500  # these give the noise to about 1.5%
_DEGREES = (14, 24, 36, 50)  # tried in turn, until one is enough
_SPARE_DEGREES = 2  # beyond the one that predicts best, for what is too faint to be seen singly
_KET_LEVELS, _MIXED_LEVELS = 28, 16  # the most that the Fock series has: in the leading eigenvector, and in the rest
_POINTS_A_LEVEL = 8  # of the eigenvector, so that it takes a quarter of a small grid's points at most
_FIRST_LEVELS, _KET_STEPS = 12, 3  # the levels of one first guess at the eigenvector, and its improvements
_KET_RIDGE, _TANGENT_RIDGE = 1e-4, 1e-7  # of the largest sum of squares: in those steps, and in the last fit
_BACKGROUND_TERMS = 6
_SPARE_LEVELS = 2  # the same, for the Fock series
_FOCK_GAIN = 0.97  # the Fock series is taken if its error of prediction is below this share of the other's
_POOLING_RISK = 0.05  # grids are pooled if the chance is higher that one of their own estimates is off by TOLERANCE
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


class SmoothPart(NamedTuple):
    """For each degree: the sum of squares that the functions up to it explain, and how many of them count."""

    squares: np.ndarray
    freedom: np.ndarray


class _Series(NamedTuple):
    """Orthonormal functions on a grid, in columns. Each order of the series ends at one of `ends`.

    `freedom` counts the functions up to each order.
    """

    design: np.ndarray
    inverse: np.ndarray  # Gram and Schmidt's coefficients: the orthonormal functions are design · inverseᵀ
    ends: np.ndarray
    freedom: np.ndarray

    def projection(self, values: np.ndarray) -> SmoothPart:
        squares = (self.inverse @ (self.design.T @ values)) ** 2
        return SmoothPart(squares.cumsum()[self.ends], self.freedom)


def _series(beta: np.ndarray, waves: np.ndarray, ends: np.ndarray, weights: np.ndarray | None = None) -> _Series:
    """A curved background, and then the columns of `waves`."""
    re, im = beta.real, beta.imag
    background = np.stack([np.ones_like(re), re, im, re * re, re * im, im * im], axis=1)
    design = np.hstack([background, waves])
    if weights is not None:
        design *= weights[:, None]
    design /= np.linalg.norm(design, axis=0).clip(_LEAST_NORM)
    root = np.linalg.cholesky(design.T @ design + _RIDGE * np.eye(design.shape[1]))
    inverse, _ = linalg.lapack.dtrtri(root, lower=True)
    freedom = 1 - _RIDGE * (inverse**2).sum(axis=1)
    ends = _BACKGROUND_TERMS + ends
    return _Series(design, inverse, ends, freedom.cumsum()[ends])


def smooth_projection(
    beta: np.ndarray, values: np.ndarray, degree: int, weights: np.ndarray | None = None
) -> SmoothPart:
    """Of `values`, on the products ψₐψ_b up to this degree, times `weights`."""
    total, a = np.tril_indices(degree + 1)
    waves = axis_functions(beta.real, degree + 1)[:, a] * axis_functions(beta.imag, degree + 1)[:, total - a]
    return _series(beta, waves, np.flatnonzero(a == total), weights).projection(values)


@functools.lru_cache(maxsize=2)
def _fock_series(beta_bytes: bytes) -> tuple[np.ndarray, _Series]:
    """Π at each point, and the series of the lower levels, in the order of max(m, n). Like grids share them."""
    beta = np.frombuffer(beta_bytes, complex)
    # About the origin, or else about the nearest point of the window's middle third.
    re, im = (axis - np.clip(0, *np.linspace(axis.min(), axis.max(), 4)[1:3]) for axis in (beta.real, beta.imag))
    levels = min(len(beta) // _POINTS_A_LEVEL, _KET_LEVELS)
    basis = ParityBasis(parity_table(levels), 0.0, CPU)
    left, right = (torch.from_numpy(axis_functions(axis, basis.shape[0])) for axis in (re, im))
    parities = basis.contract(left[:, :, None] * right[:, None, :])
    counts = np.arange(1, min(levels, _MIXED_LEVELS) + 1) ** 2
    order = np.argsort(np.indices((levels, levels)).max(axis=0).ravel(), kind="stable")[: counts[-1]]
    series = _series(re + 1j * im, parities.numpy()[:, order], counts - 1)
    return from_coordinates(parities, levels).numpy(), series


def _fock_projection(beta_bytes: bytes, values: np.ndarray) -> SmoothPart:
    """On the Wigner functions of |m⟩⟨n| for m, n < d, together with those of |m⟩⟨v| and |v⟩⟨m| for every level m.

    v is the state's leading eigenvector, found by Gauss and Newton's method. Its fringes with faint high levels are
    what a series misses, and these functions hold them with only two more for each level.
    """
    parities, series = _fock_series(beta_bytes)
    levels = parities.shape[1]
    ket = _first_guess(parities, values)
    background = series.design[:, :_BACKGROUND_TERMS]
    for _ in range(_KET_STEPS):
        design = np.hstack([_tangent(parities, ket), background])
        gram = design.T @ design
        step = np.linalg.solve(gram + _KET_RIDGE * gram.max() * np.eye(len(gram)), design.T @ values)
        half = np.outer(step[: 2 * levels].view(complex), ket.conj())
        ket = _leading(half + half.conj().T)

    # For each d, the series explains its share first, and the tangent functions fit what is left (Frisch and Waugh).
    both = np.column_stack([_tangent(parities, ket), values])
    shares = series.inverse @ (series.design.T @ both)
    explained = np.array([part.T @ part for part in np.split(shares, series.ends + 1)[:-1]]).cumsum(axis=0)
    whole = both.T @ both
    rest = whole - explained
    gram, products = rest[:, :-1, :-1], rest[:, :-1, -1]
    inverse = np.linalg.inv(gram + _TANGENT_RIDGE * max(whole[:-1, :-1].max(), _LEAST_NORM) * np.eye(2 * levels))
    squares = explained[:, -1, -1] + np.einsum("di,dij,dj->d", products, inverse, products)
    return SmoothPart(squares, series.freedom + (inverse * gram).sum(axis=(1, 2)))


def _first_guess(parities: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The ket that explains the most: a Fock state, or the leading eigenvector of Σ value · Π.

    That sum is ρ if the grid is fine and wide. A coarse grid adds aliases at high levels, so it is also tried without.
    """
    levels = parities.shape[1]
    back_projection = np.tensordot(values, parities, 1)
    low = _leading(back_projection[:_FIRST_LEVELS, :_FIRST_LEVELS])
    kets = [np.pad(low, (0, levels - len(low))), _leading(back_projection)]
    grids = np.column_stack(
        [*(_tangent(parities, ket) @ ket.view(float) for ket in kets), np.einsum("pnn->pn", parities).real]
    )
    grids -= grids.mean(axis=0)
    explained = (values @ grids) ** 2 / (grids**2).sum(axis=0).clip(_LEAST_NORM)
    return np.vstack([*kets, np.eye(levels)])[explained.argmax()]


def _tangent(parities: np.ndarray, ket: np.ndarray) -> np.ndarray:
    """The real and imaginary parts of ⟨m|Π|v⟩, in columns."""
    return (parities.reshape(-1, len(ket)) @ ket).reshape(-1, len(ket)).view(float)


def _leading(matrix: np.ndarray) -> np.ndarray:
    """The eigenvector of the eigenvalue that is largest in size, since the full scale may be negative."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return vectors[:, np.abs(eigenvalues).argmax()].copy()


class _Truncation:
    """Where generalised cross-validation cuts a series off, and the noise that is left.

    Attributes:
        left, freedom: For each order, the residual sum of squares and its degrees of freedom.
        highest: The highest order that leaves enough points for the noise.
        best, score: The order with the least error of prediction, left / freedom², and that error.
    """

    def __init__(self, values: np.ndarray, projection: SmoothPart, spare: int) -> None:
        self.spare = spare
        self.left = (values @ values - projection.squares).clip(SMALLEST_POSITIVE)
        self.freedom = len(values) - projection.freedom
        self.highest = int(np.flatnonzero(self.freedom >= _LEAST_LEFT * len(values))[-1])
        scores = self.left[: self.highest + 1] / self.freedom[: self.highest + 1] ** 2
        self.best = int(scores.argmin())
        self.score = float(scores[self.best])

    def scatter(self) -> Scatter:
        """It is settled unless the series had to end where its last orders still explained more than noise."""
        left, freedom = self.left, self.freedom
        last = min(self.best + self.spare, self.highest)
        variance = left[last] / freedom[last]
        before = max(last - self.spare, 0)
        added = max(freedom[before] - freedom[last], 1.0)
        ratio = (left[before] - left[last]) / added / variance  # Fisher's F, for what the last orders explain
        still_falling = last < self.best + self.spare and special.fdtrc(added, freedom[last], ratio) < _UNSETTLED
        return Scatter(math.sqrt(variance), float(freedom[last]), not still_falling)


def estimate_scatter(beta: np.ndarray, values: np.ndarray, *, with_fock: bool = True) -> Scatter:
    """For at least `FEWEST_POINTS` values, in any order and any units. Stored runs may have had no Fock series."""
    order = np.lexsort((values, beta.imag, beta.real))[thinned(len(beta), _MOST_POINTS)]
    return _estimate(beta[order].tobytes(), values[order].tobytes(), with_fock)


@functools.lru_cache(maxsize=512)
def _estimate(beta_bytes: bytes, value_bytes: bytes, with_fock: bool) -> Scatter:
    """The arrays come as bytes, so that the cache can hold them."""
    beta, values = np.frombuffer(beta_bytes, complex), np.frombuffer(value_bytes)
    values = values - np.median(values)
    size = np.abs(values).max()
    if not size:
        return Scatter(0.0, len(values) - 1.0, True)
    values = values / size
    beta = beta - np.average(beta, weights=values**4)  # about its own centre, a state needs the fewest functions
    for degree in _DEGREES:
        fit = _Truncation(values, smooth_projection(beta, values, degree), _SPARE_DEGREES)
        if fit.best + 2 * _SPARE_DEGREES <= fit.highest or fit.highest < degree:
            break
    if with_fock:
        fock = _Truncation(values, _fock_projection(beta_bytes, values), _SPARE_LEVELS)
        if fock.score < _FOCK_GAIN * fit.score:
            fit = fock
    noise, freedom, is_settled = fit.scatter()
    is_coarse = np.ptp(beta.real) * np.ptp(beta.imag) > len(beta) * WIDEST_STEP**2
    may_be_fringes = is_coarse and noise**2 > _MOST_ALIASED * values.var()
    return Scatter(_rounded(size * noise), freedom, is_settled and not may_be_fringes)


def pooled(scatters: list[Scatter]) -> list[Scatter | None]:
    """For each grid of an experiment, what the others say of its noise; None where they add nothing.

    This is the empirical Bayes estimate. An estimate with ν degrees of freedom has var(ln s²) = 2/ν. Any spread of
    ln s² beyond that, τ², is a true difference between the grids (DerSimonian and Laird's estimate). The others then
    count as 2 / (τ² + 2/Σν) degrees of freedom: as all of theirs if the grids are alike, and as few if they differ.
    """
    noise, freedom, is_settled = np.array(scatters, dtype=float).reshape(-1, 3).T
    usable = (is_settled > 0) & (noise > 0)
    risk = special.erfc(TOLERANCE * np.sqrt(freedom[usable])).sum()  # s/σ has the standard deviation 1/√(2ν)
    if usable.sum() < 2 or risk < _POOLING_RISK:
        return [None] * len(scatters)
    weights = freedom[usable] / 2
    logs = 2 * np.log(noise[usable])
    chi_squared = weights @ (logs - np.average(logs, weights=weights)) ** 2
    spread = max(chi_squared - (len(logs) - 1), 0) / (weights.sum() - weights @ weights / weights.sum())
    priors: list[Scatter | None] = [None] * len(scatters)
    for index in np.flatnonzero(usable):
        others = np.where(usable, freedom, 0)
        others[index] = 0
        variance = np.average(noise**2, weights=others)
        priors[index] = Scatter(math.sqrt(variance), 2 / (spread + 2 / others.sum()), True)
    return priors


def combined(own: Scatter, others: Scatter | None) -> Scatter:
    """The mean of two estimates of a variance, weighted by their degrees of freedom."""
    if others is None:
        return own
    freedom = own.freedom + others.freedom
    variance = (own.freedom * own.noise**2 + others.freedom * others.noise**2) / freedom
    return Scatter(_rounded(math.sqrt(variance)), freedom, own.is_settled)


def _rounded(noise: float) -> float:
    return float(f"{noise:.{_DIGITS}g}")
