"""The one description of a real number that is fitted: of a named process, of a calibration, or of a drift."""

import math
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Parameter:
    """It is fitted in a *coordinate* in which the model is smooth, even at the bounds.

    Attributes:
        name: As users know it.
        bounds: Of the coordinate. For a periodic one, the turn in which the estimate is given.
        usual: The range in which optima are looked for. It is a single point where there can be only one.
        step: The most that one move of a search without derivatives may change it by.
        periodic: Whether the two bounds are the same model.
        ripples: How many times more optima than a phase shift it can give the likelihood, for each photon.
        arbitrary: Whether the lower and the upper bound are somebody's choice, and no limit of physics.
        shown: From the coordinate to the value. It rises.
        coordinate: From the value to the coordinate.
    """

    name: str
    bounds: tuple[float, float] = (-math.inf, math.inf)
    usual: tuple[float, float] = (0.0, 0.0)
    step: float = math.inf
    periodic: bool = False
    ripples: float = 0.0
    arbitrary: tuple[bool, bool] = (False, False)
    shown: Callable[[float], float] = float
    coordinate: Callable[[float], float] = float


def either_way(size: float) -> tuple[float, float]:
    """The range from −size to size."""
    return -size, size
