"""The paper's multiplicative update, written once."""

import torch
from torch import Tensor

from csqpt_torch._estimation.evaluation import Evaluation
from csqpt_torch._estimation.layout import Layout
from csqpt_torch._physics.hermitian import inner

# R is singular on inputs that no probe reaches. This multiple of I, relative to R's scale, leaves those rows as
# they are. It moves no fixed point, since it only shifts λ.
_FLOOR = 1e-15

SAFE_GAIN = 0.5  # the undiluted update overshoots by up to a factor of two
_LARGEST_GAIN = 50.0  # enough for a parity shot
_RAISE, _CUT = 1.1, 0.45  # factors on a gain, for a row that keeps its direction and for one that turns back


def rer_update(layout: Layout, pushed: Tensor) -> Tensor:
    """E ← Λ⁻¹ R E R Λ⁻¹ with λ = (Tr_out RER)^½, as A ← Λ⁻¹ R A. `pushed` is RA."""
    return layout.normalise(pushed, ill_conditioned=True)


def adapted_gains(gains: Tensor, update: Tensor, before: Tensor) -> Tensor:
    """The multiple of its update that each row is to take: more while it keeps its direction, less once it turns back.

    The update assumes that every event is as informative as can be. A parity shot is some fifty times less so.
    """
    turned = torch.linalg.vecdot(update, before).real < 0
    return torch.where(turned, gains * _CUT, gains * _RAISE).clamp_(SAFE_GAIN, _LARGEST_GAIN)


def diluted_update(layout: Layout, point: Evaluation, dilution: float) -> Tensor:
    """The update with μR + (1 − μ)I in place of R, once R is scaled so that Tr[RE] = Tr[IE]."""
    scaled = point.gradient * (layout.dim_in / inner(point.gradient, point.operator))
    diluted = dilution * scaled + (1 - dilution + _FLOOR) * layout.identity
    return layout.normalise(rer_update(layout, layout.multiply(diluted, point.factor)))
