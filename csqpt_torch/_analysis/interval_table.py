"""Intervals for a whole transition table, and the trusted cut-off that follows from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._analysis.profile import PRECISION, ProfileSolver
from csqpt_torch._physics.fock import levels_per_mode, photon_numbers
from csqpt_torch._validate import real_number


@dataclass(frozen=True, eq=False)
class TableIntervals:
    """Profile-likelihood bounds on every P(m→k), as arrays of shape (dim_in, dim_out).

    Attributes:
        scale: For each input, what a width is relative to: 1, or a heralded process's success probability.
    """

    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray
    modes: int = 1

    def trusted_n_max(self, width: float = 0.2) -> int:
        """The largest input photon number up to which every interval is narrower than `width`; −1 if none.

        For two modes it counts the photons in both.
        """
        wide = (self.upper - self.lower).max(axis=1) >= real_number(width, "width", 0, above=True) * self.scale
        levels = levels_per_mode(len(wide), self.modes)
        return int(photon_numbers(levels, self.modes).sum(axis=0)[wide].min(initial=levels)) - 1


class TableSolver:
    """Works through the bounds a batch at a time, upper ones first, so that it can be interrupted and resumed.

    Every solve passes processes within the confidence region. A bound that one of them has already taken to 0 or
    to 1 needs no solve of its own, which spares most lower bounds.

    Attributes:
        done: How many bounds have been solved or spared.
        solved: How many of those took a solve.
        loose: How many are valid, but did not reach their precision.
    """

    def __init__(self, profile: ProfileSolver, levels_in: int, levels_out: int) -> None:
        self.profile, layout = profile, profile.layout
        self.rows = np.flatnonzero(photon_numbers(layout.levels_in, layout.modes).max(axis=0) < levels_in)
        columns = np.flatnonzero(photon_numbers(layout.levels_out, layout.modes).max(axis=0) < levels_out)
        self.slots = layout.slots.reshape(layout.dim_in, -1)[self.rows][:, columns]
        self.done, self.solved, self.loose = 0, 0, 0
        self.bounds = np.stack([np.zeros(self.slots.shape), np.ones(self.slots.shape)])
        self.reached = np.stack([self._diagonal(profile.best)[self.slots]] * 2)

    @property
    def pending(self) -> np.ndarray:
        """The numbers of the bounds that, as far as is known, still need a solve."""
        lowest, highest = self.reached
        upper_open = highest < 1 - PRECISION * (1 - lowest)
        # Until its upper bound is known, a lower bound is judged by the highest value seen.
        found = np.arange(self.slots.size).reshape(self.slots.shape) < self.done
        lower_open = lowest > PRECISION * np.where(found, self.bounds[1], highest)
        numbers = np.flatnonzero([upper_open, lower_open])
        return numbers[numbers >= self.done]

    def advance(self) -> None:
        """Solve the next batch of pending bounds."""
        layout, numbers = self.profile.layout, self.pending[: self.profile.batch]
        is_lower, entries = np.divmod(numbers, self.slots.size)
        signs = 1 - 2 * is_lower
        diagonals = np.zeros((len(numbers), layout.blocks * layout.size))
        diagonals[np.arange(len(numbers)), self.slots.flat[entries]] = signs
        weights = torch.diag_embed(layout.tensor(diagonals, torch.complex128).unflatten(-1, (layout.blocks, -1)))
        reached = [self.reached]  # kept apart until the batch is whole, so that a resumed table ends the same
        found = self.profile.highest(
            weights, lambda operators: reached.append(self._diagonal(operators)[:, self.slots])
        )
        self.bounds.reshape(2, -1)[1 - is_lower, entries] = np.abs((signs * found.values.cpu().numpy()).clip(0, 1))
        seen = np.concatenate(reached)
        self.reached = np.stack([np.nanmin(seen, axis=0), np.nanmax(seen, axis=0)])
        self.done, self.solved, self.loose = int(numbers[-1]) + 1, self.solved + len(numbers), self.loose + found.loose

    def intervals(self) -> TableIntervals:
        """The finished table, at the true scale."""
        likelihood, layout = self.profile.likelihood, self.profile.layout
        scale = np.ones(len(self.rows))
        if layout.heralded:  # the floor is for inputs that never succeed, such as the vacuum in photon subtraction
            success = self._diagonal(self.profile.best)[layout.slots.reshape(layout.dim_in, -1)[self.rows, :-1]]
            scale = success.sum(axis=1).clip(0.01 * likelihood.events.sum() / likelihood.trials.sum())
        lower, upper = self.bounds * likelihood.ceiling
        return TableIntervals(lower, upper, scale * likelihood.ceiling, layout.modes)

    def state_dict(self) -> dict[str, Any]:
        """Plain values, from which the table continues exactly."""
        arrays = {"bounds": self.bounds.tolist(), "reached": self.reached.tolist()}
        return {**arrays, "done": self.done, "solved": self.solved, "loose": self.loose}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict`."""
        self.bounds, self.reached = np.array(state["bounds"]), np.array(state["reached"])
        self.done, self.solved, self.loose = state["done"], state["solved"], state["loose"]

    @staticmethod
    def _diagonal(operator: Tensor) -> np.ndarray:
        return operator.diagonal(dim1=-2, dim2=-1).real.flatten(-2).cpu().numpy()
