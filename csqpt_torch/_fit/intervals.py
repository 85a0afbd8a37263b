"""Adding the intervals to the result of a fit."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from csqpt_torch._core.cost import UNASKED_WORK, Work, WorkLimitError
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._experiment.calibration import calibration_fingerprint
from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._experiment.problem import Problem
from csqpt_torch._fit.figures import find_figures, table_of_state
from csqpt_torch._fit.fitted import Fitted
from csqpt_torch._fit.settings import Settings
from csqpt_torch._inference.error_bars.bounds.low_rank_search import LowRankSearch
from csqpt_torch._inference.error_bars.bounds.solver import ProfileSolver, newton_problem
from csqpt_torch._inference.error_bars.budget import strain_warnings
from csqpt_torch._inference.error_bars.figures.checks import AT_CAP, cap_warnings
from csqpt_torch._inference.error_bars.figures.means import BoundedMeans, Means, PhysicalMeans
from csqpt_torch._inference.error_bars.table import TableIntervals, TableSolver, unsolved_table
from csqpt_torch._inference.error_bars.threshold import Threshold
from csqpt_torch._results.result import Result
from csqpt_torch._support.machine.shortage import explaining_shortage
from csqpt_torch._support.machine.threads import threads_for
from csqpt_torch._support.notices import Notice, plain_words
from csqpt_torch._support.progress import Progress

_CONFIDENCE = 0.95  # of every interval that a result holds
_NEAR_CAP = 0.1  # of the cap that `rescale` sets: a lower end above this shows the cap to be too near


def require_room_for_intervals(experiment: Experiment, settings: Settings, device: torch.device) -> None:
    """Raise if the intervals would not fit in memory."""
    with threads_for(0):
        probes = Problem.of(experiment, settings.plain(), device).all_inputs.probe_map
        newton_problem(Likelihood(probes, [], np.array([probe.data.events for probe in experiment.probes])))


class IntervalWork:
    """Finds the intervals of one run: those of the gate, then those of the state, and then the transition table.

    Attributes:
        table_state: How far the transition table has come, for a checkpoint. Work goes on from there.
        after_step: Is called after every step, so that the command can save a checkpoint, or stop.
        delay: The seconds before progress is shown, if they are not the usual ones.
    """

    def __init__(self, experiment: Experiment, run: Fitted) -> None:
        self.experiment = experiment
        self.run = run
        self.settings = run.settings
        self.table_state: dict[str, Any] | None = None
        self.after_step: Callable[[], None] = lambda: None
        self.delay: float | None = None

    @explaining_shortage("in the intervals", "Lower the cut-off, or leave out the intervals.")
    def added_to(self, fitted: Result, limit: float | None = None) -> Result:
        """The same result with its intervals, as far as they cost no more than `limit`, and any doubts about them.

        With no `limit`, all are found. The exception is a large table beside a gate or an output, which would take a
        hundred times as long as what was asked about. That counts as work that nobody asked for.
        """
        experiment, settings, whole = self.experiment, self.settings, fitted.uncropped
        likelihood = dataclasses.replace(self.run.problem).fine  # a copy, which does not outlive this work
        work = Work(math.inf if limit is None else limit)
        profile, means = None, PhysicalMeans(whole)
        with Progress("intervals", "bounds") as progress:

            def watch(done: float) -> None:
                progress.show(done)
                self.after_step()

            with contextlib.suppress(WorkLimitError):  # then every figure and the table say that they are unfinished
                profile = ProfileSolver(Threshold(likelihood, experiment.detector, _CONFIDENCE), watch, work)
                means = BoundedMeans(whole, profile, watch)
            figures = find_figures(experiment, settings, means)
        loose = means.loose if isinstance(means, BoundedMeans) else 0

        if figures.output is not None and whole.dim_in == 1 and not fitted.heralded:
            intervals = table_of_state(figures.output, fitted.process, calibrated=bool(likelihood.sources))
        elif profile is None or figures.unfinished:
            intervals = unsolved_table(whole, fitted.process, likelihood)
        else:
            if limit is None and isinstance(profile.search, LowRankSearch) and (settings.code or settings.input_state):
                work.limit = UNASKED_WORK
            table = self._table(fitted, profile)
            intervals, loose = table.intervals(fitted.process.transition_table().numpy()), loose + table.loose

        superseded = plain_words(find_figures(experiment, settings, Means(whole)).warnings)  # made with no intervals
        notices = [notice for notice in fitted.notices if notice not in superseded] + figures.warnings
        if profile is not None:
            notices += strain_warnings(likelihood, profile.search.theta.cpu().numpy())
        if loose:
            notices.append(
                Notice(
                    "unsettled",
                    f"{loose} bound(s) of the intervals did not settle, and may be wider than they need be. "
                    "A lower cut-off helps.",
                )
            )
        return dataclasses.replace(
            fitted,
            intervals=intervals,
            gate=figures.gate,
            output=figures.output,
            unfinished=figures.unfinished + ([] if intervals.unfinished is None else ["table"]),
            warnings=notices + _cap_warnings(intervals, likelihood.ceiling),
            settings={**fitted.settings, "intervals": True},
            calibration_fingerprint=calibration_fingerprint(experiment),
        )

    def _table(self, fitted: Result, profile: ProfileSolver) -> TableSolver:
        """Solved as far as the work allows. What a resumed table has cost counts, so that it ends the same."""
        process, work = fitted.process, profile.work
        table = TableSolver(profile, self.experiment, process.n_max_in + 1, process.n_max + 1)
        if self.table_state:
            table.load_state_dict(self.table_state)
            work.spent += table.cost
        with Progress("intervals", "bounds", done=table.solved, delay=self.delay) as progress:

            def watch(done: float) -> None:
                each = table.cost / table.solved if table.cost else profile.search.bound_cost
                left = min(int(table.pending.sum()), done + max(work.left, 0) / each)
                progress.show(table.solved + done, table.solved + left, predictable=table.has_firm_total)
                self.after_step()

            with contextlib.suppress(WorkLimitError):  # the bounds that are still pending say so
                while table.pending.any():
                    table.advance(watch)
                    self.table_state = table.state_dict()
                    watch(0)
            progress.show(table.solved, table.solved, predictable=True)
        return table


def _cap_warnings(intervals: TableIntervals, ceiling: float) -> list[str]:
    """Rescaling caps the success probability. An interval that ends there is narrow only by that assumption."""
    is_capped = (intervals.upper > AT_CAP * ceiling) & (intervals.lower > _NEAR_CAP * ceiling)
    if intervals.unfinished is not None:
        is_capped &= ~intervals.unfinished
    inputs = np.flatnonzero(is_capped.any(axis=1))
    return cap_warnings(ceiling, f"an interval of input {inputs[0]}") if len(inputs) else []
