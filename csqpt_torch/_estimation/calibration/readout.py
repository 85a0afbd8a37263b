"""A detector whose calibration is off, written as a linear map in front of the declared one.

The map takes the coordinates of an output state σ to what the likelihood's parts are then given, the *seen* state τ.
Arrays of either have the shape (..., probes, count, coordinates).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from csqpt_torch._data.calibration import Calibration
from csqpt_torch._detectors.base import Detector, Record
from csqpt_torch._detectors.kernels.outcomes import Part
from csqpt_torch._estimation.layout import Layout

REACH = 3.0  # standard deviations of the calibration, within which the maps must be accurate


class Readout(NamedTuple):
    """The map at one calibration or a batch of them, its adjoint, and σ ↦ ∂τ/∂θ with one row for each θ."""

    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    derivatives: Callable[[Tensor], Tensor]


class UncertainDetector(ABC):
    """A detector at any calibration."""

    coordinates: int  # of a seen state
    doubts: tuple[str, ...] = ()  # warnings, if the map is not accurate within its reach

    @abstractmethod
    def parts(self, records: dict[int, Record]) -> list[Part]:
        """The likelihood's terms, as functions of the seen states."""

    @abstractmethod
    def at(self, theta: Tensor) -> Readout:
        """The map at this calibration."""


class ExactDetector(UncertainDetector):
    """Only the probes are uncertain."""

    def __init__(self, detector: Detector, calibration: Calibration, layout: Layout) -> None:
        self.detector, self.layout, self.coordinates = detector, layout, layout.dim_out**2

    def parts(self, records: dict[int, Record]) -> list[Part]:
        return self.detector.outcomes(records, self.layout.dim_out, self.layout.device)

    def at(self, theta: Tensor) -> Readout:
        def derivatives(states: Tensor) -> Tensor:
            return states.new_zeros((*states.shape[:-2], theta.shape[-1], self.coordinates))

        return Readout(lambda states: states, lambda seen: seen, derivatives)


def rates_of(array: np.ndarray) -> np.ndarray:
    """An array of the calibration, with the shape (probes, unknowns, modes); with one row if all probes share it."""
    rates = array.transpose(1, 0, 2)
    return rates[:1] if (rates == rates[0]).all() else rates
