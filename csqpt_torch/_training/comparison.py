"""Our solvers and a user's estimators, raced on one likelihood."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import torch

from csqpt_torch._core.solvers import METHODS
from csqpt_torch._experiment.experiment import Experiment, checked_experiment
from csqpt_torch._fit.assessment import Assessment
from csqpt_torch._fit.external import Estimator, ExternalRun, upper_bound
from csqpt_torch._fit.model import model_for
from csqpt_torch._fit.run import Run
from csqpt_torch._fit.settings import checked_settings
from csqpt_torch._inference.fidelity import process_fidelity
from csqpt_torch._report.canvas import default_style, png, sheet
from csqpt_torch._report.fit_plots import convergence
from csqpt_torch._results.fields import EXTERNAL, LOG_LIKELIHOOD
from csqpt_torch._results.result import Result
from csqpt_torch._support.console import printable, tell
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.machine.devices import checked_device
from csqpt_torch._support.machine.threads import threads_for
from csqpt_torch._support.notices import warn_caller
from csqpt_torch._support.progress import Progress
from csqpt_torch._support.storage import PathLike, atomic_write, user_path
from csqpt_torch._support.validate import one_of, real_number, whole_number
from csqpt_torch._training.command_log import CommandLog
from csqpt_torch._training.metrics import Curves

_TITLES = ("seconds", "steps", "evaluations", "shortfall", "gap", "trace violation", "fidelity")
_METHOD_WIDTH, _COLUMN_GAP = 10, 3  # characters: of the first column, and by which another is wider than its title
_PLOT_INCHES = (7, 4.5)


class Race(dict[str, Result]):
    """The `Result` of each estimator, by its name. Print it for the table."""

    def plot(self, *, against: str = "seconds", ax: Any = None) -> Any:
        """Draw each one's shortfall in log-likelihood against "seconds" or "steps", and return the axes."""
        return convergence(self, against=against, ax=ax)

    def __repr__(self) -> str:
        return printable(_table(self)) if self else "An empty race"


def compare(
    experiment: Experiment,
    estimators: Mapping[str, str | Estimator] | Iterable[str],
    *,
    logdir: PathLike | None = None,
    log_every: int | None = None,
    max_seconds: float | None = None,
    device: str | torch.device = "cpu",
    **settings: Any,
) -> Race:
    """Run estimators one after another on the same likelihood, until each is within the tolerance of its maximum.

    Our solvers' seconds include their set-up and their certificates. A generator's are its own alone: it is scored
    with its clock stopped, against a maximum that was found beforehand. Its result is the last estimate scored.

    Args:
        experiment: The data.
        estimators: By name, a `method` of `fit`, or a generator function. That is given a `LogLikelihood`, and yields
            its estimate after each step: Kraus operators (rank, dim_out, dim_in), or a Choi matrix.
        logdir: Gets a TensorBoard run for each name. By default nothing is written.
        log_every: The steps between two entries in the logs.
        max_seconds: The most time for each. The results then depend on the machine's speed.
        device: As for `fit`.
        settings: The keywords of `fit`, apart from `method`. `max_iterations` is 2,000 for a generator by default.
            With a generator in the race, every sample is used as it is. With a `target`, the table shows the distance
            from it.
    """
    folder = None if logdir is None else user_path(logdir, "logdir")

    def logger(name: str) -> CommandLog | None:
        return None if folder is None else CommandLog(folder, re.sub(r"[^\w+=,-]+", "_", name))

    race = raced(experiment, estimators, settings, logger, log_every, max_seconds, device)
    for notice in race[_leader(race)].notices:  # the others' own are in their results
        warn_caller(notice)
    return race


@torch.inference_mode(False)
def raced(
    experiment: Experiment,
    estimators: Any,
    given: dict[str, Any],
    logger: Callable[[str], CommandLog | None],
    log_every: int | None,
    max_seconds: float | None,
    device: str | torch.device,
) -> Race:
    """`compare`, with any place for the logs. A solver of ours that refuses the problem is left out."""
    entries, device = _checked_entries(estimators), checked_device(device)
    every = None if log_every is None else whole_number(log_every, "log_every", 1)
    limit = math.inf if max_seconds is None else real_number(max_seconds, "max_seconds", 0, above=True)
    has_external = not all(isinstance(each, str) for each in entries.values())
    if "method" in given or (has_external and given.get("exact") is False):
        raise InputError("Name each method among the estimators, and leave exact out where one is a generator.")
    given = {**given, "exact": True} if has_external else dict(given)
    dilution = given.pop("dilution", None)
    shared = checked_settings(checked_experiment(experiment), **given)
    given.update(n_max=shared.n_max, n_max_in=shared.n_max_in)
    optimum = upper_bound(experiment, shared, device) if has_external else None
    race = Race()
    for name, estimator in entries.items():
        try:
            if isinstance(estimator, str):
                own: dict[str, Any] = {"method": estimator, "dilution": dilution if estimator == "rer-plain" else None}
                settings = checked_settings(experiment, **given, **own)
                run = Run(experiment, settings, model_for(experiment, settings, device).factor)
            else:
                run = ExternalRun(experiment, shared, device)
                run.start(estimator, math.inf if optimum is None else optimum, limit)
            race[name] = _finished(name, run, logger(name), every, limit, optimum)
        except InputError as error:
            if not isinstance(estimator, str):
                raise InputError(f"The estimator {name!r}: {error}") from error
            if not race and name == list(entries)[-1]:
                raise
            tell(f"{name} is left out: {error}")
    return race


