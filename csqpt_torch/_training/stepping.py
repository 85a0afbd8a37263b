"""The solver as the optimiser that Lightning steps, and the callbacks that need a real one."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, callbacks

from csqpt_torch._fit.run import Run

_NOTHING_TO_TUNE = "every step uses all the data, and the solver chooses its own step size"
_ALTERS_THE_MODEL = "the model must stay the process of maximum likelihood that the certificate is about"
_FOR_GRADIENT_DESCENT = {
    callbacks.BatchSizeFinder: _NOTHING_TO_TUNE,
    callbacks.GradientAccumulationScheduler: _NOTHING_TO_TUNE,
    callbacks.LearningRateFinder: _NOTHING_TO_TUNE,
    callbacks.BaseFinetuning: _ALTERS_THE_MODEL,
    callbacks.ModelPruning: _ALTERS_THE_MODEL,
    callbacks.StochasticWeightAveraging: _ALTERS_THE_MODEL,
    callbacks.WeightAveraging: _ALTERS_THE_MODEL,
}


class SolverSteps(torch.optim.Optimizer):
    """Lightning counts steps, and saves checkpoints, only when an optimiser steps."""

    def __init__(self, run: Run) -> None:
        # `LearningRateMonitor` reads these. The solver's steps are taken as they come.
        super().__init__([run.weights], {"lr": 1.0, "momentum": 0.0, "weight_decay": 0.0})
        self.run = run

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        if self.run.stop_reason is None:
            self.run.advance()
        return loss

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """The module restores the solver. An older checkpoint's empty settings must not replace those above."""


def applicable(given: list[Callback]) -> list[Callback]:
    """The callbacks, less those that tune or alter gradient descent. Each of those gets a warning."""
    kept = []
    for callback in given:
        reasons = [reason for kind, reason in _FOR_GRADIENT_DESCENT.items() if isinstance(callback, kind)]
        if reasons:
            warnings.warn(f"{type(callback).__name__} is removed from the Trainer: {reasons[0]}.", stacklevel=2)
        else:
            kept.append(callback)
    return kept
