"""Where an error bar comes from.

Where the likelihood is Gaussian, a bound lies z·σ from the estimate, with σ² = σ_data² + Σ σᵢ². On the way there,
the log-likelihood falls by z²/2, of which the calibration's term θᵢ²/2 is the share σᵢ²/σ². So each solve for a
bound gives its budget at no cost.
"""

from typing import NamedTuple

import numpy as np

from csqpt_torch._core.arithmetic import NEARLY_ZERO
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._detectors.calibration import SOURCES
from csqpt_torch._support.notices import coded

STRAINED = 4.0  # standard deviations
_ADVICE = {
    "statistics": "take more data, or probe these inputs better",
    "amplitudes": "calibrate the probes' amplitudes better",
    "efficiency": "measure the efficiency better, or take the amplitudes from reference_file",
    "vacuum": "record more vacuum, close in time to the data",
}


class Budget(NamedTuple):
    """What each source of error adds to half the width of an interval. They add in quadrature."""

    statistics: float
    amplitudes: float
    efficiency: float
    vacuum: float

    @property
    def largest(self) -> str:
        """The name of the source to improve first."""
        return self._fields[int(np.argmax(self))]

    @property
    def advice(self) -> str:
        """How to improve it."""
        return _ADVICE[self.largest]


def squares_by_source(likelihood: Likelihood, distances: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each bound's squared distance, split as a `Budget` is. `shares` has a column for each θ."""
    belongs = np.array(likelihood.sources, dtype=str)[:, None] == np.array(SOURCES)
    calibration = np.nan_to_num(shares) @ belongs
    calibration /= np.maximum(calibration.sum(axis=-1, keepdims=True), 1)
    statistics = (1 - calibration.sum(axis=-1, keepdims=True)).clip(0)
    return np.concatenate([statistics, calibration], axis=-1) * distances[:, None] ** 2


def budgets(width: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Half of each width, split in the proportions of the `squares_by_source` of its two ends, summed."""
    total = squares.sum(axis=-1, keepdims=True)
    all_statistics = np.eye(len(Budget._fields))[0]
    shares = np.where(total > 0, squares / np.maximum(total, NEARLY_ZERO), all_statistics)
    return np.asarray(width)[..., None] / 2 * np.sqrt(shares)


@coded("strained-calibration")
def strain_warnings(likelihood: Likelihood, theta: np.ndarray) -> list[str]:
    """Warnings if the calibration is too uncertain to follow, or if its likeliest is far from the declared one."""
    if not theta.size or np.abs(theta).max() < STRAINED:
        return list(likelihood.notices)
    worst = np.abs(theta).argmax()
    return [
        *likelihood.notices,
        f"The data need a calibration that is {abs(theta[worst]):.1f} standard deviations from the declared one, in "
        f"the {likelihood.sources[worst]}. The intervals allow for that, but the estimate does not, and the declared "
        "uncertainty may be too small. Check that calibration.",
    ]
