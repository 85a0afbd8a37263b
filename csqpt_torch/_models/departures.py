"""Where the data depart from a model, and which change of the model would mend that."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from csqpt_torch._experiment.experiment import probe_names
from csqpt_torch._models.adequacy import Adequacy
from csqpt_torch._models.chains.chain import Chain, ModelStage
from csqpt_torch._models.chains.named import is_named, named_stage, stage_text, unmeasurable
from csqpt_torch._models.objective import Objective
from csqpt_torch._models.optimiser import nearest_maximum
from csqpt_torch._models.problem import ModelProblem
from csqpt_torch._models.search import SEARCH_FLOOR, search
from csqpt_torch._physics.catalog import FREE, stage_in_words
from csqpt_torch._physics.fock import levels_per_mode, lowering
from csqpt_torch._physics.processes import NAMED
from csqpt_torch._results.model_fields import Departure, Remedy

# Each further stage, with the coordinates at which it does nothing.
_FURTHER = {stage_in_words(name, [FREE] * len(each.idle)): each.idle for name, each in NAMED.items() if each.idle}
_EFFORT = 0.3  # of each search: it starts from the model's own maximum too
_NOTABLE = 8.0  # nats: chance gives one of these changes so much about once in a thousand
_PRECISION, _MOST_STEPS = 0.1, 30  # nats and steps, of the last search of each wider model
_TINY = 1e-300  # keeps the division by the weight of an empty output finite


def departures(problem: ModelProblem, test: Adequacy) -> list[Departure]:
    """One for each probe that has data."""
    chance = np.mean([replica.by_probe for replica in test.replicas], axis=0)
    names = probe_names(problem.experiment)
    found = []
    for index in problem.rough_records:
        field, noise = _moments(test.data.general[index], problem.layout.modes)
        model_field, model_noise = _moments(test.data.states[index], problem.layout.modes)
        departure = Departure(
            probe=index,
            name=names[index],
            shortfall=float(test.data.by_probe[index]),
            chance=float(chance[index]),
            field=field,
            model_field=model_field,
            noise=noise,
            model_noise=model_noise,
        )
        found.append(departure)
    return found


def remedies(problem: ModelProblem, chain: Chain, point: np.ndarray) -> list[Remedy]:
    """The changes that gain more than chance, the best first. `point` is the model's best on the rough bins."""
    count = len(chain.unknowns)
    before = Objective(chain, problem.rough).value(point)
    found = []
    for change, wider, guess in _wider_chains(chain, point[:count]):
        if unmeasurable(wider, problem.experiment):
            continue
        maxima = search(Objective(wider, problem.quick, SEARCH_FLOOR), _EFFORT, [guess])
        objective = Objective(wider, problem.rough)
        candidates = [guess, maxima[0].point] if maxima else [guess]
        starts = [np.append(coordinates, point[count:]) for coordinates in candidates]
        best = nearest_maximum(objective, max(starts, key=objective.value), precision=_PRECISION, steps=_MOST_STEPS)
        found.append(Remedy(change, best.value - before))
    return sorted((remedy for remedy in found if remedy.gain > _NOTABLE), key=lambda remedy: -remedy.gain)


def _wider_chains(chain: Chain, coordinates: np.ndarray) -> Iterator[tuple[str, Chain, np.ndarray]]:
    """Each change, its chain, and the point at which that is the model as it stands."""
    stop = 0
    for position, stage in enumerate(chain.stages):
        start = stop  # of this stage's unknowns among the coordinates
        stop += stage.fixed.count(None)
        if is_named(stage) and any(fixed is not None for fixed in stage.fixed):
            freed = stage._replace(fixed=(None,) * len(stage.fixed))
            known = iter(coordinates[start:stop])
            values = [next(known) if fixed is None else fixed for fixed in stage.fixed]
            stages = (*chain.stages[:position], freed, *chain.stages[position + 1 :])
            guess = np.concatenate([coordinates[:start], values, coordinates[stop:]])
            yield f"writing {stage_text(freed)} for {stage_text(stage)}", _with_stages(chain, stages), guess
    for text, idle in _FURTHER.items():
        further = named_stage(text)
        if further.modes <= chain.modes:
            yield f"adding {text}", _with_stages(chain, (*chain.stages, further)), np.append(coordinates, idle)


def _with_stages(chain: Chain, stages: tuple[ModelStage, ...]) -> Chain:
    return dataclasses.replace(chain, stages=stages)


def _moments(state: np.ndarray, modes: int) -> tuple[list[complex], float]:
    """The field ⟨a⟩ of each mode, and the photons beyond those fields, Σ ⟨a†a⟩ − |⟨a⟩|²."""
    levels = levels_per_mode(len(state), modes)
    state = state / max(state.trace().real, _TINY)
    single, identity = lowering(1.0, levels), np.eye(levels)
    operators = [single] if modes == 1 else [np.kron(single, identity), np.kron(identity, single)]
    fields = [complex(np.trace(a @ state)) for a in operators]
    photons = sum(np.trace(a.T @ a @ state).real for a in operators)
    return fields, float(photons - sum(abs(field) ** 2 for field in fields))
