"""From a guess at a fringe to the likeliest one, with as smooth a phase as the data ask for.

The phase is a cubic spline with coefficients c in each stretch. Gauss–Newton steps minimise

    χ² + λ |Dc|²,    χ² = Σ (mean − offset − amplitude · cos ψ)² / noise,

where D takes second differences. The stiffness λ maximises the evidence: the likelihood integrated over c, in Laplace's
approximation. The same approximation gives the phase's errors.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, sparse
from scipy.sparse import linalg

from csqpt_torch._detectors.sweeps.blocks import Blocks
from csqpt_torch._detectors.sweeps.guesses import Fringe

_BLOCKS_PER_KNOT = 12  # four knots to a fringe, or fifty to a record of few
_VAGUE = 0.1  # rad⁻²: what is known of a stretch's level and slope without data
_STIFFNESS = (1e-3, 10.0, 1e10)  # the least, the first and the most, over the information in one coefficient
_STIFFER = math.sqrt(10)
_MOST_STEPS, _HALVINGS, _SETTLED = 40, 8, 0.02
_DRAWS = 48  # they give an error to 10%, and a mean over the record better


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
    """Their indices."""
    return np.concatenate([np.arange(stretch.start, stretch.stop) for stretch in stretches])


def lost_costs(blocks: Blocks, fringe: Fringe, chosen: np.ndarray) -> np.ndarray:
    """What each chosen block costs in place of χ²/2 if its phase is unknown, which adds amplitude²/2 to its variance."""
    variance = blocks.noise[chosen] + fringe.amplitude**2 / 2
    return ((blocks.means[chosen] - fringe.offset) ** 2 / variance + np.log(variance / blocks.noise[chosen])) / 2


def smoothed(blocks: Blocks, guess: Fringe) -> Smoothed:
    """The likeliest fringe near the guess, in the same stretches."""
    problem = _Problem(blocks, guess)
    point, stiffness = problem.start()
    for _ in range(_MOST_STEPS):
        local = problem.linearised(point)
        earlier, stiffness = stiffness, problem.likeliest_stiffness(local, stiffness)
        step, before = problem.solve(local, stiffness)[0], problem.objective(point, stiffness)
        for trial in point + step / 2 ** np.arange(_HALVINGS)[:, None]:
            if (gain := before - problem.objective(trial, stiffness)) > 0:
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
    curvature: sparse.csc_array


class _Problem:
    """A point is the spline's coefficients, followed by the amplitude and the offset over the guess's amplitude."""

    def __init__(self, blocks: Blocks, guess: Fringe) -> None:
        self.blocks, self.guess, self.used = blocks, guess, blocks_in(guess.stretches)
        self.means = blocks.means[self.used] / guess.amplitude
        self.weights = guess.amplitude / np.sqrt(blocks.noise[self.used])

        # The stretches lie along one axis with a knot at each whole number, too far apart to share a coefficient.
        spacing = _BLOCKS_PER_KNOT * blocks.sizes.mean()
        places = [(blocks.times[stretch] - blocks.times[stretch.start]) / spacing for stretch in guess.stretches]
        counts = np.array([int(place[-1]) + 4 for place in places])
        axis = np.concatenate([place + first for place, first in zip(places, counts.cumsum() - counts, strict=True)])
        size = int(counts.sum())
        self.spline = sparse.csr_array(interpolate.BSpline.design_matrix(axis, np.arange(-3.0, size + 1), 3))
        owner = np.repeat(np.arange(len(counts)), counts)
        differences = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size + 2), format="csr")
        self.bends = differences[np.flatnonzero(owner[:-2] == owner[2:])]
        self.bending = (self.bends.T @ self.bends).tocsc()

        # Only a crest and a trough tell an offset from the amplitude. Without both, the guess's is held.
        has_both = max(crests(guess.phase[stretch]) for stretch in guess.stretches) >= 2
        self.prior = np.append(_VAGUE / counts[owner], [1.0, 1.0 if has_both else 1e16])
        self.prior_matrix = sparse.diags_array(self.prior, format="csc")
        self.log_prior = float(2 * np.log(_VAGUE / counts).sum() + np.log(self.prior[-2:]).sum())
        self.information = float(self.weights @ self.weights) / 2 / size

    def start(self) -> tuple[np.ndarray, float]:
        """The guess as a spline, and a stiffness to begin with."""
        phase = self.guess.phase[self.used]
        stiffness = self.guess.stiffness if isinstance(self.guess, Smoothed) else _STIFFNESS[1] * self.information
        slight = _BLOCKS_PER_KNOT * min(stiffness / self.information, 1.0)
        normal = self.spline.T @ self.spline + slight * self.bending[:-2, :-2]
        coefficients = linalg.spsolve(normal.tocsc(), self.spline.T @ phase)
        return np.append(coefficients, [1.0, self.guess.offset / self.guess.amplitude]), stiffness

    def residuals(self, point: np.ndarray) -> np.ndarray:
        amplitude, offset = point[-2:]
        return (self.means - offset - amplitude * np.cos(self.spline @ point[:-2])) * self.weights

    def objective(self, point: np.ndarray, stiffness: float) -> float:
        return float(np.sum(self.residuals(point) ** 2) + stiffness * np.sum((self.bends @ point) ** 2))

    def linearised(self, point: np.ndarray) -> _Linearised:
        phase, (rows, size) = self.spline @ point[:-2], self.spline.shape
        by_phase = self.spline.data.reshape(rows, 4) * (-point[-2] * np.sin(phase))[:, None]
        values = np.column_stack([by_phase, np.cos(phase), np.ones(rows)]) * self.weights[:, None]
        columns = np.column_stack([self.spline.indices.reshape(rows, 4), np.tile([size, size + 1], (rows, 1))])
        slopes = sparse.csr_array((values.ravel(), columns.ravel(), 6 * np.arange(rows + 1)), shape=(rows, size + 2))
        return _Linearised(point, self.residuals(point), slopes, (slopes.T @ slopes + self.prior_matrix).tocsc())

    def _factors(self, local: _Linearised, stiffness: float) -> linalg.SuperLU:
        """The matrix is banded but for its last two rows, so in its own order it fills in nothing."""
        return linalg.splu(local.curvature + stiffness * self.bending, permc_spec="NATURAL", diag_pivot_thresh=0)

    def solve(self, local: _Linearised, stiffness: float) -> tuple[np.ndarray, float]:
        """The Gauss–Newton step, and the evidence."""
        factors, bends = self._factors(local, stiffness), self.bends @ local.point
        step = factors.solve(local.residuals @ local.slopes - stiffness * (bends @ self.bends))
        left = np.sum((local.residuals - local.slopes @ step) ** 2) + self.prior @ step**2
        left += stiffness * np.sum((bends + self.bends @ step) ** 2)
        log_volume = len(bends) * math.log(stiffness) + self.log_prior - np.log(np.abs(factors.U.diagonal())).sum()
        return step, float(log_volume - left) / 2

    def likeliest_stiffness(self, local: _Linearised, stiffness: float) -> float:
        """The nearest peak of the evidence."""
        best = self.solve(local, stiffness)[1]
        for factor in (_STIFFER, 1 / _STIFFER):
            first = stiffness
            while _STIFFNESS[0] < stiffness * factor / self.information < _STIFFNESS[2]:
                if (evidence := self.solve(local, stiffness * factor)[1]) < best + _SETTLED:
                    break
                best, stiffness = evidence, stiffness * factor
            if stiffness != first:
                break
        return stiffness

    def conclusion(self, point: np.ndarray, stiffness: float) -> Smoothed:
        local, blocks = self.linearised(point), self.blocks
        # With H = MᵀM and standard normal ε, H⁻¹Mᵀε has the covariance H⁻¹. The seed keeps the result repeatable.
        root = sparse.vstack([local.slopes, math.sqrt(stiffness) * self.bends, self.prior_matrix.sqrt()])
        factors, rng = self._factors(local, stiffness), np.random.default_rng(0)
        squares, fitted = np.zeros(len(self.used)), 0.0
        for _ in range(_DRAWS):
            draw = factors.solve(rng.standard_normal(root.shape[0]) @ root)
            squares += (self.spline @ draw[:-2]) ** 2 / _DRAWS
            fitted += float(np.sum((local.slopes @ draw) ** 2)) / _DRAWS  # the effective number of parameters
        misfit = float(local.residuals @ local.residuals) / max(len(self.used) - fitted, 1)
        phase, errors = np.zeros((2, len(blocks)))
        phase[self.used] = self.spline @ point[:-2] + (math.pi if point[-2] < 0 else 0)
        errors[self.used] = np.sqrt(squares * max(misfit, 1))
        amplitude, offset = point[-2:] * self.guess.amplitude
        fringe = Fringe(float(offset), abs(float(amplitude)), self.guess.stretches, phase)
        breaks = max(0, len(fringe.stretches) - len(blocks.recordings))
        lost = np.delete(np.arange(len(blocks)), self.used)
        evidence = self.solve(local, stiffness)[1] - lost_costs(blocks, fringe, lost).sum()
        evidence -= breaks * math.log(len(blocks) / max(breaks, 1))  # each could have been elsewhere
        return Smoothed(**vars(fringe), evidence=float(evidence), errors=errors, misfit=misfit, stiffness=stiffness)


def crests(phase: np.ndarray, margin: float = 0.0) -> int:
    """How many crests and troughs a stretch passes, or comes within `margin` of."""
    return math.floor((phase.max() + margin) / math.pi) - math.floor((phase.min() - margin) / math.pi)
