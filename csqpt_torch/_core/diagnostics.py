"""Checks of the gradient and of the extremal equation, by autograd."""

from typing import NamedTuple

import torch
from torch import Tensor

from csqpt_torch._core.likelihood import Likelihood


class Diagnostics(NamedTuple):
    """Relative sizes that all vanish for a correct R at the optimum. G is the gradient by autograd.

    Attributes:
        gradient_error: ‖G − R‖ / ‖G‖, for the hand-written R.
        extremal_residual: ‖GE − ΛE‖ / ‖ΛE‖, with Λ = λ ⊗ I and λ = Tr_out[GE].
        dual_violation: How far the lowest eigenvalue of Λ − G is below zero, over ‖λ‖.
    """

    gradient_error: float
    extremal_residual: float
    dual_violation: float


@torch.no_grad()
def diagnose(likelihood: Likelihood, operator: Tensor, gradient: Tensor) -> Diagnostics:
    """Check the hand-written `gradient`, and how near `operator` is to the optimum."""
    layout, slope = likelihood.layout, likelihood.autograd_gradient(operator)
    multiplier = layout.multiplier(slope, operator)
    lifted = layout.lift(multiplier)
    norm = torch.linalg.vector_norm
    lowest = torch.linalg.eigvalsh(lifted - slope).min()
    return Diagnostics(
        gradient_error=float(norm(slope - gradient) / norm(slope)),
        extremal_residual=float(norm((slope - lifted) @ operator) / norm(lifted @ operator)),
        dual_violation=float((-lowest).clamp_min(0) / norm(multiplier)),
    )
