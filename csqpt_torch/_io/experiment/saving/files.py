"""From an `Experiment` to an experiment file and data files."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from csqpt_torch._data.experiment import Experiment, checked_experiment
from csqpt_torch._data.probe import Probe
from csqpt_torch._data.uncertainty import given_keys
from csqpt_torch._detectors.adjustments import mirrored
from csqpt_torch._detectors.base import Record
from csqpt_torch._detectors.grids.record import WignerGrid
from csqpt_torch._detectors.photons.displaced import ParityCounts, PhotonCounts
from csqpt_torch._detectors.photons.yes_no import YesNoCounts
from csqpt_torch._detectors.quadratures.heterodyne import HeterodyneGrid, HeterodyneSamples
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram, HomodyneSamples
from csqpt_torch._detectors.sweeps.record import HomodyneSweep
from csqpt_torch._errors import InputError
from csqpt_torch._io.experiment.detector_keys import DETECTORS
from csqpt_torch._io.experiment.keys import SCAN, SINCE_FORMAT_2
from csqpt_torch._io.experiment.scans import common_sign, recordings
from csqpt_torch._storage import PathLike, atomic_write, user_path

_MOST_TEXT_ROWS = 10**6
_BLOCK_ROWS = 2**16
Columns = Callable[[Record], dict[str, np.ndarray]]


def save_experiment(experiment: Experiment, folder: PathLike, *, overwrite: bool = False) -> Path:
    """Write experiment.toml and a file for each probe and reference into `folder`, and return the path of the first.

    Data are written in the project's conventions and with every digit: as CSV, or as .npz above a million rows.
    A vacuum_file and a dark_file are not written, but what they measured is, with its uncertainty; the
    vacuum of Wigner grids is written too. Raw traces are written as their quadratures.
    Unless `overwrite` is set, nothing is written if any of the files exists.
    """
    return write_files(experiment_files(checked_experiment(experiment), record_columns), folder, overwrite=overwrite)


def experiment_files(experiment: Experiment, columns: Columns, more: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The content of each file by its name. `columns` lays out a record, and `more` are further keys of [detector]."""
    detector: Any = experiment.detector
    if detector.kind not in DETECTORS:
        raise InputError(f"An experiment file cannot describe a {detector.kind} detector. Fit it from Python.")
    keys = {"kind": detector.kind, **detector.keywords(), "modes": 2 if experiment.modes == 2 else None}
    keys["vacuum_variance"] = 0.5 if detector.kind.endswith("dyne") else None
    keys["phase_unit"] = "rad" if detector.kind == "homodyne" else None
    sign = common_sign(record for probe in experiment.probes for record in (probe.data, probe.reference))
    keys["phase_sign"] = sign if sign < 0 else None
    files: dict[str, Any] = {}
    if vacuum := keys.pop("vacuum", None):
        keys["vacuum_file"] = "vacuum.csv"
        files["vacuum.csv"] = columns(vacuum)
    tables = [("[detector]", {**keys, **(more or {})})]
    if uncertainty := given_keys(experiment.uncertainty):
        tables.append(("[uncertainty]", uncertainty))
    for number, probe in enumerate(experiment.probes, 1):
        tables.append(("[[probe]]", _probe_keys(probe, f"probe{number}", files, columns, sign)))
    sections = [f"format_version = {_oldest_format(tables)}\n", *(_section(*table) for table in tables)]
    files["experiment.toml"] = "\n".join(sections)  # last, so that it never names a file that is not yet there
    return files


def write_files(files: dict[str, Any], folder: PathLike, *, overwrite: bool = False) -> Path:
    """Write them in their order, and return the path of the experiment file."""
    root = user_path(folder, "folder")
    if not overwrite and (taken := [name for name in files if (root / name).exists()]):
        raise InputError(f"{root / taken[-1]} exists already. Choose another folder, or ask to overwrite it.")
    for name, content in files.items():
        with atomic_write(root / name, overwrite=overwrite) as file:
            if name.endswith(".csv"):
                _write_csv(file, content)
            elif name.endswith(".npz"):
                np.savez(file, **content)
            elif name.endswith(".npy"):
                np.save(file, content)
            else:
                file.write(content.encode(errors="replace"))
    return root / "experiment.toml"


