"""From an experiment file and the data files that it names to an `Experiment`."""

import dataclasses
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from csqpt_torch._data.experiment import Experiment
from csqpt_torch._data.probe import Probe
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.conventions import checked_sign
from csqpt_torch._detectors.displaced import Counting, Parity
from csqpt_torch._detectors.heterodyne import Heterodyne
from csqpt_torch._detectors.homodyne import Homodyne
from csqpt_torch._errors import InputError
from csqpt_torch._io.experiment import keys as settings
from csqpt_torch._io.experiment.folder import Folder, checked_hash
from csqpt_torch._io.experiment.patterns import exact_phase, expand
from csqpt_torch._io.records.building import Calibration, build_record, empty_record, joined
from csqpt_torch._io.roles.homodyne import read_homodyne
from csqpt_torch._io.roles.planes import Piece, read_displaced, read_heterodyne
from csqpt_torch._io.roles.side_files import read_density, read_phases, read_vacuum
from csqpt_torch._io.tables.table import FileSpec
from csqpt_torch._storage import PathLike, check_version
from csqpt_torch._validate import one_of, real_number

DETECTORS: dict[str, Any] = {detector.kind: detector for detector in (Homodyne, Heterodyne, Parity, Counting)}
Keys = Mapping[str, Any]


class LoadedExperiment(Experiment):
    """An experiment that remembers how its files were understood."""

    _detector_notes: tuple[str, ...] = ()
    _probe_notes: tuple[tuple[str, ...], ...] = ()


