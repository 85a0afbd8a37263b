"""csqpt fit and csqpt demo."""

import contextlib
import dataclasses
import os
import shlex
import subprocess
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from csqpt_torch._cli import output as status
from csqpt_torch._cli.arguments import given
from csqpt_torch._cli.commands import detector
from csqpt_torch._cli.finishing import asked_for_intervals, finish
from csqpt_torch._cli.folders import claimed, new_folder
from csqpt_torch._cli.interruption import Interrupted
from csqpt_torch._cli.modelling import check_model
from csqpt_torch._cli.output import show
from csqpt_torch._cli.progress import Watcher
from csqpt_torch._cli.resuming import CHECKPOINT, earlier_result, earlier_run
from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._experiment.simulation import simulate
from csqpt_torch._fit.intervals import require_room_for_intervals
from csqpt_torch._fit.settings import Settings
from csqpt_torch._io.experiment.loading import load_experiment
from csqpt_torch._support.console import tell
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.machine.devices import checked_device, distributed_ranks
from csqpt_torch._support.validate import real_number
from csqpt_torch._training.checkpoint import Checkpointer
from csqpt_torch._training.command_log import CommandLog
from csqpt_torch._training.command_module import CommandModule
from csqpt_torch._training.trainer import is_leader, train

SETTINGS = tuple(field.name for field in dataclasses.fields(Settings))
_DEMO = "photon-addition:0.1"
_DEMO_SETTINGS = {"n_max": 8, "phase_invariant": True, "target": _DEMO}


def fit(options: Namespace) -> int:
    """csqpt fit."""
    return _run(lambda: load_experiment(options.experiment), {}, options)


def demo(options: Namespace) -> int:
    """csqpt demo."""
    if not hasattr(options, "out"):
        options.out = Path("demo") if options.resume or options.overwrite else new_folder(Path("demo"))
    defaults = dict(_DEMO_SETTINGS)
    if not hasattr(options, "dilution"):
        defaults["method"] = "rer"
    return _run(
        lambda: simulate(_DEMO, detector=detector(options), **given(options, "samples", "seed")), defaults, options
    )


def _run(data: Callable[[], Experiment], defaults: dict[str, Any], options: Namespace) -> int:
    with claimed(options.out) if is_leader(options.devices) else contextlib.nullcontext():
        return _run_in_folder(data, defaults, options)


def _run_in_folder(data: Callable[[], Experiment], defaults: dict[str, Any], options: Namespace) -> int:
    out = options.out
    checked_device(options.device)
    seconds = real_number(options.checkpoint_every, "--checkpoint-every", 0)
    state = earlier_run(options)
    saved = dict(state["run"]["settings"]) if state else {}
    saved.pop("max_iterations", None)
    experiment = data()
    check_model(experiment, options)
    module = _module(
        experiment, {"intervals": True, **defaults, **saved, **given(options, *SETTINGS, "log_every")}, options
    )
    settings = module.settings
    earlier_result(options, settings, state)
    module.continue_from(state)
    module.all_intervals = getattr(options, "intervals", state.get("all_intervals", False))
    checkpointer = Checkpointer(module, out / CHECKPOINT, seconds)
    name = out.resolve().name or "fit"
    logger = None if options.no_log else CommandLog(options.logdir, name, leader=is_leader(options.devices))
    watcher = Watcher(module, options.interruption)
    try:
        train(module, options.device, options.devices, logger, [watcher, checkpointer])
    except RuntimeError as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise InputError("The device ran out of memory. Lower the cut-off, or use more --devices.") from None
        if distributed_ranks().count == 1:
            raise
        tell(f"\ncsqpt: error: a rank has failed ({error}).\n{checkpointer.advice}")
        return status.FAILED
    if watcher.signal:
        raise Interrupted(watcher.signal, checkpointer.advice)
    if distributed_ranks().rank:
        return status.DONE
    earlier = earlier_result(options, settings, state, clear=True)  # again: a script may have saved there meanwhile
    result = finish(experiment, module, checkpointer, options, earlier, replace=options.overwrite or bool(state))
    show(f"{result}\n\nResult: {out}\nReport: {out / 'report.html'}")
    if logger and logger.writer:
        show(f"Logs:   tensorboard --logdir {options.logdir}")
    if result.unfinished:
        show(f"To finish the intervals: {_continuation(options)}")
    return status.DONE if result.converged else status.NOT_CONVERGED


def _module(experiment: Experiment, keywords: dict[str, Any], options: Namespace) -> CommandModule:
    """Without the intervals, if nobody asked for them and there is no room for them."""
    module = CommandModule(experiment, **keywords)
    if module.settings.intervals and not asked_for_intervals(options):
        try:
            require_room_for_intervals(experiment, module.settings, checked_device(options.device))
        except InputError as error:
            tell(f"csqpt: warning: the intervals are left out. {error}")
            return CommandModule(experiment, **{**keywords, "intervals": False})
    return module


def _continuation(options: Namespace) -> str:
    """The command that goes on from this run. The demo may have chosen its folder itself."""
    words = [word for word in options.words if word not in ("--resume", "--overwrite")]
    if not any(word.partition("=")[0] == "--out" for word in words):
        words += ["--out", str(options.out)]
    quoted = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return quoted(["csqpt", *words, "--resume", "--intervals"])
