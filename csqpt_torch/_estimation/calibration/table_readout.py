"""A detector with a table of outcomes, whose efficiency is off."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._data.calibration import Calibration
from csqpt_torch._detectors.base import Detector, Record
from csqpt_torch._detectors.kernels.outcomes import BinaryOutcomes, MatrixOutcomes, Part
from csqpt_torch._estimation.calibration.readout import REACH, Readout, UncertainDetector, rates_of
from csqpt_torch._estimation.layout import Layout

_TABLES = 5  # efficiencies at which a table of outcomes is built
_LARGEST_ERROR = 0.1  # of the efficiency, relative to it. Beyond this, a bound may leave the range of the tables
_TOO_UNCERTAIN = (
    "The efficiency is uncertain by more than a tenth of itself, which this detector's error bars follow only roughly. "
    "They may be too narrow. Measure the efficiency better."
)


class UncertainTable(UncertainDetector):
    """A table of outcomes, for which a change of efficiency is no map on states, since it follows a displacement.

    The table is built at a few efficiencies and interpolated. So τ is σ once for each, times that table's weight.
    """

    def __init__(self, detector: Detector, calibration: Calibration, layout: Layout) -> None:
        self.layout, self.coordinates = layout, _TABLES * layout.dim_out**2
        self.rates = layout.tensor(rates_of(calibration.log_efficiencies))
        efficiency = float(detector.stated_efficiencies(1)[0])
        error = float(np.linalg.norm(calibration.log_efficiencies, axis=0).max())  # one standard deviation of ln η
        if error > _LARGEST_ERROR:
            self.doubts = (_TOO_UNCERTAIN,)
        self.spacing = 2 * REACH * error / _TABLES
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