def load_experiment(path: PathLike) -> Experiment:
    """Read an experiment file (TOML) and the data files that it names.

    The data come back in the project's conventions: radians, and vacuum variance 1/2. `sources` holds the SHA-256
    hash of every file, and `warnings` the doubts about them. A folder stands for the experiment.toml in it.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of an experiment file, got {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    file = file / "experiment.toml" if os.path.isdir(file) else file
    digest = checked_hash(file, str(file))
    with _within(str(file)):
        content = settings.read_toml(file)
    version = content.get("format_version", settings.EXPERIMENT_FORMAT)
    check_version(version, settings.EXPERIMENT_FORMAT, file)
    with _within(str(file)):
        loader = _Loader(content, Folder(file.parent))
        probes, notes = [], []
        for number, entry in enumerate(loader.entries, 1):
            with _within(f"Probe {number}"):
                probes.append(loader.probe(entry))
            notes.append(loader.take_notes())
        experiment = LoadedExperiment(probes, loader.detector)
        loader.check_volts()
    experiment.sources = {str(file): digest, **loader.folder.hashes}
    experiment._reading_warnings = tuple(dict.fromkeys(loader.folder.warnings))
    experiment._detector_notes, experiment._probe_notes = loader.detector_notes, tuple(notes)
    return experiment


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _detector(keys: Keys) -> Detector:
    kind = one_of(keys.get("kind", "homodyne"), "detector kind", DETECTORS)
    own = [field.name for field in dataclasses.fields(DETECTORS[kind])]
    allowed = ["kind", "modes", "phase_sign", "phase_unit", *own]
    allowed += ["vacuum_variance", "vacuum_file"] if kind.endswith("dyne") else []
    for key, value in keys.items():
        if key not in allowed and (key, value) != ("vacuum_variance", 0.5):
            raise InputError(f"{key!r} does not apply to a {kind} detector. Remove it, or correct `kind`.")
        if isinstance(value, list) and not all(isinstance(item, int | float) for item in value):
            raise InputError(f"{key} must be a number or a pair of numbers, got {value!r}.")
    return DETECTORS[kind](**{key: keys[key] for key in own if key in keys})


class _Loader:
    """The settings that all probes share, and the record of what has been read."""

    def __init__(self, content: Keys, folder: Folder) -> None:
        content = settings.checked_table(content, "the experiment file", settings.TOP_KEYS)
        self.folder = folder
        self.keys = settings.checked_table(content.get("detector", {}), "[detector]", settings.DETECTOR_KEYS)
        self.reading = settings.checked_table(content.get("reading", {}), "[reading]", settings.READING_KEYS)
        self.detector = _detector(self.keys)
        entries = content.get("probe")
        if not entries or not isinstance(entries, list):
            raise InputError("It lists no probes. Start each with [[probe]], followed by its alpha and its file.")
        self.entries = [
            settings.checked_table(entry, f"[[probe]] {number}", settings.PROBE_KEYS)
            for number, entry in enumerate(entries, 1)
        ]
        self.modes = self._modes()
        self._notes: list[str] = []
        self._volts: dict[str, str] = {}  # a file for each unit of voltage
        self._first_use: dict[str, str] = {}  # a file for each distinct selection of data
        self.calibration = self._calibration()
        self.detector_notes = self.take_notes()

    def _modes(self) -> int | None:
        """The number of modes, if the experiment file shows it."""
        sizes = [np.size(np.array(entry["alpha"], dtype=object)) for entry in self.entries if "alpha" in entry]
        shown = 2 if not self.detector._allows(1) else min(sizes[0], 2) if sizes else None
        modes = self.keys.get("modes", shown)
        if modes == 2 and not self.detector._allows(2):
            raise InputError(f'A {self.detector.kind} detector has one mode. Write a complex amplitude as "0.3+0.1j".')
        return modes

    def _calibration(self) -> Calibration:
        sign = checked_sign(self.keys.get("phase_sign", 1))
        if "vacuum_file" not in self.keys:
            given = self.keys.get("vacuum_variance", 0.5)
            pair = given if isinstance(given, list) and len(given) == 2 and self.modes == 2 else [given, given]
            first, second = (real_number(each, "vacuum_variance", 0, above=True) for each in pair)
            self._notes.append(f"vacuum variance {given} in the files, phase sign {sign:+}")
            return Calibration(variances=(first, second), phase_sign=sign)
        if "vacuum_variance" in self.keys:
            raise InputError("Give vacuum_variance or vacuum_file, not both.")
        spec = self._side_file(self.keys, "vacuum_file")
        piece, means, variances = read_vacuum(self.folder.read(spec), spec, self.detector.kind, self.modes)
        self._record(piece)
        self._notes.append(f"phase sign {sign:+}")
        excess = 1 + getattr(self.detector, "added_noise", 0.0)  # the trace includes the amplifier's noise
        first, second = (real_number(each / excess, "The variance of vacuum_file", 0, above=True) for each in variances)
        return Calibration((means[0], means[1]), (first, second), sign)

    def probe(self, entry: Keys) -> Probe:
        """The probe that one [[probe]] describes."""
        if sum(key in entry for key in ("alpha", "ket", "rho_file")) != 1:
            raise InputError("Give its state as exactly one of alpha, ket and rho_file.")
        keywords = {key: entry[key] for key in ("alpha", "ket", "trials", "success_probability") if key in entry}
        if "rho_file" in entry:
            spec = self._side_file(entry, "rho_file")
            table = self.folder.read(spec)
            keywords["rho"] = read_density(table, spec)
            self._notes.append(f"{table.file}: {table.form}; the probe's density matrix")
        items = self._items(entry)
        pieces = [self._piece(spec) for spec in self._specs(entry, items)]
        if pieces:
            data = build_record(joined(pieces), self.calibration)
            self.modes = self.modes or data._modes
        else:
            data = empty_record(self.detector.kind, self.modes or 1)
        names = list(dict.fromkeys(item["file"] for item in items))
        label = ", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1} more files"
        return Probe(**keywords, data=data, label=entry.get("label", label or None))

    def _items(self, entry: Keys) -> list[dict[str, Any]]:
        if ("file" in entry) == ("files" in entry):
            raise InputError("Name its data with either `file` or `files`.")
        listed = entry.get("files", entry.get("file"))
        items = [
            settings.checked_table(item if isinstance(item, dict) else {"file": item}, "`files`", settings.FILE_KEYS)
            for item in (listed if isinstance(listed, list) else [listed])
        ]
        if not all("file" in item for item in items):
            raise InputError('Each entry of `files` needs a file, as in { file = "a.npy", phase = 0 }.')
        return items

    def _specs(self, entry: Keys, items: list[dict[str, Any]]) -> list[FileSpec]:
        """Every data file of a probe. A list of phases is shared out among the files that it applies to."""
        shared = {**self.reading, **{key: entry[key] for key in settings.FILE_KEYS if key in entry}}
        if not any("phase" in item or "phase_file" in item for item in items):
            return self._with_phases(shared, items)
        shared = {key: value for key, value in shared.items() if key not in ("phase", "phase_file")}
        return [
            spec
            for item in items
            for spec in self._with_phases(
                {**shared, **item} if {"phase", "phase_file"} & {*item} else {**entry, **shared}, [item]
            )
        ]

    def _with_phases(self, keys: Keys, items: list[dict[str, Any]]) -> list[FileSpec]:
        if self.detector.kind != "homodyne" and {"phase", "phase_file", "phase_width"} & {*keys}:
            raise InputError(f"A {self.detector.kind} detector has no phases. Remove them, or correct `kind`.")
        phases, unit = self._given_phases(keys)
        found = [(match, item) for item in items for match in expand(item["file"], self.folder)]
        specs = []
        for index, (match, item) in enumerate(found):
            phase = phases
            if match.phase is not None:
                phase = np.array([match.phase if phases is None else exact_phase(match, phases)])
            elif phases is not None and len(phases) == len(found) > 1 and self.modes != 2:
                phase = phases[index : index + 1]
            spec = self._spec({**keys, **item, "file": match.name})
            specs.append(dataclasses.replace(spec, phase=phase, stated_unit=unit or match.unit))
        used = {phase for spec in specs if spec.phase is not None for phase in spec.phase.ravel()}
        if phases is not None and (unused := set(phases.ravel()) - used):
            self.folder.warnings.append(
                f"No file that matches {items[0]['file']!r} has the phase {min(unused):g}. Check that none is missing."
            )
        return specs

    def _given_phases(self, keys: Keys) -> tuple[np.ndarray | None, str]:
        """The phases that come from outside the data files, and their unit if a header states it."""
        if "phase_file" not in keys:
            return (np.array(keys["phase"]) if "phase" in keys else None), ""
        if "phase" in keys:
            raise InputError("Give phase or phase_file, not both.")
        spec = self._side_file(keys, "phase_file")
        piece = read_phases(self.folder.read(spec), spec)
        self._record(piece)
        return piece.values["phase"], piece.units["phase"]

    def _spec(self, keys: Keys) -> FileSpec:
        options = {key: keys[key] for key in (*settings.READING_KEYS, "phase_unit", "phase_width") if key in keys}
        return FileSpec(keys["file"], self.folder.locate(keys["file"]), **options)

    def _side_file(self, keys: Keys, key: str) -> FileSpec:
        given = keys[key] if isinstance(keys[key], dict) else {"file": keys[key]}
        own = settings.checked_table(given, f"`{key}`", ("file", *settings.READING_KEYS))
        if "file" not in own:
            raise InputError(f'`{key}` needs a file, as in {{ file = "a.mat", variable = "x" }}.')
        return self._spec({**{name: self.reading[name] for name in settings.TEXT_KEYS if name in self.reading}, **own})

    def _piece(self, spec: FileSpec) -> Piece:
        table, kind = self.folder.read(spec), self.detector.kind
        if kind == "homodyne":
            piece = read_homodyne(table, spec, self.modes)
        elif kind == "heterodyne":
            piece = read_heterodyne(table, spec)
        else:
            piece = read_displaced(table, spec, ("even", "odd") if kind == "parity" else ("photons", "count"))
        piece.convert_phases(spec, self.keys.get("phase_unit"))
        self._record(piece)
        selection = repr((self.folder.hashes[spec.name], spec.variable, spec.sheet, spec.columns))
        if selection in self._first_use and not {"count", "even"} & {*piece.values}:
            self.folder.warnings.append(
                f"{spec.name} holds the same samples as {self._first_use[selection]}, which was read before, "
                "so they count twice. Check the names of the files."
            )
        self._first_use.setdefault(selection, spec.name)
        return piece

    def _record(self, piece: Piece) -> None:
        self._notes.append(f"{piece.table.file}: {piece.table.form}; {piece.meaning}")
        self.folder.warnings += piece.warnings
        for unit in piece.volts:
            self._volts.setdefault(unit, piece.table.file)

    def take_notes(self) -> tuple[str, ...]:
        """How each file since the last call was understood."""
        notes, self._notes = tuple(self._notes), []
        return notes

    def check_volts(self) -> None:
        """Voltages need one unit throughout, and a calibration."""
        uses = [f"{file} is in {unit}" for unit, file in self._volts.items()]
        if len(uses) > 1:
            raise InputError(f"{', but '.join(uses)}. Save all files in one unit.")
        if uses and not {"vacuum_file", "vacuum_variance"} & {*self.keys}:
            self.folder.warnings.append(
                f"{uses[0]}, but was read as if the vacuum variance were 1/2. Set vacuum_file or vacuum_variance."
            )
