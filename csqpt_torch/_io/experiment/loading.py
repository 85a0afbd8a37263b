"""From an experiment file and the data files that it names to an `Experiment`."""

import os
from pathlib import Path

from csqpt_torch._detectors.grids.detector import GridDetector
from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._io.experiment import keys as known
from csqpt_torch._io.experiment.description import Description
from csqpt_torch._io.experiment.folder import Folder, checked_hash
from csqpt_torch._io.experiment.loaded import LoadedExperiment
from csqpt_torch._io.experiment.reading.files import DataFiles
from csqpt_torch._io.experiment.reading.noise import calibrated
from csqpt_torch._io.experiment.reading.probes import read_probe
from csqpt_torch._io.experiment.toml_text import read_toml
from csqpt_torch._io.records.calibration import VacuumScale
from csqpt_torch._io.tables.failures import within
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.progress import Progress
from csqpt_torch._support.storage import PathLike, check_version


def load_experiment(path: PathLike) -> Experiment:
    """Read an experiment file (TOML) and the data files that it names.

    The data come back in the project's conventions: radians, and vacuum variance 1/2. `sources` holds the SHA-256
    hash of every file, `roles` the evidence for each column's role, and `warnings` the doubts about them. A folder
    stands for the experiment.toml in it.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of an experiment file, got {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    if os.path.isdir(file):
        file = file / "experiment.toml"
    digest = checked_hash(file, str(file))
    folder = Folder(file.parent)
    with within(str(file)):
        content = read_toml(file, folder)
    check_version(content.get("format_version", known.EXPERIMENT_FORMAT), known.EXPERIMENT_FORMAT, file)
    with within(str(file)), Progress("reading", "probes") as progress:
        experiment = _experiment(Description.of(content), folder, progress)
    experiment.sources = {str(file): digest, **folder.hashes}
    return experiment


def _experiment(description: Description, folder: Folder, progress: Progress) -> LoadedExperiment:
    """Read every file: first those that calibrate, and then those of each probe."""
    files = DataFiles(description, folder)
    detector, uncertainty, calibration = calibrated(files, description.detector, description.uncertainty)
    probes = []
    for number, entry in enumerate(description.entries, 1):
        progress.show(number - 1, len(description.entries))
        files.probe = number
        with within(f"Probe {number}"):
            probes.append(read_probe(files, entry, calibration))
    progress.show(len(probes), len(probes))
    conventions = _conventions(description, calibration)
    experiment = LoadedExperiment(probes, detector, uncertainty, conventions, files.settle(), files.placeholders)
    experiment.roles = [reading.plain() for reading in files.readings]
    experiment.temporal_mode = files.traces.weighting.mode if files.traces else None
    return experiment


def _conventions(description: Description, calibration: VacuumScale) -> str:
    """How the files' numbers were converted, in words."""
    keys = description.keys
    parts = []
    if "vacuum_file" not in keys and not isinstance(description.detector, GridDetector):
        parts.append(f"vacuum variance {keys.get('vacuum_variance', 0.5)} in the files")
    parts.append(f"phase sign {calibration.phase_sign:+}")
    parts += [f"{key} {keys[key]}" for key in ("offset", "displacement_scale") if key in keys]
    return ", ".join(parts)
