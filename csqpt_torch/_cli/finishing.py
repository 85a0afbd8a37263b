"""From a finished run to its folder: the fit first, then any model, then the intervals, and then the report."""

import math
import time
from argparse import Namespace
from pathlib import Path

from csqpt_torch._cli.interruption import Interrupted
from csqpt_torch._cli.modelling import with_model
from csqpt_torch._cli.output import show
from csqpt_torch._cli.progress import PATIENCE
from csqpt_torch._core.cost import UNASKED_WORK
from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._report.page import write_report
from csqpt_torch._results.result import Result, load_result
from csqpt_torch._results.verdict import first_verdict
from csqpt_torch._support.console import tell
from csqpt_torch._support.errors import InputError
from csqpt_torch._training.checkpoint import Checkpointer
from csqpt_torch._training.command_module import CommandModule


def finish(
    experiment: Experiment,
    module: CommandModule,
    checkpointer: Checkpointer,
    options: Namespace,
    earlier: Result | None,
    *,
    replace: bool,
) -> Result:
    """Each stage is saved before the next can fail, but never over more of the same fit.

    `earlier` is what a resumed run had saved. `replace` says whether the folder's result may be replaced.
    """
    out = options.out
    result = module.fit_alone()
    for finding in first_verdict(result):
        tell(f"{finding.topic}? {finding.text}")
    result = module.assessment.diagnosed(result)
    if not _holds(out, result):
        _save(result, out, checkpointer, replace=replace)
    result = with_model(experiment, result, earlier, module.settings, options)
    # Intervals would go on to the optimum, which a run that was cut short was not meant to.
    if module.settings.intervals and (result.converged or module.all_intervals):
        if result.model is not None and (earlier is None or earlier.intervals is None):
            _save(result, out, checkpointer, replace=options.overwrite or _holds(out, result))
        result = _with_intervals(result, module, checkpointer, options, _limit(module, earlier))
    replace = options.overwrite or _holds(out, result)  # a script may have saved there meanwhile
    _save(result, out, checkpointer, replace=replace)
    try:
        write_report(experiment, result, out / "report.html", overwrite=replace)
    except Exception as error:
        show(f"{result}\n")
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}."
        message = f"The result is saved in {out}, but its report failed. {cause} {checkpointer.advice}"
        raise InputError(message.rstrip()) from None
    return result


def asked_for_intervals(options: Namespace) -> bool:
    """Intervals that come unasked never make the command fail."""
    return getattr(options, "intervals", False)


def _limit(module: CommandModule, earlier: Result | None) -> float | None:
    """On the cost of the intervals, as `IntervalWork.added_to` takes it. Resuming loses none that were finished."""
    if module.all_intervals:
        return math.inf
    return None if earlier and earlier.settings["intervals"] and not earlier.unfinished else UNASKED_WORK


def _holds(out: Path, result: Result) -> bool:
    """Whether the folder holds this very fit, with or without intervals."""
    try:
        saved = load_result(out)
    except InputError:
        return False
    return saved.history.tolist() == result.history.tolist()


def _save(result: Result, out: Path, checkpointer: Checkpointer, *, replace: bool) -> None:
    try:
        result.save(out, overwrite=replace)
    except InputError as error:
        show(f"{result}\n")
        raise InputError(f"{error} {checkpointer.advice}".rstrip()) from None


def _with_intervals(
    fitted: Result, module: CommandModule, checkpointer: Checkpointer, options: Namespace, limit: float | None
) -> Result:
    """Under the same protection as the fit."""
    saved = f"The fit is saved in {options.out}, without intervals."
    untold, started = list(fitted.warnings), time.monotonic()

    def after_step() -> None:
        while untold and time.monotonic() > started + PATIENCE:
            tell(f"\nWARNING: {untold.pop(0)}")
        checkpointer.save(if_due=not options.interruption.number)
        if options.interruption.number:
            raise Interrupted(options.interruption.number, f"{saved} {checkpointer.advice}")

    work = module.assessment.intervals
    work.after_step, work.delay = after_step, 0.0
    try:
        result = work.added_to(fitted, limit)
    except InputError as error:
        if asked_for_intervals(options):
            show(f"{fitted}\n")
            raise InputError(f"{error} {saved} {checkpointer.advice}".rstrip()) from None
        tell(f"csqpt: warning: the intervals are left out. {error}")
        return fitted
    checkpointer.save()
    return result
