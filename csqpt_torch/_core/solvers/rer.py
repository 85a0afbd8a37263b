"""The multiplicative update, accelerated and safeguarded."""

import functools
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from csqpt_torch._core.evaluation import Evaluation
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.solvers.base import Solver
from csqpt_torch._core.update import SAFE_GAIN, adapted_gains, rer_update

_Number = TypeVar("_Number", float, Tensor)

_BARRIER_SHARE = 0.6  # of the tolerance
_RETREAT, _RECOVERY = 0.5, 1.05  # factors on the boldness, at a step that falls and at one that does not
_LEAST_SOFTNESS = 1e-13  # of all the trials: rounding in λ is of this size


def nesterov_momentum(age: _Number) -> _Number:
    """The share of the last step that is taken again, so many steps after the momentum was dropped."""
    return age / (age + 3)


class AcceleratedRer(Solver):
    """RER on a factor A of E, with three additions. Leading axes of `start` are a batch of problems.

    - Each input's row of A moves by a *gain* times its update: the paper's dilution, chosen row by row.
    - Nesterov momentum, dropped whenever it points downhill.
    - A faint barrier μ ln det E. A multiplicative update shrinks an eigenvalue much faster than it can regrow it,
      and one that has collapsed keeps the certificate large. The barrier costs less than the tolerance.

    Should the likelihood fall after a step with no momentum, the boldness halves, and with it every gain.

    Attributes:
        anchor: The factor after the last update.
        ahead: That factor carried on by the momentum. The next update starts from it.
        age: Steps since the momentum was dropped.
        previous: The log-likelihood that the last step saw.
    """

    saved: ClassVar[tuple[str, ...]] = ("anchor", "ahead", "age", "boldness", "previous", "gains", "update")

    def __init__(self, likelihood: Likelihood, tolerance: float, start: Tensor | None = None) -> None:
        super().__init__(likelihood, tolerance)
        layout = self.layout
        self.anchor = self.ahead = layout.unbiased_factor(likelihood.success_rate) if start is None else start
        self.age = layout.tensor(0.0).expand(self.ahead.shape[:-2])
        self.boldness = torch.ones_like(self.age)
        self.previous = torch.full_like(self.age, -torch.inf)
        self.gains = layout.tensor(SAFE_GAIN).expand(self.ahead.shape[:-1])
        self.update = torch.zeros_like(self.ahead)
        self.barrier = _BARRIER_SHARE * tolerance / layout.order
        self.metric = likelihood.exposure()

    @functools.cached_property
    def softening(self) -> Tensor:
        """Softening the barrier on the scale μ/λ keeps its force within what one step can follow."""
        layout = self.layout
        unit = torch.eye(layout.dim_in, dtype=torch.float64, device=layout.device)
        softness = max(self.barrier, _LEAST_SOFTNESS * self.likelihood.trials.sum())
        return softness * layout.lift(torch.linalg.inv_ex(self.metric + softness * unit).inverse) + layout.padding

    def step(self) -> Evaluation:
        layout, point = self.layout, self.likelihood.at(self.ahead)
        repulsion = torch.linalg.inv_ex(point.operator + self.softening).inverse  # ∂ ln det E = E⁻¹
        gradient = torch.addcmul(point.gradient, repulsion, layout.mask, value=self.barrier)
        self._move(point.log_likelihood, rer_update(layout, layout.multiply(gradient, self.ahead)))
        return point

    def use(self, likelihood: Likelihood) -> None:
        self.likelihood, self.metric = likelihood, likelihood.exposure()
        vars(self).pop("softening", None)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict({"gains": self.gains, "update": self.update, **state})  # format 1 lacks these two

    def _move(self, value: Tensor, updated: Tensor) -> None:
        """Step on from the factor `ahead`, given L there and the factor that the plain update makes of it."""
        layout, factor = self.layout, self.ahead
        update = updated - factor
        fell = (self.age <= 1) & (value < self.previous - self.tolerance)
        self.boldness = torch.where(fell, self.boldness * _RETREAT, (self.boldness * _RECOVERY).clamp_max(1))
        self.gains = adapted_gains(self.gains, update, self.update)
        self.previous, self.update = value, update
        gains = self.gains * self.boldness[..., None]
        anchor = layout.normalise_in_order(torch.addcmul(factor, update, gains[..., None]))
        velocity = anchor - self.anchor
        uphill = torch.linalg.vecdot((self.metric @ update).flatten(-2), velocity.flatten(-2)).real
        age = self.age * (uphill >= 0)  # back to 0 if the momentum points downhill
        momentum = nesterov_momentum(age)[..., None, None]
        self.ahead = layout.normalise_in_order(torch.addcmul(anchor, velocity, momentum))
        self.anchor, self.age = anchor, age + 1


class BareRer(AcceleratedRer):
    """With no barrier, a step needs only RA, and forms neither E nor R. Only the point after a stride has those."""

    def step(self) -> Evaluation:
        return self.advance(1)[1]

    def advance(self, steps: int) -> tuple[Tensor, Evaluation]:
        return self.bare_steps(steps), self.evaluated(self.anchor)

    def evaluated(self, factor: Tensor) -> Evaluation:
        """With the whole of E and of R."""
        return self.likelihood.at(factor)

    def bare_steps(self, steps: int) -> Tensor:
        """Take steps. Returns the log-likelihood that the first one saw."""
        first = self.bare_step()
        for _ in range(steps - 1):
            self.passing(self.anchor)
            self.bare_step()
        return first

    def bare_step(self) -> Tensor:
        """One step, and the log-likelihood before it."""
        value, pushed = self.likelihood.push(self.ahead)
        self._move(value, rer_update(self.layout, pushed))
        return value
