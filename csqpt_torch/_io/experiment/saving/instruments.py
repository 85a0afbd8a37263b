"""A simulated experiment as an instrument would have saved it: as single shots, or as raw traces."""

from pathlib import Path
from typing import Any

import numpy as np

from csqpt_torch._detectors.photons.displaced import BinaryDetector
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneSamples
from csqpt_torch._detectors.record import Record
from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._io.experiment.saving.files import experiment_files, write_files
from csqpt_torch._preprocess.traces.record import simulate_traces
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.storage import PathLike
from csqpt_torch._support.validate import whole_number

_FEWEST_POINTS, _MOST_POINTS = 8, 10**5
_CENTRE, _WIDTH = 0.4, 0.08  # of the Gaussian pulse, as shares of the trace
_VACUUM_SHARE = 4  # times as many traces as a probe, so that its error does not lead


def save_as_shots(experiment: Experiment, folder: PathLike, *, seed: int = 0, overwrite: bool = False) -> Path:
    """Write the shots behind the counts of a parity or yes-or-no detector, in a random order."""
    if not isinstance(experiment.detector, BinaryDetector):
        raise InputError("Single shots are for --detector parity or yes-no. Set one of those.")
    rng = np.random.default_rng(seed)

    def shots(record: Record) -> dict[str, np.ndarray]:
        columns = record.columns()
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


def save_as_traces(
    experiment: Experiment, folder: PathLike, points: int, *, seed: int = 0, overwrite: bool = False
) -> Path:
    """Write traces of so many points for each probe and for the vacuum, their mode, and the experiment file."""
    if not all(isinstance(probe.data, HomodyneSamples) for probe in experiment.probes) or experiment.modes != 1:
        raise InputError("Traces need homodyne samples of one mode. Leave out --detector and --noiseless.")
    times = np.linspace(0, 1, whole_number(points, "--trace-points", _FEWEST_POINTS, _MOST_POINTS))
    mode = np.exp(-(((times - _CENTRE) / _WIDTH) ** 2) / 2)
    seeds = iter(np.random.SeedSequence(seed).generate_state(len(experiment.probes) + 2).tolist())

    def columns(samples: Any) -> dict[str, np.ndarray]:
        traces = simulate_traces(samples, mode, seed=next(seeds)).traces
        return {"phase": samples.phase, "traces": traces.astype(np.float32)}

    count = _VACUUM_SHARE * max(int(probe.data.events) for probe in experiment.probes)
    noise = np.random.default_rng(next(seeds)).standard_normal((count, len(mode)), np.float32)
    vacuum = noise * np.float32(0.5**0.5)  # of variance 1/2
    keys = {"vacuum_variance": None, "vacuum_file": "vacuum.npy", "temporal_mode": "mode.csv"}
    beside = {"vacuum.npy": vacuum, "mode.csv": {"weight": mode / np.linalg.norm(mode)}}
    return write_files({**beside, **experiment_files(experiment, columns, keys)}, folder, overwrite=overwrite)
