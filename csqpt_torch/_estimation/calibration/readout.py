"""A detector whose calibration is off, written as a linear map in front of the declared one.

The map takes the coordinates of an output state σ to what the likelihood's parts are then given, the *seen* state τ.
Arrays of either have the shape (..., probes, count, coordinates).
"""

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._data.calibration import VACUUM, Calibration
from csqpt_torch._detectors.base import Detector, Record
from csqpt_torch._detectors.kernels.outcomes import BinaryOutcomes, MatrixOutcomes, Part
from csqpt_torch._estimation.layout import Layout

_REACH = 3.0  # standard deviations of the calibration, within which the maps must be accurate
_FEWEST_EXTRA_LEVELS, _MOST_EXTRA_LEVELS = 2, 8
_LEVELS_A_PHOTON = 3  # more extra levels, for each photon that the map may add to the top one
_TABLES = 5  # efficiencies at which a table of outcomes is built


class Readout(NamedTuple):
    """The map at one calibration or a batch of them, its adjoint, and σ ↦ ∂τ/∂θ with one row for each θ."""

    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    derivatives: Callable[[Tensor], Tensor]


class UncertainDetector(ABC):
    """A detector at any calibration."""

    coordinates: int  # of a seen state

    @abstractmethod
    def parts(self, records: dict[int, Record]) -> list[Part]:
        """The likelihood's terms, as functions of the seen states."""

    @abstractmethod
    def at(self, theta: Tensor) -> Readout:
        """The map at this calibration."""


def uncertain_detector(detector: Detector, calibration: Calibration, layout: Layout) -> UncertainDetector:
    """The form that suits this detector."""
    if not (calibration.log_efficiencies.any() or calibration.log_scales.any()):
        return _Exact(detector, calibration, layout)
    if VACUUM in detector.uncertain:
        return _Linear(detector, calibration, layout)
    return _Tabulated(detector, calibration, layout)


class _Exact(UncertainDetector):
    """Only the probes are uncertain."""

    def __init__(self, detector: Detector, calibration: Calibration, layout: Layout) -> None:
        self.detector, self.layout, self.coordinates = detector, layout, layout.dim_out**2

    def parts(self, records: dict[int, Record]) -> list[Part]:
        return self.detector.outcomes(records, self.layout.dim_out, self.layout.device)

    def at(self, theta: Tensor) -> Readout:
        def derivatives(states: Tensor) -> Tensor:
            return states.new_zeros((*states.shape[:-2], theta.shape[-1], self.coordinates))

        return Readout(lambda states: states, lambda seen: seen, derivatives)


