"""What is known of a batch of bounds while they are being solved, and the seam for the searches that solve them."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from csqpt_torch._core.arithmetic import spread
from csqpt_torch._core.cost import Work, WorkLimitError
from csqpt_torch._core.evaluation import Nuisance
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.maximise import Maximiser, maximise
from csqpt_torch._inference.error_bars.threshold import LEAST_FALL, Threshold
from csqpt_torch._physics.hermitian import inner

PRECISION = 0.02  # of a bound, relative to its distance from the estimate
TOP_GAP = 0.02  # nats, to which the maximum is certified
_PINNED = 0.2 * PRECISION  # a point this near the outer bound has nothing to gain from more tilt

Watch = Callable[[float], None]  # is told how many bounds' worth of a batch are done
Witness = Callable[[Tensor], None]  # is shown processes within the confidence region


@dataclasses.dataclass
class Brackets:
    """The upper bound on Tr[CE], for each C in `weights`, lies between `inside` and `outside`."""

    weights: Tensor
    usual_drop: Tensor
    drop: Tensor  # the maximum less the level: the usual one, corrected for any pull on the calibration
    estimate: Tensor
    inside: Tensor
    outside: Tensor
    physical: Tensor  # the bound that holds with no data
    floor: Tensor  # a bracket this narrow is narrow enough, however near the estimate it lies
    shares: Tensor  # for each θ of the calibration, its share of the fall in likelihood from the top to the bound

    def within(self, precision: float) -> Tensor:
        """Which brackets are this narrow."""
        return self.outside - self.inside <= precision * (self.inside - self.estimate) + self.floor

    def take(self, which: Tensor) -> Self:
        """Some of the batch."""
        return type(self)(*(values[which] for values in vars(self).values()))

    def put(self, which: Tensor, some: Self) -> None:
        """Keep what has been learnt of the brackets that were taken."""
        self.inside[which] = some.inside
        self.outside[which] = some.outside
        self.shares[which] = some.shares
        self.drop[which] = some.drop

    def allow_for_pull(self, likeliest: Tensor, moved: Tensor, fall: Tensor) -> None:
        """Set each level by its iterate. The arguments are those of `Threshold.after_pull`."""
        if likeliest.numel():
            before = self.drop
            self.drop = Threshold.after_pull(self.usual_drop, likeliest, moved, fall)
            still_inside = (self.drop / before).clamp_max(1)  # the share of the way, if the level has risen
            self.inside = self.estimate + (self.inside - self.estimate) * still_inside

    def is_pinned(self, reached: Tensor) -> Tensor:
        """Whether a process with this Tr[CE] is as good as at the outer bound."""
        return self.outside - reached < _PINNED * (reached - self.estimate)

    def learn(
        self, reached: Tensor, excess: Tensor, tilt: Tensor, gap: Tensor, moved: Tensor, nuisance: Nuisance | None
    ) -> Tensor:
        """Narrow the brackets by one iterate E. Returns the share of E in a mixture with the optimum that is inside.

        Args:
            reached: Tr[CE].
            excess: L(E) less the level.
            tilt: t.
            gap: The certified gap of L + t Tr[CE]. At the level or above, t Tr[C(E′ − E)] ≤ excess + gap.
            moved: θ less its value at the optimum.
            nuisance: With the force that is left on θ.
        """
        bound = torch.where(tilt > 0, reached + (excess + gap) / tilt, torch.inf)
        # The gap covers every process, but θ only to first order about the iterate. So earlier iterates do not count.
        known = self.outside if nuisance is None else self.physical
        self.outside = known.fmin(bound)
        fall = self.drop - excess
        share = self.drop / fall.maximum(self.drop)  # L is concave, so this mixture is at the level or above it
        self.inside = self.inside.fmax(self.estimate + share * (reached - self.estimate))
        if nuisance is not None:
            by_data = (fall - moved.square().sum(-1) / 2).clamp_min(0)
            by_theta = (moved + nuisance.force.minimum(nuisance.headroom)).square() / 2  # once θ has come to rest
            whole_fall = (by_data + by_theta.sum(-1)).maximum(LEAST_FALL * self.drop)
            self.shares = by_theta / whole_fall.unsqueeze(-1)
        return share


class BoundSearch(ABC):
    """Finds the optimum of a likelihood, and then narrows brackets from there.

    Attributes:
        best: The likeliest process.
        top: Its log-likelihood.
        theta: The calibration that goes with it.
        batch: How many bounds it pays to solve together.
        operations: Roughly the floating-point operations of a step on one bound.
        usual_steps: Of one bound.
        bound_cost: What one bound usually costs.
        work: Is told the cost of every step, and may end the search.
    """

    best: Tensor
    top: float
    theta: Tensor
    batch: int
    operations: float
    usual_steps: int
    bound_cost: float

    def __init__(self, likelihood: Likelihood, work: Work) -> None:
        self.likelihood, self.layout, self.work = likelihood, likelihood.layout, work

    @abstractmethod
    def narrow(self, brackets: Brackets, witness: Witness, watch: Watch) -> None:
        """Work on the brackets until they are within `PRECISION`, or until no more can be done."""

    def finish(self, maximiser: Maximiser, watch: Watch) -> None:
        """Run a fit that the search cannot do without."""
        if maximise(maximiser, self.work, lambda: watch(0)).stop_reason is None:
            raise WorkLimitError

    def mixed(self, operator: Tensor, share: Tensor) -> Tensor:
        """That share of an operator, and the rest of the optimum."""
        return self.best + spread(share, operator) * (operator - self.best)

    def estimate(self, weights: Tensor) -> Tensor:
        """Tr[CE] at the optimum."""
        return inner(weights, self.best)
