"""From a finished run to its folder: the fit first, then the intervals and any model, then the report."""

import dataclasses
from argparse import Namespace
from pathlib import Path

from csqpt_torch._cli.interruption import Interrupted
from csqpt_torch._cli.modelling import lacks_model, with_model
from csqpt_torch._cli.output import show
from csqpt_torch._console import tell
from csqpt_torch._data.experiment import Experiment
from csqpt_torch._errors import InputError
from csqpt_torch._fit.progress import IntervalBar
from csqpt_torch._report.page import write_report
from csqpt_torch._results.result import Result, load_result
from csqpt_torch._training.checkpoint import Checkpointer
from csqpt_torch._training.command_module import CommandModule


def finish(
    experiment: Experiment, module: CommandModule, checkpointer: Checkpointer, options: Namespace, *, replace: bool
) -> Result:
    """Each stage is saved before the next can fail. `replace` says whether the folder's result may be replaced."""
    out = options.out
    result = module.fit_alone()
    if not options.overwrite and _holds(out, result):  # resuming loses no model
        result = dataclasses.replace(result, model=load_result(out).model)
    # Intervals would climb on to the optimum, which a run that was cut short was not meant to.
    if module.settings.intervals and (result.converged or asked_for_intervals(options)):
        if not _holds(out, result):
            _save(result, out, checkpointer, replace=replace)
        result = _with_intervals(result, module, checkpointer, options)
        replace = options.overwrite or _holds(out, result)  # a script may have saved there meanwhile
    _save(result, out, checkpointer, replace=replace)
    if lacks_model(result, options):
        result = with_model(experiment, result, module.settings, options)
        replace = options.overwrite or _holds(out, result)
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


def _with_intervals(fitted: Result, module: CommandModule, checkpointer: Checkpointer, options: Namespace) -> Result:
    """Under a progress bar, and under the same protection as the fit."""
    saved = f"The fit is saved in {options.out}, without intervals."

    def advance(solved: float, total: int | None) -> None:
        progress.show(solved, total)
        checkpointer.save(if_due=solved != total and not options.interruption.number)
        if options.interruption.number:
            raise Interrupted(options.interruption.number, f"{saved} {checkpointer.advice}")

    try:
        with IntervalBar() as progress:
            return module.assessment.intervals.added_to(fitted, advance)
    except InputError as error:
        if asked_for_intervals(options):
            show(f"{fitted}\n")
            raise InputError(f"{error} {saved} {checkpointer.advice}".rstrip()) from None
        tell(f"csqpt: warning: the intervals are left out. {error}")
        return fitted
