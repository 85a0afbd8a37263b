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


class Span:
    """The inputs that a fit works on: those that the probes span if `narrow` and if that saves any, or else all.

    Attributes:
        layout: Of the problem on those inputs.
        whole: Of the problem on all inputs.
    """

    def __init__(self, whole: Layout, states: np.ndarray, *, narrow: bool = True) -> None:
        self.whole = self.layout = whole
        self.states = states
        if whole.phase_invariant or not narrow:
            return
        kets = np.hstack([square_root_factor(state) for state in states])
        basis, sizes, _ = np.linalg.svd(kets, full_matrices=kets.shape[1] < whole.dim_in)
        count = int((sizes > _ROUNDING * sizes[0]).sum())
        if count < whole.dim_in:
            self.layout = whole.with_inputs(count)
            self.states = basis[:, :count].conj().T @ states @ basis[:, :count]
            self._basis = whole.tensor(basis.conj(), torch.complex128)

    def restricted(self, likelihood: Likelihood) -> Likelihood:
        """The same likelihood, as a function of the process on the span."""
        if self.layout is self.whole:
            return likelihood
        return likelihood.with_probes(ProbeMap(self.layout, self.states))

    def extended(self, factor: Tensor) -> Tensor:
        """A factor of the whole process, at its full width. Inputs outside the span get the unbiased process."""
        whole, inside = self.whole, self.layout.dim_in
        columns = factor.unflatten(-1, (whole.outputs, -1))
        wide = torch.nn.functional.pad(columns, (0, whole.size - columns.shape[-1])).flatten(-2)
        if self.layout is whole:
            return wide
        return self._basis @ torch.cat([wide, whole.unbiased_factor()[inside:]])
