"""What detectors with a finite table of outcomes share."""

from abc import abstractmethod
from typing import Any

import numpy as np
import torch

from csqpt_torch._detectors.base import Cells, Detector, Record
from csqpt_torch._detectors.outcomes import MatrixOutcomes, Part, stacked
from csqpt_torch._limits import require_memory


class Table(Record):
    """Counts of shape (settings, outcomes)."""

    counts: np.ndarray

    @property
    def events(self) -> float:
        return float(self.counts.sum())

    @abstractmethod
    def _setting_names(self) -> list[str]:
        """A name for each row."""


class DiscreteDetector(Detector):
    """A detector that is defined by listing its POVM elements."""

    @abstractmethod
    def _operators(self, record: Any, dim: int) -> np.ndarray:
        """The POVM elements behind the record's counts, shape (settings, outcomes, dim, dim)."""

    def _outcomes(self, records: dict[int, Table], dim: int, device: torch.device) -> list[Part]:
        outcomes = sum(record.counts.size for record in records.values())
        require_memory(
            48 * outcomes * dim**2,
            f"The POVM of {outcomes:,} outcomes",
            "Lower the cut-off, or merge settings.",
            device,
        )
        elements = (self._operators(record, dim) for record in records.values())
        operators = stacked([(each.real + each.imag).reshape(*each.shape[:2], -1) for each in elements], device)
        counts = stacked([record.counts for record in records.values()], device)
        return [MatrixOutcomes(torch.tensor(list(records), device=device), counts, operators.flatten(1, 2))]

    def _cells(self, record: Table, state: np.ndarray) -> Cells:
        expected = self._probabilities(record, state) * record.counts.sum(axis=1, keepdims=True)
        index = np.arange(record.counts.shape[1], dtype=float)
        return Cells(record.counts, expected, record._setting_names(), index[None])

    def _impossible(self, record: Table, dim: int) -> str | None:
        unreachable = (self._probabilities(record, np.eye(dim, dtype=complex)) < 1e-25) & (record.counts > 0)
        if record.counts[unreachable].sum() <= min(1e-3, 1e-6 * record.events):  # exact marginals have endless tails
            return None
        setting, outcome = np.argwhere(unreachable)[0]
        return f"outcome {outcome} at {record._setting_names()[setting]}"
