"""The accelerated update on a thin factor, which gains columns until the certificate holds."""

import torch
from torch import Tensor

from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._estimation.solvers.rer import BareRer
from csqpt_torch._estimation.solvers.thin_factor import (
    FAINT,
    STRIDES_A_LOOK,
    missing_columns,
    thin_start,
    thin_stride,
    widened,
)

_STRIDE_CUBES = 40  # the cost of forming E and R, of the certificate and of the look for columns, in units of size³


class ThinRer(BareRer):
    """New columns do the job of a barrier: they take the place of eigenvalues that have collapsed."""

    saved = (*BareRer.saved, "unchecked")
    seed = FAINT

    def __init__(self, likelihood: Likelihood, tolerance: float, start: Tensor | None = None) -> None:
        super().__init__(likelihood, tolerance, thin_start(likelihood) if start is None else start)
        self.stride = thin_stride(likelihood)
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
