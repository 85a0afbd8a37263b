"""The `LightningModule`, and the solver as the optimiser that Lightning steps."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning.pytorch import LightningModule

from csqpt_torch._data.experiment import Experiment, as_points, checked_experiment
from csqpt_torch._errors import InputError
from csqpt_torch._estimation.devices import checked_device, distributed_ranks
from csqpt_torch._fit.assessment import Assessment, Progress, announced
from csqpt_torch._fit.result import Result
from csqpt_torch._fit.run import Run
from csqpt_torch._fit.settings import checked_settings
from csqpt_torch._threads import threads_for
from csqpt_torch._training import metrics
from csqpt_torch._training.formats import CHECKPOINT_FORMAT, migrated

_KEY = "csqpt_torch"


class _SolverSteps(torch.optim.Optimizer):
    """Lightning counts steps, and saves checkpoints, only when an optimiser steps."""

    def __init__(self, run: Run) -> None:
        super().__init__(run.model.parameters(), {})
        self.run = run

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        if self.run.stop_reason is None:
            self.run.advance()
        return loss


class TomographyModule(LightningModule):
    """`fit` as a training run. It takes the keywords of `fit`, except `device`, which the `Trainer` chooses.

    An epoch is one Trainer step: a stride of RER steps or one Newton step, and a look at the certificate. The module
    stops the Trainer when it has converged. Callbacks can monitor "likelihood/gap" and the other likelihood and
    constraint tags. Under DDP, each rank takes its share of the data.

    Attributes:
        model: The `ChoiModel` that holds the best process so far (multiplied by `rescale`).
    """

    def __init__(self, experiment: Experiment, **settings: Any) -> None:
        super().__init__()
        started = time.perf_counter()
        self.automatic_optimization = False
        self._experiment: Experiment | None = checked_experiment(experiment)
        self._given = settings
        self._settings = checked_settings(experiment, **settings)
        self.model = self._settings.model(experiment, "cpu")
        self.save_hyperparameters(self._settings.plain())
        self._run: Run | None = None
        self._assessment: Assessment | None = None
        self._conclusion: dict[str, Any] | None = None
        self._state: dict[str, Any] = {}  # as of the last whole step, so that it can be saved at any moment
        self._next_check = 0
        self._setup_seconds = time.perf_counter() - started

    def forward(self, rho: torch.Tensor) -> torch.Tensor:
        """The outputs for these density matrices, at the true scale."""
        return self.model(rho) / self._settings.rescale

    def result(self) -> Result:
        """The `Result` of the run, as `fit` would return it. With several ranks, only rank 0 has one."""
        return announced(self._result())

    def train_dataloader(self) -> Iterable[int]:
        return range(1)  # every step sees all the data

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self._experiment is not None:
            checked_device(self.device)
            experiment = as_points(self._experiment) if self._state.get("as_points") else self._experiment
            self._run = Run(experiment, self._settings, self.model, distributed_ranks(), self._state.get("run"))
            self._run.seconds += self._setup_seconds
            if self._run.ranks.rank == 0:
                self._assessment = Assessment(experiment, self._run)
            else:
                self._experiment = None
        if self._state:
            self._started.load_state_dict(self._state["run"])
            if self._assessment:
                self._assessment.table_state = self._state["intervals"]
        self._conclusion, self._next_check = None, 0
        return _SolverSteps(self._started)

    def training_step(self, batch: int, batch_idx: int) -> None:
        run = self._started
        optimizer: Any = self.optimizers()
        optimizer.step()
        self._state = {**self._state, "format_version": CHECKPOINT_FORMAT, "run": run.state_dict(), "intervals": None}
        with threads_for(run.climb.operations):
            self._log_step(run)

    def _log_step(self, run: Run) -> None:
        values, steps = metrics.step_metrics(run), run.climb.iterations
        for name, value in values.items():
            self.log(name, run.layout.tensor(value), logger=False, prog_bar=name == "likelihood/gap", batch_size=1)
        done = self.trainer.strategy.reduce_boolean_decision(run.stop_reason is not None, all=False)
        self.trainer.should_stop |= done
        first = self._next_check == 0
        if self.loggers and steps >= self._next_check and not done:
            values |= metrics.occasional_metrics(run, self._assessment, final=False)
            self._next_check = min(2 * steps, steps + 1000)
        # Straight to the loggers, against solver steps: a short run would fall between two of the Trainer's logs.
        for logger in self.loggers:
            if first:
                metrics.log_settings(logger, self._settings.plain(), values, steps)
            else:
                logger.log_metrics(values, steps)

    def on_train_end(self) -> None:
        run = self._started
        self._conclusion = run.conclude()
        if self.loggers:
            values = metrics.occasional_metrics(run, self._assessment, final=True)
            for logger in self.loggers if self._assessment else ():
                logger.log_metrics(values, run.climb.iterations)
                metrics.log_table(logger, run)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_KEY] = self._checkpoint()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if _KEY not in checkpoint:
            raise InputError("This checkpoint was not written by a TomographyModule.")
        self._state = checkpoint[_KEY] and migrated(checkpoint[_KEY], "The checkpoint")
        if self._state and self._experiment is not None:
            self._follow(self._state["run"]["settings"], self._experiment)

    def _follow(self, saved: dict[str, Any], experiment: Experiment) -> None:
        """Take from a checkpoint what was left to us to choose. Another release may have chosen otherwise."""
        chosen = {}
        if self._settings.method == "auto":
            chosen["method"] = saved["method"]
        if self._given.get("n_max") is None:
            chosen["n_max"] = saved["n_max"]
            if self._given.get("n_max_in") is None:
                chosen["n_max_in"] = saved["n_max_in"]
        if any(getattr(self._settings, name) != value for name, value in chosen.items()):
            self._settings = checked_settings(experiment, **{**self._given, **chosen})
            self.model = self._settings.model(experiment, self.device)
            self.hparams.update(self._settings.plain())

    @property
    def _started(self) -> Run:
        if self._run is None:
            raise InputError("Nothing has been fitted in this process. Call trainer.fit first; for ranks, use 'ddp'.")
        return self._run

    def _checkpoint(self) -> dict[str, Any]:
        table = self._assessment and self._assessment.table_state
        return {**self._state, "intervals": table} if self._state else {}

    def _result(self, progress: Progress = lambda solved, total: None) -> Result:
        run = self._started
        if self._assessment is None or (self._conclusion is None and run.ranks.count > 1):
            raise InputError("With several ranks, only rank 0 has the result, and only once the run has ended.")
        return self._assessment.result(self._conclusion or run.conclude(), progress)
