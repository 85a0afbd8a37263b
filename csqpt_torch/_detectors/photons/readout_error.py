"""The chance of misreading one of two outcomes, as a part of the calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from csqpt_torch._detectors.calibration import (
    Advice,
    Change,
    DetectorParameter,
    Setup,
    as_per_mode,
    one_if_alike,
    with_settings,
)
from csqpt_torch._detectors.remedies import exact, resolved
from csqpt_torch._physics.parameter import Parameter
from csqpt_torch._support.validate import for_modes

_ROOM = 0.49  # each of the two chances may rise by this share of 1 − their sum, so that the sum stays below 1


@dataclass(frozen=True)
class ReadoutError(DetectorParameter):
    """The sizes are the changes in the two chances, or if they change `alike`, one change in both."""

    alike: bool = True

    def variants(self, setup: Setup) -> Sequence[DetectorParameter]:
        return [self, replace(self, alike=False)]

    def unknowns(self, setup: Setup) -> Sequence[Parameter]:
        declared = _errors(setup)
        room = _ROOM * (1 - declared.sum())
        return [replace(self, bounds=(-error, room)) for error in ([declared.min()] if self.alike else declared)]

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        return Change(with_settings(setup.detector, readout_error=as_per_mode(_errors(setup, sizes))))

    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        found, declared = one_if_alike(_errors(setup, sizes)), one_if_alike(_errors(setup))
        finding = f"a readout error of about {resolved(found, declared, precision, 3)}, not {exact(declared)}"
        line = setup.lines.in_detector("readout_error", resolved(found, declared, precision))
        return Advice(finding, found.tolist(), f"set {line}")


READOUT_ERROR = ReadoutError("readout error", step=0.1, is_open_ended=True)


def _errors(setup: Setup, sizes: np.ndarray | float = 0.0) -> np.ndarray:
    return (for_modes(setup.detector.keywords()["readout_error"], 2) + sizes).clip(0)
