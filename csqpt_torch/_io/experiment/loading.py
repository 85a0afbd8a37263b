"""From an experiment file and the data files that it names to an `Experiment`."""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from csqpt_torch._data.experiment import Experiment
from csqpt_torch._data.probe import Probe
from csqpt_torch._data.uncertainty import Uncertainty
from csqpt_torch._detectors.base import Record
from csqpt_torch._detectors.corrections import per_channel
from csqpt_torch._detectors.grids.detector import Wigner
from csqpt_torch._detectors.grids.record import WignerGrid
from csqpt_torch._detectors.recording.conventions import checked_sign
from csqpt_torch._errors import InputError
from csqpt_torch._io.experiment import keys as known
from csqpt_torch._io.experiment.corrections import as_declared, states_phase_unit, with_offset, without_drift
from csqpt_torch._io.experiment.detector_keys import described_detector, doubt_unit_of_jitter
from csqpt_torch._io.experiment.folder import Folder, checked_hash
from csqpt_torch._io.experiment.grid_files import grid_piece, grid_record
from csqpt_torch._io.experiment.loaded import LoadedExperiment, Reading
from csqpt_torch._io.experiment.requests import Keys, Requests, file_items, listed_files
from csqpt_torch._io.experiment.scans import as_sweep
from csqpt_torch._io.experiment.toml_text import read_toml
from csqpt_torch._io.experiment.traces.loading import Traces
from csqpt_torch._io.experiment.uses import FileUses
from csqpt_torch._io.records.building import build_record, empty_record, joined
from csqpt_torch._io.records.calibration import Calibration, measured_calibration, measured_trace
from csqpt_torch._io.records.damage import check_damage, check_density, first_placeholder
from csqpt_torch._io.records.dark import dark_shares
from csqpt_torch._io.records.packing import DARK, Packings
from csqpt_torch._io.records.runs import KEPT
from csqpt_torch._io.records.units import SignalUnits, phase_units, to_radians
from csqpt_torch._io.roles.assignment import Basis
from csqpt_torch._io.roles.layouts.answers import read_parity, read_yes_no
from csqpt_torch._io.roles.layouts.homodyne import read_homodyne
from csqpt_torch._io.roles.layouts.planes import read_displaced, read_heterodyne
from csqpt_torch._io.roles.layouts.side_files import read_density, read_noise, read_phases
from csqpt_torch._io.roles.phases import PhaseEvidence, doubt_phases_of_files
from csqpt_torch._io.roles.piece import Piece
from csqpt_torch._io.tables.failures import short_of_memory
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._storage import PathLike, check_version

_PER_MODE = ("phase_noise", "dark_noise")


