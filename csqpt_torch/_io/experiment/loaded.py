"""An experiment that remembers how its files were understood."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from csqpt_torch._compat import pickles
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.uncertainty import Uncertainty
from csqpt_torch._experiment.experiment import Experiment, probe_names
from csqpt_torch._experiment.probe import Probe
from csqpt_torch._io.roles.parsed_file import ParsedFile, Role
from csqpt_torch._support.notices import Notice, as_notice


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
    def of(cls, parsed: ParsedFile, use: str, probe: int | None) -> "Reading":
        return cls(parsed.table.file, use, probe, parsed.table.form, parsed.roles, parsed.notes)

    def plain(self) -> dict[str, Any]:
        """In values that JSON can hold."""
        roles = {
            name: {"source": role.source, "unit": role.unit or None, "evidence": role.evidence}
            for name, role in self.roles.items()
        }
        return {**vars(self), "roles": roles, "notes": list(self.notes)}


class LoadedExperiment(Experiment):
    """`conventions` says in words how the files' numbers were converted."""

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickles.loaded_experiment(state))

    @property
    def notices(self) -> list[Notice]:
        """The detector's review knows the numbers but not the files, so the line of a placeholder is added here."""
        places = {probe_names(self)[probe]: place for probe, place in self._placeholders.items()}
        notices = [as_notice(warning, "file") for warning in self._reading_warnings]
        for notice in super().notices:
            is_placed = notice.code == "placeholder-phase" and notice.about in places
            notices.append(
                Notice(notice.code, f"{notice} The first is at {places[notice.about]}.") if is_placed else notice
            )
        return notices
