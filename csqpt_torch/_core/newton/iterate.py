"""A primal-dual point, held in the frame of Nesterov and Todd.

The optimum has λ ⊗ I − R(E) = Z, Tr_out E = I and EZ = 0, with E and Z positive. The central path has EZ = μI in
place of the last. For any positive E and Z there is a matrix S, and a positive diagonal D, with

    E = S D S†  and  Z = S⁻† D S⁻¹.

In that *frame* both are the same diagonal matrix, which is √μ I on the central path. Steps are written in it too.
Leading axes are a batch of points.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from csqpt_torch._core.arithmetic import off_zero, spread
from csqpt_torch._core.layout import Layout
from csqpt_torch._physics.hermitian import eigh, eigvalsh

_LONGEST_REACH = 1e12  # of a step that never meets the boundary


class Step(NamedTuple):
    """Changes of E and of Z, in the frame, of λ and of θ. The likelihood's curvature along the step is ‖bend‖²."""

    operator: Tensor
    slack: Tensor
    multiplier: Tensor
    theta: Tensor
    bend: Tensor

    def plus(self, other: "Step", amount: Tensor) -> "Step":
        """This step and `amount` times the other."""
        return Step(*(torch.addcmul(own, more, spread(amount, own)) for own, more in zip(self, other, strict=True)))


class Iterate(NamedTuple):
    """S, the diagonal of D, and λ. On a block's padding, S is 0 and D is 1."""

    frame: Tensor
    spectrum: Tensor
    multiplier: Tensor

    def factor(self, layout: Layout) -> Tensor:
        """A factor of E."""
        return layout.as_factor(self.frame * self.spectrum.sqrt().unsqueeze(-2))

    def operator(self, layout: Layout) -> Tensor:
        """E."""
        return ((self.frame * self.spectrum.unsqueeze(-2)) @ self.frame.mH) * layout.mask

    def barrier(self, layout: Layout) -> Tensor:
        """μ, the mean eigenvalue of EZ."""
        return (self.spectrum.square() * layout.occupied).sum((-2, -1)) / layout.order

    def diagonal(self, layout: Layout) -> Tensor:
        """D as an operator."""
        return layout.identity * self.spectrum.unsqueeze(-1)

    def into_frame(self, force: Tensor) -> Tensor:
        """S†XS, for an X of the kind of R and Z."""
        return self.frame.mH @ force @ self.frame

    def out_of_frame(self, change: Tensor) -> Tensor:
        """SXS†, for an X of the kind of E."""
        return self.frame @ change @ self.frame.mH

    def relative_eigenvalues(self, change: Tensor) -> Tensor:
        """Those of D^{−1/2} X D^{−1/2}, over all blocks. D + tX is positive while 1 + t · eigenvalue is."""
        root = self.spectrum.rsqrt()
        return eigvalsh(change * (root.unsqueeze(-1) * root.unsqueeze(-2))).flatten(-2)

    def reach(self, step: Step) -> Tensor:
        """The longest step that keeps E and Z positive."""
        lowest = self.relative_eigenvalues(torch.stack([step.operator, step.slack])).amin((0, -1))
        return 1 / (-lowest).clamp_min(1 / _LONGEST_REACH)

    def moved(self, layout: Layout, step: Step, length: Tensor) -> tuple["Iterate", Tensor]:
        """The point after `length` times the step, and whether rounding has cost it its positivity."""
        diagonal = self.diagonal(layout)
        operator = torch.addcmul(diagonal, step.operator, spread(length, diagonal))
        slack = torch.addcmul(diagonal, step.slack, spread(length, diagonal))
        multiplier = torch.addcmul(self.multiplier, step.multiplier, spread(length, self.multiplier))
        change, failed = iterate_at(layout, operator, slack, multiplier)
        return change._replace(frame=self.frame @ change.frame), failed

    def normalised(self, layout: Layout) -> "Iterate":
        """Without the drift of Tr_out E that rounding leaves. Among 10¹⁰ trials, a drift of 10⁻¹⁰ is a nat."""
        rows = layout.as_blocks(layout.normalise(self.factor(layout)))
        return self._replace(frame=rows * (layout.occupied.unsqueeze(-1) * self.spectrum.rsqrt().unsqueeze(-2)))


def iterate_at(layout: Layout, operator: Tensor, slack: Tensor, multiplier: Tensor) -> tuple[Iterate, Tensor]:
    """The point with this E, Z and λ, and whether E or Z failed to be positive.

    With E = LL† and L†ZL = V D² V†, the frame is S = L V D^{−1/2}.
    """
    root, broken = torch.linalg.cholesky_ex(operator + layout.padding)
    product = root.mH @ slack @ root
    torch.view_as_real(product).nan_to_num_(0.0, 0.0, 0.0)  # one broken point must not stop `eigh` for the batch
    # The padding gets the largest eigenvalue, so that it keeps its place at the end of its block.
    above = 2 * product.diagonal(dim1=-2, dim2=-1).real.abs().sum(-1)
    squares, vectors = eigh(product.addcmul_(layout.padding, spread(above, product)))
    squares = torch.where(layout.occupied, squares, 1.0)
    failed = broken.any(-1) | (squares.amin((-2, -1)) <= 0)
    spectrum = off_zero(squares).sqrt()
    frame = (root @ vectors).mul_((layout.occupied * spectrum.rsqrt()).unsqueeze(-2))
    return Iterate(frame, spectrum, multiplier), failed
