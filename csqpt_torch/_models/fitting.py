"""The steps of a model's fit: the search, the cut-off, the test, and then the intervals."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch

from csqpt_torch._experiment.experiment import Experiment, records_of
from csqpt_torch._fit.settings import Settings
from csqpt_torch._inference.goodness import FIT_TEST_LEVEL
from csqpt_torch._models.adequacy import Adequacy, adequacy
from csqpt_torch._models.chains.chain import Chain
from csqpt_torch._models.chains.named import fitted_text, is_named
from csqpt_torch._models.checks import needed_cutoff, notices
from csqpt_torch._models.departures import departures, remedies
from csqpt_torch._models.objective import Objective
from csqpt_torch._models.optimiser import Maximum, nearest_maximum
from csqpt_torch._models.parameter_intervals import HigherMaximumError, Profiled, inseparable, profiled
from csqpt_torch._models.problem import ModelProblem
from csqpt_torch._models.search import SEARCH_FLOOR, search
from csqpt_torch._results.model_fit import ModelFit
from csqpt_torch._support.errors import InputError, TomographyWarning
from csqpt_torch._support.machine.shortage import explaining_shortage
from csqpt_torch._support.machine.threads import threads_for
from csqpt_torch._support.progress import Progress

REPLICAS = 8  # they widen the test's null distribution by 6%
_THOROUGH = 4.0  # the effort of a second search, before a model is blamed or where no test can vouch for the first
_RIVAL, _MOST_MAXIMA = 30.0, 6  # maxima of the search within so many nats of its highest are maximised on the real data
_BETTER = 1.0  # nats: a maximum that is so much higher than the tested one is tested anew
_NEAR = 0.1  # nats: the precision of the search on the quick likelihood that leads to the fine one


class Request(NamedTuple):
    """What to fit. If the cut-off `is_open`, it is raised for a model that needs more."""

    name: str
    chain: Chain
    settings: Settings
    is_open: bool
    device: torch.device
    replicas: int = REPLICAS
    seed: int = 0


@explaining_shortage("in the fit of the model")
def fitted_model(experiment: Experiment, request: Request) -> ModelFit:
    """The whole fit. It issues no warnings."""
    with Progress("fitting the model"):
        return _fitted(experiment, request)


def _fitted(experiment: Experiment, request: Request) -> ModelFit:
    chain = request.chain
    if request.settings.phase_invariant and not _is_phase_invariant(request):
        request = _with_settings(request, phase_invariant=False)  # a test needs the model to be among the processes
    settings = request.settings
    problem = ModelProblem.of(experiment, settings.plain(), request.device)
    operations = problem.fine.operations
    with threads_for(operations):
        maxima = _peaks(problem, chain, 1.0 if request.replicas else _THOROUGH)
        n_max = needed_cutoff(problem, chain, maxima[0].point) if request.is_open else settings.n_max
    if n_max > settings.n_max:
        return _fitted(experiment, _with_settings(request, n_max=n_max))
    tested = maxima[0]
    test = _tested(problem, request, tested)
    with threads_for(operations):
        if test and test.p_value < FIT_TEST_LEVEL:
            maxima = max(maxima, _peaks(problem, chain, _THOROUGH), key=lambda found: found[0].value)
        maxima, found = _intervals(Objective(chain, problem.fine), maxima)
        n_max = needed_cutoff(problem, chain, maxima[0].point, found) if request.is_open else settings.n_max
    if n_max > settings.n_max:
        return _fitted(experiment, _with_settings(request, n_max=n_max))
    if maxima[0].value > tested.value + _BETTER:
        test = _tested(problem, request, maxima[0])
    with threads_for(operations):
        return _result(problem, request, maxima[0], found, test)


def _with_settings(request: Request, **changes: Any) -> Request:
    return request._replace(settings=dataclasses.replace(request.settings, **changes))


def _is_phase_invariant(request: Request) -> bool:
    """Only the test depends on it, so with no replicas any model will do."""
    levels_in, levels_out = request.settings.n_max_in + 1, request.settings.n_max + 1
    return not request.replicas or request.chain.is_phase_invariant(levels_in, levels_out, request.device)


def _peaks(problem: ModelProblem, chain: Chain, effort: float) -> list[Maximum]:
    """The maxima of the fine likelihood, highest first."""
    rough = search(Objective(chain, problem.quick, SEARCH_FLOOR), effort)
    starts = [maximum.point for maximum in rough[:_MOST_MAXIMA] if maximum.value > rough[0].value - _RIVAL]
    objective = Objective(chain, problem.fine)
    maxima = []
    for start in starts:
        near = nearest_maximum(Objective(chain, problem.quick), start, precision=_NEAR).point
        maxima.append(nearest_maximum(objective, np.pad(near, (0, len(problem.fine.theta)))))
    maxima = [
        maximum._replace(point=chain.in_first_turn(maximum.point)) for maximum in maxima if math.isfinite(maximum.value)
    ]
    if not maxima:
        raise InputError(
            "The model succeeds with a probability above 1 for some probe, or is not finite, wherever it was tried. "
            "Check its fixed numbers, or that a function's operators have Σ K†K ⪯ I and the shape output × input."
        )
    return sorted(maxima, key=lambda maximum: -maximum.value)


def _tested(problem: ModelProblem, request: Request, maximum: Maximum) -> Adequacy | None:
    return adequacy(problem, request.chain, maximum.point, request.replicas, request.seed) if request.replicas else None


def _intervals(objective: Objective, maxima: list[Maximum]) -> tuple[list[Maximum], list[Profiled]]:
    """Should a profile lead to a higher maximum, all begin again from that."""
    while True:
        try:
            return maxima, [profiled(objective, maxima, index) for index in range(objective.count)]
        except HigherMaximumError as higher:
            maximum = nearest_maximum(objective, higher.maximum.point)
            maxima = [maximum._replace(point=objective.chain.in_first_turn(maximum.point)), *maxima]


def _result(
    problem: ModelProblem, request: Request, maximum: Maximum, found: list[Profiled], test: Adequacy | None
) -> ModelFit:
    chain, layout, experiment = request.chain, problem.layout, problem.experiment
    names = [parameter.name for parameter in chain.unknowns]
    coordinates = maximum.point[: len(names)]
    with warnings.catch_warnings(action="ignore", category=TomographyWarning):  # g a† gains at inputs that no probe has
        process = chain.process(layout.tensor(coordinates), layout.levels_in, layout.levels_out)
    groups = inseparable(Objective(chain, problem.fine), maximum) if names else []
    is_rejected = test is not None and test.p_value < FIT_TEST_LEVEL
    fit = ModelFit(
        model=request.name,
        names=names,
        parameters=[each.interval for each in found],
        process=process,
        fitted=fitted_text(chain, coordinates) if all(map(is_named, chain.stages)) else None,
        log_likelihood=Objective(chain, problem.calibrated(records_of(experiment))).value(maximum.point),
        p_value=test.p_value if test else math.nan,
        shortfall=test.data.shortfall if test else math.nan,
        chance=test.chance if test else math.nan,
        departures=departures(problem, test) if test else [],
        remedies=remedies(problem, chain, test.data.point) if test and is_rejected else [],
        inseparable=[[names[index] for index in group] for group in groups],
        calibration=sorted(set(problem.fine.sources)),
        warnings=[],
        settings={
            "n_max": layout.levels_out - 1,
            "n_max_in": layout.levels_in - 1,
            "phase_invariant": layout.phase_invariant,
            "exact": problem.exact,
            "replicas": len(test.replicas) if test else 0,
            "seed": request.seed,
        },
    )
    return dataclasses.replace(fit, warnings=notices(problem, chain, fit, maximum, found, test))
