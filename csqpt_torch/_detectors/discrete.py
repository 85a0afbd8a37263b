"""What detectors with a finite table of outcomes share."""

import copy
from abc import abstractmethod
from typing import Any

import numpy as np
import torch

from csqpt_torch._core.kernels.outcomes import BinaryOutcomes, MatrixOutcomes, Part, stacked
from csqpt_torch._detectors.base import Cells, Detector, recounted
from csqpt_torch._detectors.record import Record
from csqpt_torch._support.limits import require_memory

_BYTES_PER_ENTRY = 48  # allowed for each entry of a POVM element, while the table is built
_UNREACHABLE = 1e-25  # no state gives an outcome whose element has a smaller trace
# Exact marginals have endless tails. So many events, and this share of them, may therefore be unreachable.
_STRAY_EVENTS = 1e-3
_STRAY_SHARE = 1e-6


class CountTable(Record):
    """Counts of shape (settings, outcomes)."""

    counts: np.ndarray

    @property
    def events(self) -> float:
        return float(self.counts.sum())

    @abstractmethod
    def setting_names(self) -> list[str]:
        """A name for each row."""

    def summary(self) -> list[str]:
        return [f"{len(self.counts)} setting(s) with {self.counts.shape[1]} outcomes each"]


class DiscreteDetector(Detector):
    """A detector that is defined by listing its POVM elements."""

    @abstractmethod
    def elements(self, record: Any, dim: int) -> np.ndarray:
        """The coordinates of the POVM elements behind the record's counts, shape (settings, outcomes, dim²)."""

    @abstractmethod
    def pooled(self, records: list[Any]) -> tuple[CountTable, np.ndarray] | None:
        """If the records mostly share their settings: a record with all of them, and everyone's counts on those."""

    def outcomes(self, records: dict[int, CountTable], dim: int, device: torch.device) -> list[Part]:
        pooled = self.pooled(list(records.values()))
        tables = list(records.values()) if pooled is None else [pooled[0]]
        outcomes = sum(table.counts.size for table in tables)
        remedy = "Lower the cut-off, or merge settings."
        require_memory(_BYTES_PER_ENTRY * outcomes * dim**2, f"The POVM of {outcomes:,} outcomes", remedy, device)
        operators = stacked([self.elements(table, dim) for table in tables], device)
        if pooled is None:
            counts = stacked([table.counts for table in tables], device)
        else:
            operators = operators[0]
            counts = torch.as_tensor(pooled[1], device=device)
        probes = torch.tensor(list(records), device=device)
        if counts.shape[-1] == 2 and self.is_binary:
            identity = torch.eye(dim, dtype=torch.float64, device=device).flatten()
            first_outcomes = operators[..., 0, :]
            identities = identity.expand(*operators.shape[:-3], 1, -1)
            return [BinaryOutcomes(probes, counts, torch.cat([first_outcomes, identities], -2))]
        return [MatrixOutcomes(probes, counts, operators.flatten(-3, -2))]

    @property
    def is_binary(self) -> bool:
        """Whether each setting has just two outcomes, whose elements sum exactly to the identity."""
        return False

    def cells(self, record: CountTable, state: np.ndarray) -> Cells:
        expected = self.probabilities(record, state) * record.counts.sum(axis=1, keepdims=True)
        index = np.arange(record.counts.shape[1], dtype=float)
        return Cells(record.counts, expected, record.setting_names(), index[None])

    def redrawn(self, record: CountTable, state: np.ndarray, rng: np.random.Generator) -> Record:
        other = copy.copy(record)
        other.counts = recounted(record.counts, self.probabilities(record, state), rng)
        return other

    def impossible(self, record: CountTable, dim: int) -> str | None:
        traces = self.probabilities(record, np.eye(dim, dtype=complex))
        unreachable = (traces < _UNREACHABLE) & (record.counts > 0)
        if record.counts[unreachable].sum() <= min(_STRAY_EVENTS, _STRAY_SHARE * record.events):
            return None
        setting, outcome = np.argwhere(unreachable)[0]
        return f"outcome {outcome} at {record.setting_names()[setting]}"


def pooled_if_alike(records: list[Any]) -> tuple[CountTable, np.ndarray] | None:
    """`DiscreteDetector.pooled`, for records that share a table only if their `settings` are the same."""
    if not all(np.array_equal(record.settings, records[0].settings) for record in records):
        return None
    return records[0], np.stack([record.counts for record in records])
