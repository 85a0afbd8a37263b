"""From a guess at a fringe to the likeliest one, with as smooth a phase as the data ask for.

The phase is a cubic spline with coefficients c in each stretch. Gauss–Newton steps minimise

    χ² + λ |Dc|²,    χ² = Σ (mean − offset − amplitude · cos ψ)² / noise,

where D takes second differences, and the amplitude is a polynomial of low degree in time.
The stiffness λ maximises the evidence: the likelihood integrated over c, in Laplace's
approximation. The same approximation gives the phase's errors.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, sparse
from scipy.sparse import linalg

from csqpt_torch._preprocess.sweeps.blocks import Blocks
from csqpt_torch._preprocess.sweeps.guesses import Fringe

_BLOCKS_PER_KNOT = 12  # four knots to a fringe, or fifty to a record of few
_VAGUE = 0.1  # rad⁻²: what is known of a stretch's level and slope without data
_LEAST_STIFFNESS = 0.1  # rad⁻²
_FIRST_STIFFNESS, _MOST_STIFFNESS = 10.0, 1e10  # over the information in one coefficient; more is lost in rounding
_STIFFER = math.sqrt(10)  # the factor between the stiffnesses that are tried
_MOST_STEPS = 40  # of Gauss and Newton
_HALVINGS = 8  # lengths at which each step is tried
_SETTLED = 0.02  # a smaller gain, in the objective or in the evidence, ends a search
_PER_BLOCK = 4  # coefficients of a cubic spline reach any one block
_CRESTS_PER_DEGREE, _HIGHEST_DEGREE = 2, 3  # of the amplitude, which shows only on the crests
_DRIFT = 0.1  # the expected size of each of its higher terms
_HELD = 1e16  # the weight of a prior that fixes a value
_BREAK_COST = 5.0  # nats: the odds against a break, wherever it is
_DRAWS, _BATCH = 48, 16  # they give an error to 10%, and a mean over the record better


@dataclass
class Smoothed(Fringe):
    """A fitted fringe.

    Attributes:
        evidence: In nats. It compares fringes that are fitted to the same blocks.
        errors: One standard deviation of each block's phase.
        misfit: χ² for each degree of freedom.
        stiffness: λ.
    """

    evidence: float
    errors: np.ndarray
    misfit: float
    stiffness: float


def blocks_in(stretches: list[range]) -> np.ndarray:
    """The indices of all the blocks in these stretches."""
    return np.concatenate([np.arange(stretch.start, stretch.stop) for stretch in stretches])


def lost_costs(blocks: Blocks, fringe: Fringe, chosen: np.ndarray) -> np.ndarray:
    """What each chosen block costs in place of χ²/2 with an unknown phase, which adds the variance amplitude²/2."""
    variance = blocks.noise[chosen] + fringe.amplitude[chosen] ** 2 / 2
    return ((blocks.means[chosen] - fringe.offset) ** 2 / variance + np.log(variance / blocks.noise[chosen])) / 2


def smoothed(blocks: Blocks, guess: Fringe) -> Smoothed:
    """The likeliest fringe near the guess, in the same stretches."""
    problem = _Problem(blocks, guess)
    point, stiffness = problem.start()
    for _ in range(_MOST_STEPS):
        local = problem.linearised(point)
        earlier = stiffness
        stiffness = problem.likeliest_stiffness(local, stiffness)
        step, _ = problem.solve(local, stiffness)
        before = problem.objective(point, stiffness)
        for halvings in range(_HALVINGS):
            trial = point + step / 2**halvings
            gain = before - problem.objective(trial, stiffness)
            if gain > 0:
                point = trial
                break
        if gain < _SETTLED and stiffness == earlier:
            break
    return problem.conclusion(point, stiffness)


@dataclass
class _Linearised:
    """The problem near a `point`. The residuals and their slopes are in units of the noise."""

    point: np.ndarray
    residuals: np.ndarray
    slopes: sparse.csr_array
    gradient: np.ndarray
    curvature: sparse.csc_array


def _spline(blocks: Blocks, stretches: list[range]) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix from the coefficients to the phases of the blocks in use, and how many each stretch has.

    The stretches lie along one axis with a knot at each whole number, too far apart to share a coefficient.
    """
    spacing = _BLOCKS_PER_KNOT * blocks.sizes.mean()
    places = [(blocks.times[stretch] - blocks.times[stretch.start]) / spacing for stretch in stretches]
    counts = np.array([int(place[-1]) + _PER_BLOCK for place in places])
    axis = np.concatenate([place + first for place, first in zip(places, counts.cumsum() - counts, strict=True)])
    degree = _PER_BLOCK - 1
    knots = np.arange(-degree, counts.sum() + 1, dtype=float)
    return sparse.csr_array(interpolate.BSpline.design_matrix(axis, knots, degree)), counts


