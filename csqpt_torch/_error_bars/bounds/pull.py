"""The threshold of a bound, corrected for the pull that noise has on the calibration.

Suppose a higher efficiency than the true one, and the box must have a loss that it has not. That lifts it off the
boundary of the physical set, where it has more ways to follow the noise. So the likeliest θ is pulled, by about one
standard deviation, towards a more mixed process, and the truth lies further below the maximum than a threshold allows.

If that gain were linear in θ, it would shift an interval by b of its standard deviations, where

    b = θ̂ · (θ − θ̂) / √(2 · fall)

at either end. So the root √(2 · drop) is changed by −b. `experiments/calibration.py` measures the coverage.
"""

import torch
from torch import Tensor

_STEEPER = 3.5  # the gain steepens towards the boundary, so an end that runs against the pull gets so many times b
_MOST_NARROWING = 1 / 3  # of the root, for an end that runs with it: some of a pull may be real information
LEAST_FALL = 0.1  # of the drop: a smaller fall of the likelihood is too inexact to divide by


def corrected_drop(drop: Tensor, likeliest: Tensor, moved: Tensor, fall: Tensor) -> Tensor:
    """For iterates that lie `fall` below the maximum, and have `moved` from its θ, the `likeliest`."""
    root = (2 * drop).sqrt()
    along = moved @ likeliest  # θ̂ · (θ − θ̂)
    shift = along / (2 * fall.maximum(LEAST_FALL * drop)).sqrt()  # b
    change = torch.where(shift < 0, -_STEEPER * shift, -shift.minimum(_MOST_NARROWING * root))
    # Only what the data have lost can be chance. The declared uncertainty keeps its full weight.
    lost_by_data = fall - along - moved.square().sum(-1) / 2
    return ((root + change).square() / 2).minimum(drop + lost_by_data.clamp_min(0))
