"""Small pieces of arithmetic that several solvers share."""

import numpy as np
from torch import Tensor

NEARLY_ZERO = 1e-300  # about the smallest number whose inverse is finite


def off_zero(values: Tensor) -> Tensor:
    """Values that cannot be negative, made safe to divide by. A test for zero would make a GPU wait for the host."""
    return values.clamp_min(NEARLY_ZERO)


def spread(values: Tensor, like: Tensor) -> Tensor:
    """One number for each point of a batch, shaped to multiply `like`."""
    return values.view(values.shape + (1,) * (like.ndim - values.ndim))


def bfgs_update(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """H + yyᵀ / δ·y − (Hδ)(Hδ)ᵀ / δᵀHδ: along the step δ, the curvature is then what the gradient's fall y shows."""
    foreseen = hessian @ step
    return hessian + np.outer(change, change) / (step @ change) - np.outer(foreseen, foreseen) / (step @ foreseen)
