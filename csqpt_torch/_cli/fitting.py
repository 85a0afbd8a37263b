"""csqpt fit and csqpt demo."""

import dataclasses
import itertools
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from csqpt_torch._cli.arguments import given
from csqpt_torch._cli.commands import detector
from csqpt_torch._cli.interruption import Interrupted
from csqpt_torch._cli.progress import Watcher
from csqpt_torch._data.experiment import Experiment
from csqpt_torch._data.simulation import simulate
from csqpt_torch._errors import InputError
from csqpt_torch._estimation.devices import checked_device, distributed_ranks
from csqpt_torch._fit.progress import IntervalBar
from csqpt_torch._fit.result import RESULT_FILES, Result, load_result
from csqpt_torch._fit.settings import Settings
from csqpt_torch._io.experiment.loading import load_experiment
from csqpt_torch._report.page import write_report
from csqpt_torch._training.checkpoint import Checkpointer, read_checkpoint
from csqpt_torch._training.module import TomographyModule
from csqpt_torch._training.trainer import tensorboard, train
from csqpt_torch._validate import real_number

SETTINGS = tuple(field.name for field in dataclasses.fields(Settings))
_CHECKPOINT = "checkpoint.pt"
_DEMO = "photon-addition:0.1"
_RESUME = "The checkpoint is saved: run the same command with --resume to continue."


def fit(options: Namespace) -> int:
    """csqpt fit."""
    return _run(lambda: load_experiment(options.experiment), {}, options)


def demo(options: Namespace) -> int:
    """csqpt demo."""
    if not hasattr(options, "out"):
        options.out = Path("demo") if options.resume or options.overwrite else new_folder(Path("demo"))
    defaults = {"n_max": 8, "phase_invariant": True, "target": _DEMO}
    if not hasattr(options, "dilution"):
        defaults["method"] = "rer"
    return _run(
        lambda: simulate(_DEMO, detector=detector(options), **given(options, "samples", "seed")), defaults, options
    )


def new_folder(path: Path) -> Path:
    """The path, or the first of path-2, path-3, … that is free."""
    numbered = (path.with_name(f"{path.name}-{number}") for number in itertools.count(2))
    return next(each for each in itertools.chain([path], numbered) if not os.path.lexists(each))


def _run(data: Callable[[], Experiment], defaults: dict[str, Any], options: Namespace) -> int:
    out = options.out
    checked_device(options.device)
    seconds = real_number(options.checkpoint_every, "--checkpoint-every", 0)
    state = _earlier_run(options)
    saved = (
        {name: value for name, value in state["run"]["settings"].items() if name != "max_iterations"} if state else {}
    )
    module = TomographyModule(data(), **{**defaults, **saved, **given(options, *SETTINGS)})
    if state and not options.overwrite and (out / "summary.json").exists():
        _check_replaceable(load_result(out), module._settings, out)
    module._state = state
    checkpointer = Checkpointer(module, out / _CHECKPOINT, seconds)
    logger = None if options.no_log else tensorboard(options.logdir, out.resolve().name or "fit")
    watcher = Watcher(module, options.interruption)
    try:
        train(module, options.device, options.devices, logger, [watcher, checkpointer])
    except RuntimeError as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise InputError("The device ran out of memory. Lower the cut-off, or use more --devices.") from None
        if distributed_ranks().count == 1:
            raise
        print(
            f"\ncsqpt: error: a rank has failed ({error}).\n{_RESUME * (out / _CHECKPOINT).exists()}", file=sys.stderr
        )
        return 1
    if watcher.signal:
        raise Interrupted(watcher.signal, _RESUME)
    if distributed_ranks().rank:
        return 0
    result = _conclude(module, checkpointer, options)
    replace = options.overwrite or bool(state)
    result.save(out, overwrite=replace)
    assert module._experiment is not None
    write_report(module._experiment, result, out / "report.html", overwrite=replace)
    print(f"{result}\n\nResult: {out}\nReport: {out / 'report.html'}")
    if logger:
        print(f"Logs:   tensorboard --logdir {options.logdir}")
    return 0 if result.converged else 3


def _earlier_run(options: Namespace) -> dict[str, Any]:
    """The state to resume from, if any. Raises where the run would replace something unasked."""
    out = options.out
    nearest = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write to {out}: {nearest} is not a writable folder. Choose another --out.")
    if options.resume and (out / _CHECKPOINT).exists():
        return read_checkpoint(out / _CHECKPOINT)
    if not options.overwrite and (taken := [name for name in (*RESULT_FILES, _CHECKPOINT) if (out / name).exists()]):
        resume = ", --resume to continue that run" * (_CHECKPOINT in taken)
        raise InputError(f"{out / taken[0]} exists already. Use another --out{resume}, or --overwrite to replace it.")
    if options.resume:
        print(f"csqpt: {out} has no checkpoint, so the fit starts from the beginning.", file=sys.stderr)
    return {}


def _check_replaceable(earlier: Result, settings: Settings, out: Path) -> None:
    """Resuming may finish a result, or add intervals to it, but not change what it says."""
    for name in ("keep", "target", "trusted_width"):
        if earlier.converged and earlier.settings[name] != settings.plain()[name]:
            raise InputError(f"{out} holds a finished result with another {name}. Add --overwrite to replace it.")


def _conclude(module: TomographyModule, checkpointer: Checkpointer, options: Namespace) -> Result:
    """The result, with the intervals under a progress bar and under the same protection as the fit."""
    if not module._settings.intervals:
        return module._result()
    with IntervalBar() as progress:

        def advance(solved: float, total: int | None) -> None:
            progress.show(solved, total)
            checkpointer.save(if_due=solved != total and not options.interruption.number)
            if options.interruption.number:
                raise Interrupted(options.interruption.number, _RESUME)

        return module._result(advance)
