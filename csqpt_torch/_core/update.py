"""The multiplicative update of Anis and Lvovsky, New J. Phys. 14, 105021 (2012), written once.

The likeliest E with Tr_out E = I, their Eq. (9), is a fixed point of

    E ← Λ⁻¹ R E R Λ⁻¹                                    (16)
    R = Σ (count / p) ρᵀ ⊗ Π                              (15)
    Λ = λ ⊗ I,   λ = (Tr_out[R E R])^½                    (17)

R is the gradient of the log-likelihood, and comes from `Likelihood`. E is held as a factor A with E = AA†, so it stays
positive whatever the rounding. Eq. (16) is then A ← Λ⁻¹RA.
"""

import torch
from torch import Tensor

from csqpt_torch._core.evaluation import Evaluation
from csqpt_torch._core.layout import Layout
from csqpt_torch._physics.hermitian import inner

# R is singular on inputs that no probe reaches. This multiple of I, relative to R's scale, leaves those rows as
# they are. It moves no fixed point, since it only shifts λ.
_FLOOR = 1e-15

SAFE_GAIN = 0.5  # the undiluted update overshoots by up to a factor of two
_LARGEST_GAIN = 50.0  # enough for a parity shot
_RAISE, _CUT = 1.1, 0.45  # factors on a gain, for a row that keeps its direction and for one that turns back


def rer_update(layout: Layout, pushed: Tensor) -> Tensor:
    """Eq. (16), from `pushed` = RA. The new factor is Λ⁻¹RA, so the new E is Λ⁻¹RA · A†RΛ⁻¹ = Λ⁻¹ RER Λ⁻¹.

    Tr_out[RA (RA)†] is the λ² of Eq. (17), so dividing by Λ is just making that partial trace the identity.
    """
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
