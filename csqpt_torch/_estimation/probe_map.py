"""From E to the output state of every probe, and back, with no Kronecker product."""

import copy
import functools

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._estimation.layout import Layout
from csqpt_torch._physics.fock import square_root_factor
from csqpt_torch._physics.hermitian import from_coordinates, to_coordinates


class ProbeMap:
    """σₚ[j, k] = Σₘₙ ρₚ[m, n] E[mj, nk], as one batched matrix product.

    Phase invariance links input elements (m, n) only to output elements (j, k) with the same difference in photon
    number. Each difference is one matrix of the batch.
    """

    def __init__(self, layout: Layout, states: np.ndarray) -> None:
        self.layout, self.states = layout, states
        charge_out = np.append(layout.charge_out, [0] * layout.heralded).astype(int)
        failed = np.arange(layout.outputs) == layout.dim_out
        step_in = np.subtract.outer(layout.charge_in, layout.charge_in).ravel()
        step_out = np.subtract.outer(charge_out, charge_out).ravel()
        steps = np.intersect1d(step_in, step_out)
        linked = np.equal.outer(failed, failed).ravel()
        pairs_in, used_in = _grouped(step_in == steps[:, None])
        pairs_out, used_out = _grouped((step_out == steps[:, None]) & linked)
        m, n = np.divmod(pairs_in[:, :, None], layout.dim_in)
        j, k = np.divmod(pairs_out[:, None, :], layout.outputs)
        row, column = layout.slots[m * layout.outputs + j], layout.slots[n * layout.outputs + k]
        entries, used = row * layout.size + column % layout.size, used_in[:, :, None] & used_out[:, None, :]

        # Forward and backward are gathers only. Padding reads entry 0, and meets a zero in ρ or in a mask.
        self._shape = entries.shape
        self._entries = layout.tensor(entries.ravel(), torch.int64)
        self._pairs_out = layout.tensor(pairs_out.ravel(), torch.int64)
        self._from_grouped = layout.tensor(_inverse(entries, used, layout.mask.numel()), torch.int64)
        self._to_outputs = layout.tensor(_inverse(pairs_out, used_out, layout.outputs**2), torch.int64)
        self._output_mask = layout.tensor(np.isin(step_out, steps) & linked)
        self._operator_mask = layout.tensor(np.bincount(entries[used], minlength=layout.mask.numel()), torch.complex128)
        self._pairs_in, self._used_in = layout.tensor(pairs_in.ravel(), torch.int64), layout.tensor(used_in)
        self.set_densities(layout.tensor(states, torch.complex128))

    def set_densities(self, densities: Tensor) -> None:
        """Use these probes, of shape (..., probes, dim_in, dim_in)."""
        self.densities, self._forward = densities, self._by_difference(densities).contiguous()
        self._backward = self._forward.mH.resolve_conj().contiguous()

    def with_kets(self, kets: Tensor) -> "ProbeMap":
        """The map for other `kets`, which may have leading batch axes. Its `states` are still the declared ones."""
        other = copy.copy(self)
        other.kets = kets
        other.set_densities(kets.mT @ kets.conj())
        return other

    @functools.cached_property
    def kets(self) -> Tensor:
        """Each probe as Σ |ψ⟩⟨ψ|, shape (probes, terms, dim_in). A pure probe has one term."""
        factors = [square_root_factor(state, 1e-13).T for state in self.states]
        kets = np.zeros((len(factors), max(map(len, factors)), self.layout.dim_in), dtype=complex)
        for own, factor in zip(kets, factors, strict=True):
            own[: len(factor)] = factor
        return self.layout.tensor(kets, torch.complex128)

    def forward(self, operator: Tensor) -> Tensor:
        """The coordinates of each output state, failure state included: (..., probes, outputs²)."""
        return self._outputs(self._forward, operator)

    def outputs_for(self, inputs: Tensor, operator: Tensor) -> Tensor:
        """As `forward`, for any Hermitian inputs in place of the probes."""
        return self._outputs(self._by_difference(inputs), operator)

    def adjoint(self, coordinates: Tensor) -> Tensor:
        """Σₚ ρₚᵀ ⊗ Xₚ, masked, from the coordinates of each Xₚ."""
        operators = from_coordinates(coordinates, self.layout.outputs).flatten(-2)
        grouped = operators.index_select(-1, self._pairs_out).unflatten(-1, (self._shape[0], -1)).transpose(-3, -2)
        entries = (self._backward @ grouped).flatten(-3).index_select(-1, self._from_grouped)
        return (entries * self._operator_mask).unflatten(-1, self.layout.mask.shape)

    def _by_difference(self, inputs: Tensor) -> Tensor:
        grouped = inputs.flatten(-2).index_select(-1, self._pairs_in).unflatten(-1, self._used_in.shape)
        return (grouped * self._used_in).transpose(-3, -2)

    def _outputs(self, inputs: Tensor, operator: Tensor) -> Tensor:
        grouped = inputs @ operator.flatten(-3).index_select(-1, self._entries).unflatten(-1, self._shape)
        coordinates = to_coordinates(grouped.transpose(-3, -2))
        return coordinates.index_select(-1, self._to_outputs) * self._output_mask


def _grouped(member: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members of each group as padded rows of indices, and which of these are real."""
    sizes = member.sum(axis=1)
    used = np.arange(sizes.max()) < sizes[:, None]
    index = np.zeros(used.shape, dtype=np.intp)
    index[used] = np.nonzero(member)[1]
    return index, used


def _inverse(index: np.ndarray, used: np.ndarray, size: int) -> np.ndarray:
    inverse = np.zeros(size, dtype=np.intp)
    inverse[index[used]] = np.flatnonzero(used)
    return inverse
