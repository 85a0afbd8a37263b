"""The accelerated update on a thin factor, which gains columns until the certificate holds."""

from torch import Tensor

from csqpt_torch._estimation.likelihood import Evaluation, Likelihood
from csqpt_torch._estimation.solvers.rer import AcceleratedRer
from csqpt_torch._estimation.thin_factor import missing_columns, thin_start, thin_stride, widened


class ThinRer(AcceleratedRer):
    """It has no barrier. New columns do that job, and take the place of eigenvalues that have collapsed."""

    saved = (*AcceleratedRer.saved, "unchecked")

    def __init__(self, likelihood: Likelihood, tolerance: float, start: Tensor | None = None) -> None:
        super().__init__(likelihood, tolerance, thin_start(likelihood) if start is None else start)
        self.stride = thin_stride(likelihood)
        self.unchecked = 0  # steps since the last look for missing columns

    @property
    def operations(self) -> float:
        return self.likelihood.operations + 16 * self.ahead.numel() * (
            len(self.likelihood.events) + 6 * self.layout.dim_in
        )

    def step(self) -> Evaluation:
        return self.advance(1)[1]

    def advance(self, steps: int) -> tuple[Tensor, Evaluation]:
        if self.unchecked >= 2 * self.stride:
            self.unchecked = 0
            columns = missing_columns(self.likelihood, self.likelihood.at(self.ahead), self.tolerance)
            if columns.numel():
                self.update = widened(self.update, 0 * columns)
                self.anchor, self.ahead = (
                    self.layout.normalise(widened(f, columns)) for f in (self.anchor, self.ahead)
                )
        self.unchecked += steps
        first = None
        for _ in range(steps):
            value, pushed = self.likelihood.push(self.ahead)
            first = value if first is None else first
            self._move(value, pushed)
        assert first is not None
        return first, self.likelihood.at(self.anchor)
