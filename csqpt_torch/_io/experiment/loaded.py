"""An experiment that remembers how its files were understood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from csqpt_torch._console import spelled
from csqpt_torch._data.experiment import Experiment, probe_names
from csqpt_torch._data.probe import Probe
from csqpt_torch._data.uncertainty import Uncertainty
from csqpt_torch._detectors.base import Detector
from csqpt_torch._io.roles.piece import Piece, Role


@dataclass
class Reading:
    """How one file was understood, without its numbers."""

    file: str
    use: str  # "data", or the key that names the file, such as "vacuum_file"
    probe: int | None  # counted from 1
    form: str
    roles: dict[str, Role]
    notes: list[str]

    @classmethod
    def of(cls, piece: Piece, use: str, probe: int | None) -> "Reading":
        return cls(piece.table.file, use, probe, piece.table.form, piece.roles, piece.notes)

    def plain(self) -> dict[str, Any]:
        """In values that JSON can hold."""
        roles = {
            name: {"source": role.source, "unit": role.unit or None, "evidence": role.evidence}
            for name, role in self.roles.items()
        }
        return {**vars(self), "roles": roles, "notes": list(self.notes)}


class LoadedExperiment(Experiment):
    """`conventions` says in words how the files' numbers were converted."""

    # For a pickle from the first release, which lacks these two.
    conventions = ""
    _placeholders: Mapping[int, str] = MappingProxyType({})

    def __init__(
        self,
        probes: Sequence[Probe],
        detector: Detector,
        uncertainty: Uncertainty,
        conventions: str,
        warnings: Sequence[str],
        placeholders: dict[int, str],
    ) -> None:
        super().__init__(probes, detector, uncertainty)
        self.conventions = conventions
        self._reading_warnings = tuple(dict.fromkeys(warnings))
        self._placeholders = placeholders  # by probe: where the first phase that is a placeholder stands

    @property
    def warnings(self) -> list[str]:
        """The detector's review knows the numbers but not the files, so the line of a placeholder is added here."""
        warnings = super().warnings
        for probe, place in self._placeholders.items():
            for index, warning in enumerate(warnings):
                if warning.startswith(spelled(probe_names(self)[probe])) and "placeholder" in warning:
                    warnings[index] += f" The first is at {place}."
        return warnings
