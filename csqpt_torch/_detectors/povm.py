"""Any measurement, given as its POVM elements."""

from typing import Any, ClassVar

import numpy as np

from csqpt_torch._compat import pickles
from csqpt_torch._detectors.base import Shots
from csqpt_torch._detectors.counts.noise_model import COUNTS
from csqpt_torch._detectors.discrete import CountTable, DiscreteDetector, pooled_if_alike
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.recording.labels import Axis, is_transposed
from csqpt_torch._detectors.traits import Traits
from csqpt_torch._physics.fock import levels_per_mode, resize
from csqpt_torch._physics.foreign import operator_array
from csqpt_torch._physics.physical import physical_povm
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import count_array

_MOST_LOST = 1e-4  # of a simulated output's weight may lie above the levels of the POVM


class PovmCounts(CountTable):
    """Counts for a `Povm`, with shape (settings, outcomes), or (outcomes,) if it has one setting."""

    row_fields = ("counts", "settings")

    def __init__(self, counts: Any) -> None:
        if is_transposed(counts, "counts", Axis("setting", words=["settings"]), Axis("outcome", words=["outcomes"])):
            counts = counts.T
        self.counts = np.atleast_2d(count_array(counts, "counts")).copy()
        self.settings = np.arange(len(self.counts))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.povm_counts(state))

    @property
    def modes(self) -> None:
        return None

    def setting_names(self) -> list[str]:
        return [f"setting {row}" for row in self.settings]


class Povm(DiscreteDetector):
    """POVM elements in the Fock basis, with shape (settings, outcomes, dim, dim), or (outcomes, dim, dim).

    The elements of each setting must sum to the identity. The fit's output dimension cannot exceed `dim`.
    `modes` defaults to what their dims say, if they are objects of QuTiP or Qiskit, or else to 1.
    """

    kind: ClassVar[str] = "povm"
    record_types: ClassVar[tuple[type[Record], ...]] = (PovmCounts,)
    traits: ClassVar[Traits] = Traits("a measurement with a known POVM", COUNTS)

    def __init__(self, operators: Any, *, modes: int | None = None) -> None:
        elements, self.modes = operator_array(operators, "The POVM", modes)
        if elements.ndim == 3:
            elements = elements[None]
        if elements.ndim != 4 or elements.shape[2] != elements.shape[3] or not elements.size:
            raise InputError(f"operators must have shape (settings, outcomes, dim, dim), got {elements.shape}.")
        if levels_per_mode(elements.shape[2], self.modes) ** self.modes != elements.shape[2]:
            raise InputError(f"Two-mode operators need dimension (n_max + 1)², got {elements.shape[2]}.")
        self.operators = physical_povm(elements)

    @property
    def fixed_dim(self) -> int:
        return self.operators.shape[2]

    def allows(self, modes: int) -> bool:
        return modes == self.modes

    def check(self, record: PovmCounts) -> None:
        if record.counts.shape != self.operators.shape[:2]:
            raise InputError(
                f"counts must have the POVM's shape {self.operators.shape[:2]}, got {record.counts.shape}."
            )

    def elements(self, record: PovmCounts, dim: int) -> np.ndarray:
        elements = resize(self.operators[record.settings], levels_per_mode(dim, self.modes), self.modes, (2, 3))
        return (elements.real + elements.imag).reshape(*elements.shape[:2], -1)

    def pooled(self, records: list[PovmCounts]) -> tuple[CountTable, np.ndarray] | None:
        return pooled_if_alike(records)

    def draw(self, state: np.ndarray, shots: Shots) -> Record:
        record = PovmCounts(np.ones(self.operators.shape[:2]))
        probabilities = self.probabilities(record, state)
        lost = 1 - probabilities[0].sum()
        if lost > _MOST_LOST:
            raise InputError(f"An output has {lost:.2g} of its weight outside the POVM's space. Give larger operators.")
        return PovmCounts(shots.counts(probabilities))

    def __repr__(self) -> str:
        return f"Povm(operators of shape {self.operators.shape})"
