"""From an `Experiment` to an experiment file and data files."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram, HomodyneSamples
from csqpt_torch._detectors.quadratures.phase_unit import PHASE_UNIT
from csqpt_torch._detectors.quadratures.vacuum_level import VACUUM_LEVEL
from csqpt_torch._detectors.record import Columns, Record
from csqpt_torch._detectors.traits import parameters_of, traits_of
from csqpt_torch._detectors.uncertainty import given_keys
from csqpt_torch._experiment.experiment import Experiment, checked_experiment
from csqpt_torch._experiment.probe import Probe
from csqpt_torch._io.experiment.keys import DETECTORS, SCAN, SINCE_FORMAT_2
from csqpt_torch._io.experiment.scans import common_sign, recordings
from csqpt_torch._preprocess.sweeps.record import HomodyneSweep
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.storage import PathLike, atomic_write, user_path

_MOST_TEXT_ROWS = 10**6  # a longer table is written as .npz
_TRIALS_DECIMALS = 6  # so that a whole number of trials comes back whole from a division
ColumnsOf = Callable[[Record], Columns]
_BLOCK_ROWS = 2**16  # are turned into text at a time
_LARGEST_WHOLE = 2**53  # up to here, a float holds every whole number


def save_experiment(experiment: Experiment, folder: PathLike, *, overwrite: bool = False) -> Path:
    """Write experiment.toml and a file for each probe and reference into `folder`, and return the path of the first.

    Data are written in the project's conventions and with every digit: as CSV, or as .npz above a million rows.
    A vacuum_file and a dark_file are not written, but what they measured is, with its uncertainty; the
    vacuum of grids is written too. Raw traces are written as their quadratures.
    A detector or a record of a class of your own cannot be stored, and is refused.
    Unless `overwrite` is set, nothing is written if any of the files exists.
    """
    return write_files(experiment_files(checked_experiment(experiment)), folder, overwrite=overwrite)


def experiment_files(
    experiment: Experiment, columns: ColumnsOf = lambda record: record.columns(), more: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The content of each file by its name. `columns` lays out a record, and `more` are further keys of [detector]."""
    _check_storable(experiment)
    sign = common_sign(record for probe in experiment.probes for record in (probe.data, probe.reference))
    files = _RecordFiles(columns, sign)
    keys = _detector_keys(experiment, sign)
    vacuum_grid = keys.pop("vacuum", None)
    if vacuum_grid:
        keys["vacuum_file"] = "vacuum.csv"
        files.contents["vacuum.csv"] = columns(vacuum_grid)
    tables = [("[detector]", {**keys, **(more or {})})]
    if uncertainty := given_keys(experiment.uncertainty):
        tables.append(("[uncertainty]", uncertainty))
    doubts_phases = any(notice.code == "phases" for notice in experiment.notices)
    for number, probe in enumerate(experiment.probes, 1):
        probe_keys = _probe_keys(probe, f"probe{number}", files)
        if doubts_phases:
            probe_keys |= _stated_phases(probe)
        tables.append(("[[probe]]", probe_keys))
    sections = [f"format_version = {_oldest_format(experiment, tables)}\n", *(toml_section(*table) for table in tables)]
    # The experiment file comes last, so that it never names a file that is not yet there.
    return {**files.contents, "experiment.toml": "\n".join(sections)}


def write_files(files: dict[str, Any], folder: PathLike, *, overwrite: bool = False) -> Path:
    """Write them in their order, and return the path of the experiment file."""
    root = user_path(folder, "folder")
    taken = [] if overwrite else [name for name in files if (root / name).exists()]
    if taken:
        raise InputError(f"{root / taken[-1]} exists already. Choose another folder, or ask to overwrite it.")
    for name, content in files.items():
        with atomic_write(root / name, overwrite=overwrite) as file:
            if name.endswith(".csv"):
                write_csv(file, content)
            elif name.endswith(".npz"):
                np.savez(file, **content)
            elif name.endswith(".npy"):
                np.save(file, content)
            else:
                file.write(content.encode(errors="replace"))
    return root / "experiment.toml"


def _check_storable(experiment: Experiment) -> None:
    """Refuse classes that no file describes. One that is derived from ours would silently come back as its base."""
    detector = experiment.detector
    if type(detector) not in DETECTORS:
        raise InputError(
            f"An experiment file cannot describe a detector of the class {type(detector).__name__}. Fit it from Python."
        )
    records = {"vacuum of the detector": detector.keywords().get("vacuum")}
    for number, probe in enumerate(experiment.probes, 1):
        records[f"data of probe {number}"] = probe.data
        records[f"reference of probe {number}"] = probe.reference
    for name, record in records.items():
        if record is not None and type(record) not in (*detector.record_types, HomodyneSweep):
            raise InputError(
                f"An experiment file cannot hold the {name}, of the class {type(record).__name__}. "
                "Fit it from Python, or give the numbers in one of csqpt-torch's own classes."
            )


