"""The inputs that the probes span.

With no symmetry, the likelihood sees a process only on the span of the probes. Every process at the full cut-off is
a process on the span too, with the same likelihood, and every process on the span extends to a full one. So the two
problems have one optimum, and a gap that is certified on the span holds for all processes. Only directions that
rounding alone has put there are left out.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.layout import Layout
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.probe_map import ProbeMap
from csqpt_torch._physics.fock import square_root_factor

_ROUNDING = 2e-15  # of a singular value, relative to the largest


def probed_basis(layout: Layout, states: np.ndarray) -> tuple[Tensor, int] | None:
    """A basis of the inputs, from the most probed to the least, and how many of them the probes span.

    With phase invariance the Fock states are such a basis, and there is none to give.
    """
    if layout.phase_invariant:
        return None
    kets = np.hstack([square_root_factor(state) for state in states])
    basis, sizes, _ = np.linalg.svd(kets, full_matrices=kets.shape[1] < layout.dim_in)
    return layout.tensor(basis, torch.complex128), int((sizes > _ROUNDING * sizes[0]).sum())


class Span:
    """The inputs that a fit works on: the first so many of a `probed_basis`, or with None, all the Fock states.

    Attributes:
        layout: Of the problem on those inputs.
        whole: Of the problem on all the Fock states.
        states: The probes on those inputs, and `whole_states` on all the Fock states.
    """

    def __init__(self, whole: Layout, states: np.ndarray, probed: tuple[Tensor, int] | None) -> None:
        self.whole, self.whole_states, self.probed = whole, states, probed
        self.layout, self.states = whole, states
        if probed is not None:
            basis, count = probed
            inside = basis[:, :count].cpu().numpy()
            self.layout = whole if count == whole.dim_in else whole.with_inputs(count)
            self.states = inside.conj().T @ states @ inside

    @classmethod
    def of_states(cls, whole: Layout, states: np.ndarray) -> "Span":
        """The span of these probes."""
        return cls(whole, states, probed_basis(whole, states))

    @classmethod
    def of(cls, likelihood: Likelihood, *, whole: bool = False) -> "Span":
        """The span of this likelihood's probes. It is everything if a calibration may move them, or with `whole`."""
        layout, states = likelihood.layout, likelihood.probe_map.states
        probed = probed_basis(layout, states)
        if probed is not None and (whole or likelihood.theta.numel()):
            probed = probed[0], layout.dim_in
        return cls(layout, states, probed)

    @functools.cached_property
    def probe_map(self) -> ProbeMap:
        """From a process on these inputs to the probes' outputs."""
        return ProbeMap(self.layout, self.states)

    def following(self, states: np.ndarray) -> "Span":
        """The span of other probes, in the basis that is nearest to this one, so that a factor keeps its meaning."""
        if np.array_equal(states, self.whole_states):
            return self
        moved = probed_basis(self.whole, states)
        if self.probed is None or moved is None:
            return Span(self.whole, states, None)
        (old_basis, count), (basis, _) = self.probed, moved
        # With B†B_old = UΣV†, the basis BUV† spans what B does, and is the nearest such to B_old.
        left, _, right = torch.linalg.svd(basis[:, :count].mH @ old_basis[:, :count])
        aligned = basis[:, :count] @ left @ right
        return Span(self.whole, states, (torch.cat([aligned, basis[:, count:]], 1), count))

    def restricted(self, likelihood: Likelihood) -> Likelihood:
        """The same likelihood, as a function of the process on the span."""
        if self.probed is None:
            return likelihood
        basis, count = self.probed
        return likelihood.with_probes(self.probe_map, basis[:, :count])

    def within(self, operator: Tensor) -> Tensor:
        """A process on all the Fock states, as one on the span."""
        if self.probed is None:
            return operator
        basis, count = self.probed
        inside = basis[:, :count]
        parts = operator.reshape((self.whole.dim_in, self.whole.outputs) * 2)
        return torch.einsum("ma,mjnk,nb->ajbk", inside, parts, inside.conj()).reshape(self.layout.mask.shape)

    def whole_operator(self, factor: Tensor) -> Tensor:
        """E on all the Fock states, from a factor on the span."""
        return self.whole.square(self.extended(factor))

    def extended(self, factor: Tensor) -> Tensor:
        """A factor of the whole process, at its full width. Inputs outside the span get the unbiased process."""
        whole = self.whole
        columns = factor.unflatten(-1, (whole.outputs, -1))
        wide = torch.nn.functional.pad(columns, (0, whole.size - columns.shape[-1])).flatten(-2)
        if self.probed is None:
            return wide
        basis, count = self.probed
        return basis.to(whole.device).conj() @ torch.cat([wide, whole.unbiased_factor()[count:]])
