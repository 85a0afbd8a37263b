"""Intervals for a whole transition table, and the trusted cut-off that follows from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._detectors.calibration import SOURCES
from csqpt_torch._experiment.calibration import calibration_fingerprint, same_fingerprint
from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._inference.error_bars.bounds.brackets import PRECISION, Watch
from csqpt_torch._inference.error_bars.bounds.solver import ProfileSolver
from csqpt_torch._inference.error_bars.budget import Budget, budgets, squares_by_source
from csqpt_torch._inference.error_bars.threshold import Threshold
from csqpt_torch._physics.fock import levels_per_mode, photon_numbers
from csqpt_torch._physics.process import Process
from csqpt_torch._support.validate import real_number, whole_number

UNDETERMINED = 0.5  # the data plainly do not determine a row that has an interval this wide
_QUICK_TABLE = 1e11  # floating-point operations: a table that takes fewer is solved whole
_LEAST_SCALE = 0.01  # of the mean success rate, for inputs that never succeed, such as the vacuum in photon subtraction
_LIKELY = 0.1  # of its row: a transition that is likelier than this has its bounds solved first
_LOWER, _UPPER = 0, 1


@dataclass(frozen=True, eq=False)
class TableIntervals:
    """Profile-likelihood bounds on every P(m→k), as arrays of shape (dim_in, dim_out).

    Attributes:
        scale: For each input, what a width is relative to: 1, or a heralded process's success probability.
        budgets: The entries of each `budget`, along a third axis. None if the intervals are statistical only.
        unfinished: Which intervals have a bound that was not reached. Those hold, but may be far wider than the data
            make them. None if all were reached.
    """

    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray
    modes: int = 1
    budgets: np.ndarray | None = None
    unfinished: np.ndarray | None = None

    def trusted_n_max(self, width: float = 0.2) -> int:
        """The largest input photon number up to which every interval is narrower than `width`; −1 if none.

        For two modes it counts the photons in both.
        """
        width = real_number(width, "width", 0, above=True)
        is_wide = (self.upper - self.lower).max(axis=1) >= width * self.scale
        levels = levels_per_mode(len(is_wide), self.modes)
        photons = photon_numbers(levels, self.modes).sum(axis=0)
        return int(photons[is_wide].min(initial=levels)) - 1

    def budget(self, m: int, k: int) -> Budget:
        """Where the interval on P(m→k) comes from."""
        m = whole_number(m, "The input index", 0, self.lower.shape[0] - 1)
        k = whole_number(k, "The output index", 0, self.lower.shape[1] - 1)
        if self.budgets is None:
            return Budget(float(self.upper[m, k] - self.lower[m, k]) / 2, 0.0, 0.0, 0.0)
        return Budget(*self.budgets[m, k].tolist())


def unsolved_table(whole: Process, kept: Process, likelihood: Likelihood) -> TableIntervals:
    """The bounds that hold with no data, for the transitions that are `kept` of the `whole` process."""
    shape = kept.dim_in, kept.dim_out
    success = whole.crop(whole.n_max, n_max_in=kept.n_max_in).transition_table().sum(1).numpy()
    scale = _scale(likelihood, success / likelihood.ceiling) * likelihood.ceiling
    upper = np.full(shape, likelihood.ceiling)
    return TableIntervals(np.zeros(shape), upper, scale, kept.modes, unfinished=np.ones(shape, dtype=bool))


def _scale(likelihood: Likelihood, success: np.ndarray) -> np.ndarray:
    """What each row's widths are relative to, given its probability of success as the rescaled problem sees it."""
    if not likelihood.layout.heralded:
        return np.ones(len(success))
    return success.clip(_LEAST_SCALE * likelihood.events.sum() / likelihood.trials.sum())


