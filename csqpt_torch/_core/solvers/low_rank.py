"""The update on a low-rank factor of E, which gains columns until the certificate holds.

The columns are Kraus operators, and the likeliest process has few. A step on a low-rank factor forms neither E nor R.
The certificate does, so it still covers processes of every rank, and it shows which columns are missing.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.arithmetic import off_zero
from csqpt_torch._core.evaluation import Evaluation
from csqpt_torch._core.layout import Layout
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.solvers.rer import BareRer
from csqpt_torch._physics.hermitian import eigh

_SMALLEST_LOW_RANK = 64  # a smaller E is quicker at its full width
_FIRST_COLUMNS = 16
STRIDES_A_LOOK = 2  # between two looks for missing columns
# A stride has 20 steps for each so many entries of E, and from 40 to 400 steps in all.
_STRIDE_UNIT, _ENTRIES_A_UNIT = 20, 64_000
_FEWEST_UNITS, _MOST_UNITS = 2, 20
_DEAD = 1e-3  # a column that accounts for fewer events than this share of the tolerance will not grow back in time
_STRIDE_CUBES = 40  # the cost of forming E and R, of the certificate and of the look for columns, in units of size³


class Seed(NamedTuple):
    """A new column's weight: a `share` of what it would be if every event were fully informative, or at `most` this."""

    share: float
    most: float


FAINT = Seed(share=0.3, most=1e-3)


def suits_low_rank_factor(layout: Layout) -> bool:
    """Whether a low-rank factor saves time."""
    return not layout.phase_invariant and layout.size >= _SMALLEST_LOW_RANK


def low_rank_start(likelihood: Likelihood) -> Tensor:
    """Kraus operators at random, the same in every run, with the observed mean success rate."""
    layout = likelihood.layout
    # The failure state needs a column for each input. Without it, the rows need room to be orthogonal twice over.
    least = layout.dim_in if layout.heralded else math.ceil(2 * layout.dim_in / layout.dim_out)
    columns = min(max(_FIRST_COLUMNS, least), layout.size)
    shape = (layout.dim_in, layout.dim_out * columns, 2)
    entries = layout.tensor(np.random.default_rng(0).normal(size=shape))
    factor = layout.normalise(torch.view_as_complex(entries))
    if not layout.heralded:
        return factor
    failure = layout.tensor(np.eye(layout.dim_in, columns), torch.complex128)
    return torch.cat([factor * likelihood.success_rate**0.5, failure * (1 - likelihood.success_rate) ** 0.5], -1)


def low_rank_stride(likelihood: Likelihood) -> int:
    """Enough steps that the certificate, which needs all of E, takes a small share of the time."""
    units = likelihood.layout.size**2 / _ENTRIES_A_UNIT
    return _STRIDE_UNIT * int(np.clip(units, _FEWEST_UNITS, _MOST_UNITS))


def missing_columns(likelihood: Likelihood, point: Evaluation, tolerance: float, seed: Seed = FAINT) -> Tensor:
    """New columns for the point's factor, shape (dim_in, outputs, count). There may be none.

    The certificate needs Z = λ ⊗ I − R to be positive. Steps see to that on the span of the living columns. Outside
    it, a negative eigenvalue that the point's own error does not explain calls for its eigenvector.
    """
    layout = likelihood.layout
    slack = (layout.lift(layout.multiplier(point.gradient, point.operator)) - point.gradient)[0]
    exposure = layout.lift(likelihood.exposure())[0]
    columns = layout.as_blocks(point.factor)[0]
    living = _living_span(layout, columns, exposure, tolerance)

    own_error = float(torch.linalg.vector_norm(slack @ living, dim=0).median()) if living.numel() else 0.0
    harmless = tolerance / (2 * layout.dim_in)  # an eigenvalue of minus this adds half the tolerance to the gap
    outside = slack - living @ (living.mH @ slack)
    values, vectors = eigh(outside - (outside @ living) @ living.mH)
    wanted = int((values < -max(own_error, harmless)).sum())

    width = columns.shape[-1]
    count = min(wanted, math.ceil(width / 2), layout.size - width)  # the factor grows by half at most
    values, vectors = values[:count], vectors[:, :count]
    weights = seed.share * -values / off_zero(_visits(vectors, exposure))
    return (vectors * weights.clamp_max(seed.most).sqrt()).reshape(layout.dim_in, layout.outputs, count)


def _living_span(layout: Layout, columns: Tensor, exposure: Tensor, tolerance: float) -> Tensor:
    """The eigenvectors of E that account for enough events to count, as columns."""
    if layout.heralded:  # the failure state shares the columns, but coheres with nothing
        succeeded = layout.succeeded[0].unsqueeze(-1)
        columns = torch.cat([columns * succeeded, columns * (1 - succeeded)], -1)
    basis, sizes, _ = torch.linalg.svd(columns, full_matrices=False)
    events = sizes.square() * _visits(basis, exposure)
    return basis[:, events > _DEAD * tolerance]


def _visits(vectors: Tensor, exposure: Tensor) -> Tensor:
    """⟨v|exposure|v⟩ for each column v: the events that it would account for, with a weight of 1."""
    return torch.linalg.vecdot(vectors, exposure @ vectors, dim=0).real


def widened(factor: Tensor, columns: Tensor) -> Tensor:
    """The factor with these further columns, not yet normalised."""
    return torch.cat([factor.unflatten(-1, (columns.shape[1], -1)), columns], -1).flatten(-2)


class LowRankRer(BareRer):
    """New columns do the job of a barrier: they take the place of eigenvalues that have collapsed."""

    saved = (*BareRer.saved, "unchecked")
    seed = FAINT

    def __init__(self, likelihood: Likelihood, tolerance: float, start: Tensor | None = None) -> None:
        super().__init__(likelihood, tolerance, low_rank_start(likelihood) if start is None else start)
        self.stride = low_rank_stride(likelihood)
        self.unchecked = 0  # steps since the last look for missing columns

    @property
    def operations(self) -> float:
        """Each entry of A meets every probe twice and every input about twelve times, at 8 operations each."""
        meetings = 2 * len(self.likelihood.events) + 12 * self.layout.dim_in
        return self.likelihood.operations + 8 * self.ahead.numel() * meetings

    @property
    def cost(self) -> float:
        """With its share of the work on the whole of E, at the end of each stride."""
        return super().cost + _STRIDE_CUBES * self.layout.size**3 / self.stride

    def bare_steps(self, steps: int) -> Tensor:
        """Any missing columns that are due are added first."""
        if self.unchecked >= STRIDES_A_LOOK * self.stride:
            self.unchecked = 0
            self._widen()
        self.unchecked += steps
        return super().bare_steps(steps)

    def _widen(self) -> None:
        point = self.evaluated(self.ahead)
        columns = missing_columns(self.likelihood, point, self.tolerance, self.seed)
        if columns.numel():
            self.update = widened(self.update, torch.zeros_like(columns))
            self.anchor = self.layout.normalise(widened(self.anchor, columns))
            self.ahead = self.layout.normalise(widened(self.ahead, columns))
