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
    """Works through the bounds one at a time, so that it can be watched, interrupted and resumed.

    Every solve passes processes within the confidence region. A bound that one of them has already taken to 0 or
    to 1 needs no solve of its own, which spares most lower bounds.
    """

    def __init__(self, profile: ProfileSolver, levels_in: int, levels_out: int) -> None:
        self.profile, layout = profile, profile.layout
        self.rows = np.flatnonzero(photon_numbers(layout.levels_in, layout.modes).max(axis=0) < levels_in)
        columns = np.flatnonzero(photon_numbers(layout.levels_out, layout.modes).max(axis=0) < levels_out)
        self.slots = layout.slots.reshape(layout.dim_in, -1)[self.rows][:, columns]
        self.total, self.done = 2 * self.slots.size, 0
        self.bounds = np.stack([np.zeros(self.slots.shape), np.ones(self.slots.shape)])
        self.reached = np.stack([self._diagonal(profile.best)[self.slots]] * 2)

    def advance(self) -> None:
        """Find the next bound: all the upper ones first."""
        lower, entry = divmod(self.done, self.slots.size)
        at = np.unravel_index(entry, self.slots.shape)
        weights = torch.zeros_like(self.profile.best)
        block, slot = divmod(int(self.slots[at]), weights.shape[-1])
        weights[block, slot, slot] = -1 if lower else 1
        if not lower and self.reached[1][at] < 1 - PRECISION * (1 - self.reached[0][at]):
            self.bounds[1][at] = min(1.0, self.profile.highest(weights, self._witness))
        elif lower and self.reached[0][at] > PRECISION * self.bounds[1][at]:
            self.bounds[0][at] = max(0.0, -self.profile.highest(weights, self._witness))
        self.done += 1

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
        return {**arrays, "done": self.done, "loose": int(self.profile.loose)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict`."""
        self.bounds, self.reached = np.array(state["bounds"]), np.array(state["reached"])
        self.done, self.profile.loose = state["done"], state["loose"]

    def _witness(self, operator: Tensor) -> None:
        table = self._diagonal(operator)[self.slots]
        self.reached = np.stack([np.minimum(self.reached[0], table), np.maximum(self.reached[1], table)])

    @staticmethod
    def _diagonal(operator: Tensor) -> np.ndarray:
        return operator.diagonal(dim1=-2, dim2=-1).real.flatten().cpu().numpy()
