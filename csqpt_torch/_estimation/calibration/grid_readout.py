"""A Wigner grid whose full scale and background are off."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._data.calibration import Calibration
from csqpt_torch._detectors.base import Detector, Record
from csqpt_torch._detectors.grids.gaussian import GaussianOutcomes, WithBackground
from csqpt_torch._detectors.kernels.outcomes import Part
from csqpt_torch._estimation.calibration.readout import Readout, UncertainDetector
from csqpt_torch._estimation.layout import Layout


class UncertainGrid(UncertainDetector):
    """In declared units, a parity p reads eᵛ p + b. So the seen state is eᵛ σ, with b Tr σ as one more coordinate."""

    def __init__(self, detector: Detector, calibration: Calibration, layout: Layout) -> None:
        self.detector, self.layout, self.coordinates = detector, layout, layout.dim_out**2 + 1
        self.scale_rates = layout.tensor(calibration.log_scales[:, 0, 0])  # all probes share the two
        self.background_rates = layout.tensor(calibration.backgrounds[:, 0, 0])
        self.identity = layout.tensor(np.eye(layout.dim_out).ravel())

    def parts(self, records: dict[int, Record]) -> list[Part]:
        (part,) = self.detector.outcomes(records, self.layout.dim_out, self.layout.device)
        assert isinstance(part, GaussianOutcomes)
        return [dataclasses.replace(part, linear=WithBackground(part.probes, part.counts, part.linear))]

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
