"""A detector whose calibration is off, written as a linear map in front of the declared one.

The map takes the coordinates of an output state σ to what the likelihood's parts are then given, the *seen* state τ.
Arrays of either have the shape (..., probes, count, coordinates).
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.kernels.outcomes import BinaryOutcomes, MatrixOutcomes, Part
from csqpt_torch._core.layout import Layout
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.calibration import DetectorParameter, Setup
from csqpt_torch._detectors.record import Record

REACH = 3.0  # standard deviations of the calibration, within which the maps must be accurate
_TABLES = 5  # sizes of a parameter at which a table of outcomes is built
_LARGEST_ERROR = 0.1  # of a size. Beyond this, a bound may leave the range of the tables
Rates = Callable[[str], np.ndarray]  # from a parameter's name to its change for each θ: (unknowns, probes, modes)


class Readout(NamedTuple):
    """The map at one calibration or a batch of them, its adjoint, and σ ↦ ∂τ/∂θ with one row for each θ."""

    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    derivatives: Callable[[Tensor], Tensor]


class UncertainDetector(ABC):
    """A detector at any calibration. `parameters` are those of it that some θ moves."""

    coordinates: int  # of a seen state
    notices: tuple[str, ...] = ()  # warnings, if the map is not accurate within its reach

    def __init__(
        self, detector: Detector, parameters: Sequence[DetectorParameter], rates: Rates, layout: Layout
    ) -> None:
        self.detector, self.layout, self.coordinates = detector, layout, layout.dim_out**2

    @abstractmethod
    def parts(self, records: dict[int, Record]) -> list[Part]:
        """The likelihood's terms, as functions of the seen states."""

    @abstractmethod
    def at(self, theta: Tensor) -> Readout:
        """The map at this calibration."""


class ExactDetector(UncertainDetector):
    """Only the probes are uncertain."""

    def parts(self, records: dict[int, Record]) -> list[Part]:
        return self.detector.outcomes(records, self.layout.dim_out, self.layout.device)

    def at(self, theta: Tensor) -> Readout:
        def derivatives(states: Tensor) -> Tensor:
            return states.new_zeros((*states.shape[:-2], theta.shape[-1], self.coordinates))

        return Readout(lambda states: states, lambda seen: seen, derivatives)


class UncertainTable(UncertainDetector):
    """For a table of outcomes, and any parameters whose effect is another detector.

    The table is built at a few sizes of each parameter, and interpolated. So τ is σ once for each table, times that
    table's weight. The changes by several parameters add.
    """

    def __init__(
        self, detector: Detector, parameters: Sequence[DetectorParameter], rates: Rates, layout: Layout
    ) -> None:
        super().__init__(detector, parameters, rates, layout)
        self.coordinates *= _TABLES * len(parameters)
        setup = Setup(detector, layout)
        self.detectors, scaled_rates, inverses = [], [], []
        for number, parameter in enumerate(parameters):
            error = float(np.linalg.norm(rates(parameter.name), axis=0).max())  # one standard deviation of its size
            if error > _LARGEST_ERROR:
                self.notices += (_too_uncertain(parameter.name),)
            spacing = 2 * REACH * error / _TABLES
            above = math.floor(min(_TABLES // 2, parameter.unknowns(setup)[0].bounds[1] / spacing))
            steps = np.arange(above + 1 - _TABLES, above + 1)
            self.detectors += [parameter.effect(setup, np.array([spacing * k])).detector or detector for k in steps]
            scaled_rates.append(rates_of(rates(parameter.name))[..., 0] / spacing)
            inverses.append(np.linalg.inv(np.vander(steps, increasing=True)))  # Lagrange's polynomials: [power, table]
            if number:  # the declared table is to count once in all
                inverses[-1][0] -= steps == 0
        self.rates = layout.tensor(np.stack(np.broadcast_arrays(*scaled_rates), -1))  # (probes or 1, θ, parameters)
        self.lagrange, self.powers = layout.tensor(np.array(inverses)), layout.tensor(np.arange(_TABLES))

    def parts(self, records: dict[int, Record]) -> list[Part]:
        tables = (detector.outcomes(records, self.layout.dim_out, self.layout.device) for detector in self.detectors)
        return [_side_by_side(alike) for alike in zip(*tables, strict=True)]

    def at(self, theta: Tensor) -> Readout:
        steps = (theta[..., None, :, None] * self.rates).sum(-2, keepdim=True)[..., None, None]
        weights = (steps**self.powers @ self.lagrange).flatten(-3)  # (..., probes or 1, 1, tables)
        slopes = (self.powers * steps ** (self.powers - 1).clamp_min(0)) @ self.lagrange
        by_theta = (self.rates[..., None, None] * slopes).flatten(-3)  # (..., probes or 1, θ, tables)
        return Readout(
            lambda states: (weights.unsqueeze(-1) * states.unsqueeze(-2)).flatten(-2),
            lambda seen: (weights.unsqueeze(-1) * seen.unflatten(-1, (len(self.detectors), -1))).sum(-2),
            lambda states: (by_theta.unsqueeze(-1) * states.unsqueeze(-2)).flatten(-2),
        )


def _too_uncertain(name: str) -> str:
    return (
        f"The {name} is uncertain by more than a tenth of itself, which this detector's error bars follow only "
        f"roughly. They may be too narrow. Measure the {name} better."
    )


def _side_by_side(parts: tuple[Any, ...]) -> Part:
    assert isinstance(parts[0], MatrixOutcomes | BinaryOutcomes)
    return dataclasses.replace(parts[0], operators=torch.cat([part.operators for part in parts], -1))


def rates_of(array: np.ndarray) -> np.ndarray:
    """An array of the calibration, with the shape (probes, unknowns, modes); with one row if all probes share it."""
    rates = array.transpose(1, 0, 2)
    return rates[:1] if (rates == rates[0]).all() else rates
