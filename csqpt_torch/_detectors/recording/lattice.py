"""Whole ADC counts, and numbers with few digits. Such a value stands for the whole step around it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_FEWEST_SAMPLES, _MOST_SAMPLES = 50, 20_000  # of those that are looked at
_FEWEST_LEVELS = 4  # distinct values, to count as an ADC's
_MOST_DISTINCT = 0.8  # as a share of the samples; values that seldom repeat are as good as continuous
_SLACK = 0.2  # of a step, for counts that were converted to volts and then rounded
_NEGLIGIBLE_STEP = 0.005  # adds 4 parts in a million to the vacuum's variance of 1/2
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)  # for the average over a step
_SHORT_GAPS = 0.1  # the quantile of the gaps between levels that is taken for one step
_SINGLE_STEP = 1.5  # a gap that is less than this many steps skips no level
_CENTRAL_DEVIATIONS = 5  # median deviations. Levels that lie further out are not fitted.


class Lattice(NamedTuple):
    """The levels origin + k · step."""

    origin: float
    step: float

    def aligned(self, edge: float, width: float) -> tuple[float, float]:
        """The nearest edge and width of bins that cut no level's step in two."""
        below = round((edge - self.origin) / self.step - 0.5)
        return self.origin + (below + 0.5) * self.step, max(round(width / self.step), 1) * self.step


def find_lattice(values: np.ndarray) -> Lattice | None:
    """The evenly spaced levels that the values keep to, if they repeat and there are such."""
    some = values[:: len(values) // _MOST_SAMPLES + 1]
    levels = np.unique(some)
    if len(some) < _FEWEST_SAMPLES or not _FEWEST_LEVELS <= len(levels) <= _MOST_DISTINCT * len(some):
        return None
    gaps = np.diff(levels)
    single = gaps[gaps < _SINGLE_STEP * np.quantile(gaps, _SHORT_GAPS)].mean()
    numbers = np.append(0, np.rint(gaps / single).cumsum())  # the k of each level
    middle = np.median(some)
    deviation = np.median(np.abs(some - middle))
    central = np.abs(levels - middle) < _CENTRAL_DEVIATIONS * deviation + 2 * single
    if np.ptp(numbers[central]) == 0:
        return None
    step, origin = np.polyfit(numbers[central], levels[central], 1)
    places = (levels[central] - origin) / step
    return Lattice(float(origin), float(step)) if np.abs(places - np.rint(places)).max() < _SLACK else None


def felt(lattice: Lattice | None) -> Lattice | None:
    """The lattice if it is coarse enough to matter to a fit. Cells of the test of fit notice far finer ones."""
    return lattice if lattice is not None and lattice.step >= _NEGLIGIBLE_STEP else None


def step_average(function: Callable[[Tensor], Tensor], values: Tensor, lattice: Lattice | None) -> Tensor:
    """`function(values)`, whose last axis is that of the values, averaged over the step that each stands for."""
    lattice = felt(lattice)
    if lattice is None:
        return function(values)
    levels, which = torch.unique(((values - lattice.origin) / lattice.step).round(), return_inverse=True)
    points = lattice.origin + lattice.step * (levels[:, None] + values.new_tensor(_NODES / 2))
    return (function(points) @ values.new_tensor(_WEIGHTS / 2))[..., which]
