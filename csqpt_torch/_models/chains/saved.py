"""A saved process as the first stage of a chain. It has no unknowns."""

import functools

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._analysis.levels.cutoffs import probe_overflow_warnings
from csqpt_torch._data.experiment import Experiment
from csqpt_torch._errors import InputError
from csqpt_torch._models.chains.actions import as_matrices, by_modes
from csqpt_torch._models.chains.chain import Stage
from csqpt_torch._models.chains.custom import kraus_action
from csqpt_torch._physics.fock import photon_numbers
from csqpt_torch._physics.process import load_process


def saved_stage(path: str, experiment: Experiment) -> Stage:
    """The process in this file or folder, unless it does not cover the experiment's probes."""
    process = load_process(path)
    if process.modes != experiment.modes:
        raise InputError(
            f"{path} is a process on {process.modes} mode(s), and the experiment has {experiment.modes}. "
            "Give a process of the same box."
        )
    if probe_overflow_warnings(experiment, process.n_max_in):
        raise InputError(
            f"{path} covers inputs up to {process.n_max_in} photons, but the probes reach further. "
            "Fit it again with a higher n_max_in and keep, or leave out the brightest probes."
        )
    act = functools.partial(_act, process.kraus(), process.n_max_in + 1, process.modes)
    return Stage(path, act, (), (), process.modes)


def _act(kraus: Tensor, levels_in: int, modes: int, states: Tensor, most: int) -> Tensor:
    """The faint rest of a probe, above the levels that the process knows, counts as the highest of them."""
    photons = photon_numbers(states.shape[-1], modes)
    above = np.flatnonzero((photons >= levels_in).any(axis=0))
    highest = np.ravel_multi_index(tuple(photons[:, above].clip(max=levels_in - 1)), states.shape[1::2])
    matrices = as_matrices(states)
    weights = matrices.diagonal(dim1=-2, dim2=-1)
    moved = torch.zeros_like(weights).index_add(1, torch.as_tensor(highest, device=states.device), weights[:, above])
    states = by_modes(matrices + torch.diag_embed(moved), modes)
    return kraus_action(lambda: kraus.to(states.device), modes, states, most)