class TableSolver:
    """Works through the bounds a batch at a time, so that it can be interrupted and resumed.

    It goes outwards from the low photon numbers, with upper bounds before lower ones. A large table does so twice:
    first for the likely transitions, which say the most, and then for the others. Two things spare a solve, and
    leave a bound at 0 or 1, which is always true:

    - Every solve passes processes within the confidence region. One of them may have taken the bound that far.
    - Beyond a row that is plainly undetermined, rows that the probes reach even less are not tried.

    Attributes:
        slots: Where each P(m→k) stands on the diagonal of E.
        stages: For each row, when its turn comes: its photon number, or 0 if the table is solved whole.
        deferred: Which transitions wait for the second pass.
        bounds, found: The lower and the upper bounds, and which of them have been solved for.
        reached: The lowest and the highest values seen within the confidence region.
        widened: Which bounds face the purer states, where that needs a higher threshold.
        solved: How many bounds have taken a solve.
        loose: How many are valid, but did not reach their precision.
        cost: Of those solves.
    """

    def __init__(self, profile: ProfileSolver, experiment: Experiment, levels_in: int, levels_out: int) -> None:
        self.profile = profile
        layout, search = profile.layout, profile.search
        inputs = photon_numbers(layout.levels_in, layout.modes)
        self.rows = np.flatnonzero(inputs.max(axis=0) < levels_in)
        columns = np.flatnonzero(photon_numbers(layout.levels_out, layout.modes).max(axis=0) < levels_out)
        self.slots = layout.slots.reshape(layout.dim_in, -1)[self.rows][:, columns]
        quick = self.slots.size * search.usual_steps * search.operations < _QUICK_TABLE
        self.stages = np.zeros(len(self.rows), dtype=int) if quick else inputs.sum(axis=0)[self.rows]
        self.visits = profile.likelihood.exposure().diagonal().real.cpu().numpy()[self.rows]
        diagonal = self._diagonal(search.best)
        real_outputs = layout.slots.reshape(layout.dim_in, -1)[self.rows, : layout.dim_out]
        self.scale = _scale(profile.likelihood, diagonal[real_outputs].sum(axis=1))
        self.calibration = calibration_fingerprint(experiment)
        self.solved, self.loose, self.cost = 0, 0, 0.0
        self.bounds = np.stack([np.zeros(self.slots.shape), np.ones(self.slots.shape)])
        self.found = np.zeros(self.bounds.shape, dtype=bool)
        estimates = diagonal[self.slots]
        self.deferred = (estimates < _LIKELY * self.scale[:, None]) & (not quick)
        self.reached = np.stack([estimates, estimates])
        facing = Threshold.ends_facing_purity(
            estimates.ravel(), 1 / layout.dim_out, 1.0, normalised=not layout.heralded
        )
        self.widened = facing.reshape(self.bounds.shape) & (not profile.threshold.holds_for_elements)
        self.squares = np.zeros((*self.slots.shape, len(Budget._fields)))

    @property
    def pending(self) -> np.ndarray:
        """Which bounds, as far as is known, still need a solve. It has the shape of `bounds`."""
        lowest, highest = self.reached
        # Until its upper bound is known, a lower bound is judged by the highest value seen.
        lower_open = lowest > PRECISION * np.where(self.found[_UPPER], self.bounds[_UPPER], highest)
        upper_open = highest < 1 - PRECISION * (1 - lowest)
        plainly_open = (highest - lowest).max(axis=1) >= UNDETERMINED * self.scale
        # Whether each row comes after each other one, and is probed no better.
        beyond = (self.stages[:, None] > self.stages) & (self.visits[:, None] <= self.visits)
        given_up = (beyond & plainly_open).any(axis=1)
        return np.stack([lower_open, upper_open]) & ~self.found & ~given_up[:, None]

    @property
    def has_firm_total(self) -> bool:
        """Whether it is known which rows will be given up. The likely transitions show that."""
        return not self.deferred.any() or not (self.pending & ~self.deferred).any()

    def advance(self, watch: Watch) -> None:
        """Solve the next batch of pending bounds. If that raises, the table stays as it was."""
        layout, work = self.profile.layout, self.profile.work
        spent_before = work.spent
        ends, rows, columns = np.nonzero(self.pending)
        order = np.lexsort((-ends, self.stages[rows], self.deferred[rows, columns]))[: self.profile.search.batch]
        ends, rows, columns = ends[order], rows[order], columns[order]
        signs = np.where(ends == _UPPER, 1, -1)  # a lower bound is minus an upper bound on −C
        diagonals = np.zeros((len(order), layout.blocks * layout.size))
        diagonals[np.arange(len(order)), self.slots[rows, columns]] = signs
        weights = torch.diag_embed(layout.tensor(diagonals, torch.complex128).unflatten(-1, (layout.blocks, -1)))
        reached = [self.reached]  # kept apart until the batch is whole, so that a resumed table ends the same

        def witness(operators: Tensor) -> None:
            reached.append(self._diagonal(operators)[:, self.slots])

        found = self.profile.highest(weights, witness, watch, self.widened[ends, rows, columns])
        values, distances, shares = (each.cpu().numpy() for each in (found.values, found.distances, found.shares))
        self.bounds[ends, rows, columns] = np.abs((signs * values).clip(0, 1))  # abs, for −0
        self.found[ends, rows, columns] = True
        np.add.at(self.squares, (rows, columns), squares_by_source(self.profile.likelihood, distances, shares))
        seen = np.concatenate(reached)
        self.reached = np.stack([np.nanmin(seen, axis=0), np.nanmax(seen, axis=0)])
        self.solved += len(order)
        self.loose += found.loose
        self.cost += work.spent - spent_before

    def intervals(self, estimates: np.ndarray) -> TableIntervals:
        """The table as far as it has come, at the true scale.

        The `estimates` take the calibration as declared. Should the data pull it far, the intervals still hold them.
        """
        likelihood, modes = self.profile.likelihood, self.profile.layout.modes
        lower, upper = self.bounds
        pending = self.pending
        unfinished = pending[_LOWER] | pending[_UPPER] if pending.any() else None
        if not self.widened.any():  # with one threshold for all, the lower bounds of a row hold together
            left_over = 1 - (lower.sum(axis=1, keepdims=True) - lower)  # P(m→k) ≤ 1 − Σ of the row's others
            upper = np.where(pending[_UPPER], np.maximum(left_over, lower), upper)
        if not self.profile.threshold.holds_for_elements:
            lower, upper = np.vectorize(Threshold.out_to_limits)(lower, upper, 0.0, 1.0)
        lower, upper = lower * likelihood.ceiling, upper * likelihood.ceiling
        scale = self.scale * likelihood.ceiling
        if set(likelihood.sources).isdisjoint(SOURCES):
            return TableIntervals(lower, upper, scale, modes, None, unfinished)
        lower, upper = np.minimum(lower, estimates.clip(0)), np.maximum(upper, estimates)
        return TableIntervals(lower, upper, scale, modes, budgets(upper - lower, self.squares), unfinished)

    def state_dict(self) -> dict[str, Any]:
        """Plain values, from which the table continues exactly."""
        arrays = {name: getattr(self, name).tolist() for name in ("bounds", "found", "reached", "squares")}
        return {
            **arrays,
            "solved": self.solved,
            "loose": self.loose,
            "cost": self.cost,
            "calibration": self.calibration,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict`, unless it is of another crop or another calibration.

        The state is kept with a checkpoint, which has checked the data and the settings.
        """
        if same_fingerprint(state["calibration"], self.calibration) and np.shape(state["bounds"]) == self.bounds.shape:
            for name in ("bounds", "found", "reached", "squares"):
                setattr(self, name, np.array(state[name]))
            self.solved, self.loose, self.cost = state["solved"], state["loose"], state["cost"]

    @staticmethod
    def _diagonal(operator: Tensor) -> np.ndarray:
        return operator.diagonal(dim1=-2, dim2=-1).real.flatten(-2).cpu().numpy()