class _Linear(UncertainDetector):
    """Homodyne and heterodyne detection. With D[c]ρ = cρc† − ½{c†c, ρ}, each mode's map is

        exp(v Y) exp(e X),   X = −D[a],   Y = (2c − 1) D[a] + (2c + 1) D[a†].

    The first factor multiplies the efficiency by eᵉ. The second multiplies every outcome by eᵛ: the mean amplitude by
    eᵛ, and V + c by e²ᵛ, where V is the state's variance and c the detector's `input_noise`. It can add photons, so
    the seen state has a few more levels. Both keep m − n in |m⟩⟨n|, so there is one small matrix for each m − n.
    """

    def __init__(self, detector: Detector, calibration: Calibration, layout: Layout) -> None:
        self.detector, self.layout, modes = detector, layout, layout.modes
        noise = detector.input_noise(modes)
        self.efficiency_rates = layout.tensor(_rates(calibration.log_efficiencies))
        self.scale_rates = layout.tensor(_rates(calibration.log_scales))
        scale_error = np.linalg.norm(calibration.log_scales, axis=0)  # one standard deviation of v
        added_photons = _REACH * (scale_error * (2 * noise + 1)).max() * layout.levels_out
        self.levels = layout.levels_out
        if added_photons:
            self.levels += min(_FEWEST_EXTRA_LEVELS + round(_LEVELS_A_PHOTON * added_photons), _MOST_EXTRA_LEVELS)
        self.coordinates = self.levels ** (2 * modes)

        harmonics = np.arange(1 - layout.levels_out, layout.levels_out)[:, None]
        lower = np.arange(self.levels)  # the lesser of m and n
        m, n = lower + harmonics.clip(0), lower + (-harmonics).clip(0)
        self.small = _Diagonals(m, n, layout.levels_out, layout)  # of an output state
        self.large = _Diagonals(m, n, self.levels, layout)  # of a seen state
        loss, gain = _dissipators(m, n, self.levels)
        self.efficiency_generator = layout.tensor(-loss)
        self.scale_generator = layout.tensor(np.array([(2 * c - 1) * loss + (2 * c + 1) * gain for c in noise]))

    def parts(self, records: dict[int, Record]) -> list[Part]:
        return self.detector.outcomes(records, self.levels**self.layout.modes, self.layout.device)

    def at(self, theta: Tensor) -> Readout:
        def exponential(rates: Tensor, generator: Tensor) -> Tensor:
            amounts = (theta[..., None, :, None] * rates).sum(-2)
            return torch.linalg.matrix_exp(amounts[..., None, None, None] * generator)

        # Shape (..., probes or 1, modes, m − n, levels, levels).
        lossy = exponential(self.efficiency_rates, self.efficiency_generator)
        maps = exponential(self.scale_rates, self.scale_generator) @ lossy
        plain = maps.unbind(-4)
        transposed = maps.mT.unbind(-4)

        def derivatives(states: Tensor) -> Tensor:
            total = states.new_zeros(())
            by_efficiency, by_scale = maps @ self.efficiency_generator, self.scale_generator @ maps
            for rates, slopes in ((self.efficiency_rates, by_efficiency), (self.scale_rates, by_scale)):
                for mode, slope in enumerate(slopes.unbind(-4)):
                    matrices = (*plain[:mode], slope, *plain[mode + 1 :])
                    total = total + rates[..., mode, None] * _mapped(matrices, states, self.small, self.large)
            return total

        return Readout(
            functools.partial(_mapped, plain, source=self.small, target=self.large),
            functools.partial(_mapped, transposed, source=self.large, target=self.small),
            derivatives,
        )


class _Diagonals:
    """A matrix of so many levels, as its diagonals: the entries (m, n) that lie within it, padded with zeros."""

    def __init__(self, m: np.ndarray, n: np.ndarray, levels: int, layout: Layout) -> None:
        inside = np.maximum(m, n) < levels
        entries = np.where(inside, m * levels + n, levels**2)
        places = np.full(levels**2, m.size)
        places[entries[inside]] = np.flatnonzero(inside)
        self.levels, self.shape = levels, m.shape
        self.entries, self.places = layout.tensor(entries.ravel(), torch.int64), layout.tensor(places, torch.int64)

    def gathered(self, matrices: Tensor) -> Tensor:
        """From (..., levels²) to (..., m − n, the lesser of m and n)."""
        return torch.nn.functional.pad(matrices, (0, 1)).index_select(-1, self.entries).unflatten(-1, self.shape)

    def scattered(self, diagonals: Tensor) -> Tensor:
        """The reverse."""
        return torch.nn.functional.pad(diagonals.flatten(-2), (0, 1)).index_select(-1, self.places)


def _mapped(matrices: tuple[Tensor, ...], states: Tensor, source: _Diagonals, target: _Diagonals) -> Tensor:
    """Apply each mode's matrices. They are real and the same for m − n and n − m, so they suit real coordinates."""

    def last_mode(matrix: Tensor, rows: Tensor) -> Tensor:
        shared = matrix.shape[-4] == 1  # then the rows of all probes meet it in one product
        grouped = rows.flatten(-3, -2).unsqueeze(-3) if shared else rows
        diagonals = source.gathered(grouped).transpose(-3, -2)
        mapped = target.scattered((diagonals @ matrix.mT).transpose(-3, -2))
        return mapped.view(*mapped.shape[:-3], *rows.shape[-3:-1], -1)

    if len(matrices) == 1:
        return last_mode(matrices[0], states)
    count = states.shape[-2]
    pairs = states.unflatten(-1, (source.levels,) * 4).transpose(-3, -2).flatten(-2).flatten(-3, -2)
    for matrix in reversed(matrices):  # `pairs` has the axes (m₁, n₁) and (m₂, n₂), which take turns to be last
        pairs = last_mode(matrix, pairs.flatten(-3, -2)).unflatten(-2, (count, -1)).mT
    return pairs.flatten(-2).unflatten(-1, (target.levels,) * 4).transpose(-3, -2).flatten(-4)


