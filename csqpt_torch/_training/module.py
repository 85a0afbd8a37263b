"""The `LightningModule`."""

import inspect
import os
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import torch
from lightning.pytorch import Callback, LightningModule, callbacks
from lightning.pytorch.utilities import rank_zero_only

from csqpt_torch._compat.checkpoints import CHECKPOINT_FORMAT, as_of_format, migrated
from csqpt_torch._experiment.experiment import Experiment, checked_experiment
from csqpt_torch._fit.assessment import Assessment, announced
from csqpt_torch._fit.entry import fit
from csqpt_torch._fit.model import ChoiModel, model_for
from csqpt_torch._fit.run import Run
from csqpt_torch._fit.settings import checked_settings
from csqpt_torch._io.experiment.loading import load_experiment
from csqpt_torch._results.result import Result
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.machine.devices import ALONE, Ranks, checked_device, distributed_ranks
from csqpt_torch._support.machine.threads import threads_for
from csqpt_torch._support.validate import whole_number
from csqpt_torch._training.metrics import Curves
from csqpt_torch._training.stored_target import restored_target, stored_target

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
_KEY = "csqpt_torch"
_Init = TypeVar("_Init", bound=Callable[..., None])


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


def _with_keywords_of_fit(init: _Init) -> _Init:
    """Show them in the signature, where `help` and `LightningCLI` look."""
    *own, settings = inspect.signature(init).parameters.values()
    of_fit = [each for each in inspect.signature(fit).parameters.values() if each.name not in ("experiment", "device")]
    init.__signature__ = inspect.Signature([*own, *of_fit, settings])  # type: ignore[attr-defined]
    return init


