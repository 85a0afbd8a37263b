"""A grid whose full scale and background are off."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.kernels.outcomes import Part
from csqpt_torch._core.layout import Layout
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.calibration import DetectorParameter
from csqpt_torch._detectors.grids.gaussian import WithBackground
from csqpt_torch._detectors.grids.parameters import BACKGROUND, FULL_SCALE
from csqpt_torch._detectors.readout import Rates, Readout, UncertainDetector
from csqpt_torch._detectors.record import Record


class UncertainGrid(UncertainDetector):
    """In declared units, a value p reads eᵛ p + b. So the seen state is eᵛ σ, with b Tr σ as one more coordinate."""

    def __init__(
        self, detector: Detector, parameters: Sequence[DetectorParameter], rates: Rates, layout: Layout
    ) -> None:
        super().__init__(detector, parameters, rates, layout)
        self.coordinates += 1
        self.scale_rates = layout.tensor(rates(FULL_SCALE.name)[:, 0, 0])  # all probes share the two
        self.background_rates = layout.tensor(rates(BACKGROUND.name)[:, 0, 0])
        self.identity = layout.tensor(np.eye(layout.dim_out).ravel())

    def parts(self, records: dict[int, Record]) -> list[Part]:
        parts: list[Any] = self.detector.outcomes(records, self.layout.dim_out, self.layout.device)
        return [
            dataclasses.replace(each, linear=WithBackground(each.probes, each.counts, each.linear)) for each in parts
        ]

    def at(self, theta: Tensor) -> Readout:
        gain = (theta @ self.scale_rates).exp()[..., None, None, None]
        background = (theta @ self.background_rates)[..., None, None, None]

        def seen(states: Tensor, factor: Tensor, added: Tensor) -> Tensor:
            scaled = factor * states
            last = added * (states @ self.identity).unsqueeze(-1)
            return torch.cat([scaled, last.expand(*scaled.shape[:-1], 1)], -1)

        return Readout(
            lambda states: seen(states, gain, background),
            lambda weights: gain * weights[..., :-1] + background * weights[..., -1:] * self.identity,
            lambda states: seen(states, gain * self.scale_rates[:, None], self.background_rates[:, None]),
        )
