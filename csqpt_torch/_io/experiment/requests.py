"""From the keys of a [[probe]] to a request for each of its files."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from csqpt_torch._io.experiment.folder import Folder
from csqpt_torch._io.experiment.keys import FILE_KEYS, READING_KEYS, SCAN, TEXT_KEYS, checked_table
from csqpt_torch._io.experiment.patterns import exact_phase, expand
from csqpt_torch._io.roles.parsed_file import ParsedFile
from csqpt_torch._io.tables.table import FileSpec
from csqpt_torch._support.errors import InputError

Keys = Mapping[str, Any]
_GIVING_PHASES = {"phase", "phase_file"}


def listed_files(entry: Keys) -> list[dict[str, Any]]:
    """The entries of a probe's `file` or `files`, each as a table of keys."""
    if ("file" in entry) == ("files" in entry):
        raise InputError("Name its data with either `file` or `files`.")
    return file_items(entry.get("files", entry.get("file")), "files")


def file_items(listed: Any, key: str) -> list[dict[str, Any]]:
    """A name, a table of keys, or a list of either; as a list of tables."""
    items = [
        checked_table(item if isinstance(item, dict) else {"file": item}, f"`{key}`", FILE_KEYS)
        for item in (listed if isinstance(listed, list) else [listed])
    ]
    if not all("file" in item for item in items):
        raise InputError(f'Each entry of `{key}` needs a file, as in {{ file = "a.npy", phase = 0 }}.')
    return items


def _gives_phases(keys: Keys) -> bool:
    return any(key in keys for key in _GIVING_PHASES)


class FileRequests:
    """`reading` holds the defaults for every file, and `read_phases` reads a phase_file."""

    def __init__(self, folder: Folder, reading: Keys, kind: str, read_phases: Callable[[FileSpec], ParsedFile]) -> None:
        self.folder = folder
        self.reading = reading
        self.kind = kind
        self.read_phases = read_phases

    def side_file(self, keys: Keys, key: str, inherited: tuple[str, ...] = TEXT_KEYS) -> FileSpec:
        """The vacuum_file, dark_file, phase_file or rho_file. Of [reading], only the `inherited` keys apply to it."""
        given = keys[key] if isinstance(keys[key], dict) else {"file": keys[key]}
        own = checked_table(given, f"`{key}`", ("file", *READING_KEYS))
        if "file" not in own:
            raise InputError(f'`{key}` needs a file, as in {{ file = "a.mat", variable = "x" }}.')
        defaults = {name: self.reading[name] for name in inherited if name in self.reading}
        return self._spec({**defaults, **own})

    def data_files(self, entry: Keys, items: list[dict[str, Any]], modes: int | None) -> list[FileSpec]:
        """Every data file of a probe. A list of phases is shared out among the files that it applies to."""
        shared = {**self.reading, **{key: entry[key] for key in FILE_KEYS if key in entry}}
        if not any(map(_gives_phases, items)):
            return self._with_phases(shared, items, modes)
        without_phases = {key: value for key, value in shared.items() if key not in _GIVING_PHASES}
        specs = []
        for item in items:
            keys = {**without_phases, **item} if _gives_phases(item) else shared
            specs += self._with_phases(keys, [item], modes)
        return specs

    def _with_phases(self, keys: Keys, items: list[dict[str, Any]], modes: int | None) -> list[FileSpec]:
        if self.kind != "homodyne" and (_gives_phases(keys) or "phase_width" in keys):
            raise InputError(f"A {self.kind} detector has no phases. Remove them, or correct `kind`.")
        phases, unit, source = self._given_phases(keys)
        found = [(match, item) for item in items for match in expand(item["file"], self.folder)]
        is_scan = keys.get("phase") == SCAN
        has_one_each = phases is not None and len(phases) == len(found) > 1 and modes != 2
        specs = []
        for index, (match, item) in enumerate(found):
            phase = phases
            if match.phase is not None and is_scan:
                raise InputError(f'{item["file"]!r} gives phases, but phase = "scan". Write * in place of {{phase}}.')
            if match.phase is not None:
                phase = np.array([match.phase if phases is None else exact_phase(match, phases)])
            elif phases is not None and has_one_each:
                phase = phases[index : index + 1]
            spec = self._spec({**keys, **item, "file": match.name})
            specs.append(
                dataclasses.replace(
                    spec, is_scan=is_scan, phase=phase, phase_source=source, stated_unit=unit or match.unit
                )
            )
        if phases is not None and any(spec.phase is not phases for spec in specs):
            self._warn_of_unused(phases, specs, items[0]["file"])
        return specs

    def _warn_of_unused(self, phases: np.ndarray, specs: list[FileSpec], pattern: str) -> None:
        used = np.concatenate([spec.phase for spec in specs if spec.phase is not None])
        unused = np.setdiff1d(phases, used)
        if unused.size:
            self.folder.warnings.append(
                f"No file that matches {pattern!r} has the phase {unused[0]:g}. Check that none is missing."
            )

    def _given_phases(self, keys: Keys) -> tuple[np.ndarray | None, str, str]:
        """The phases that come from outside the data files, their unit if a file states it, and their source."""
        if "phase_file" in keys:
            if "phase" in keys:
                raise InputError("Give phase or phase_file, not both.")
            parsed = self.read_phases(self.side_file(keys, "phase_file"))
            return parsed.values["phase"], parsed.roles["phase"].unit or parsed.table.phase_unit, parsed.table.file
        if keys.get("phase", SCAN) != SCAN:
            return np.array(keys["phase"]), "", "`phase`"
        return None, "", "the file's name"

    def _spec(self, keys: Keys) -> FileSpec:
        if "photons" in keys and self.kind != "yes-no":
            raise InputError(f"A {self.kind} detector has no use for `photons`. Remove it, or correct `kind`.")
        options = {key: keys[key] for key in (*READING_KEYS, "phase_unit", "phase_width") if key in keys}
        return FileSpec(keys["file"], self.folder.locate(keys["file"]), **options)
