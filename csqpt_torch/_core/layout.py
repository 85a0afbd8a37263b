"""Where each element of the Choi operator is stored.

E acts on the states |m⟩|j⟩: input m, output j. A heralded process has one more output, the failure state.
Under phase invariance E is block diagonal in (photons out − photons in), and only the blocks are stored:

- an *operator* such as E or R has shape (..., blocks, size, size), with smaller blocks padded by zeros;
- a *factor* A, with E = AA† block by block, has shape (..., dim_in, outputs · size): row (m, j) of its block
  lies at [m, j · size : (j + 1) · size]. Tr_out E = I then says that its rows are orthonormal.

With no symmetry there is one block, and a *low-rank* factor may have fewer than `size` columns.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._physics.fock import photon_numbers, resize
from csqpt_torch._physics.hermitian import (
    eigh,
    eigvalsh,
    from_coordinates,
    hermitian_part,
    map_coordinates,
    psd_factor,
    spectral,
    to_coordinates,
)
from csqpt_torch._physics.process import Process
from csqpt_torch._support.limits import affordable_values, require_memory, usable_memory
from csqpt_torch._support.machine.shortage import explaining_shortage

# What a fit holds at one time.
_COMPLEX_BYTES = 16
_OPERATOR_COPIES = 30  # of E in blocks, on the device
_CERTIFICATE_COPIES = 4  # of E as a full matrix, on the device, for two modes
_RESULT_COPIES = 6  # of E as a full matrix, on the host


def charges(levels: int, modes: int, phase_invariant: bool) -> np.ndarray:
    """What the symmetry conserves, for each basis state: its photons, or 0 with no symmetry."""
    photons = photon_numbers(levels, modes).sum(axis=0)
    return photons if phase_invariant else np.zeros_like(photons)


def block_of_rows(charge_in: np.ndarray, charge_out: np.ndarray, heralded: bool) -> np.ndarray:
    """The block that holds each state (m, j), shape (dim_in, outputs)."""
    photons_gained = charge_out - charge_in[:, None]
    block = np.searchsorted(np.unique(photons_gained), photons_gained)
    if not heralded:
        return block
    # The failure state coheres with no real output, so its rows can fill the padding of the smallest blocks.
    # The charge that the most inputs share gets the smallest block, and so on.
    smallest_blocks_first = np.argsort(np.bincount(block.ravel()), kind="stable")
    commonest_charges_first = np.argsort(-np.bincount(charge_in), kind="stable")
    rank_of_charge = np.argsort(commonest_charges_first)
    return np.column_stack([block, smallest_blocks_first[rank_of_charge[charge_in]]])


class Layout:
    """Index tables for one shape of problem, on one device.

    With no symmetry, the input may be any space of dimension `dim_in`, such as the span of the probes.
    A *slot* is one row of one block, padding included.

    Attributes:
        outputs: `dim_out`, and one more for a failure state.
        slots: The slot of each state (m, j), which is looked up as m · outputs + j.
        inputs_of_slots, outputs_of_slots: The reverse: m and j, each of shape (blocks, size).
        valid, occupied: Which slots are no padding, as an array and as a tensor.
        order: How many those are.
        succeeded: 1 in the slots that are neither padding nor the failure state's.
        mask: 1 in the entries of an operator that may be non-zero.
        identity, padding: I on the slots that are no padding, and on those that are.
        input_mask: 1 for the pairs of inputs that the symmetry lets cohere.
        diagonal_inputs: Whether it lets none cohere, so that λ is diagonal.
        multiplier_coordinates: Those pairs, as m · dim_in + n. λ has one real coordinate for each.
    """

    def __init__(
        self,
        levels_in: int,
        levels_out: int,
        modes: int,
        phase_invariant: bool,
        heralded: bool,
        device: torch.device,
        dim_in: int | None = None,
    ) -> None:
        self.modes, self.phase_invariant, self.heralded, self.device = modes, phase_invariant, heralded, device
        self.levels_in, self.levels_out = levels_in, levels_out
        self.charge_in = charges(levels_in, modes, phase_invariant)[:dim_in]
        self.charge_out = charges(levels_out, modes, phase_invariant)
        self.dim_in, self.dim_out = len(self.charge_in), len(self.charge_out)
        self.outputs = self.dim_out + 1 if heralded else self.dim_out
        self._assign_slots()
        self._make_masks()
        self._index_inputs()
        self._dense_indices: dict[int, tuple[Tensor, Tensor]] = {}

    def _assign_slots(self) -> None:
        block = block_of_rows(self.charge_in, self.charge_out, self.heralded).ravel()
        sizes = np.bincount(block)
        self.blocks, self.size = len(sizes), int(sizes.max())
        self.valid = np.arange(self.size) < sizes[:, None]
        self.order = int(self.valid.sum())
        states = np.zeros(self.valid.shape, dtype=np.intp)  # m · outputs + j, in each slot
        states[self.valid] = np.argsort(block, kind="stable")
        self.slots = np.empty(len(block), dtype=np.intp)
        self.slots[states[self.valid]] = np.flatnonzero(self.valid)
        self.inputs_of_slots, self.outputs_of_slots = np.divmod(states, self.outputs)
        self._rows = self.tensor(states.ravel(), torch.int64)
        self._slots = self.tensor(self.slots, torch.int64)

    def _make_masks(self) -> None:
        valid = self.valid
        failed = self.outputs_of_slots == self.dim_out
        self.mask = self.tensor(_pairs(valid, np.logical_and) & _pairs(failed), torch.complex128)
        self.identity = self.tensor(valid[..., None] * np.eye(self.size), torch.complex128)
        self.padding = self.tensor(~valid[..., None] * np.eye(self.size), torch.complex128)
        self.occupied = self.tensor(valid, torch.bool)
        self.succeeded = self.tensor(valid & ~failed)

    def _index_inputs(self) -> None:
        """The tables for matrices on the input alone, and for the partial trace that leads to them."""
        self.input_mask = self.tensor(_pairs(self.charge_in))
        self.diagonal_inputs = len(set(self.charge_in)) == self.dim_in
        self.multiplier_coordinates = self.tensor(np.flatnonzero(_pairs(self.charge_in)), torch.int64)
        self._sectors = self.tensor(self.charge_in[:, None] == np.unique(self.charge_in))
        has_input = self.inputs_of_slots[..., None] == np.arange(self.dim_in)
        self._inputs = self.tensor(has_input & self.valid[..., None])

        traced = _pairs(self.valid, np.logical_and) & _pairs(self.outputs_of_slots)  # the entries E[mj, nj]
        pair = self.inputs_of_slots[..., None] * self.dim_in + self.inputs_of_slots[:, None]
        by_pair = np.argsort(pair[traced], kind="stable")  # each pair of inputs has one entry for each output
        self._traced_entries = self.tensor(np.flatnonzero(traced)[by_pair], torch.int64)
        self._traced_pairs = self.tensor(pair[traced][by_pair], torch.int64)

    @functools.cached_property
    def memory(self) -> float:
        """The bytes that work on this problem is planned for. They are read once, so that all its plans agree."""
        return usable_memory(self.device)

    def affordable(self, values: int) -> int:
        """How many of so many float64 numbers a chunk or a batch may hold."""
        return affordable_values(values, self.memory)

    def with_inputs(self, dim_in: int) -> "Layout":
        """The layout of a problem with no symmetry, on fewer inputs."""
        narrow = Layout(self.levels_in, self.levels_out, self.modes, False, self.heralded, self.device, dim_in)
        narrow.memory = self.memory
        return narrow

    def tensor(self, values: np.ndarray | float, dtype: torch.dtype = torch.float64) -> Tensor:
        """A constant on this layout's device."""
        if isinstance(values, float):  # a copy from the host would wait for the device
            return torch.full((), values, dtype=dtype, device=self.device)
        return torch.as_tensor(values, dtype=dtype, device=self.device)

    def as_blocks(self, factor: Tensor) -> Tensor:
        """A factor as (..., blocks, size, columns). The padding's rows hold no zeros, so mask what is made of them."""
        rows = factor.reshape(*factor.shape[:-2], len(self.slots), -1)
        return rows.index_select(-2, self._rows).unflatten(-2, (self.blocks, self.size))

    def as_factor(self, blocks: Tensor) -> Tensor:
        """The reverse of `as_blocks`."""
        return blocks.flatten(-3, -2).index_select(-2, self._slots).reshape(*blocks.shape[:-3], self.dim_in, -1)

    def square(self, factor: Tensor) -> Tensor:
        """E = AA†."""
        blocks = self.as_blocks(factor)
        return (blocks @ blocks.mH).mul_(self.mask)

    def multiply(self, operator: Tensor, factor: Tensor) -> Tensor:
        """The factor XA."""
        return self.as_factor(operator @ self.as_blocks(factor))

    def factorise(self, operator: Tensor) -> Tensor:
        """A factor of a positive operator."""
        return self.as_factor(psd_factor(operator) * self.mask)

    def unbiased_factor(self, success: float | None = None) -> Tensor:
        """The paper's starting point I / outputs, or the one that succeeds with this probability."""
        if success is None or not self.heralded:
            success = self.dim_out / self.outputs
        weights = self.succeeded * (success / self.dim_out) + (1 - self.succeeded) * (1 - success)
        return self.as_factor(self.identity * weights.sqrt().unsqueeze(-1))

    def gram(self, factor: Tensor) -> Tensor:
        """Tr_out[AA†]."""
        return (factor @ factor.mH) * self.input_mask

    def normalise(self, factor: Tensor, *, ill_conditioned: bool = False) -> Tensor:
        """(S^{−1/2} ⊗ I) A with S = Tr_out[AA†]: the nearest factor that preserves the trace.

        Forming S squares the condition number, so an ill-conditioned factor goes through QR instead.
        """
        if self.diagonal_inputs:
            real = torch.view_as_real(factor)
            return torch.view_as_complex(real / torch.linalg.vector_norm(real, dim=(-2, -1), keepdim=True))
        if ill_conditioned:
            # Rows of different charge get columns of their own, which makes them orthogonal.
            sectors = self._sectors.unsqueeze(-1)
            apart = (factor.unsqueeze(-2) * sectors).flatten(-2)
            basis, triangle = torch.linalg.qr(apart.mH)
            left, _, right = torch.linalg.svd(triangle)
            orthonormal = (basis @ (left @ right)).mH  # with every singular value set to 1
            return (orthonormal.unflatten(-1, (sectors.shape[1], -1)) * sectors).sum(-2)
        values, vectors = eigh(self.gram(factor))
        return (spectral(values.rsqrt(), vectors) * self.input_mask) @ factor

    def normalise_in_order(self, factor: Tensor) -> Tensor:
        """Another trace-preserving factor, by Cholesky: each row gives way to those before it.

        Unlike `eigh`, that never waits for the host, and has a gradient where eigenvalues repeat.
        """
        if self.diagonal_inputs:
            return self.normalise(factor)
        return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(self.gram(factor)).L, factor, upper=False)

    def normalise_smoothly(self, factor: Tensor) -> Tensor:
        """`normalise_in_order` for any factor. A second round removes the rounding of an ill-conditioned first."""
        once = self.normalise_in_order(factor)
        return once if self.diagonal_inputs else self.normalise_in_order(once)

    def partial_trace(self, operator: Tensor) -> Tensor:
        """Tr_out, shape (..., dim_in, dim_in).

        On a GPU `index_add` would sum in no fixed order, and ranks that must take the same steps would drift apart.
        """
        entries = operator.flatten(-3).index_select(-1, self._traced_entries)
        total = entries.unflatten(-1, (-1, self.outputs)).sum(-1)
        if self.phase_invariant:
            zeros = total.new_zeros((*total.shape[:-1], self.dim_in**2))
            total = zeros.index_copy(-1, self.multiplier_coordinates, total)
        return total.unflatten(-1, (self.dim_in, self.dim_in))

    def lift(self, multiplier: Tensor) -> Tensor:
        """λ ⊗ I, the adjoint of `partial_trace`."""
        entries = multiplier.flatten(-2).index_select(-1, self._traced_pairs)
        zeros = entries.new_zeros((*entries.shape[:-1], self.mask.numel()))
        return zeros.index_copy(-1, self._traced_entries, entries).unflatten(-1, self.mask.shape)

    def multiplier(self, gradient: Tensor, operator: Tensor) -> Tensor:
        """The Hermitian part of Tr_out[RE], which is λ at the optimum."""
        return hermitian_part(self.partial_trace(gradient @ operator))

    def traced_coordinates(self, operator: Tensor) -> Tensor:
        """Tr_out of a Hermitian operator, in the coordinates of λ."""
        return to_coordinates(self.partial_trace(operator)).index_select(-1, self.multiplier_coordinates)

    def multiplier_from(self, coordinates: Tensor) -> Tensor:
        """λ from its `multiplier_coordinates`."""
        full = coordinates.new_zeros((*coordinates.shape[:-1], self.dim_in**2))
        return from_coordinates(full.index_copy(-1, self.multiplier_coordinates, coordinates), self.dim_in)

    def trace_violation(self, operator: Tensor) -> Tensor:
        """The largest modulus in Tr_out E − I."""
        return (self.partial_trace(operator) - self.tensor(np.eye(self.dim_in))).abs().amax((-2, -1))

    def _dense_index(self, outputs: int) -> tuple[Tensor, Tensor]:
        """Matching positions in an operator and in the full matrix on input ⊗ the first `outputs` outputs."""
        if outputs not in self._dense_indices:
            kept = _pairs(self.valid & (self.outputs_of_slots < outputs), np.logical_and)
            state = self.inputs_of_slots * outputs + self.outputs_of_slots
            dense = (state[..., None] * (self.dim_in * outputs) + state[:, None])[kept]
            self._dense_indices[outputs] = (
                self.tensor(np.flatnonzero(kept), torch.int64),
                self.tensor(dense, torch.int64),
            )
        return self._dense_indices[outputs]

    def to_dense(self, operator: Tensor, *, with_failure: bool = False) -> Tensor:
        """The full matrix on input ⊗ output."""
        outputs = self.outputs if with_failure else self.dim_out
        stored, dense = self._dense_index(outputs)
        side = self.dim_in * outputs
        full = operator.new_zeros((*operator.shape[:-3], side * side))
        return full.index_copy(-1, dense, operator.flatten(-3).index_select(-1, stored)).unflatten(-1, (side, side))

    def to_dense_on_host(self, operator: Tensor) -> Tensor:
        """`to_dense` of one operator. Under a symmetry, the full matrix is far larger than all that a GPU has held."""
        stored, dense = (index.cpu() for index in self._dense_index(self.dim_out))
        entries = operator.cpu().flatten()[stored]
        side = self.dim_in * self.dim_out
        return entries.new_zeros(side * side).index_copy_(0, dense, entries).view(side, side)

    def from_dense(self, matrix: Tensor) -> Tensor:
        """The adjoint of `to_dense`: the paper's masking, with nothing on the failure state."""
        stored, dense = self._dense_index(self.dim_out)
        blocks = matrix.new_zeros(self.mask.numel())
        return blocks.index_copy(0, stored, matrix.flatten().index_select(0, dense)).view(self.mask.shape)

    def with_failure(self, operator: Tensor) -> Tensor:
        """An operator on the real outputs, with the failure state taking what its trace lacks."""
        missing = self.tensor(np.eye(self.dim_in)) - self.partial_trace(operator)
        return operator + self.lift(missing) * (1 - self.succeeded).unsqueeze(-1)

    def rescaled(self, operator: Tensor, factor: float) -> Tensor:
        """With every probability of success multiplied by the factor, or by as much as keeps all of them within 1."""
        successes = operator * self.succeeded.unsqueeze(-1)
        highest = float(eigvalsh(self.partial_trace(successes)).max())
        return self.with_failure(successes * (factor / max(factor * highest, 1.0)))

    def process(self, operator: Tensor, ceiling: float = 1.0) -> Process:
        """The process on the host, from an operator that is stored divided by `ceiling`."""
        return Process(self.to_dense_on_host(operator) * ceiling, self.dim_in, self.dim_out, modes=self.modes)

    def operator_of(self, process: Process, ceiling: float = 1.0) -> Tensor:
        """The reverse of `process`. One with other cut-offs is cropped, or padded with zeros."""
        tensor = resize(process.tensor().numpy() / ceiling, self.levels_in, self.modes, (0, 1))
        choi = resize(tensor, self.levels_out, self.modes, (2, 3)).transpose(0, 2, 1, 3)
        return self.with_failure(self.from_dense(self.tensor(choi, torch.complex128)) * self.mask)

    def multiplier_curvature(self, weight: Tensor) -> Tensor:
        """The matrix of λ ↦ Tr_out[W (λ ⊗ I) W] in the coordinates of λ."""
        if self.diagonal_inputs:
            return (self._inputs.mT @ (weight * weight.conj()).real @ self._inputs).sum(-3)
        # The map's kernel is Σⱼₖ W[mj, pk] W[nj, qk]*, from λ[p, q] to the element (m, n).
        batch = weight.shape[:-3]
        parts = self.to_dense(weight, with_failure=True).view(*batch, *(self.dim_in, self.outputs) * 2)
        pairs = parts.transpose(-3, -2).flatten(-2).flatten(-3, -2)  # axes (m, p) and (j, k)
        kernel = (pairs @ pairs.mH).view(*batch, *(self.dim_in,) * 4)
        matrix = map_coordinates(kernel.transpose(-3, -2))
        return matrix.index_select(-2, self.multiplier_coordinates).index_select(-1, self.multiplier_coordinates)


