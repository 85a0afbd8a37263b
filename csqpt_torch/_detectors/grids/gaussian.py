"""The likelihood's terms for readings with Gaussian noise."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.kernels.bases import Basis
from csqpt_torch._core.kernels.outcomes import Deviates, GridOutcomes, MatrixOutcomes, Outcomes, Recount, stacked
from csqpt_torch._detectors.grids.separable import axis_functions
from csqpt_torch._support.limits import require_memory

_EMPTIEST_LATTICE = 8  # places for each reading. Beyond that, the readings count as scattered.
_WORKING_COPIES = 4  # of one probe's operators, that are allowed for while they are built


class Readings(NamedTuple):
    """One probe's data in units of the full scale: at each displacement, a value and its standard deviation."""

    displacement: np.ndarray
    value: np.ndarray
    sigma: np.ndarray


@dataclasses.dataclass
class GaussianOutcomes(Outcomes):
    """L = Σ [constant − ½ precision · (value − Tr[Πρ])²], over the places where `counts` is 1 and not 0.

    The operators Π are those of `linear`. They are no POVM, so what it calls probabilities may be negative.
    """

    probes: Tensor
    counts: Tensor
    linear: Outcomes
    values: Tensor  # (..., probes, settings, outcomes of a setting)
    precisions: Tensor  # 1/σ²
    constants: Tensor
    has_positive_slopes = False

    def probabilities(self, states: Tensor) -> Tensor:
        return self.linear.probabilities(states)

    def adjoint(self, weights: Tensor) -> Tensor:
        return self.linear.adjoint(weights)

    def curvature(self, weights: Tensor, directions: Tensor) -> Tensor:
        return self.linear.curvature(weights, directions)

    @property
    def operations(self) -> float:
        return self.linear.operations

    def log_likelihood(self, states: Tensor) -> Tensor:
        return self._total(self.values - self.probabilities(states))

    def slopes(self, states: Tensor) -> tuple[Tensor, Tensor]:
        residuals = self.values - self.probabilities(states)
        return self._total(residuals), self.adjoint(self.counts * self.precisions * residuals)

    def stiffness(self, states: Tensor) -> Tensor:
        return (self.counts * self.precisions).expand(*states.shape[:-1], -1, -1)

    def perturbed(self, recount: Recount, deviates: Deviates) -> Self:
        sigma = torch.where(self.precisions > 0, self.precisions.rsqrt(), 0.0)
        noise = torch.as_tensor(deviates(tuple(self.values.shape)), device=sigma.device) * sigma
        return dataclasses.replace(self, values=self.values + noise)

    def batched(self, replicas: Sequence[Any]) -> Self:
        return dataclasses.replace(self, values=torch.stack([each.values for each in replicas]))

    def _total(self, residuals: Tensor) -> Tensor:
        return (self.counts * (self.constants - self.precisions * residuals.square() / 2)).sum((-2, -1))


def gaussian_part(readings: dict[int, Readings], basis: Basis) -> GaussianOutcomes:
    """The terms of these probes. Readings at one place become their weighted mean, which loses nothing."""
    device = basis.device
    grids = list(readings.values())
    probes = torch.tensor(list(readings), device=device)
    axes = [(np.unique(grid.displacement.real), np.unique(grid.displacement.imag)) for grid in grids]
    places = [len(re) * len(im) for re, im in axes]
    on_lattice = max(places) <= _EMPTIEST_LATTICE * max(len(grid.value) for grid in grids)
    if on_lattice:
        tables = [_on_lattice(grid, re, im) for grid, (re, im) in zip(grids, axes, strict=True)]
    else:
        tables = [_in_a_row(grid) for grid in grids]
    counts, values, precisions, constants = (stacked(arrays, device) for arrays in zip(*tables, strict=True))
    linear: Outcomes
    if on_lattice:
        left = _factors([re for re, _ in axes], basis)
        right = _factors([im for _, im in axes], basis)
        linear = GridOutcomes(probes, counts, basis, left, right)
    else:
        linear = MatrixOutcomes(probes, counts, _operators([grid.displacement for grid in grids], basis))
    return GaussianOutcomes(probes, counts, linear, values, precisions, constants)


def _factors(axes: list[np.ndarray], basis: Basis) -> Tensor:
    return stacked([axis_functions(axis, basis.shape[0]) for axis in axes], basis.device)


def _operators(displacements: list[np.ndarray], basis: Basis) -> Tensor:
    """Π at every displacement of every probe, or just once if all have the same."""
    is_shared = all(np.array_equal(beta, displacements[0]) for beta in displacements)
    distinct = displacements[:1] if is_shared else displacements
    most = max(map(len, distinct))
    needed = torch.float64.itemsize * math.prod(basis.shape) * most * (len(distinct) + _WORKING_COPIES)
    remedy = "Lower the cut-off, or measure on a rectangular grid."
    require_memory(needed, f"A fit of {most:,} scattered displacements", remedy, basis.device)
    left, right = _factors([beta.real for beta in distinct], basis), _factors([beta.imag for beta in distinct], basis)
    operators = [basis.contract(re[:, :, None] * im[:, None, :]) for re, im in zip(left, right, strict=True)]
    return operators[0] if is_shared else torch.stack(operators)


def _in_a_row(grid: Readings) -> list[np.ndarray]:
    return _merged(grid, np.arange(len(grid.value)), (1, len(grid.value)))


def _on_lattice(grid: Readings, re: np.ndarray, im: np.ndarray) -> list[np.ndarray]:
    place = np.searchsorted(re, grid.displacement.real) * len(im) + np.searchsorted(im, grid.displacement.imag)
    return _merged(grid, place, (len(re), len(im)))


def _merged(grid: Readings, place: np.ndarray, shape: tuple[int, int]) -> list[np.ndarray]:
    """The four arrays of `GaussianOutcomes`. The scatter of readings about their own mean goes into the constant."""

    def summed(terms: np.ndarray) -> np.ndarray:
        return np.bincount(place, terms, math.prod(shape))

    precisions = summed(grid.sigma**-2.0)
    means = summed(grid.value / grid.sigma**2) / np.where(precisions > 0, precisions, 1)
    scatter = (grid.value - means[place]) / grid.sigma
    constants = summed(-(scatter**2) / 2 - np.log(grid.sigma * math.sqrt(math.tau)))
    return [array.reshape(shape) for array in (np.sign(precisions), means, precisions, constants)]


@dataclasses.dataclass
class WithBackground(Outcomes):
    """For states with one more coordinate, which is added to every value."""

    probes: Tensor
    counts: Tensor
    plain: Outcomes

    def probabilities(self, states: Tensor) -> Tensor:
        return self.plain.probabilities(states[..., :-1]) + states[..., -1:, None]

    def adjoint(self, weights: Tensor) -> Tensor:
        return torch.cat([self.plain.adjoint(weights), weights.sum((-2, -1)).unsqueeze(-1)], -1)

    def curvature(self, weights: Tensor, directions: Tensor) -> Tensor:
        states, background = directions[..., :-1], directions[..., -1:]
        last_row = self.adjoint(weights).unsqueeze(-2)  # of the matrix Σ w (Π, 1)(Π, 1)ᵀ
        bent = self.plain.curvature(weights, states) + background * last_row[..., :-1]
        return torch.cat([bent, directions @ last_row.mT], -1)

    @property
    def operations(self) -> float:
        return self.plain.operations
