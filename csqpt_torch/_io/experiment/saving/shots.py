"""A simulated experiment as single shots, one row each."""

from pathlib import Path

import numpy as np

from csqpt_torch._data.experiment import Experiment
from csqpt_torch._detectors.base import Record
from csqpt_torch._detectors.photons.displaced import BinaryDetector
from csqpt_torch._errors import InputError
from csqpt_torch._io.experiment.saving.columns import record_columns
from csqpt_torch._io.experiment.saving.files import experiment_files, write_files
from csqpt_torch._storage import PathLike


def save_as_shots(experiment: Experiment, folder: PathLike, *, seed: int = 0, overwrite: bool = False) -> Path:
    """Write the shots behind the counts of a parity or yes-or-no detector, in a random order."""
    if not isinstance(experiment.detector, BinaryDetector):
        raise InputError("Single shots are for --detector parity or yes-no. Set one of those.")
    rng = np.random.default_rng(seed)

    def shots(record: Record) -> dict[str, np.ndarray]:
        columns = record_columns(record)
        is_parity = "even" in columns
        outcomes = ("even", "odd") if is_parity else ("yes", "no")
        counts = np.stack([columns.pop(name) for name in outcomes], axis=1)
        if (counts % 1).any():
            raise InputError("Exact marginals are not made of shots. Leave out --noiseless or --single-shots.")
        cell_of_shot = np.arange(counts.size).repeat(counts.ravel().astype(int))  # 2 × row + outcome
        row, outcome = np.divmod(rng.permutation(cell_of_shot), 2)
        settings = {name: column[row] for name, column in columns.items()}
        return {**settings, "parity": 1 - 2 * outcome} if is_parity else {**settings, "yes": 1 - outcome}

    return write_files(experiment_files(experiment, shots), folder, overwrite=overwrite)
