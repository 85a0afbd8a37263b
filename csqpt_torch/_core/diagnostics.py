"""Checks of the gradient and of the extremal equation, by autograd."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._physics.hermitian import eigvalsh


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


def diagnose(likelihood: Likelihood, operator: Tensor, gradient: Tensor) -> Diagnostics:
    """Check the hand-written `gradient`, and how near `operator` is to the optimum."""
    return Diagnostics(*diagnostic_values(likelihood, operator, gradient).tolist())


@torch.no_grad()
def diagnostic_values(likelihood: Likelihood, operator: Tensor, gradient: Tensor) -> Tensor:
    """The three `Diagnostics` along the last axis, for one operator or a batch."""
    layout, slope = likelihood.layout, likelihood.autograd_gradient(operator)
    multiplier = layout.multiplier(slope, operator)
    lifted = layout.lift(multiplier)
    norm = functools.partial(torch.linalg.vector_norm, dim=(-3, -2, -1))
    gradient_error = norm(slope - gradient) / norm(slope)
    extremal_residual = norm((slope - lifted) @ operator) / norm(lifted @ operator)
    dual_violation = (-eigvalsh(lifted - slope).amin((-2, -1))).clamp_min(0) / norm(multiplier.unsqueeze(-3))
    return torch.stack([gradient_error, extremal_residual, dual_violation], -1)
