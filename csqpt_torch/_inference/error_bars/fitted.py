"""From a finished fit back to its likelihood, which every error bar starts from."""

import dataclasses
import math
from typing import Any, Protocol, runtime_checkable

import torch

from csqpt_torch._compat.checkpoints import as_of_format
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._experiment.experiment import Experiment, checked_experiment
from csqpt_torch._experiment.problem import Problem
from csqpt_torch._physics.process import Process
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.machine.devices import checked_device
from csqpt_torch._support.machine.threads import threads_for

# Two evaluations of one log-likelihood agree to this share of it, or to these nats and these nats for each trial.
_RELATIVE_ROUNDING, _ROUNDING, _ROUNDING_A_TRIAL = 1e-9, 1e-4, 1e-14


@runtime_checkable
class FitResult(Protocol):
    """What error bars read of the `Result` that `fit` or `load_result` returns."""

    @property
    def process(self) -> Process: ...
    @property
    def uncropped(self) -> Process: ...
    @property
    def log_likelihood(self) -> float: ...
    @property
    def heralded(self) -> bool: ...
    @property
    def settings(self) -> dict[str, Any]: ...
    @property
    def unreferenced_probes(self) -> list[int]: ...


def likelihood_behind(experiment: Experiment, result: FitResult, device: str | torch.device) -> Likelihood:
    """Raises unless `result` was fitted to `experiment`."""
    if not isinstance(result, FitResult):
        raise InputError(f"result must come from fit or load_result, got {type(result).__name__}.")
    experiment, settings, process = checked_experiment(experiment), result.settings, result.uncropped
    if (process.modes, result.heralded) == (experiment.modes, experiment.heralded):
        with torch.inference_mode(False):  # autograd may see its tables
            problem = Problem.of(experiment, settings, checked_device(device))
        operator = problem.layout.operator_of(process)
        rounding = _ROUNDING + _ROUNDING_A_TRIAL * sum(probe.trials or 0 for probe in experiment.probes)
        for reading in (experiment, as_of_format(experiment, 1)):  # the second, for a result of an earlier release
            with threads_for(0):
                value = Problem(reading, problem.layout).likelihood().value(operator)
            if math.isclose(value, result.log_likelihood, rel_tol=_RELATIVE_ROUNDING, abs_tol=rounding):
                return dataclasses.replace(problem, experiment=reading).fine
    raise InputError("The result was not fitted to this experiment. Give the one that it came from, or fit again.")