def load_experiment(path: PathLike) -> Experiment:
    """Read an experiment file (TOML) and the data files that it names.

    The data come back in the project's conventions: radians, and vacuum variance 1/2. `sources` holds the SHA-256
    hash of every file, `roles` the evidence for each column's role, and `warnings` the doubts about them. A folder
    stands for the experiment.toml in it.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of an experiment file, got {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    file = file / "experiment.toml" if os.path.isdir(file) else file
    digest = checked_hash(file, str(file))
    folder = Folder(file.parent)
    with _within(str(file)):
        content = read_toml(file, folder)
    check_version(content.get("format_version", known.EXPERIMENT_FORMAT), known.EXPERIMENT_FORMAT, file)
    with _within(str(file)):
        experiment = _Loader(content, folder).experiment()
    experiment.sources = {str(file): digest, **folder.hashes}
    return experiment


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def _in_memory(files: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise short_of_memory(files) from None


def _label(items: list[dict[str, Any]]) -> str:
    names = list(dict.fromkeys(item["file"] for item in items))
    return ", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1} more files"


class _Loader:
    """The settings that all probes share, and the record of what has been read."""

    def __init__(self, content: Keys, folder: Folder) -> None:
        content = known.checked_table(content, "the experiment file", known.TOP_KEYS)
        self.folder = folder
        self.keys = known.checked_table(content.get("detector", {}), "[detector]", known.DETECTOR_KEYS)
        reading = known.checked_table(content.get("reading", {}), "[reading]", known.READING_KEYS)
        self.detector = described_detector(self.keys)
        declared = known.checked_table(content.get("uncertainty", {}), "[uncertainty]", known.UNCERTAINTY_KEYS)
        self.uncertainty = Uncertainty(**declared)
        entries = content.get("probe")
        if not entries or not isinstance(entries, list):
            raise InputError("It lists no probes. Start each with [[probe]], followed by its alpha and its file.")
        self.entries = [
            known.checked_table(entry, f"[[probe]] {number}", known.PROBE_KEYS)
            for number, entry in enumerate(entries, 1)
        ]
        self.modes = self._modes()
        self.requests = Requests(folder, reading, self.detector.kind, self._phase_file)
        self.signal_units = SignalUnits(self.keys.get("vacuum_variance"), "vacuum_file" in self.keys)
        self.added_noise = getattr(self.detector, "added_noise", 0.0)
        self.packings = Packings(has_vacuum_variance="vacuum_variance" in self.keys, added_noise=self.added_noise)
        self.phase_evidence = PhaseEvidence(self.keys.get("phase_unit"))
        self.readings: list[Reading] = []
        self.number: int | None = None  # of the probe that is being read
        self.placeholders: dict[int, str] = {}
        self.uses = FileUses(folder)
        self.traces = None
        if "temporal_mode" in self.keys:
            with _in_memory("the traces"):
                self.traces = Traces(folder, self.keys, reading, self.entries, self.modes)
            self.readings += self.traces.readings

    def experiment(self) -> LoadedExperiment:
        """Read every file."""
        with _in_memory("vacuum_file"):
            calibration = with_offset(self._calibration(), self.keys)
        if "dark_file" in self.keys:
            with _in_memory("dark_file"):
                self._dark_file(calibration)
        probes = []
        for number, entry in enumerate(self.entries, 1):
            self.number = number
            with _within(f"Probe {number}"):
                probes.append(self._probe(entry, calibration))
        warnings = [*self.folder.warnings, *self.uses.strays(self.readings), *self.phase_evidence.settle()]
        warnings += [*self.signal_units.settle(), *doubt_unit_of_jitter(self.keys, self.readings)]
        conventions = f"phase sign {calibration.phase_sign:+}"
        if "vacuum_file" not in self.keys and self.detector.counts_events:
            conventions = f"vacuum variance {self.keys.get('vacuum_variance', 0.5)} in the files, {conventions}"
        conventions += "".join(
            f", {key} {self.keys[key]}" for key in ("offset", "displacement_scale") if key in self.keys
        )
        experiment = LoadedExperiment(probes, self.detector, self.uncertainty, conventions, warnings, self.placeholders)
        experiment.roles = [reading.plain() for reading in self.readings]
        experiment.temporal_mode = self.traces.weighting.mode if self.traces else None
        return experiment

    def _table(self, spec: FileSpec) -> tuple[Table, FileSpec]:
        """The table in a file of light or of noise, and the request by which to read it. Traces are weighted here."""
        return self.traces.read(spec) if self.traces else (self.folder.read(spec), spec)

    def _modes(self) -> int | None:
        """The number of modes, if the experiment file shows it."""
        sizes = [np.size(np.array(entry["alpha"], dtype=object)) for entry in self.entries if "alpha" in entry]
        shown = min(sizes[0], 2) if sizes else None
        if shown == 1 and (pairs := [key for key in _PER_MODE if isinstance(self.keys.get(key), list)]):
            raise InputError(f"{pairs[0]} is a pair, as for two modes, but alpha is of one mode. Give one number.")
        modes = self.keys.get("modes", shown if self.detector.allows(1) else 2)
        if modes == 2 and not self.detector.allows(2):
            raise InputError(f'A {self.detector.kind} detector has one mode. Write a complex amplitude as "0.3+0.1j".')
        return modes

    def _calibration(self) -> Calibration:
        sign = checked_sign(self.keys.get("phase_sign", 1))
        if isinstance(self.detector, Wigner):
            if "vacuum_file" in self.keys:
                with _within("vacuum_file"):
                    vacuum = self._grid([self.requests.side_file(self.keys, "vacuum_file")], "vacuum_file")
                    self.detector = dataclasses.replace(self.detector, full_scale=None, background=None, vacuum=vacuum)
            return Calibration(phase_sign=sign)
        if "vacuum_file" not in self.keys:
            given = self.keys.get("vacuum_variance", 0.5)
            count = 2 if self.modes == 2 or self.detector.kind == "heterodyne" else 1
            return Calibration(variances=per_channel(given, "vacuum_variance", count, positive=True), phase_sign=sign)
        if "vacuum_variance" in self.keys:
            raise InputError("Give vacuum_variance or vacuum_file, not both.")
        piece, spec = self._noise_file("vacuum_file")
        self.packings.take_vacuum(piece, spec)
        self.signal_units.take(piece, is_vacuum=True)
        calibration = measured_calibration(piece, self.added_noise, sign)
        self._count_samples("vacuum_samples", "vacuum_file", calibration.samples)
        self._record(piece, "vacuum_file")
        return calibration

    def _dark_file(self, calibration: Calibration) -> None:
        """Give the detector its dark noise."""
        piece, spec = self._noise_file("dark_file")
        self.packings.take(piece, spec, calibration, DARK)
        self.signal_units.take(piece, is_dark=True)
        trace = measured_trace(piece, "dark")
        shares = dark_shares(piece, trace, calibration, self.added_noise)
        share = tuple(shares) if "quadrature2" in piece.values else shares.mean()
        self.detector = type(self.detector)(**{**self.detector.keywords(), "dark_noise": share})
        if shares.any():
            self._count_samples("dark_samples", "dark_file", trace.samples)
        self._record(piece, "dark_file")

    def _noise_file(self, key: str) -> tuple[Piece, FileSpec]:
        spec = self.requests.side_file(self.keys, key)
        piece = read_noise(*self._table(spec), self.detector.kind, self.modes, key)
        piece.drop_missing()
        check_damage(piece)
        return piece, spec

    def _count_samples(self, key: str, file_key: str, samples: Sequence[float]) -> None:
        """A trace brings its own uncertainty. A heterodyne detector has one for both parts, so it takes the larger."""
        if getattr(self.uncertainty, key) is not None:
            raise InputError(f"The {file_key} is counted as it is read. Remove {key} from [uncertainty].")
        is_pair = self.detector.allows(2) and len(set(samples)) == 2
        counted: dict[str, Any] = {key: tuple(samples) if is_pair else min(samples)}
        self.uncertainty = dataclasses.replace(self.uncertainty, **counted)

    def _probe(self, entry: Keys, calibration: Calibration) -> Probe:
        """The probe that one [[probe]] describes."""
        if sum(key in entry for key in known.STATE_KEYS) != 1:
            raise InputError("Give its state as exactly one of alpha, ket and rho_file, or else a reference_file.")
        plain = ("alpha", "alpha_error", "ket", "trials", "success_probability")
        keywords = {key: entry[key] for key in plain if key in entry}
        if "rho_file" in entry:
            keywords["rho"] = self._rho_file(self.requests.side_file(entry, "rho_file"))
        items = listed_files(entry)
        data = self._light(entry, items, calibration, "data")
        if "reference_file" in entry:
            with _within("reference_file"):
                references = file_items(entry["reference_file"], "reference_file")
                keywords["reference"] = self._light(entry, references, calibration, "reference_file")
        return Probe(**keywords, data=data, label=entry.get("label", _label(items) or None))

    def _light(self, entry: Keys, items: list[dict[str, Any]], calibration: Calibration, use: str) -> Record:
        """The record in a probe's data files, or in those of its reference."""
        with _in_memory(_label(items)):
            specs = self.requests.data_files(entry, items, self.modes)
            self.uses.take_patterns(specs, [item["file"] for item in items], self.number, use)
            if isinstance(self.detector, Wigner):
                return self._grid(specs, use)
            pieces = [self._data_file(spec, calibration, use) for spec in specs]
            if not pieces:
                return empty_record(self.detector.kind, self.modes or 1)
            values = joined(pieces)
            self.folder.warnings += doubt_phases_of_files(pieces, values, _label(items))
            record = as_declared(build_record(values, calibration), pieces, calibration, self.keys)
            drift = entry.get("drift", {}) if use == "data" else {}
            record = without_drift(record, drift)
            if specs[0].is_scan:
                with _within(_label(items)):
                    record = as_sweep(record, pieces, drift)
        self.modes = self.modes or record.modes
        return record

    def _grid(self, specs: list[FileSpec], use: str) -> WignerGrid:
        pieces = [grid_piece(self.folder, spec, is_vacuum=use == "vacuum_file") for spec in specs]
        grid = grid_record(pieces, specs, self.keys)
        for piece, spec in zip(pieces, specs, strict=True):
            self._record(piece, use)
            if use != "vacuum_file":  # a probe with α = 0 may well be the vacuum's grid
                self.uses.take_samples(piece, spec, self.number, use)
        return grid

    def _rho_file(self, spec: FileSpec) -> np.ndarray:
        piece = read_density(self.folder.read(spec), spec)
        check_density(piece)
        self._record(piece, "rho_file")
        return piece.values["rho"]

    def _phase_file(self, spec: FileSpec) -> Piece:
        piece = read_phases(self.folder.read(spec), spec)
        check_damage(piece)
        self._record(piece, "phase_file")
        return piece

    def _data_file(self, request: FileSpec, calibration: Calibration, use: str) -> Piece:
        """The way of a data file: a table, its roles, their checks, and the project's units."""
        (table, spec), kind = self._table(request), self.detector.kind
        if kind == "homodyne":
            piece = read_homodyne(table, spec, self.modes)
        elif kind == "heterodyne":
            piece = read_heterodyne(table, spec)
        elif kind == "parity":
            piece = read_parity(table, spec)
        elif kind == "yes-no":
            piece = read_yes_no(table, spec)
        else:
            piece = read_displaced(table, spec, ("photons", "count"))
        piece.drop_missing()
        units = phase_units(piece, spec, self.keys.get("phase_unit"))
        piece.has_own_phase_unit = states_phase_unit(piece, spec)
        check_damage(piece)
        self.phase_evidence.judge(piece, units)
        to_radians(piece, units)
        if kind.endswith("dyne"):
            self.packings.take(piece, spec, calibration)
            self.signal_units.take(piece)
        self._record(piece, use)
        self.uses.take_samples(piece, request, self.number, use)
        return piece

    def _record(self, piece: Piece, use: str) -> None:
        if self.traces and "quadrature" in piece.roles:
            piece.roles["quadrature"].basis = Basis.MODE
        self.readings.append(Reading.of(piece, use, self.number))
        self.folder.warnings += piece.warnings
        if not self.number or not (place := first_placeholder(piece)):
            return
        if use == "reference_file":  # the detector reviews only the data
            self.folder.warnings.append(
                f"{place}: the phase lies far from all the others, like a placeholder for an unknown one. {KEPT}"
            )
        else:
            self.placeholders.setdefault(self.number - 1, place)