class TomographyModule(LightningModule):
    """`fit` as a training run. It takes the keywords of `fit`, except `device`, which the `Trainer` chooses.

    `experiment` may be the path of an experiment file, so that `LightningCLI` can make the module. `log_every` is the
    number of solver steps between two entries in the logs.

    An epoch is one Trainer step: a stride of RER steps or one Newton step, and a look at the certificate. The module
    stops the Trainer when it has converged. Callbacks can monitor "likelihood/gap" and the other likelihood and
    constraint tags. Under DDP, each rank takes its share of the data.

    Attributes:
        model: The `ChoiModel` that is fitted (multiplied by `rescale`). A run starts from its weights, and keeps the
            best process so far in them. If you change them after a run, the next starts afresh from there.
    """

    @_with_keywords_of_fit
    def __init__(self, experiment: Experiment | str | Path, *, log_every: int | None = None, **settings: Any) -> None:
        super().__init__()
        started = time.perf_counter()
        self.automatic_optimization = False
        self._beside_settings: dict[str, Any] = {}  # the other arguments, for `load_from_checkpoint`
        if isinstance(experiment, str | os.PathLike):
            self._beside_settings["experiment"] = os.fspath(experiment)
            experiment = load_experiment(experiment)
        if log_every is not None:
            self._beside_settings["log_every"] = whole_number(log_every, "log_every", 1)
        self._experiment: Experiment | None = checked_experiment(experiment)
        if "target" in settings:
            settings["target"] = restored_target(settings["target"])  # as `load_from_checkpoint` gives it
        self._given = settings
        self._modes = experiment.modes
        self._settings = checked_settings(experiment, **settings)
        self.model = model_for(experiment, self._settings, "cpu")
        self._save_settings()
        self._run: Run | None = None
        self._assessment: Assessment | None = None
        self._conclusion: dict[str, Any] | None = None
        self._state: dict[str, Any] = {}  # as of the last whole step, so that it can be saved at any moment
        self._curves: Curves | None = None
        self._stored_target: str | dict[str, Any] | None = None
        self._setup_seconds = time.perf_counter() - started

    def _save_settings(self) -> None:
        """`Curves` logs them, since the Trainer would give TensorBoard a list of columns without our metrics."""
        self.hparams.update(self._settings.plain() | self._beside_settings)

    def forward(self, rho: torch.Tensor) -> torch.Tensor:
        """The outputs for these density matrices, at the true scale."""
        return self.model(rho) / self._settings.rescale

    def result(self) -> Result:
        """The `Result` of the run, as `fit` would return it. With several ranks, only rank 0 has one.

        A module that was loaded from a checkpoint, unpickled or copied has the result of the steps taken until then.
        """
        if self._run is None and self._state and self._experiment is not None:
            with torch.inference_mode(False):
                self._begin(ALONE)
        return announced(self._result())

    def train_dataloader(self) -> Iterable[int]:
        return range(1)  # every step sees all the data

    def configure_callbacks(self) -> list[Callback]:
        trainer: Any = self.trainer
        trainer.callbacks = applicable(trainer.callbacks)
        return []

    def setup(self, stage: str) -> None:
        if self.trainer.world_size == 1 and distributed_ranks().count == 1:
            # Lightning takes a scheduler's task number for the rank, and then every task but the first logs nothing.
            rank_zero_only.rank = 0  # type: ignore[attr-defined]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._begin(distributed_ranks())
        self._conclusion = None
        self._curves = Curves(self._started, self._assessment, self.loggers, self._beside_settings.get("log_every"))
        self._curves.describe()  # before the Trainer has the loggers write hparams.yaml
        return SolverSteps(self._started)

    def _begin(self, ranks: Ranks) -> None:
        """Make the run: at the saved state if there is one, unless the model's weights have been changed since."""
        run, assessment = self._run, self._assessment
        weights = self.model.factor.detach().clone()
        if self._experiment is not None:
            checked_device(self.device)
            self._check_model(self._experiment)
            begun_in = self._state.get("begun_in")
            experiment = as_of_format(self._experiment, begun_in) if begun_in else self._experiment
            run = Run(experiment, self._settings, self.model.factor, ranks, self._state.get("run"))
            run.seconds += self._setup_seconds
            assessment = Assessment(experiment, run) if ranks.rank == 0 else None
        if run and self._state:
            run.load_state_dict(self._state["run"])
            if run.has_left(weights):
                self._begin_afresh(weights, ranks)
                return
            if assessment:
                assessment.intervals.table_state = self._state["intervals"]
        self._run, self._assessment = run, assessment  # only now: a state that was refused leaves no run behind
        if ranks.rank > 0:
            self._experiment = None

    def _begin_afresh(self, weights: torch.Tensor, ranks: Ranks) -> None:
        with torch.no_grad():
            self.model.factor.copy_(weights)
        if ranks.count > 1:
            raise InputError("The weights are not those of the saved run. To start from them, make a new module.")
        self._state = {}
        self._begin(ranks)

    def _check_model(self, experiment: Experiment) -> None:
        """A user may have put another in its place."""
        needed = model_for(experiment, self._settings, "cpu")
        if not isinstance(self.model, ChoiModel) or self.model.get_extra_state() != needed.get_extra_state():
            raise InputError(f"The module's settings need a {needed}, and its model is {self.model}. Change either.")

    def on_train_start(self) -> None:
        assert self._curves is not None
        with threads_for(self._started.operations):
            self._curves.start()

    def training_step(self, batch: int, batch_idx: int) -> torch.Tensor:
        """Returns −ln L, for callbacks that watch a loss."""
        run = self._started
        optimizer: Any = self.optimizers()
        optimizer.step()
        self._state = {**self._state, "format_version": CHECKPOINT_FORMAT, "run": run.state_dict(), "intervals": None}
        with threads_for(run.maximiser.operations):
            self._log_step(run)
        return run.layout.tensor(-run.maximiser.log_likelihood)

    def _log_step(self, run: Run) -> None:
        assert self._curves is not None
        values = self._curves.metrics(final=run.stop_reason is not None)
        for name, value in values.items():
            self.log(name, run.layout.tensor(value), logger=False, prog_bar=name == "likelihood/gap", batch_size=1)
        done = self.trainer.strategy.reduce_boolean_decision(run.stop_reason is not None, all=False)
        self.trainer.should_stop |= done
        self._curves.step(values, last=done)

    def on_train_end(self) -> None:
        self._conclusion = self._started.conclude()
        if self._curves:
            self._curves.end()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_KEY] = self._checkpoint()
        self._stored_target = self._stored_target or stored_target(self._settings, self._modes)
        hyperparameters = self.CHECKPOINT_HYPER_PARAMS_KEY
        checkpoint[hyperparameters] = {**checkpoint[hyperparameters], "target": self._stored_target}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if _KEY not in checkpoint:
            raise InputError("This checkpoint was not written by a TomographyModule.")
        saved = checkpoint[_KEY]
        self._state = migrated(saved, "The checkpoint") if saved else saved
        if self._experiment is None:
            return
        self._run = self._assessment = self._conclusion = None  # they belonged to the state that has been replaced
        if self._state:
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
            self.model = model_for(experiment, self._settings, self.device)
            self._save_settings()
            self._stored_target = None

    @property
    def _started(self) -> Run:
        if self._run is None:
            raise InputError("Nothing has been fitted in this process. Call trainer.fit first; for ranks, use 'ddp'.")
        return self._run

    def _checkpoint(self) -> dict[str, Any]:
        if self._state and self._assessment:
            return {**self._state, "intervals": self._assessment.intervals.table_state}
        return dict(self._state)

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds what a checkpoint does. It builds its own run from that, since a run is tied to its ranks."""
        rebuilt = {"_run": None, "_assessment": None, "_curves": None}
        return {**super().__getstate__(), **rebuilt, "_state": self._checkpoint()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release holds its checkpoint in an earlier format."""
        saved = state["_state"]
        super().__setstate__(
            {"_beside_settings": {}, **state, "_state": migrated(saved, "The pickle") if saved else saved}
        )

    def _result(self) -> Result:
        run = self._started
        if self._assessment is None or (self._conclusion is None and run.ranks.count > 1):
            raise InputError("With several ranks, only rank 0 has the result, and only once the run has ended.")
        return self._assessment.result(self._conclusion or run.conclude())
