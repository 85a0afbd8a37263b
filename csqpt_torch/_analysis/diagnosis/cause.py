"""The seam between causes and the search. A cause says how it changes the model, and how to put that in words."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csqpt_torch._analysis.diagnosis.model import Variant
from csqpt_torch._analysis.diagnosis.refit import Refit
from csqpt_torch._analysis.diagnosis.remedies import ROUGH, Lines
from csqpt_torch._analysis.goodness.p_value import output_states
from csqpt_torch._data.calibration import Calibration, calibration_of
from csqpt_torch._detectors.recording.conventions import Stated
from csqpt_torch._physics.fock import photon_numbers

_COVERED = 3.0  # standard deviations of the declared uncertainty, within which the intervals allow for a change


class Case:
    """A fit that has failed its test.

    Attributes:
        whole: The model as it was fitted.
        fit: The fitted process, brought to the optimum of the coarse bins that all causes share.
        lines: Writes a remedy for the experiment file or for Python, whichever made the experiment.
    """

    def __init__(self, whole: Variant, fit: Refit) -> None:
        self.whole = whole
        self.fit = fit
        self.coarse = fit.model
        self.experiment = whole.experiment
        self.lines = Lines(whole.experiment)

    @property
    def stated(self) -> Stated:
        """The conventions of the first probe's data."""
        return self.whole.records[0].stated

    @functools.cached_property
    def parameters(self) -> float:
        """How many parameters of the fitted process the data determine."""
        return self.fit.parameters()

    @functools.cached_property
    def photons(self) -> float:
        """The mean photon number of the brightest fitted output."""
        weights = np.einsum("pnn->pn", output_states(self.experiment, self.fit.process)).real
        weights = weights[weights.sum(axis=1) > 0]
        numbers = photon_numbers(self.whole.n_max + 1, self.experiment.modes).sum(axis=0)
        return float((weights @ numbers / weights.sum(axis=1)).max())

    @functools.cached_property
    def calibration(self) -> Calibration | None:
        return calibration_of(self.experiment)

    def allows_for(self, quantity: str, change: np.ndarray) -> bool:
        """Whether the declared uncertainty covers a change, of shape (probes, modes), in an array of `Calibration`."""
        if self.calibration is None:
            return False
        deviation = np.linalg.norm(getattr(self.calibration, quantity), axis=0)
        return bool((np.abs(change) <= _COVERED * deviation).all())


class Unknown(NamedTuple):
    """One number that a cause leaves free. It is 0 in the model as it was fitted."""

    reach: float  # the most that one move of the search may change it by
    low: float = -np.inf
    high: float = np.inf
    span: float = 0.0  # other optima are looked for up to this far from 0. It is 0 where there can be only one.


LOG_SCALE_SPAN = 0.55  # factors from 0.58 to 1.73
OFFSET = Unknown(reach=0.5, low=-5, high=5, span=1.2)  # of a quadrature or a displacement, in the project's units
# The logarithm of a factor on probes or on displacements:
LOG_AMPLITUDE_FACTOR = Unknown(reach=0.15, low=-math.log(2.5), high=math.log(2.5), span=LOG_SCALE_SPAN)


class Advice(NamedTuple):
    """What a fitted cause comes to, in the laboratory's units."""

    finding: str
    size: Sequence[float]
    remedy: str
    allowed_for: bool = False  # by the declared uncertainty


class Cause(ABC):
    """One way in which the model may be wrong.

    Attributes:
        name: The same for all variants of a cause, of which the best is reported.
        unknowns: Its free numbers. The methods get their values as `sizes`.
        rarity: Nats that are taken off its gain: the logarithm of how many like it there are, or of how much rarer
            it is than the others.
        changes_freedom: Whether it gives the process more parameters, or fewer, which must then be counted.
        is_open_ended: Whether the process absorbs too large a correction, so that the data only bound its size.
        starts_anew: Whether the fitted process is no good start for it.
        is_last_resort: Whether it is tried only if no other cause explains the misfit.
        within: A wider cause, of which this is a special case. It is tried only if that one gains enough.
    """

    name: str
    unknowns: Sequence[Unknown] = ()
    rarity = 0.0
    changes_freedom = False
    is_open_ended = False
    starts_anew = False
    is_last_resort = False
    within: "Cause | None" = None

    def __init__(self, case: Case) -> None:
        self.case = case

    @abstractmethod
    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        """The model as it would be after the remedy."""

    @abstractmethod
    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        """The fitted sizes in words, and the remedy. Digits resolve the share `precision` of each correction."""

    def coarse(self, sizes: np.ndarray) -> Variant:
        """The corrected model on coarse bins, which must hold the same samples at every size."""
        return self.corrected(self.case.coarse, sizes)

    def guesses(self) -> list[np.ndarray]:
        """Sizes that the search might not reach from 0."""
        return []

    def is_worth_trying(self, gains: np.ndarray) -> bool:
        """Whether to search at all, given what each unknown alone would gain if the process stayed as it is."""
        return True

    def is_plausible(self, sizes: np.ndarray) -> bool:
        """A size that only mimics another fault is not reported."""
        return True

    def own_parameters(self) -> float:
        """How many free parameters it has, beside those of the process."""
        return len(self.unknowns)

    def further_evidence(self, gain: float) -> float:
        """The nats that speak for it beyond its `gain`, from a misfit that the remedy removes without describing it."""
        return 0.0
