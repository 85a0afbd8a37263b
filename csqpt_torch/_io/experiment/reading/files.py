"""Reading an experiment's files one by one, and keeping what each says about the others."""

import contextlib
from fnmatch import fnmatch

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.experiment.description import Description
from csqpt_torch._io.experiment.detector_keys import doubt_unit_of_jitter
from csqpt_torch._io.experiment.folder import Folder
from csqpt_torch._io.experiment.keys import NOISE_TRACE_KEYS, READING_KEYS, TEXT_KEYS
from csqpt_torch._io.experiment.loaded import Reading
from csqpt_torch._io.experiment.reading.corrections import states_phase_unit
from csqpt_torch._io.experiment.reading.uses import FileUses
from csqpt_torch._io.experiment.requests import Requests, file_items
from csqpt_torch._io.experiment.traces.loading import Traces
from csqpt_torch._io.records.calibration import Calibration
from csqpt_torch._io.records.damage import check_damage, check_density, first_placeholder
from csqpt_torch._io.records.packing import Packings
from csqpt_torch._io.records.plane_units import PlaneUnits
from csqpt_torch._io.records.runs import KEPT
from csqpt_torch._io.records.units import SignalUnits, phase_units, to_radians
from csqpt_torch._io.roles.assignment import Basis
from csqpt_torch._io.roles.companions import credit_names, naming_companions
from csqpt_torch._io.roles.layouts.answers import read_parity, read_yes_no
from csqpt_torch._io.roles.layouts.counting import read_counting
from csqpt_torch._io.roles.layouts.homodyne import read_homodyne
from csqpt_torch._io.roles.layouts.planes import read_heterodyne
from csqpt_torch._io.roles.layouts.side_files import read_density, read_noise, read_phases, signal_roles
from csqpt_torch._io.roles.phases import PhaseEvidence
from csqpt_torch._io.roles.piece import Piece
from csqpt_torch._io.tables.failures import in_memory
from csqpt_torch._io.tables.table import FileSpec, Table, in_toml

_LAYOUT_KEYS = ("columns", "transpose", "skip_lines", "layout")  # of [reading], which a file of noise may share


