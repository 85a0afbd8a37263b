"""What a likelihood says at one point."""

from typing import NamedTuple

from torch import Tensor


class Evaluation(NamedTuple):
    """A physical point E = AA†, with what the likelihood says there."""

    factor: Tensor
    operator: Tensor
    log_likelihood: Tensor
    gradient: Tensor  # R


class Nuisance(NamedTuple):
    """How a likelihood depends on its calibration θ, at one point."""

    force: Tensor  # ∂L/∂θ, shape (..., unknowns)
    seen: Tensor  # the derivatives of what each probe's detector sees, shape (..., probes, unknowns, coordinates)
    failure: Tensor  # those of each probe's probability of failure, shape (..., probes, unknowns)
    headroom: Tensor  # how far each θ may still rise, since no efficiency exceeds 1


class Linearisation(NamedTuple):
    """The probes' output states at one point, with L and its derivatives there."""

    outputs: Tensor
    log_likelihood: Tensor
    gradient: Tensor  # R
    nuisance: Nuisance | None

    def take(self, which: Tensor) -> "Linearisation":
        """Some of a batch."""
        nuisance = self.nuisance and Nuisance(*(part[which] for part in self.nuisance))
        return Linearisation(self.outputs[which], self.log_likelihood[which], self.gradient[which], nuisance)
