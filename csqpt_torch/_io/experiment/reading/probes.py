"""From a [[probe]] and its files to a `Probe`."""

from typing import Any

import numpy as np

from csqpt_torch._detectors.grids.detector import GridDetector
from csqpt_torch._detectors.record import Record
from csqpt_torch._experiment.probe import Probe
from csqpt_torch._io.experiment import keys as known
from csqpt_torch._io.experiment.reading.corrections import as_declared, without_drift
from csqpt_torch._io.experiment.reading.files import DataFiles
from csqpt_torch._io.experiment.reading.grids import read_grids
from csqpt_torch._io.experiment.requests import Keys, file_items, listed_files
from csqpt_torch._io.experiment.scans import as_sweep
from csqpt_torch._io.records.building import build_record, empty_record, joined
from csqpt_torch._io.records.calibration import VacuumScale
from csqpt_torch._io.roles.phases import warnings_of_phases_of_files
from csqpt_torch._io.tables.failures import in_memory, within
from csqpt_torch._support.errors import InputError

_ARGUMENTS = ("alpha", "alpha_error", "ket", "trials", "success_probability")  # keys that `Probe` takes as they are
_MOST_NAMES_IN_LABEL = 3


def read_probe(files: DataFiles, entry: Keys, calibration: VacuumScale) -> Probe:
    """The probe that one [[probe]] describes."""
    if sum(key in entry for key in known.STATE_KEYS) != 1:
        raise InputError("Give its state as exactly one of alpha, ket and rho_file, or else a reference_file.")
    keywords = {key: entry[key] for key in _ARGUMENTS if key in entry}
    if "rho_file" in entry:
        keywords["rho"] = files.rho_file(files.requests.side_file(entry, "rho_file"))
    items = listed_files(entry)
    files.is_lit = _is_lit(keywords)
    data = _record(files, entry, items, calibration, "data")
    if "reference_file" in entry:
        with within("reference_file"):
            references = file_items(entry["reference_file"], "reference_file")
            keywords["reference"] = _record(files, entry, references, calibration, "reference_file")
    return Probe(**keywords, data=data, label=entry.get("label", _label(items) or None))


def _record(files: DataFiles, entry: Keys, items: list[dict[str, Any]], calibration: VacuumScale, use: str) -> Record:
    """The record in a probe's data files, or in those of its reference."""
    label = _label(items)
    with in_memory(label):
        specs = files.requests.data_files(entry, items, files.modes)
        files.uses.take_patterns(specs, [item["file"] for item in items], files.probe, use)
        if isinstance(files.detector, GridDetector):
            return read_grids(files.detector, files, specs, use)
        parsed_files = [files.data_file(spec, calibration, use) for spec in specs]
        if not parsed_files:
            return empty_record(files.kind, files.modes or 1)
        values = joined(parsed_files)
        files.folder.warnings += warnings_of_phases_of_files(parsed_files, values, label)
        record = as_declared(build_record(values, calibration), parsed_files, calibration, files.keys)
        drift = entry.get("drift", {}) if use == "data" else {}
        record = without_drift(record, drift)
        if specs[0].is_scan:
            with within(label):
                record = as_sweep(record, parsed_files, drift)
    files.modes = files.modes or record.modes
    return record


def _label(items: list[dict[str, Any]]) -> str:
    names = list(dict.fromkeys(item["file"] for item in items))
    if len(names) <= _MOST_NAMES_IN_LABEL:
        return ", ".join(names)
    return f"{names[0]} and {len(names) - 1} more files"


def _is_lit(keywords: Keys) -> bool:
    """Whether a probe is anything but the vacuum. One that is known only by its reference may be."""
    try:
        for key in ("ket", "rho"):
            if key in keywords:
                return bool(np.ravel(keywords[key])[1:].any())
        return bool(np.any(keywords.get("alpha", 1)))
    except ValueError:  # a ragged list, which Probe refuses in its own words
        return True
