"""How many levels the states in grids need.

A weight that is spread over many high levels hardly shows on a grid. It would mimic a wrong scale or background, and a
cut-off that rose for it would hide that fault. So each grid is fitted here with a scale and a background of its own,
and only its shape can ask for more levels.
"""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from csqpt_torch._core.evaluation import Evaluation
from csqpt_torch._core.maximise import Levelled, maximise
from csqpt_torch._core.solvers.base import Solver
from csqpt_torch._core.solvers.rer import nesterov_momentum
from csqpt_torch._core.states import SeparateStates
from csqpt_torch._detectors.base import CPU
from csqpt_torch._detectors.grids.detector import GridDetector, fault_of
from csqpt_torch._detectors.grids.gaussian import GaussianOutcomes
from csqpt_torch._detectors.grids.record import Grid
from csqpt_torch._detectors.noise_model import EXTRA_LEVELS, FALSE_ALARM, next_cutoff, separate_states
from csqpt_torch._physics.hermitian import eigh, from_coordinates, spectral, to_coordinates
from csqpt_torch._support.limits import MAX_CUTOFF

_POWER_STEPS, _SAFETY = 10, 1.15  # for the largest curvature, which so few steps find a little too low
_TINY = 1e-100  # keeps the division by a curvature of 0 finite
_STRIDE, _MOST_STEPS = 10, 300  # a stride is the steps between two looks at χ²
_LEVEL, _LEVEL_SHARE = 0.5, 0.002  # a fit ends once a stride lowers χ²/2 by less than this, and this share of it


class GridLevels:
    """The grids of an experiment, each fitted by a positive matrix of any trace and either sign, on a background.

    Attributes:
        reach: The highest cut-off that the grids bear on.
    """

    def __init__(self, detector: GridDetector, records: dict[int, Grid]) -> None:
        self.detector, self.records = detector, records
        grids = records.values()
        self.reach = min(math.ceil(max(map(detector.reach, grids)) ** 2), MAX_CUTOFF[1])
        # A plainly miscalibrated grid holds more than noise, so each parameter must gain as by Schwarz's rule.
        self._prices = np.array([math.log(grid.events) if fault_of(detector, grid) else 0.0 for grid in grids])
        self._points = np.array([sum(len(np.unique(each.displacement)) for each in grid.planes) for grid in grids])
        self._misfits: dict[int, np.ndarray] = {}

    def cutoff(self, least: int) -> int:
        """The first, from `least` on, that no grid overflows. If it is above `least`, it has a level to spare."""
        n_max = least
        while n_max < self.reach and self.overflowing(n_max):
            n_max = next_cutoff(n_max)
        return least if n_max == least else min(n_max + 1, self.reach)

    def overflowing(self, n_max: int) -> list[int]:
        """The probes that gain more than chance allows: from two further levels, or from all within reach."""
        gains = self._gain(n_max, n_max + EXTRA_LEVELS)
        is_noise = self._misfit(n_max + EXTRA_LEVELS) < special.chdtri(self._points, FALSE_ALARM)
        if not (gains | is_noise).all() and self.reach > n_max + EXTRA_LEVELS:  # far below a state, two gain little
            gains |= self._gain(n_max, self.reach)
        return [index for index, overflows in zip(self.records, gains, strict=True) if overflows]

    def _gain(self, n_max: int, higher: int) -> np.ndarray:
        """Which grids are clearly likelier at the higher cut-off."""
        added = (higher + 1) ** 2 - (n_max + 1) ** 2  # parameters
        threshold = np.maximum(special.chdtri(added, FALSE_ALARM / len(self.records)), added * self._prices)
        return self._misfit(n_max) - self._misfit(higher) > threshold

    def _misfit(self, n_max: int) -> np.ndarray:
        if n_max not in self._misfits:
            with torch.inference_mode():
                solver = _AnyScale(separate_states(self.detector, list(self.records.values()), n_max + 1))
                fits = maximise(Levelled(solver, lambda values: _LEVEL - _LEVEL_SHARE * values, _MOST_STEPS, _STRIDE))
            self._misfits[n_max] = -2 * fits.value.numpy()
        return self._misfits[n_max]


class _AnyScale(Solver):
    """Accelerated projected gradient ascent on −χ²/2 of each grid. Both signs of a grid take the first stride."""

    def __init__(self, likelihood: SeparateStates) -> None:
        super().__init__(likelihood, _LEVEL)
        self.parts = [part for part in likelihood.parts if isinstance(part, GaussianOutcomes)]
        self.dim, self.age = self.layout.dim_out, 0
        self.signs = self.layout.tensor(np.array([1.0, -1.0]))[:, None].expand(-1, len(likelihood.reward))
        self.anchor = self.ahead = self.signs.new_zeros((*self.signs.shape, self.dim**2))
        self.rate = 1 / (_SAFETY * self._largest_curvature())

    def step(self) -> Evaluation:
        return self.advance(1)[1]

    def advance(self, steps: int) -> tuple[Tensor, Evaluation]:
        for _ in range(steps):
            _, gradient = self._misfits(self.ahead, self.signs)
            sizes, vectors = eigh(from_coordinates(self.ahead + self.rate * gradient, self.dim))
            operator = spectral(sizes.clamp_min(0), vectors)  # the nearest positive matrix
            moved = to_coordinates(operator)
            self.ahead = moved + nesterov_momentum(self.age) * (moved - self.anchor)
            self.anchor, self.age = moved, self.age + 1
        misfits, signs = self._misfits(self.anchor, self.signs)[0].min(0)
        chosen = signs, torch.arange(len(signs), device=CPU)
        self.signs, self.anchor, self.ahead = (each[chosen][None] for each in (self.signs, self.anchor, self.ahead))
        factor = vectors * sizes.clamp_min(0).sqrt().unsqueeze(-2)
        point = Evaluation(factor[chosen], operator[chosen], -misfits / 2, from_coordinates(gradient[chosen], self.dim))
        return point.log_likelihood, point

    def _misfits(self, states: Tensor, signs: Tensor) -> tuple[Tensor, Tensor]:
        """χ² of each grid with its values times the sign, and the gradient of −χ²/2."""
        misfits, gradient = states.new_zeros(states.shape[:-1]), torch.zeros_like(states)
        for part in self.parts:
            values = signs[:, part.probes, None, None] * part.values
            residuals = _centred(values - part.probabilities(states[:, part.probes]), part.precisions)
            weighted = part.precisions * residuals
            misfits.index_add_(1, part.probes, (weighted * residuals).sum((-2, -1)))
            gradient.index_add_(1, part.probes, part.adjoint(weighted))
        return misfits, gradient

    def _largest_curvature(self) -> Tensor:
        """The largest eigenvalue of the Hessian of each grid's χ²/2, by the power method."""
        direction = torch.from_numpy(np.random.default_rng(0).normal(size=self.anchor[:1].shape))
        for _ in range(_POWER_STEPS):
            direction = -self._misfits(direction, 0 * self.signs[:1])[1]
            curvature = torch.linalg.vector_norm(direction, dim=-1, keepdim=True).clamp_min(_TINY)
            direction = direction / curvature
        return curvature


def _centred(values: Tensor, weights: Tensor) -> Tensor:
    """The values less their weighted mean, which is the background that fits best."""
    return values - (weights * values).sum((-2, -1), keepdim=True) / weights.sum((-2, -1), keepdim=True)
