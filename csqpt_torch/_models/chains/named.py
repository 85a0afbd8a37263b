"""From text such as "attenuation:free,kerr:0.1" to a chain."""

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._experiment.experiment import Experiment, input_states, records_of
from csqpt_torch._inference.cutoffs import probe_overflow_warnings
from csqpt_torch._models.chains.chain import Chain, ModelStage
from csqpt_torch._models.chains.custom import kraus_action
from csqpt_torch._physics.actions import as_matrices, by_modes
from csqpt_torch._physics.catalog import FREE, is_saved, read_stage, stage_in_words, stage_texts
from csqpt_torch._physics.fock import photon_numbers
from csqpt_torch._physics.process import load_process
from csqpt_torch._physics.processes import NAMED
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import MAX_CUTOFF


def named_chain(text: str, experiment: Experiment) -> Chain:
    """The chain that the text stands for, unless this experiment cannot fit it. Left-out arguments have defaults."""
    parts = stage_texts(text)
    if later := [part for part in parts[1:] if is_saved(part)]:
        raise InputError(f"A saved process can only be the first stage of a model. Move {later[0]} to the front.")
    stages = tuple(saved_stage(part, experiment) if is_saved(part) else named_stage(part) for part in parts)
    for stage in stages:
        if stage.modes > experiment.modes:
            raise InputError(f"{stage.name} acts on two modes, and the experiment has one. Leave it out of the model.")
    _check_heralds(stages, experiment)
    chain = Chain(stages, experiment.modes, tuple(experiment.unreferenced_probes))
    if unmeasurable(chain, experiment):
        raise InputError(
            "The phase was recovered with no reference beam, so no phase shift can be fitted. Leave phase-shift:free "
            "out of the model, or record a reference beam."
        )
    return chain


def unmeasurable(chain: Chain, experiment: Experiment) -> bool:
    """Whether it has a free phase shift, and no probe with a phase of its own kept that phase."""
    has_free_phase = any(stage.name == "phase-shift" and None in stage.fixed for stage in chain.stages)
    if not chain.unreferenced or not has_free_phase:
        return False
    states, _ = input_states(experiment, MAX_CUTOFF[1] + 1)
    referenced = [index for index in records_of(experiment) if index not in chain.unreferenced]
    return not any(np.triu(states[index], 1).any() for index in referenced)


def is_named(stage: ModelStage) -> bool:
    """Whether it is one of the named processes, and not a user's function."""
    return stage.name in NAMED and stage.act is NAMED[stage.name].act


def named_stage(text: str) -> ModelStage:
    """One process, such as "thermal-noise:free:0.9"."""
    name, values = read_stage(text, may_be_free=True)
    kind, parameters = NAMED[name], NAMED[name].parameters
    if name == "squeezing" and values == [None, None]:  # −r is r at the opposite angle
        size, angle = parameters
        size = dataclasses.replace(size, bounds=(0, size.bounds[1]), usual=(0, size.usual[1]), arbitrary=(False, True))
        parameters = size, angle
    fixed = tuple(
        None if value is None else each.coordinate(value) for each, value in zip(parameters, values, strict=True)
    )
    return ModelStage(name, kind.act, parameters, fixed, kind.modes, kind.diagonal)


def stage_text(stage: ModelStage) -> str:
    """The reverse of `named_stage`."""
    words = [
        FREE if fixed is None else f"{parameter.shown(fixed):.8g}"
        for parameter, fixed in zip(stage.parameters, stage.fixed, strict=True)
    ]
    return stage_in_words(stage.name, words)


def fitted_text(chain: Chain, coordinates: np.ndarray) -> str:
    """The chain with these in place of its unknowns."""
    known = iter(coordinates)
    filled = (
        stage._replace(fixed=tuple(next(known) if fixed is None else fixed for fixed in stage.fixed))
        for stage in chain.stages
    )
    return ",".join(map(stage_text, filled))


def _check_heralds(stages: tuple[ModelStage, ...], experiment: Experiment) -> None:
    failing = [stage.name for stage in stages if is_named(stage) and NAMED[stage.name].may_fail]
    if failing and not experiment.heralded:
        raise InputError(
            f"{failing[0]} can fail, but the experiment does not count its attempts, so its g² cannot be fitted. "
            "Give each probe its trials, or its success_probability."
        )
    if (
        not failing
        and all(map(is_named, stages))
        and any((probe.trials or 0) > probe.data.events for probe in experiment.probes)
    ):
        raise InputError(
            "Some of the experiment's trials failed, but this model always succeeds. Add photon-addition or "
            "photon-subtraction, give a function of your own, or leave out the trials if success is just luck."
        )


def saved_stage(path: str, experiment: Experiment) -> ModelStage:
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
    return ModelStage(path, act, (), (), process.modes)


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
