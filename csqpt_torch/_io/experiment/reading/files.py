"""Reading an experiment's files one by one, and keeping what each says about the others."""

import contextlib
from fnmatch import fnmatch

import numpy as np

from csqpt_torch._io.experiment.description import Description
from csqpt_torch._io.experiment.detector_keys import warnings_of_unit_of_jitter
from csqpt_torch._io.experiment.folder import Folder
from csqpt_torch._io.experiment.keys import NOISE_TRACE_KEYS, TEXT_KEYS
from csqpt_torch._io.experiment.loaded import Reading
from csqpt_torch._io.experiment.reading.corrections import states_phase_unit
from csqpt_torch._io.experiment.reading.uses import FileUses
from csqpt_torch._io.experiment.requests import FileRequests, file_items
from csqpt_torch._io.experiment.traces.loading import Traces
from csqpt_torch._io.records.calibration import VacuumScale
from csqpt_torch._io.records.damage import check_damage, check_density, first_placeholder
from csqpt_torch._io.records.packing import Packings
from csqpt_torch._io.records.plane_units import PlaneUnits
from csqpt_torch._io.records.runs import KEPT
from csqpt_torch._io.records.units import SignalUnits, phase_units, to_radians
from csqpt_torch._io.roles.assignment import Grounds
from csqpt_torch._io.roles.auxiliary_columns import credit_names, naming_auxiliaries
from csqpt_torch._io.roles.layouts.answers import read_parity, read_yes_no
from csqpt_torch._io.roles.layouts.counting import read_counting
from csqpt_torch._io.roles.layouts.homodyne import read_homodyne
from csqpt_torch._io.roles.layouts.planes import read_heterodyne
from csqpt_torch._io.roles.layouts.side_files import read_density, read_noise, read_phases, signal_roles
from csqpt_torch._io.roles.parsed_file import ParsedFile
from csqpt_torch._io.roles.phases import PhaseEvidence
from csqpt_torch._io.tables.failures import in_memory
from csqpt_torch._io.tables.table import FileSpec, Table, in_toml
from csqpt_torch._support.errors import InputError

_LAYOUT_KEYS = ("columns", "transpose", "skip_lines", "layout")  # of [reading], which a file of noise may share


