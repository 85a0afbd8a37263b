"""The inputs that the probes span.

With no symmetry, the likelihood sees a process only on the span of the probes. Every process at the full cut-off is
a process on the span too, with the same likelihood, and every process on the span extends to a full one. So the two
problems have one optimum, and a gap that is certified on the span holds for all processes. Only directions that
rounding alone has put there are left out.
"""

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._estimation.layout import Layout
from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._estimation.probe_map import ProbeMap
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
        states: The probes, on those inputs.
    """

    def __init__(self, whole: Layout, states: np.ndarray, probed: tuple[Tensor, int] | None) -> None:
        self.whole, self.probed = whole, probed
        self.layout, self.states = whole, states
        if probed is not None:
            basis, count = probed
            inside = basis[:, :count].cpu().numpy()
            self.layout = whole if count == whole.dim_in else whole.with_inputs(count)
            self.states = inside.conj().T @ states @ inside

    @classmethod
    def of(cls, likelihood: Likelihood, *, whole: bool = False) -> "Span":
        """The span of this likelihood's probes. It is everything if a calibration may move them, or with `whole`."""
        layout, states = likelihood.layout, likelihood.probe_map.states
        probed = probed_basis(layout, states)
        if probed is not None and (whole or likelihood.theta.numel()):
            probed = probed[0], layout.dim_in
        return cls(layout, states, probed)

    def restricted(self, likelihood: Likelihood) -> Likelihood:
        """The same likelihood, as a function of the process on the span."""
        if self.probed is None:
            return likelihood
        basis, count = self.probed
        return likelihood.with_probes(ProbeMap(self.layout, self.states), basis[:, :count])

    def extended(self, factor: Tensor) -> Tensor:
        """A factor of the whole process, at its full width. Inputs outside the span get the unbiased process."""
        whole = self.whole
        columns = factor.unflatten(-1, (whole.outputs, -1))
        wide = torch.nn.functional.pad(columns, (0, whole.size - columns.shape[-1])).flatten(-2)
        if self.probed is None:
            return wide
        basis, count = self.probed
        return basis.to(whole.device).conj() @ torch.cat([wide, whole.unbiased_factor()[count:]])
