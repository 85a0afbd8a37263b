"""The values of a model's fit. Its verdict is made from these, and `ModelFit` adds the verdict and the file."""

import dataclasses
from typing import Any, NamedTuple

from csqpt_torch._inference.error_bars.interval import Interval
from csqpt_torch._physics.process import Process
from csqpt_torch._support.console import spelled_rows
from csqpt_torch._support.notices import Warned


class Departure(NamedTuple):
    """One probe's output in the model, and in the likeliest of all processes.

    Attributes:
        probe: Its index in the experiment, and `name` as messages call it.
        shortfall: By how many nats the model explains its data less well.
        chance: What that would be for a true model.
        field: ⟨a⟩ of each mode, and `model_field` the model's.
        noise: The photons beyond that field, ⟨n⟩ − |⟨a⟩|², and `model_noise` the model's.
    """

    probe: int
    name: str
    shortfall: float
    chance: float
    field: list[complex]
    model_field: list[complex]
    noise: float
    model_noise: float


class Remedy(NamedTuple):
    """A change of the model, in words, and the nats that it gains."""

    change: str
    gain: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelFields(Warned):
    """`ModelFit` describes each."""

    model: str
    names: list[str]
    parameters: list[Interval]
    process: Process
    fitted: str | None
    log_likelihood: float
    p_value: float
    shortfall: float
    chance: float
    departures: list[Departure]
    remedies: list[Remedy]
    inseparable: list[list[str]]
    calibration: list[str]
    settings: dict[str, Any]

    def __post_init__(self) -> None:
        """Scripts print these, in whatever code page they have."""
        self._hold(self.notices)
        object.__setattr__(self, "departures", spelled_rows(self.departures))
        object.__setattr__(self, "remedies", spelled_rows(self.remedies))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fields that a pickle lacks get their defaults."""
        type(self).__init__(self, **state)