class DataFiles:
    """The settings that all files share, and the record of what has been read."""

    def __init__(self, description: Description, folder: Folder) -> None:
        keys = description.keys
        self.folder = folder
        self.keys = keys  # of [detector]
        self.detector, self.kind = description.detector, description.detector.kind
        self.modes = description.modes  # or else the first probe's data settle it
        self.added_noise = getattr(description.detector, "added_noise", 0.0)
        self.probe: int | None = None  # the number of the one that is being read
        self.is_lit = False  # whether that probe is anything but the vacuum
        self._entries = description.entries
        self.plane_units = PlaneUnits(keys)
        self.requests = FileRequests(folder, description.reading, self.kind, self._phase_file)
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

    def noise_file(self, key: str) -> tuple[ParsedFile, FileSpec]:
        """The samples in the vacuum_file or the dark_file, and the request by which they were read."""
        spec = self.requests.side_file(self.keys, key, NOISE_TRACE_KEYS if self.traces else TEXT_KEYS)
        is_data = self._is_listed_as_data(spec)
        try:
            parsed = read_noise(*self._table(spec), self.kind, self.modes, key, is_data=is_data)
        except InputError as error:
            parsed = self._noise_like_data(key, error, is_data=is_data)
        else:
            if not (is_data or spec.columns):
                self._warnings_of_channel(parsed, spec, key)
        parsed.drop_missing()
        check_damage(parsed)
        if key == "vacuum_file":
            self.uses.take_vacuum(parsed)
        return parsed, spec

    def _warnings_of_channel(self, parsed: ParsedFile, spec: FileSpec, key: str) -> None:
        """Warn if a file of noise has the column that [reading] names for the data, but another was taken."""
        for role, choice in self.requests.reading.get("columns", {}).items():
            is_there = choice in map(parsed.table.name, range(parsed.table.width))
            if is_there and role in parsed.sampled and role in parsed.roles and choice != parsed.roles[role].name:
                parsed.warnings.append(
                    f"{spec.name}: {parsed.roles[role].source} was taken as the {role}, but [reading] names {choice!r} "
                    f"for the data. Say which it is here: {key} = {{ file = {in_toml(spec.name)}, columns = "
                    f"{{ {role} = <column> }} }}."
                )

    def _noise_like_data(self, key: str, error: InputError, *, is_data: bool) -> ParsedFile:
        """A file of noise that is unclear on its own is read as [reading] says, unless that would give the data."""
        spec = self.requests.side_file(self.keys, key, (*TEXT_KEYS, *_LAYOUT_KEYS))
        if self.requests.reading.keys() & set(_LAYOUT_KEYS) and not is_data:
            with contextlib.suppress(InputError):
                parsed = read_noise(*self._table(spec), self.kind, self.modes, key, is_data=False)
                parsed.notes.append("read as [reading] says")
                return parsed
        if not spec.path.exists():
            raise error
        example = f"{key} = {{ file = {in_toml(spec.name)}, columns = {{ … }} }}"
        raise InputError(f"{error} Keys for reading this file go beside its name: {example}.") from None

    def _is_listed_as_data(self, spec: FileSpec) -> bool:
        listed = [entry[key] for entry in self._entries for key in ("file", "files") if key in entry]
        with contextlib.suppress(InputError):  # a fault in these keys is named when its probe is read
            paths = [self.folder.locate(item["file"]) for each in listed for item in file_items(each, "files")]
            globs = [str(path).replace("[", "[[]").replace("{phase}", "*") for path in paths]
            return any(fnmatch(str(spec.path), glob) for glob in globs)
        return False

    def rho_file(self, spec: FileSpec) -> np.ndarray:
        """The density matrix in a file."""
        parsed = read_density(self.folder.read(spec), spec)
        check_density(parsed)
        self.note(parsed, "rho_file")
        return parsed.values["rho"]

    def _phase_file(self, spec: FileSpec) -> ParsedFile:
        parsed = read_phases(self.folder.read(spec), spec)
        check_damage(parsed)
        self.note(parsed, "phase_file")
        return parsed

    def data_file(self, request: FileSpec, calibration: VacuumScale, use: str) -> ParsedFile:
        """The way of a data file: a table, its roles, their checks, and the project's units."""
        table, spec = self._table(request)
        completed = spec
        if use == "reference_file" and self.uses.is_data(spec) and self.kind.endswith("dyne") and not spec.is_scan:
            completed = naming_auxiliaries(table, spec, use, signal_roles(self.kind, self.modes))
            if completed is not spec:
                completed = request = naming_auxiliaries(table, completed, use, [("phase",)])
        parsed = self._with_roles(table, completed)
        credit_names(parsed, completed, spec)
        parsed.drop_missing()
        if self.is_lit:
            self.uses.warnings_of_light(parsed)
        units = phase_units(parsed, spec, self.keys.get("phase_unit"))
        parsed.has_own_phase_unit = states_phase_unit(parsed, spec)
        check_damage(parsed)
        self.phase_evidence.judge(parsed, units)
        to_radians(parsed, units)
        if self.kind.endswith("dyne"):
            self.packings.take(parsed, spec, calibration)
            self.signal_units.take(parsed)
        else:
            self.plane_units.take(parsed)
        self.note(parsed, use)
        self.uses.take_samples(parsed, request, self.probe, use)
        return parsed

    def _with_roles(self, table: Table, spec: FileSpec) -> ParsedFile:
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

    def note(self, parsed: ParsedFile, use: str) -> None:
        """Keep how a file was understood, its warnings, and the place of any placeholder among its phases."""
        if self.traces and "quadrature" in parsed.roles:
            parsed.roles["quadrature"].basis = Grounds.MODE
        self.readings.append(Reading.of(parsed, use, self.probe))
        self.folder.warnings += parsed.warnings
        if self.probe is None:
            return
        place = first_placeholder(parsed)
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
            *warnings_of_unit_of_jitter(self.keys, self.readings),
        ]
