"""The paper's multiplicative update, written once."""

from torch import Tensor

from csqpt_torch._estimation.layout import Layout
from csqpt_torch._estimation.likelihood import Evaluation
from csqpt_torch._physics.hermitian import inner

# R is singular on inputs that no probe reaches. This multiple of I, relative to R's scale, leaves those rows as
# they are. It moves no fixed point, since it only shifts λ.
_FLOOR = 1e-15


def rer_update(layout: Layout, pushed: Tensor) -> Tensor:
    """E ← Λ⁻¹ R E R Λ⁻¹ with λ = (Tr_out RER)^½, as A ← Λ⁻¹ R A. `pushed` is RA."""
    return layout.normalise(pushed, ill_conditioned=True)


def diluted_update(layout: Layout, point: Evaluation, dilution: float) -> Tensor:
    """The update with μR + (1 − μ)I in place of R, once R is scaled so that Tr[RE] = Tr[IE]."""
    scaled = point.gradient * (layout.dim_in / inner(point.gradient, point.operator))
    diluted = dilution * scaled + (1 - dilution + _FLOOR) * layout.identity
    return layout.normalise(rer_update(layout, layout.multiply(diluted, point.factor)))
