"""A part of a detector's calibration, declared once for every use.

An uncertainty is a prior on it, the diagnosis of a misfit frees it, and a remedy prints it. A detector lists those that
it has in its `Traits`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from csqpt_torch._core.layout import Layout
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.recording.conventions import Stated
from csqpt_torch._detectors.remedies import Lines
from csqpt_torch._detectors.response import MeasuredAmplitude
from csqpt_torch._detectors.uncertainty import Uncertainty
from csqpt_torch._physics.parameter import Parameter
from csqpt_torch._support.validate import PerMode

_COVERED = 3.0  # standard deviations of the declared uncertainty, within which the intervals allow for a change
AMPLITUDES, EFFICIENCIES, VACUA = SOURCES = ("amplitudes", "efficiency", "vacuum")  # of error, as in a `Budget`


@dataclass(frozen=True)
class Setup:
    """What a parameter may know of an experiment.

    Attributes:
        lines: Writes a remedy for the experiment file or for Python, whichever made the experiment.
        deviations: By name, the declared standard deviation of each parameter that has one: (probes, modes).
    """

    detector: Detector
    layout: Layout
    records: Sequence[Record] = ()
    lines: Lines = field(default_factory=lambda: Lines({}))
    deviations: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def stated(self) -> Stated:
        """The conventions of the first probe's data."""
        return self.records[0].stated

    def allows_for(self, name: str, change: np.ndarray | float) -> bool:
        """Whether there is a declared uncertainty, and it covers this change of a parameter."""
        return bool(self.deviations) and bool(np.all(np.abs(change) <= _COVERED * self.deviations.get(name, 0.0)))


class Change(NamedTuple):
    """The effect of a parameter: another detector, other records, or both.

    Attributes:
        log_jacobian: For a record, what keeps the new log-likelihood one of the same observations.
    """

    detector: Detector | None = None
    record: Callable[[Any], Record] = lambda record: record
    log_jacobian: Callable[[Record], float] = lambda record: 0.0


class Advice(NamedTuple):
    """What a fitted size comes to, in the laboratory's units."""

    finding: str
    size: Sequence[float]
    remedy: str
    allowed_for: bool = False  # by the declared uncertainty


class Prior(NamedTuple):
    """One standard normal number θ, and what it does to the calibration.

    Attributes:
        source: The one of `SOURCES` that it counts towards.
        sizes: By name, the change of each parameter that it moves, for each mode and one unit of θ.
        highest: The θ at which a parameter meets a limit of physics.
    """

    source: str
    sizes: Mapping[str, np.ndarray]
    highest: float = math.inf


@dataclass(frozen=True)
class DetectorParameter(Parameter, ABC):
    """Its coordinate, the *size*, is 0 where the calibration is as declared. It may have several sizes, or none.

    Attributes:
        keys: Those of [detector] that set it, apart from the detector's own fields.
        uncertainty_keys: Those of [uncertainty] that its `priors` read.
        rarity: Nats that a diagnosis takes off its gain, for being rarer than other faults.
        is_open_ended: Whether the process absorbs too large a correction, so that the data only bound its size.
        starts_anew: Whether the fitted process is no good start once it is corrected.
        needs_new_bins: Whether its effect must come before the samples are binned.
    """

    keys: tuple[str, ...] = ()
    uncertainty_keys: tuple[str, ...] = ()
    rarity: float = 0.0
    is_open_ended: bool = False
    starts_anew: bool = False
    needs_new_bins: bool = False

    @abstractmethod
    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        """The experiment as it would be described, had these sizes been known."""

    @abstractmethod
    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        """The sizes in words, and the remedy. Digits resolve the share `precision` of each correction."""

    def unknowns(self, setup: Setup) -> Sequence[Parameter]:
        """One for each size, with its bounds in this experiment."""
        return [self]

    def variants(self, setup: Setup) -> Sequence["DetectorParameter"]:
        """The forms in which a diagnosis tries it. There are none if these data cannot show it."""
        return [self]

    def belongs_to(self, detector: Detector) -> bool:
        """Whether a detector whose class lists it really has it."""
        return True

    def priors(self, detector: Detector, uncertainty: Uncertainty, modes: int) -> Iterable[Prior]:
        """What is uncertain about it."""
        return ()

    def moved_amplitude(self, measured: MeasuredAmplitude, size: float) -> tuple[float, complex]:
        """The logarithm of the factor on an amplitude that this detector has measured, and its shift."""
        return 0.0, 0j

    def guesses(self, setup: Setup) -> list[np.ndarray]:
        """Sizes that a search might not reach from 0."""
        return []

    def is_plausible(self, setup: Setup, sizes: np.ndarray) -> bool:
        """A size that only mimics another fault is not reported."""
        return True

    def freedom(self, setup: Setup) -> float:
        """How many degrees of freedom it adds to a fit."""
        return len(self.unknowns(setup))

    def further_evidence(self, gain: float) -> float:
        """The nats that speak for it beyond its `gain` in likelihood."""
        return 0.0


def with_settings(detector: Detector, **settings: object) -> Any:
    """The same detector with some other keywords."""
    return type(detector)(**{**detector.keywords(), **settings})


def as_per_mode(values: np.ndarray) -> PerMode:
    """As a detector takes them: a number for one mode, and a pair for two."""
    return float(values[0]) if len(values) == 1 else (float(values[0]), float(values[1]))


def one_if_alike(pair: np.ndarray) -> np.ndarray:
    """For a key that takes a number or a pair."""
    return pair[:1] if pair[0] == pair[1] else pair