def _second_differences(owner: np.ndarray, unknowns: int) -> sparse.csr_array:
    """A row cⱼ − 2cⱼ₊₁ + cⱼ₊₂ for every three successive coefficients that have one owner."""
    shape = (len(owner) - 2, unknowns)
    differences = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=shape, format="csr")
    return differences[np.flatnonzero(owner[:-2] == owner[2:])]


class _Problem:
    """A point is the spline's coefficients, the amplitude's, and the offset. Signals are in units of `scale`."""

    def __init__(self, blocks: Blocks, guess: Fringe) -> None:
        self.blocks = blocks
        self.guess = guess
        self.used = blocks_in(guess.stretches)
        self.scale = float(guess.amplitude.mean())
        self.means = blocks.means[self.used] / self.scale
        self.weights = self.scale / np.sqrt(blocks.noise[self.used])

        self.spline, counts = _spline(blocks, guess.stretches)
        self.size = int(counts.sum())
        seen = [crests(guess.phase[stretch]) for stretch in guess.stretches]
        degree = min(_HIGHEST_DEGREE, max(0, sum(seen) - 1) // _CRESTS_PER_DEGREE)
        self.drifts = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(blocks)), degree)

        owner = np.repeat(np.arange(len(counts)), counts)  # the stretch of each of the spline's coefficients
        self.bends = _second_differences(owner, unknowns=self.size + degree + 2)  # D
        self.bends_transposed = self.bends.T
        self.bending = (self.bends_transposed @ self.bends).tocsc()  # DᵀD

        # Only a crest and a trough tell an offset from the amplitude. Without both, the guess's is held.
        offset_weight = 1.0 if max(seen) >= 2 else _HELD
        self.prior = np.concatenate([_VAGUE / counts[owner], [1.0], np.full(degree, _DRIFT**-2), [offset_weight]])
        self.prior_matrix = sparse.diags_array(self.prior, format="csc")
        self.log_prior = float(2 * np.log(_VAGUE / counts).sum() + np.log(self.prior[self.size :]).sum())
        self.information = float(self.weights @ self.weights) / 2 / self.size  # in one coefficient, since ⟨sin²ψ⟩ = 1/2

    def start(self) -> tuple[np.ndarray, float]:
        """The guess as a spline, and a stiffness to begin with."""
        phase = self.guess.phase[self.used]
        stiffness = self.guess.stiffness if isinstance(self.guess, Smoothed) else _FIRST_STIFFNESS * self.information
        slight = _BLOCKS_PER_KNOT * min(stiffness / self.information, 1.0)
        normal = self.spline.T @ self.spline + slight * self.bending[: self.size, : self.size]
        coefficients = linalg.spsolve(normal.tocsc(), self.spline.T @ phase)
        amplitude = np.linalg.lstsq(self.drifts, self.guess.amplitude / self.scale)[0]
        return np.concatenate([coefficients, amplitude, [self.guess.offset / self.scale]]), stiffness

    def _unpacked(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The phase and the amplitude of the blocks in use, and the offset."""
        phase = self.spline @ point[: self.size]
        amplitude = self.drifts @ point[self.size : -1]
        return phase, amplitude[self.used], point[-1]

    def residuals(self, point: np.ndarray) -> np.ndarray:
        phase, amplitude, offset = self._unpacked(point)
        return (self.means - offset - amplitude * np.cos(phase)) * self.weights

    def objective(self, point: np.ndarray, stiffness: float) -> float:
        return float(np.sum(self.residuals(point) ** 2) + stiffness * np.sum((self.bends @ point) ** 2))

    def linearised(self, point: np.ndarray) -> _Linearised:
        """The slopes are those of offset + amplitude · cos ψ. Each row has the same number of entries."""
        phase, amplitude, _ = self._unpacked(point)
        rows = len(self.used)
        by_phase = self.spline.data.reshape(rows, _PER_BLOCK) * (-amplitude * np.sin(phase))[:, None]
        by_amplitude = self.drifts[self.used] * np.cos(phase)[:, None]
        values = np.column_stack([by_phase, by_amplitude, np.ones(rows)]) * self.weights[:, None]
        shared = np.tile(np.arange(self.size, len(point)), (rows, 1))
        columns = np.column_stack([self.spline.indices.reshape(rows, _PER_BLOCK), shared])
        row_starts = values.shape[1] * np.arange(rows + 1)
        slopes = sparse.csr_array((values.ravel(), columns.ravel(), row_starts), shape=(rows, len(point)))
        residuals = self.residuals(point)
        transposed = slopes.T
        curvature = (transposed @ slopes + self.prior_matrix).tocsc()
        return _Linearised(point, residuals, slopes, transposed @ residuals, curvature)

    def _factors(self, local: _Linearised, stiffness: float) -> linalg.SuperLU:
        """The matrix is banded but for its last few rows, so in its own order it fills in nothing."""
        return linalg.splu(local.curvature + stiffness * self.bending, permc_spec="NATURAL", diag_pivot_thresh=0)

    def solve(self, local: _Linearised, stiffness: float) -> tuple[np.ndarray, float]:
        """The Gauss–Newton step, and the evidence that it promises."""
        factors = self._factors(local, stiffness)
        bends = self.bends @ local.point
        step = factors.solve(local.gradient - stiffness * (self.bends_transposed @ bends))
        left = np.sum((local.residuals - local.slopes @ step) ** 2) + self.prior @ step**2
        left += stiffness * np.sum((bends + self.bends @ step) ** 2)
        return step, self._evidence(float(left), factors, stiffness)

    def _evidence(self, objective: float, factors: linalg.SuperLU, stiffness: float) -> float:
        """(ln det of the prior's curvature − ln det of the whole curvature − the objective) / 2."""
        prior = self.bends.shape[0] * math.log(stiffness) + self.log_prior
        return float(prior - np.log(np.abs(factors.U.diagonal())).sum() - objective) / 2

    def likeliest_stiffness(self, local: _Linearised, stiffness: float) -> float:
        """The nearest peak of the evidence."""
        best = self.solve(local, stiffness)[1]
        for factor in (_STIFFER, 1 / _STIFFER):
            first = stiffness
            while _LEAST_STIFFNESS < stiffness * factor < _MOST_STIFFNESS * self.information:
                _, evidence = self.solve(local, stiffness * factor)
                if evidence < best + _SETTLED:
                    break
                best = evidence
                stiffness *= factor
            if stiffness != first:
                break
        return stiffness

    def conclusion(self, point: np.ndarray, stiffness: float) -> Smoothed:
        """The fringe at this point, with its errors and its evidence."""
        local = self.linearised(point)
        factors = self._factors(local, stiffness)
        variances, parameters = self._posterior_spread(local, factors, stiffness)
        misfit = float(local.residuals @ local.residuals) / max(len(self.used) - parameters, 1)
        errors = np.zeros(len(self.blocks))
        errors[self.used] = np.sqrt(variances * max(misfit, 1))

        phase = np.zeros(len(self.blocks))
        phase[self.used] = self.spline @ point[: self.size]
        if point[self.size] < 0:  # a negative amplitude is a shift by π
            phase[self.used] += math.pi
        amplitude = self.scale * np.abs(self.drifts @ point[self.size : -1])
        fringe = Fringe(self.scale * float(point[-1]), amplitude, self.guess.stretches, phase)

        breaks = max(0, len(fringe.stretches) - len(self.blocks.recordings))
        lost = np.delete(np.arange(len(self.blocks)), self.used)
        evidence = self._evidence(self.objective(point, stiffness), factors, stiffness)
        evidence -= lost_costs(self.blocks, fringe, lost).sum()
        evidence -= breaks * (_BREAK_COST + math.log(len(self.blocks) / max(breaks, 1)))  # each could lie elsewhere
        return Smoothed(**vars(fringe), evidence=float(evidence), errors=errors, misfit=misfit, stiffness=stiffness)

    def _posterior_spread(
        self, local: _Linearised, factors: linalg.SuperLU, stiffness: float
    ) -> tuple[np.ndarray, float]:
        """The variance of each block's phase, and the effective number of parameters, from random draws.

        With H = MᵀM and standard normal ε, H⁻¹Mᵀε has the covariance H⁻¹. The seed keeps the result repeatable.
        """
        root = sparse.vstack([local.slopes, math.sqrt(stiffness) * self.bends, self.prior_matrix.sqrt()])  # M
        rng = np.random.default_rng(0)
        variances = np.zeros(len(self.used))
        parameters = 0.0
        for _ in range(_DRAWS // _BATCH):
            draws = factors.solve(root.T @ rng.standard_normal((root.shape[0], _BATCH)))
            variances += np.sum((self.spline @ draws[: self.size]) ** 2, axis=1) / _DRAWS
            parameters += float(np.sum((local.slopes @ draws) ** 2)) / _DRAWS
        return variances, parameters


def crests(phase: np.ndarray, margin: float = 0.0) -> int:
    """How many crests and troughs a stretch passes, or comes within `margin` of."""
    return math.floor((phase.max() + margin) / math.pi) - math.floor((phase.min() - margin) / math.pi)