def _checked_entries(estimators: Any) -> dict[str, str | Estimator]:
    if isinstance(estimators, list | tuple) and all(isinstance(each, str) for each in estimators):
        estimators = {name: name for name in estimators}
    if not isinstance(estimators, Mapping) or not estimators or not all(isinstance(name, str) for name in estimators):
        raise InputError('Give the estimators by name, as in {"rer": "rer", "mine": my_generator_function}.')
    for name, each in estimators.items():
        if isinstance(each, str):
            one_of(each, "method", METHODS)
        elif not callable(each):
            raise InputError(f"The estimator {name!r} must be a method's name or a generator function, not yet called.")
    return dict(estimators)


def _finished(
    name: str, run: Run, logger: CommandLog | None, every: int | None, limit: float, optimum: float | None
) -> Result:
    """The run's result. Its history is all on the scale of its last likelihood, also where it began on bins."""
    assessment = Assessment(run.problem.experiment, run)
    curves = Curves(run, assessment, [logger] if logger else [], every)
    curves.optimum, curves.name = optimum, name
    try:
        curves.describe()
        curves.start()
        with Progress(name, "steps") as progress:
            while run.stop_reason is None and not (run.history and run.seconds > limit):
                run.advance()
                progress.show(run.maximiser.iterations)
                with threads_for(run.operations):
                    if run.warming_up:
                        value = run.unbinned.value(run.maximiser.point.operator)
                        run.history[-1] = (*run.history[-1][:2], value, math.inf)  # the bins' gap is not the samples'
                    if logger:
                        curves.step(curves.metrics(final=run.stop_reason is not None), last=run.stop_reason is not None)
        conclusion = run.conclude()
        curves.end()
    finally:
        if logger:
            logger.finalize("success")
    return assessment.result(conclusion)


@default_style()
def save_plot(race: Race, path: Path, *, overwrite: bool) -> None:
    """As a PNG file."""
    figure = sheet(*_PLOT_INCHES)
    race.plot(ax=figure.subplots())
    with atomic_write(path, overwrite=overwrite) as file:
        file.write(png(figure))


def _leader(race: Race) -> str:
    return max(race, key=lambda name: _reached(race[name]))


def _table(race: Race) -> str:
    leader = _leader(race)
    best, width = race[leader], max(_METHOD_WIDTH, *map(len, race))
    titles = (*_TITLES, "distance") if best.fidelity else _TITLES

    def row(name: str, cells: Iterable[str], stopped: str) -> str:
        aligned = [cell.rjust(len(title) + _COLUMN_GAP) for cell, title in zip(cells, titles, strict=False)]
        return f"{name.ljust(width)} {' '.join(aligned)}  {stopped}"

    lines = [row("method", titles, "stopped")]
    for name, result in race.items():
        fidelity = (
            result.fidelity.process_squared if result.fidelity else process_fidelity(result.process, best.process)
        )
        cells = (
            f"{result.seconds:.2f}",
            str(result.iterations),
            "-" if result.settings["method"] == EXTERNAL else str(result.evaluations),
            f"{_reached(best) - _reached(result):.3g}",
            f"{result.gap:.2g}",
            f"{result.trace_violation:.1e}",
            f"{fidelity:.5f}",
            f"{math.sqrt(max(1 - fidelity, 0)):.3g}",
        )
        lines.append(row(name, cells, result.stop_reason.replace("interrupted", "out of time")))
    against = f"{best.settings['target']}" if best.fidelity else f"the result of {leader}, undetermined rows included"
    note = f"Shortfall and gap are in nats. The fidelity is the squared process fidelity to {against}."
    if best.fidelity:
        note += "\nThe distance from it is √(1 − fidelity). The likeliest estimate is not always the nearest."
    return "\n".join([*lines, "", note, *(f"\nWARNING ({leader}): {warning}" for warning in best.warnings)])


def _reached(result: Result) -> float:
    """The value of the likelihood that the solver maximised, binned or not."""
    return result.history[-1, LOG_LIKELIHOOD] if result.binned else result.log_likelihood