def _probe_keys(probe: Probe, stem: str, files: dict[str, Any], columns_of: Columns, sign: int) -> dict[str, Any]:
    """The keys of a [[probe]]. The content of each file that they name is added to `files`."""

    def stored(record: Record, name: str) -> Any:
        if not isinstance(record, HomodyneSweep):
            return written(columns_of(mirrored(record) if sign < 0 else record), name)
        parts = enumerate(recordings(record, columns_of), 1)
        names = [written(columns, f"{name}_{n}" if record.restarts else name) for n, columns in parts]
        return tuple({"file": each, "phase": SCAN} for each in names)

    def written(columns: dict[str, np.ndarray], name: str) -> str:
        rows = len(next(iter(columns.values())))
        is_flat = all(column.ndim == 1 for column in columns.values())
        name += ".csv" if is_flat and rows <= _MOST_TEXT_ROWS else ".npz"
        files[name] = columns
        return name

    keys: dict[str, Any] = {}
    if probe.reference is not None:
        keys["reference_file"] = stored(probe.reference, f"{stem}_reference")
    elif probe.rho is not None:
        keys["rho_file"] = f"{stem}_rho.npy"
        files[keys["rho_file"]] = probe.rho
    else:
        keys["alpha"] = probe.alpha
    if np.any(probe.alpha_error):
        keys["alpha_error"] = probe.alpha_error
    trials = probe.trials
    if isinstance(probe.data, HomodyneSweep):
        listed = stored(probe.data, stem)
        keys.update(listed[0] if len(listed) == 1 and probe.reference is None else {"files": listed})
        trials = trials and round(trials / probe.data.kept.mean(), 6)  # with those of the samples that were left out
    elif probe.data.events:
        keys["file"] = stored(probe.data, stem)
    else:
        keys["files"] = ()
    return {**keys, "trials": trials, "label": None if probe.label in (probe.sent.name, "") else probe.label}


def _oldest_format(tables: list[tuple[str, dict[str, Any]]]) -> int:
    """A file claims the first format that has all its keys, so that earlier releases read it if they can."""
    used = {name for title, keys in tables for name in (title.strip("[]"), keys.get("kind"), *keys)}
    has_sweeps = any(keys.get("phase") == SCAN or keys.get("files") for _, keys in tables)
    return 2 if has_sweeps or used & {*SINCE_FORMAT_2} else 1


def record_columns(record: Record) -> dict[str, np.ndarray]:
    """A record as the columns of a file."""
    if isinstance(record, HomodyneSamples):
        if record.modes == 1:
            return {"phase": record.phase, "quadrature": record.quadrature}
        return {f"{role}{m + 1}": getattr(record, role)[:, m] for m in (0, 1) for role in ("phase", "quadrature")}
    if isinstance(record, HeterodyneSamples):
        return {"re": record.beta.real, "im": record.beta.imag}
    if isinstance(record, WignerGrid):
        sigma = {} if record.sigma is None else {"sigma": record.sigma}
        return {"re": record.displacement.real, "im": record.displacement.imag, "value": record.value, **sigma}
    if isinstance(record, ParityCounts):
        beta = record.displacement
        return {"re": beta.real, "im": beta.imag, "even": record.counts[:, 0], "odd": record.counts[:, 1]}
    if isinstance(record, YesNoCounts):
        beta, (yes, no) = record.displacement, record.counts.T
        return {"re": beta.real, "im": beta.imag, "photons": record.photons, "yes": yes, "no": no}
    assert isinstance(record, HomodyneHistogram | HeterodyneGrid | PhotonCounts)
    (row, column), count = np.indices(record.counts.shape).reshape(2, -1), record.counts.ravel()
    if isinstance(record, PhotonCounts):
        beta = record.displacement[row]
        return {"re": beta.real, "im": beta.imag, "photons": column, "count": count}
    if isinstance(record, HeterodyneGrid):
        re, im = record.re_edges, record.im_edges
        return {
            "re_low": re[row],
            "re_high": re[row + 1],
            "im_low": im[column],
            "im_high": im[column + 1],
            "count": count,
        }
    widths = {"phase_width": record.phase_width[row]} if record.phase_width.any() else {}
    return {
        "phase": record.phase[row],
        **widths,
        "low": record.edges[column],
        "high": record.edges[column + 1],
        "count": count,
    }


def _write_csv(file: IO[bytes], columns: dict[str, np.ndarray]) -> None:
    file.write(f"{','.join(columns)}\n".encode())
    table = np.stack(list(columns.values()), axis=1)
    row = ",".join(["%r"] * len(columns)) + "\n"
    for start in range(0, len(table), _BLOCK_ROWS):
        block = table[start : start + _BLOCK_ROWS]
        text = row * len(block) % tuple(block.ravel().tolist())
        file.write(text.replace(".0,", ",").replace(".0\n", "\n").encode())


def _section(title: str, keys: dict[str, Any]) -> str:
    return "".join([f"{title}\n", *(f"{key} = {_toml(value)}\n" for key, value in keys.items() if value is not None)])


def _toml(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, complex):
        return f'"{value.real!r}{value.imag:+}j"' if value.imag else repr(value.real)
    return (
        str(int(value))
        if float(value).is_integer() and 1 < value < 2**53
        else repr(value if isinstance(value, int) else float(value))
    )
