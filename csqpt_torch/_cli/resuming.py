"""What an earlier run has left in the output folder, and how much of it still holds."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from csqpt_torch._cli.folders import new_folder
from csqpt_torch._fit.requests import Requests
from csqpt_torch._fit.settings import Settings
from csqpt_torch._results.fields import GAP
from csqpt_torch._results.result import RESULT_FILES, Result, load_result
from csqpt_torch._support.console import tell
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.storage import write_failure
from csqpt_torch._training.checkpoint import read_checkpoint

CHECKPOINT = "checkpoint.pt"


def earlier_run(options: Namespace) -> dict[str, Any]:
    """The state to resume from, if any. Raises where the run would replace something unasked."""
    out = options.out
    if options.resume and (out / CHECKPOINT).exists():
        return read_checkpoint(out / CHECKPOINT)
    taken = [name for name in (*RESULT_FILES, CHECKPOINT) if (out / name).exists()]
    if taken and not options.overwrite:
        resume = ", --resume to continue that run" if CHECKPOINT in taken else ""
        raise InputError(f"{out / taken[0]} exists already. Use another --out{resume}, or --overwrite to replace it.")
    if options.resume:
        tell(f"csqpt: {out} has no checkpoint, so the fit starts from the beginning.")
    return {}


def earlier_result(
    options: Namespace, settings: Settings, state: dict[str, Any], *, clear: bool = False
) -> Result | None:
    """The result that the resumed run has saved, if it is to be kept and can be read.

    Resuming may finish that result, or add to it, but raises if it would change what was asked. With `clear`, a
    result that cannot be read is moved out of the way.
    """
    out = options.out
    if not state or options.overwrite or not (out / "summary.json").exists():
        return None
    try:
        earlier = load_result(out)
    except InputError as error:
        if clear:
            _set_aside(out, error)
        return None
    # The first step's count, duration and log-likelihood are a run's fingerprint.
    if earlier.history[:1, :GAP].tolist() != [list(row[:GAP]) for row in state["run"]["history"][:1]]:
        raise InputError(
            f"The result in {out} is from another run than the checkpoint. Add --overwrite to replace that result."
        )
    for name in ("keep", "target", "trusted_width", *Requests._fields):
        if earlier.converged and earlier.settings.get(name) != settings.plain()[name]:
            raise InputError(f"{out} holds a finished result with another {name}. Add --overwrite to replace it.")
    if earlier.model is not None and earlier.model.model != getattr(options, "model", earlier.model.model):
        raise InputError(f"{out} holds the fit of another model. Add --overwrite to replace it.")
    if earlier.intervals is not None and not settings.intervals:
        raise InputError(f"{out} holds a result with intervals. Add --overwrite to replace it by one without.")
    return earlier


def _set_aside(out: Path, error: InputError) -> None:
    aside = new_folder(out / "damaged")
    try:
        aside.mkdir()
        for name in RESULT_FILES:
            if os.path.lexists(out / name):
                os.replace(out / name, aside / name)
    except OSError as failure:
        raise write_failure(aside, failure) from None
    tell(f"csqpt: warning: the saved result is moved to {aside}, and made anew from the checkpoint. {error}")