def _detector_keys(experiment: Experiment, phase_sign: int) -> dict[str, Any]:
    """The keys of [detector]. Those that are None are not written."""
    detector = experiment.detector
    return {
        "kind": detector.kind,
        **detector.keywords(),
        "modes": 2 if experiment.modes == 2 else None,
        "vacuum_variance": 0.5 if VACUUM_LEVEL in parameters_of(detector) else None,
        "phase_unit": "rad" if PHASE_UNIT in parameters_of(detector) else None,
        "phase_sign": phase_sign if phase_sign < 0 else None,
    }


class _RecordFiles:
    """Lays out records as files, which are to be read with this `phase_sign`."""

    def __init__(self, columns_of: ColumnsOf, phase_sign: int) -> None:
        self._columns_of = columns_of
        self._phase_sign = phase_sign
        self.contents: dict[str, Any] = {}  # by name

    def add(self, record: Record, stem: str) -> Any:
        """Add a record's files. Returns its file's name or, for a sweep, the keys of each of its files."""
        if isinstance(record, HomodyneSweep):
            entries = []
            for number, columns in enumerate(recordings(record, self._columns_of), 1):
                name = self._add_columns(columns, f"{stem}_{number}" if record.restarts else stem)
                entries.append({"file": name, "phase": SCAN})
            return tuple(entries)
        if self._phase_sign < 0:
            record = record.mirrored()
        return self._add_columns(self._columns_of(record), stem)

    def _add_columns(self, columns: dict[str, np.ndarray], stem: str) -> str:
        rows = len(next(iter(columns.values())))
        is_flat = all(column.ndim == 1 for column in columns.values())
        name = f"{stem}.csv" if is_flat and rows <= _MOST_TEXT_ROWS else f"{stem}.npz"
        self.contents[name] = columns
        return name


def _probe_keys(probe: Probe, stem: str, files: _RecordFiles) -> dict[str, Any]:
    """The keys of a [[probe]]. Each file that they name is added to `files`."""
    keys: dict[str, Any] = {}
    if probe.reference is not None:
        keys["reference_file"] = files.add(probe.reference, f"{stem}_reference")
    elif probe.rho is not None:
        keys["rho_file"] = f"{stem}_rho.npy"
        files.contents[keys["rho_file"]] = probe.rho
    else:
        keys["alpha"] = probe.alpha
    if np.any(probe.alpha_error):
        keys["alpha_error"] = probe.alpha_error
    trials = probe.trials
    if isinstance(probe.data, HomodyneSweep):
        entries = files.add(probe.data, stem)
        if len(entries) == 1 and probe.reference is None:
            keys.update(entries[0])
        else:
            keys["files"] = entries
        if trials:  # the file also holds the samples that were left out, so their trials count too
            trials = round(trials / probe.data.kept.mean(), _TRIALS_DECIMALS)
    elif probe.data.events:
        keys["file"] = files.add(probe.data, stem)
    else:
        keys["files"] = ()
    keys["trials"] = trials
    if probe.label not in (probe.sent.name, ""):
        keys["label"] = probe.label
    return keys


def _stated_phases(probe: Probe) -> dict[str, Any]:
    """`columns` for the phases, so that doubtful ones come back with a warning, and are not refused."""
    records = [record for record in (probe.data, probe.reference) if record is not None]
    if any(type(record) not in (HomodyneSamples, HomodyneHistogram) for record in records):
        return {}
    roles = ("phase",) if probe.data.modes == 1 else ("phase1", "phase2")
    return {"columns": {role: role for role in roles}}


def _oldest_format(experiment: Experiment, tables: list[tuple[str, dict[str, Any]]]) -> int:
    """A file claims the first format that has all its keys, so that earlier releases read it if they can."""
    for title, keys in tables:
        names = {title.strip("[]"), *keys}
        has_sweeps = keys.get("phase") == SCAN or keys.get("files")
        if has_sweeps or names & set(SINCE_FORMAT_2):
            return max(2, traits_of(experiment.detector).since_format)
    return traits_of(experiment.detector).since_format


def write_csv(file: IO[bytes], columns: dict[str, np.ndarray]) -> None:
    """Write a header and the rows. Whole numbers get no decimal point."""
    file.write(f"{','.join(columns)}\n".encode())
    table = np.stack(list(columns.values()), axis=1)
    row_template = ",".join(["%r"] * len(columns)) + "\n"
    for start in range(0, len(table), _BLOCK_ROWS):
        block = table[start : start + _BLOCK_ROWS]
        template = row_template * len(block)
        text = template % tuple(block.ravel().tolist())
        file.write(text.replace(".0,", ",").replace(".0\n", "\n").encode())


def toml_section(title: str, keys: dict[str, Any]) -> str:
    """A table of TOML, without the keys that are None."""
    lines = [f"{key} = {_toml(value)}\n" for key, value in keys.items() if value is not None]
    return f"{title}\n" + "".join(lines)


def _toml(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        pairs = ", ".join(f"{key} = {_toml(item)}" for key, item in value.items())
        return f"{{ {pairs} }}"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")  # TOML escapes DEL, and JSON does not
    if isinstance(value, complex):
        return f'"{value.real!r}{value.imag:+}j"' if value.imag else repr(value.real)
    if isinstance(value, int):
        return repr(value)
    if float(value).is_integer() and 1 < value < _LARGEST_WHOLE:
        return str(int(value))
    return repr(float(value))
