"""The noise of a detector's readings: that of counted events, or Gaussian. All tests of the data depend on which.

The likelihood's terms and their replicas depend on it too, and come from the detector's `outcomes` and `redrawn`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from csqpt_torch._core.states import SeparateStates
from csqpt_torch._detectors.base import CPU, Detector
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.response import MeasuredAmplitude
from csqpt_torch._detectors.uncertainty import DetectorErrors

EXTRA_LEVELS = 2  # a cut-off is tested against one that is this much higher
FALSE_ALARM = 1e-3  # the chance that such a test finds an overflow where there is none
_GROWTH = 8  # a cut-off that overflows is raised by one level, and by another for every so many that it has


class Residual(NamedTuple):
    """How the data of one probe, at one phase or setting, differ from the fit.

    Attributes:
        probe: Its index in the experiment.
        setting: The phase, the displacement, or "heralds" for the success rate.
        chi_squared: Pearson's statistic, which should be near `freedom`.
        freedom: The number of cells, less one; or of the points in that part of a Wigner grid.
        shift: How far the mean outcome is above the predicted one, in standard deviations.
    """

    probe: int
    setting: str
    chi_squared: float
    freedom: int
    shift: float


class NoiseModel(ABC):
    """Records are keyed by their probes, and `outputs` has the fitted output state of every probe.

    Attributes:
        unit: What a record's `events` counts.
        rules_out: Whether the data can rule out a faint weight in a level. Counts can, by seeing no event.
        overflow_keys: What to check if the data seem to overflow a cut-off that they cannot.
        cost_a_term: Of building the likelihood, in the units of `Work`.
    """

    unit: str
    rules_out: bool
    overflow_keys: str
    cost_a_term = 0.0

    @abstractmethod
    def goodness(
        self, detector: Any, records: dict[int, Any], outputs: np.ndarray, trials: Sequence[float] | None
    ) -> tuple[float, list[Residual]]:
        """The p-value of the test of fit, and the residuals behind it."""

    @abstractmethod
    def cutoff(self, detector: Any, records: dict[int, Any], lowest: int, passive: int) -> int:
        """The output's cut-off, from fits of single states. `passive` is enough for a box that adds no photons."""

    @abstractmethod
    def overflowing(self, detector: Any, records: dict[int, Any], outputs: np.ndarray, n_max: int) -> list[int]:
        """The probes whose data are much likelier with more levels."""

    @abstractmethod
    def amplitudes(self, detector: Any, reference: Any, errors: DetectorErrors) -> tuple[MeasuredAmplitude, ...]:
        """For each mode, the coherent state that makes a reference likeliest."""

    def pooled(self, detector: Any, records: list[Any]) -> list[Any]:
        """The data of one experiment, each with what the others say of its noise."""
        return records

    def review_references(self, named: list[tuple[Any, str]]) -> list[str]:
        """Warnings about references, each with its name, that need no amplitude."""
        return []


def separate_states(detector: Detector, records: list[Record], dim: int) -> SeparateStates:
    """The likelihood of a batch in which each record of one mode has a state of its own. It is on the host."""
    parts = detector.outcomes(dict(enumerate(records)), dim, CPU)
    return SeparateStates(parts, len(records), dim)


def next_cutoff(n_max: int) -> int:
    """The cut-off to try after one that overflows."""
    return n_max + 1 + n_max // _GROWTH


def worst_of(p_values: ArrayLike) -> float:
    """Bonferroni's bound: the least, times their number. A test that could not be worked out counts as failed."""
    known = np.nan_to_num(p_values, nan=0.0)
    return min(1.0, known.size * float(known.min()))