def _dissipators(m: np.ndarray, n: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """D[a] and D[a†] on each diagonal. With a† truncated at `levels`, both keep the trace exactly."""
    inside = np.maximum(m, n) < levels
    link = np.sqrt(m * n) * inside  # between (m, n) and (m − 1, n − 1)
    down = np.eye(levels, k=1) * link[:, None, :]  # aρa†
    stay = np.eye(levels) * inside[:, None, :]
    lowering = m + n  # {a†a, ρ}
    raising = (m + 1) * (m < levels - 1) + (n + 1) * (n < levels - 1)  # {aa†, ρ}
    loss = down - stay * lowering[:, None, :] / 2
    gain = down.transpose(0, 2, 1) - stay * raising[:, None, :] / 2
    return loss, gain


class _Tabulated(UncertainDetector):
    """A table of outcomes, for which a change of efficiency is no map on states, since it follows a displacement.

    The table is built at a few efficiencies and interpolated. So τ is σ once for each, times that table's weight.
    """

    def __init__(self, detector: Detector, calibration: Calibration, layout: Layout) -> None:
        self.layout, self.coordinates = layout, _TABLES * layout.dim_out**2
        self.rates = layout.tensor(_rates(calibration.log_efficiencies))
        efficiency = float(detector.stated_efficiencies(1)[0])
        error = float(np.linalg.norm(calibration.log_efficiencies, axis=0).max())  # one standard deviation of ln η
        self.spacing = 2 * _REACH * error / _TABLES
        above = min(_TABLES // 2, math.floor(-math.log(efficiency) / self.spacing))  # no table has more than 1
        steps = np.arange(above + 1 - _TABLES, above + 1)
        self.detectors = [detector.with_efficiency(min(efficiency * math.exp(self.spacing * k), 1.0)) for k in steps]
        self.lagrange = layout.tensor(np.linalg.inv(np.vander(steps, increasing=True)))  # [power, table]
        self.powers = layout.tensor(np.arange(_TABLES))

    def parts(self, records: dict[int, Record]) -> list[Part]:
        tables = (detector.outcomes(records, self.layout.dim_out, self.layout.device) for detector in self.detectors)
        return [_side_by_side(alike) for alike in zip(*tables, strict=True)]

    def at(self, theta: Tensor) -> Readout:
        steps = (theta[..., None, :, None] * self.rates).sum(-2, keepdim=True) / self.spacing
        weights = steps**self.powers @ self.lagrange  # Lagrange's polynomials, (..., probes or 1, 1, tables)
        slopes = (self.powers * steps ** (self.powers - 1).clamp_min(0)) @ self.lagrange / self.spacing
        return Readout(
            lambda states: (weights.unsqueeze(-1) * states.unsqueeze(-2)).flatten(-2),
            lambda seen: (weights.unsqueeze(-1) * seen.unflatten(-1, (_TABLES, -1))).sum(-2),
            lambda states: self.rates * (slopes.unsqueeze(-1) * states.unsqueeze(-2)).flatten(-2),
        )


def _side_by_side(parts: tuple[Any, ...]) -> Part:
    assert isinstance(parts[0], MatrixOutcomes | BinaryOutcomes)
    return dataclasses.replace(parts[0], operators=torch.cat([part.operators for part in parts], -1))


def _rates(array: np.ndarray) -> np.ndarray:
    """An array of the calibration, with the shape (probes, unknowns, modes); with one row if all probes share it."""
    rates = array.transpose(1, 0, 2)
    return rates[:1] if (rates == rates[0]).all() else rates