class DataFiles:
    """The settings that all files share, and the record of what has been read."""

    def __init__(self, description: Description, folder: Folder) -> None:
        keys = description.keys
        self.folder = folder
        self.keys = keys  # of [detector]
        self.kind = description.detector.kind
        self.modes = description.modes  # or else the first probe's data settle it
        self.added_noise = getattr(description.detector, "added_noise", 0.0)
        self.probe: int | None = None  # the number of the one that is being read
        self.is_lit = False  # whether that probe is anything but the vacuum
        self._entries = description.entries
        self.plane_units = PlaneUnits(keys)
        self.requests = Requests(folder, description.reading, self.kind, self._phase_file)
        self.signal_units = SignalUnits(keys.get("vacuum_variance"), "vacuum_file" in keys)
        self.packings = Packings(has_vacuum_variance="vacuum_variance" in keys, added_noise=self.added_noise)
        self.phase_evidence = PhaseEvidence(keys.get("phase_unit"))
        self.uses = FileUses(folder)
        self.readings: list[Reading] = []
        self.placeholders: dict[int, str] = {}  # as `LoadedExperiment` takes them
        self.traces = None
        if "temporal_mode" in keys:
            with in_memory("the traces"):
                self.traces = Traces(folder, keys, description.reading, description.entries, self.modes)
            self.readings += self.traces.readings

    def noise_file(self, key: str) -> tuple[Piece, FileSpec]:
        """The samples in the vacuum_file or the dark_file, and the request by which they were read."""
        spec = self.requests.side_file(self.keys, key, NOISE_TRACE_KEYS if self.traces else TEXT_KEYS)
        is_data = self._is_listed_as_data(spec)
        try:
            piece = read_noise(*self._table(spec), self.kind, self.modes, key, is_data=is_data)
        except InputError as error:
            piece = self._noise_like_data(key, error, is_data=is_data)
        else:
            if not (is_data or spec.columns):
                self._doubt_channel(piece, spec, key)
        piece.drop_missing()
        check_damage(piece)
        if key == "vacuum_file":
            self.uses.take_vacuum(piece)
        return piece, spec

    def _doubt_channel(self, piece: Piece, spec: FileSpec, key: str) -> None:
        """Warn if a file of noise has the column that [reading] names for the data, but another was taken."""
        for role, choice in self.requests.reading.get("columns", {}).items():
            is_there = choice in map(piece.table.name, range(piece.table.width))
            if is_there and role in piece.sampled and role in piece.roles and choice != piece.roles[role].name:
                piece.warnings.append(
                    f"{spec.name}: {piece.roles[role].source} was taken as the {role}, but [reading] names {choice!r} "
                    f"for the data. Say which it is here: {key} = {{ file = {in_toml(spec.name)}, columns = "
                    f"{{ {role} = <column> }} }}."
                )

    def _noise_like_data(self, key: str, error: InputError, *, is_data: bool) -> Piece:
        """A file of noise that is unclear on its own is read as [reading] says, unless that would give the data."""
        spec = self.requests.side_file(self.keys, key, (*TEXT_KEYS, *_LAYOUT_KEYS))
        if self.requests.reading.keys() & set(_LAYOUT_KEYS) and not is_data:
            with contextlib.suppress(InputError):
                piece = read_noise(*self._table(spec), self.kind, self.modes, key, is_data=False)
                piece.notes.append("read as [reading] says")
                return piece
        message = str(error)
        if key not in message and any(f"`{name}`" in message or f"{name} =" in message for name in READING_KEYS):
            example = f"{key} = {{ file = {in_toml(spec.name)}, columns = {{ … }} }}"
            message += f" Such keys go beside the name of this file: {example}."
        raise InputError(message) from None

    def _is_listed_as_data(self, spec: FileSpec) -> bool:
        listed = [entry[key] for entry in self._entries for key in ("file", "files") if key in entry]
        with contextlib.suppress(InputError):  # a fault in these keys is named when its probe is read
            paths = [self.folder.locate(item["file"]) for each in listed for item in file_items(each, "files")]
            globs = [str(path).replace("[", "[[]").replace("{phase}", "*") for path in paths]
            return any(fnmatch(str(spec.path), glob) for glob in globs)
        return False

    def rho_file(self, spec: FileSpec) -> np.ndarray:
        """The density matrix in a file."""
        piece = read_density(self.folder.read(spec), spec)
        check_density(piece)
        self.note(piece, "rho_file")
        return piece.values["rho"]

    def _phase_file(self, spec: FileSpec) -> Piece:
        piece = read_phases(self.folder.read(spec), spec)
        check_damage(piece)
        self.note(piece, "phase_file")
        return piece

    def data_file(self, request: FileSpec, calibration: Calibration, use: str) -> Piece:
        """The way of a data file: a table, its roles, their checks, and the project's units."""
        table, spec = self._table(request)
        completed = spec
        if use == "reference_file" and self.uses.is_data(spec) and self.kind.endswith("dyne") and not spec.is_scan:
            completed = naming_companions(table, spec, use, signal_roles(self.kind, self.modes))
            if completed is not spec:
                completed = request = naming_companions(table, completed, use, [("phase",)])
        piece = self._with_roles(table, completed)
        credit_names(piece, completed, spec)
        piece.drop_missing()
        if self.is_lit:
            self.uses.doubt_light(piece)
        units = phase_units(piece, spec, self.keys.get("phase_unit"))
        piece.has_own_phase_unit = states_phase_unit(piece, spec)
        check_damage(piece)
        self.phase_evidence.judge(piece, units)
        to_radians(piece, units)
        if self.kind.endswith("dyne"):
            self.packings.take(piece, spec, calibration)
            self.signal_units.take(piece)
        else:
            self.plane_units.take(piece)
        self.note(piece, use)
        self.uses.take_samples(piece, request, self.probe, use)
        return piece

    def _with_roles(self, table: Table, spec: FileSpec) -> Piece:
        if self.kind == "homodyne":
            return read_homodyne(table, spec, self.modes)
        if self.kind == "heterodyne":
            return read_heterodyne(table, spec)
        if self.kind == "parity":
            return read_parity(table, spec)
        if self.kind == "yes-no":
            return read_yes_no(table, spec)
        return read_counting(table, spec)

    def _table(self, spec: FileSpec) -> tuple[Table, FileSpec]:
        """The table in a file of light or of noise, and the request by which to read it. Traces are weighted here."""
        return self.traces.read(spec) if self.traces else (self.folder.read(spec), spec)

    def note(self, piece: Piece, use: str) -> None:
        """Keep how a file was understood, its warnings, and the place of any placeholder among its phases."""
        if self.traces and "quadrature" in piece.roles:
            piece.roles["quadrature"].basis = Basis.MODE
        self.readings.append(Reading.of(piece, use, self.probe))
        self.folder.warnings += piece.warnings
        if self.probe is None:
            return
        place = first_placeholder(piece)
        if place and use == "reference_file":  # the detector reviews only the data
            self.folder.warnings.append(
                f"{place}: the phase lies far from all the others, like a placeholder for an unknown one. {KEPT}"
            )
        elif place:
            self.placeholders.setdefault(self.probe - 1, place)

    def settle(self) -> list[str]:
        """When all files are read: the warnings. Raises if a phase or a unit is still in doubt."""
        return [
            *self.folder.warnings,
            *self.uses.strays(self.readings),
            *self.phase_evidence.settle(),
            *self.signal_units.settle(),
            *doubt_unit_of_jitter(self.keys, self.readings),
        ]
