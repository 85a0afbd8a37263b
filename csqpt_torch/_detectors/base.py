"""The seam between detectors and everything else. Solvers never learn which detector they serve."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch

from csqpt_torch._core.kernels.outcomes import Outcomes, Part, loaded
from csqpt_torch._detectors.record import Record
from csqpt_torch._physics.hermitian import to_coordinates
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import PerMode, for_modes

CPU = torch.device("cpu")
NOISE_KEYS = ("phase_noise", "dark_noise")
_ROUNDING = 1e-14  # a probability below this is a rounding error
SMALLEST_POSITIVE = 1e-300  # in place of a 0 that would be divided by, or have its logarithm taken


@dataclass
class Cells:
    """One probe's outcomes in coarse cells, beside a model's prediction, for the test of fit."""

    observed: np.ndarray  # (groups, cells); a group is one setting, or a sector of phases
    expected: np.ndarray  # (groups, cells); what it lacks of a group's total was predicted to fall elsewhere
    settings: list[str]  # a name for each group
    moments: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (count, cells): x, x², ...


@dataclass
class Shots:
    """A request to simulate one probe."""

    events: int
    settings: Any  # the argument of `simulate` that the detector's `setting` names; None for the detector's default
    rng: np.random.Generator | None  # None asks for expected counts, with no noise
    modes: int = 1
    photons: Any = None  # the numbers that a yes-or-no detector asks about; None for its default

    def counts(self, probabilities: np.ndarray) -> np.ndarray:
        """Counts of shape (settings, outcomes), with the events shared evenly between the settings."""
        probabilities = probabilities / probabilities.sum(axis=1, keepdims=True)
        settings = len(probabilities)
        if self.rng is None:
            return np.where(probabilities > _ROUNDING, probabilities * self.events / settings, 0.0)
        each = np.full(settings, self.events // settings)
        each[: self.events % settings] += 1
        return self.rng.multinomial(each, probabilities).astype(float)


def recounted(counts: np.ndarray, probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """New counts of shape (settings, outcomes), with as many events in each setting as `counts` has."""
    probabilities = probabilities.clip(SMALLEST_POSITIVE)
    totals = np.rint(counts.sum(axis=1)).astype(np.int64)
    return rng.multinomial(totals, probabilities / probabilities.sum(axis=1, keepdims=True)).astype(float)


class Detector(ABC):
    """A measurement on the output of the black box. These methods are the seam, and its `Traits` the rest."""

    kind: ClassVar[str]
    record_types: ClassVar[tuple[type[Record], ...]]
    setting: ClassVar[str | None] = None  # the argument of `simulate` that holds this detector's settings

    @abstractmethod
    def outcomes(self, records: dict[int, Any], dim: int, device: torch.device) -> list[Part]:
        """The likelihood's terms for these non-empty records, which are keyed by probe."""

    @abstractmethod
    def cells(self, record: Any, state: np.ndarray) -> Cells:
        """Observed and predicted counts, for a normalised output state."""

    @abstractmethod
    def draw(self, state: np.ndarray, shots: Shots) -> Record:
        """Simulate the measurement of a normalised state."""

    @abstractmethod
    def redrawn(self, record: Any, state: np.ndarray, rng: np.random.Generator) -> Record:
        """As `draw`, with the record's own settings, bins and numbers of events."""

    @abstractmethod
    def impossible(self, record: Any, dim: int) -> str | None:
        """Describe an outcome in the record that no state of this dimension gives."""

    def binned(self, record: Any, dim: int, fineness: float) -> Record:
        """A cheaper form of the record. At fineness 1 it keeps nearly all the information."""
        return record

    def coarsened(self, record: Any, dim: int, fineness: float) -> Record:
        """As `binned`, but a histogram's bins may be merged too. It serves where a rough likelihood will do."""
        return record

    def effective_samples(self, record: Any) -> float:
        """How many events the record stands for, where the size of its statistical errors matters."""
        return record.events

    def marginals(self, records: list[Any]) -> list[tuple["Detector", list[Record]]]:
        """The data of each mode on its own."""
        return [(self, records)]

    def review(self, records: list[Any], labels: list[str]) -> list[str]:
        """Warnings where the data contradict their declared conventions."""
        return []

    def stated_efficiencies(self, modes: int) -> np.ndarray:
        """The `efficiency` of each mode; 1 if the detector has none."""
        return for_modes(getattr(self, "efficiency", 1.0), modes)

    def with_efficiency(self, value: PerMode) -> Self:
        """The same detector with another `efficiency`, in (0, 1]."""
        if not is_dataclass(self) or not hasattr(self, "efficiency"):
            raise InputError(f"A {self.kind} detector has no efficiency.")
        return replace(self, efficiency=value)

    def dark_shares(self, modes: int) -> np.ndarray:
        """The `dark_noise` of each mode; 0 if the detector has none."""
        return for_modes(getattr(self, "dark_noise", 0.0), modes)

    def effective_efficiencies(self, modes: int) -> np.ndarray:
        """Electronic noise, on a scale set by a vacuum that includes it, is the same as a further loss."""
        return self.stated_efficiencies(modes) * (1 - self.dark_shares(modes))

    def input_noise(self, modes: int) -> np.ndarray:
        """The variance that it adds to a quadrature of each mode, referred to its input, if it reads quadratures."""
        raise NotImplementedError

    def allows(self, modes: int) -> bool:
        """Whether it can measure this many modes."""
        return modes == 1

    def check(self, record: Any) -> None:
        """Raise if the record does not suit this detector's settings."""
        return

    @property
    def fixed_dim(self) -> int | None:
        """The largest output dimension that this detector is defined on, if there is one."""
        return None

    def probabilities(self, record: Record, state: np.ndarray) -> np.ndarray:
        """The state's probabilities for the outcomes of one binned record, shaped (settings, outcomes)."""
        part: Outcomes = next(loaded(self.outcomes({0: record}, len(state), CPU)))
        return part.probabilities(to_coordinates(torch.from_numpy(state))[None])[0].numpy().clip(0)

    def keywords(self) -> dict[str, Any]:
        """The arguments that build this detector, without any kind of noise that it does not have."""
        given: dict[str, Any] = dataclasses.asdict(self) if dataclasses.is_dataclass(self) else {}
        return {key: value for key, value in given.items() if key not in NOISE_KEYS or np.any(value)}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in self.keywords().items())
        return f"{type(self).__name__}({arguments})"