@explaining_shortage("while setting up the fit")
def make_layout(
    n_max: int, n_max_in: int, modes: int, phase_invariant: bool, heralded: bool, device: torch.device
) -> Layout:
    """The layout for these cut-offs, unless the fit would not fit in memory."""
    charge_in = charges(n_max_in + 1, modes, phase_invariant)
    charge_out = charges(n_max + 1, modes, phase_invariant)
    rows = block_of_rows(charge_in, charge_out, heralded)
    sizes = np.bincount(rows.ravel())
    what = f"A fit at cut-off {n_max}"
    remedy = "Lower the cut-off." if phase_invariant else "Lower the cut-off, or impose phase invariance."
    operator_bytes = _COMPLEX_BYTES * len(sizes) * int(sizes.max()) ** 2
    dense_bytes = _COMPLEX_BYTES * rows.size**2
    on_device = _OPERATOR_COPIES * operator_bytes
    if modes == 2:  # the certificate writes out full matrices
        on_device = max(on_device, _CERTIFICATE_COPIES * dense_bytes)
    require_memory(on_device, what, remedy, device)
    require_memory(_RESULT_COPIES * dense_bytes, what, remedy)
    return Layout(n_max_in + 1, n_max + 1, modes, phase_invariant, heralded, device)


def _pairs(values: np.ndarray, compare: np.ufunc = np.equal) -> np.ndarray:
    """The comparison of every value with every other, along the last axis."""
    return compare(values[..., :, None], values[..., None, :])
