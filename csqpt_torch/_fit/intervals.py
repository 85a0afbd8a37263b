"""Adding the intervals to the result of a fit."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from csqpt_torch._data.experiment import Experiment, input_states
from csqpt_torch._error_bars.bounds.solver import ProfileSolver, newton_problem
from csqpt_torch._error_bars.bounds.thin_search import ThinSearch
from csqpt_torch._error_bars.budget import strain_warnings
from csqpt_torch._error_bars.figures.means import BoundedMeans, Means
from csqpt_torch._error_bars.fitted import whole_likelihood
from csqpt_torch._error_bars.table import TableIntervals, TableSolver
from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._estimation.probe_map import ProbeMap
from csqpt_torch._fit.figures import Found, find_figures, table_of_state
from csqpt_torch._fit.run import Run
from csqpt_torch._fit.settings import Settings
from csqpt_torch._machine.shortage import explaining_shortage
from csqpt_torch._machine.threads import threads_for
from csqpt_torch._results.result import Result

_CONFIDENCE = 0.95  # of every interval that a result holds
# As shares of the cap that `rescale` sets: an upper end that has met it, and a lower end that shows it to be too near.
_AT_CAP, _NEAR_CAP = 0.99, 0.1

Progress = Callable[[float, int | None], None]  # is told how many bounds are solved, and how many there are if known


def require_room_for_intervals(experiment: Experiment, settings: Settings, device: torch.device) -> None:
    """Raise if the intervals would not fit in memory."""
    with threads_for(0):
        layout = settings.layout(experiment, device)
        probes = ProbeMap(layout, input_states(experiment, layout.levels_in)[0])
        newton_problem(Likelihood(probes, [], np.array([probe.data.events for probe in experiment.probes])))


class IntervalWork:
    """Finds the intervals of one run.

    Attributes:
        table_state: How far the transition table has come, for a checkpoint. Work goes on from there.
    """

    def __init__(self, experiment: Experiment, run: Run) -> None:
        self.experiment = experiment
        self.run = run
        self.settings = run.settings
        self.table_state: dict[str, Any] | None = None

    @explaining_shortage("in the intervals", "Lower the cut-off, or leave out the intervals.")
    def added_to(self, fitted: Result, progress: Progress) -> Result:
        """The same result with its intervals, and with any doubts about them."""
        likelihood = whole_likelihood(self.experiment, fitted.settings, self.run.span.whole)
        profile = ProfileSolver(likelihood, _CONFIDENCE, lambda done: progress(0, None))
        means = BoundedMeans(fitted.uncropped, self.experiment, profile, lambda done: progress(0, None))
        figures = find_figures(self.experiment, self.settings, means)
        intervals, loose = self._table(fitted, figures, profile, progress)
        superseded = find_figures(self.experiment, self.settings, Means(fitted.uncropped)).warnings
        doubts = [warning for warning in fitted.warnings if warning not in superseded] + figures.warnings
        doubts += strain_warnings(likelihood, profile.search.theta.cpu().numpy())
        loose += means.loose
        if loose:
            doubts.append(
                f"{loose} bound(s) of the intervals did not settle, and may be wider than they need be. "
                "A lower cut-off helps."
            )
        if intervals is not None:
            doubts += self._cap_warnings(intervals, likelihood.ceiling)
        settings = {**fitted.settings, "intervals": True}
        return dataclasses.replace(
            fitted, intervals=intervals, gate=figures.gate, output=figures.output, warnings=doubts, settings=settings
        )

    def _cap_warnings(self, intervals: TableIntervals, ceiling: float) -> list[str]:
        """Rescaling caps the success probability. An interval that ends there is narrow only by that assumption."""
        is_capped = ((intervals.upper > _AT_CAP * ceiling) & (intervals.lower > _NEAR_CAP * ceiling)).any(axis=1)
        if ceiling == 1 or not is_capped.any():
            return []
        return [
            f"rescale = {self.settings.rescale:g} caps the success probability at {ceiling:.3g}, and an interval of "
            f"input {is_capped.argmax()} ends at that cap, so it may be too narrow. Lower rescale, or leave it out."
        ]

    def _table(
        self, fitted: Result, figures: Found, profile: ProfileSolver, progress: Progress
    ) -> tuple[TableIntervals | None, int]:
        """The intervals of the transition table, and how many of its bounds did not settle."""
        process, settings = fitted.process, self.settings
        if figures.output is not None and fitted.uncropped.dim_in == 1 and not fitted.heralded:
            return table_of_state(figures.output, process, calibrated=bool(profile.likelihood.sources)), 0
        if isinstance(profile.search, ThinSearch) and (settings.code or settings.input_state):
            return None, 0  # a table of this size would take a hundred times as long as what was asked for
        table = TableSolver(profile, self.experiment, process.n_max_in + 1, process.n_max + 1)
        if self.table_state:
            table.load_state_dict(self.table_state)

        def watch(done: float) -> None:
            progress(table.solved + done, table.solved + int(table.pending.sum()))

        while table.pending.any():
            table.advance(watch)
            self.table_state = table.state_dict()
            watch(0)
        return table.intervals(process.transition_table().numpy()), table.loose
