"""The default solver: the multiplicative update, accelerated and safeguarded."""

from typing import ClassVar

import torch
from torch import Tensor

from csqpt_torch._estimation.likelihood import Evaluation, Likelihood
from csqpt_torch._estimation.solvers.base import Solver
from csqpt_torch._estimation.update import rer_update

_BARRIER_SHARE = 0.6  # of the tolerance


class AcceleratedRer(Solver):
    """RER on a factor A of E, with three additions. Leading axes of `start` are a batch of problems.

    - The update is averaged with its starting point. Undamped, it overshoots by up to a factor of two.
    - Nesterov momentum, dropped whenever it points downhill.
    - A faint barrier μ ln det E. A multiplicative update shrinks an eigenvalue much faster than it can regrow it,
      and one that has collapsed keeps the certificate large. The barrier costs less than the tolerance.

    Should the likelihood fall after a step with no momentum, the averaging becomes more cautious.
    """

    _saved: ClassVar[tuple[str, ...]] = ("anchor", "ahead", "age", "boldness", "previous")

    def __init__(self, likelihood: Likelihood, tolerance: float, start: Tensor | None = None) -> None:
        super().__init__(likelihood, tolerance)
        layout = self.layout
        self.anchor = self.ahead = self._start() if start is None else start
        self.age = layout.tensor(0.0).expand(self.ahead.shape[:-2])  # steps since the momentum was dropped
        self.boldness, self.previous = self.age + 1, self.age - torch.inf
        self.barrier = _BARRIER_SHARE * tolerance / int(layout.valid.sum())
        self.metric = likelihood.exposure()
        # Softening the barrier on the scale μ/λ keeps its force within what one step can follow.
        unit = torch.eye(layout.dim_in, dtype=torch.float64, device=layout.device)
        softness = max(self.barrier, 1e-13 * likelihood.trials.sum())
        self.softening = softness * layout.lift(torch.linalg.inv(self.metric + softness * unit)) + layout.padding

    def step(self) -> Evaluation:
        layout, point = self.layout, self._evaluate()
        repulsion = torch.linalg.inv_ex(point.operator + self.softening).inverse * layout.mask
        target = rer_update(layout, point.factor, torch.add(point.gradient, repulsion, alpha=self.barrier))

        fell = (self.age <= 1) & (point.log_likelihood < self.previous - self.tolerance)
        self.boldness = torch.where(fell, self.boldness * 0.5, (self.boldness * 1.05).clamp_max(1))
        self.previous = point.log_likelihood
        anchor = layout.normalise(torch.addcmul(point.factor, target, self.boldness[..., None, None]))
        velocity = anchor - self.anchor
        uphill = torch.linalg.vecdot((self.metric @ (anchor - point.factor)).flatten(-2), velocity.flatten(-2)).real
        age = self.age * (uphill >= 0)
        self.ahead = layout.normalise(torch.addcmul(anchor, velocity, (age / (age + 3))[..., None, None]))
        self.anchor, self.age = anchor, age + 1
        return point

    def _evaluate(self) -> Evaluation:
        return self.likelihood.at(self.ahead)
