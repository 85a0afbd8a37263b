"""From E to the output state of every probe, and back, with no Kronecker product."""

import copy
import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.layout import Layout
from csqpt_torch._physics.fock import square_root_factor
from csqpt_torch._physics.hermitian import from_coordinates, to_coordinates

_NEGLIGIBLE = 1e-13  # an eigenvalue of a probe that is below this is rounding, and gets no ket


class _Groups(NamedTuple):
    """The elements (a, b) of a matrix, as a · dim + b, with one row for each difference in photon number.

    Rows are padded with zeros to one length, and `used` tells the real entries from those.
    """

    elements: np.ndarray
    used: np.ndarray


class ProbeMap:
    """σₚ[j, k] = Σₘₙ ρₚ[m, n] E[mj, nk], as one batched matrix product.

    Phase invariance links input elements (m, n) only to output elements (j, k) with the same difference in photon
    number. Each difference is one matrix of the batch.
    """

    def __init__(self, layout: Layout, states: np.ndarray) -> None:
        self.layout, self.states = layout, states
        inputs, outputs = _linked_elements(layout)
        # E is read as one matrix for each difference, with a row for each (m, n) and a column for each (j, k).
        m, n = np.divmod(inputs.elements[:, :, None], layout.dim_in)
        j, k = np.divmod(outputs.elements[:, None, :], layout.outputs)
        row = layout.slots[m * layout.outputs + j]
        column = layout.slots[n * layout.outputs + k] % layout.size  # within the block of that row
        entries = row * layout.size + column  # where E[mj, nk] is stored
        used = inputs.used[:, :, None] & outputs.used[:, None, :]
        stored = layout.mask.numel()

        # Forward and backward are gathers only. Padding reads entry 0, and meets a zero in ρ or in a mask.
        self._shape = entries.shape
        self._entries = layout.tensor(entries.ravel(), torch.int64)
        self._pairs_in = layout.tensor(inputs.elements.ravel(), torch.int64)
        self._pairs_out = layout.tensor(outputs.elements.ravel(), torch.int64)
        self._used_in = layout.tensor(inputs.used)
        self._from_grouped = layout.tensor(_inverse(entries, used, stored), torch.int64)
        self._to_outputs = layout.tensor(_inverse(outputs.elements, outputs.used, layout.outputs**2), torch.int64)
        self._output_mask = layout.tensor(np.bincount(outputs.elements[outputs.used], minlength=layout.outputs**2))
        self._operator_mask = layout.tensor(np.bincount(entries[used], minlength=stored), torch.complex128)
        self.set_densities(layout.tensor(states, torch.complex128))

    def set_densities(self, densities: Tensor) -> None:
        """Use these probes, of shape (..., probes, dim_in, dim_in)."""
        self.densities = densities
        self._forward = self._by_difference(densities).contiguous()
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
        return self.layout.tensor(probe_kets(self.states), torch.complex128)

    def forward(self, operator: Tensor) -> Tensor:
        """The coordinates of each output state, failure state included: (..., probes, outputs²)."""
        return self._outputs(self._forward, operator)

    def outputs_for(self, inputs: Tensor, operator: Tensor) -> Tensor:
        """As `forward`, for any Hermitian inputs in place of the probes."""
        return self._outputs(self._by_difference(inputs), operator)

    def adjoint(self, coordinates: Tensor) -> Tensor:
        """Σₚ ρₚᵀ ⊗ Xₚ, masked, from the coordinates of each Xₚ."""
        operators = from_coordinates(coordinates, self.layout.outputs).flatten(-2)
        grouped = operators.index_select(-1, self._pairs_out).unflatten(-1, (self._shape[0], -1))
        summed = self._backward @ grouped.transpose(-3, -2)  # Σₚ ρₚ[n, m] Xₚ[j, k], as (difference, mn, jk)
        entries = summed.flatten(-3).index_select(-1, self._from_grouped)
        return (entries * self._operator_mask).unflatten(-1, self.layout.mask.shape)

    def _by_difference(self, inputs: Tensor) -> Tensor:
        """From (..., probes, dim_in, dim_in) to (..., difference, probes, mn)."""
        grouped = inputs.flatten(-2).index_select(-1, self._pairs_in).unflatten(-1, self._used_in.shape)
        return (grouped * self._used_in).transpose(-3, -2)

    def _outputs(self, inputs: Tensor, operator: Tensor) -> Tensor:
        matrices = operator.flatten(-3).index_select(-1, self._entries).unflatten(-1, self._shape)
        states = inputs @ matrices  # σₚ[j, k], as (difference, probes, jk)
        coordinates = to_coordinates(states.transpose(-3, -2))
        return coordinates.index_select(-1, self._to_outputs) * self._output_mask


def probe_kets(states: np.ndarray) -> np.ndarray:
    """As `ProbeMap.kets`, on the host."""
    factors = [square_root_factor(state, _NEGLIGIBLE).T for state in states]
    kets = np.zeros((len(factors), max(map(len, factors)), states.shape[-1]), dtype=complex)
    for own, factor in zip(kets, factors, strict=True):
        own[: len(factor)] = factor
    return kets


def _linked_elements(layout: Layout) -> tuple[_Groups, _Groups]:
    """The elements of the input and those of the output, in groups that the process links one to one."""
    charge_out = np.pad(layout.charge_out, (0, layout.outputs - layout.dim_out))  # the failure state's is 0
    difference_in = np.subtract.outer(layout.charge_in, layout.charge_in).ravel()
    difference_out = np.subtract.outer(charge_out, charge_out).ravel()
    differences = np.intersect1d(difference_in, difference_out)[:, None]
    is_failure = np.arange(layout.outputs) == layout.dim_out
    may_cohere = np.equal.outer(is_failure, is_failure).ravel()
    return _grouped(difference_in == differences), _grouped((difference_out == differences) & may_cohere)


def _grouped(member: np.ndarray) -> _Groups:
    """From a table of shape (groups, elements), which says whether each element is in each group."""
    sizes = member.sum(axis=1)
    used = np.arange(sizes.max()) < sizes[:, None]
    index = np.zeros(used.shape, dtype=np.intp)
    index[used] = np.nonzero(member)[1]
    return _Groups(index, used)


def _inverse(index: np.ndarray, used: np.ndarray, size: int) -> np.ndarray:
    """For each of `size` values, its place in the flattened `index`; 0 if it has none."""
    inverse = np.zeros(size, dtype=np.intp)
    inverse[index[used]] = np.flatnonzero(used)
    return inverse
