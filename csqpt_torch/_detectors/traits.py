"""What the rest of the package needs to know of a class of detector, so that it never asks for its kind."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from csqpt_torch._detectors import KINDS
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.calibration import DetectorParameter
from csqpt_torch._detectors.noise_model import NoiseModel
from csqpt_torch._detectors.readout import UncertainDetector, UncertainTable
from csqpt_torch._detectors.response import Response


@dataclass(frozen=True)
class Traits:
    """Each class of detector has one, as its attribute `traits`.

    Attributes:
        words: The measurement, as the paragraph on the method names it.
        noise: Its noise model.
        parameters: The parts of its calibration.
        uncertain: How the likelihood follows those that have a prior.
        response: From a detector of one mode and a record, to what coherent light gives there. References need it.
        sees_tails: Whether weight in an empty level would show in the far tails of its outcomes.
        keys: Of [detector], beside its own fields and those of its parameters.
        since_format: The first format of experiment file that can describe it.
    """

    words: str
    noise: NoiseModel
    parameters: tuple[DetectorParameter, ...] = ()
    uncertain: type[UncertainDetector] = UncertainTable
    response: Callable[[Any, Any], Response] | None = None
    sees_tails: bool = False
    keys: tuple[str, ...] = ()
    since_format: int = 1


def traits_of(detector: Detector | type[Detector]) -> Traits:
    """Those of the nearest class that has any. So a user's class may have a `traits` with another meaning."""
    classes = (detector if isinstance(detector, type) else type(detector)).__mro__
    return next(found for each in classes if isinstance(found := vars(each).get("traits"), Traits))


def parameters_of(detector: Detector) -> list[DetectorParameter]:
    """The parts of this detector's calibration."""
    return [parameter for parameter in traits_of(detector).parameters if parameter.belongs_to(detector)]


def detector_class(kind: str) -> Any:
    """The class behind a `kind` of the experiment file."""
    return pkgutil.resolve_name(f"{__package__}.{KINDS[kind]}")
