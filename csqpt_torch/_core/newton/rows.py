"""The rows of the reduced Newton system, and their Gram matrix.

A row is an operator in the frame: S†(ρᵀ ⊗ X)S for a probe ρ and one of its directions of curvature X, or
S†(Y ⊗ I)S for a coordinate Y of λ. Together they are the matrix G, with the data's rows first.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from csqpt_torch._core.newton.curvature import THRESHOLD
from csqpt_torch._core.newton.problem import NewtonProblem, chunk_values
from csqpt_torch._physics.hermitian import from_coordinates, hermitian_part, map_coordinates, to_coordinates

_PANEL = 96  # rows of the Gram matrix that are found together


class NewtonRows(ABC):
    """G, for directions of shape (..., probes, rank, outputs²)."""

    count: int  # of the data's rows

    @abstractmethod
    def arranged(self, values: Tensor) -> Tensor:
        """From a vector for each direction, shape (..., probes, rank, n), to one for each of the data's rows."""

    @abstractmethod
    def gram(self) -> Tensor:
        """GGᵀ. Only its lower triangle need be right."""

    @abstractmethod
    def measure(self, change: Tensor) -> Tensor:
        """G times an operator in the frame."""

    @abstractmethod
    def combine(self, amounts: Tensor) -> Tensor:
        """Gᵀ times a vector, as an operator in the frame."""


class StoredRows(NewtonRows):
    """G written out, which suits many small blocks. Each probe has only as many rows as it needs."""

    def __init__(self, problem: NewtonProblem, frame: Tensor, directions: Tensor, strengths: Tensor) -> None:
        self.layout = problem.layout
        self.count = int((strengths > THRESHOLD).sum((-2, -1)).max())
        self.chosen = strengths.flatten(-2).topk(self.count).indices
        on_inputs, on_outputs = self._factors(problem, directions)
        groups = problem.groups(on_inputs[..., 0, :].numel())
        self.entries = torch.cat([group.entries for group in groups])
        self.columns = directions.new_empty((*frame.shape[:-3], len(self.entries), on_inputs.shape[-1]))  # Gᵀ
        pieces = self.columns.split([len(group.entries) for group in groups], -2)
        for group, piece in zip(groups, pieces, strict=True):
            own = frame[..., : group.size, : group.size].index_select(-3, group.blocks)
            rows = _gathered(on_inputs, group.input_pairs).mul_(_gathered(on_outputs, group.output_pairs))  # ρᵀ ⊗ X
            rows = own.mH @ rows.view(*own.shape[:-1], -1)  # S† from the left
            rows = (own.mT.unsqueeze(-3) @ rows.unflatten(-1, (group.size, -1))).view(piece.shape)  # S from the right
            torch.add(rows.real, rows.imag, out=piece)  # real coordinates

    def arranged(self, values: Tensor) -> Tensor:
        return values.flatten(-3, -2).take_along_dim(self.chosen.unsqueeze(-1), -2)

    def gram(self) -> Tensor:
        size = self.columns.shape[-1]
        gram = self.columns.new_zeros((*self.columns.shape[:-2], size, size))
        for first in range(0, size, _PANEL):  # the upper triangle would be as much work again
            last = first + _PANEL
            gram[..., first:last, :last] = self.columns[..., first:last].mT @ self.columns[..., :last]
        return gram

    def measure(self, change: Tensor) -> Tensor:
        values = to_coordinates(change).flatten(-2).index_select(-1, self.entries)
        return (values.unsqueeze(-2) @ self.columns).squeeze(-2)

    def combine(self, amounts: Tensor) -> Tensor:
        values = (amounts.unsqueeze(-2) @ self.columns.mT).squeeze(-2)
        padded = values.new_zeros((*values.shape[:-1], self.layout.mask.numel())).index_copy_(-1, self.entries, values)
        return from_coordinates(padded.unflatten(-1, (self.layout.blocks, -1)), self.layout.size)

    def _factors(self, problem: NewtonProblem, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's operator on the input, and that on the output, flattened into columns."""
        layout, rank = self.layout, max(directions.shape[-2], 1)
        batch = self.chosen.shape[:-1]
        kinds = torch.arange(problem.probes, problem.inputs.shape[-2], device=layout.device).expand(*batch, -1)
        row_kinds = torch.cat([self.chosen // rank, kinds], -1)  # the probe of each of the data's rows, and then λ's
        if problem.inputs.ndim == 2:
            on_inputs = problem.inputs[row_kinds]
        else:  # each point of the batch has probes of its own
            on_inputs = _gathered(problem.inputs, row_kinds).unflatten(0, row_kinds.shape)
        identity = torch.eye(layout.outputs, dtype=torch.float64, device=layout.device).flatten()
        own = self.arranged(directions)
        on_outputs = from_coordinates(torch.cat([own, identity.expand(*kinds.shape, -1)], -2), layout.outputs)
        return on_inputs.mT.contiguous(), on_outputs.flatten(-2).mT.contiguous()


class PairedRows(NewtonRows):
    """G is never formed. GGᵀ comes from the overlaps Ω = TT† of pairs of probes, which suits large blocks."""

    def __init__(self, problem: NewtonProblem, frame: Tensor, directions: Tensor) -> None:
        self.problem, self.layout, self.frame, self.directions = problem, problem.layout, frame, directions
        self.count = directions.shape[-3] * directions.shape[-2]

    def arranged(self, values: Tensor) -> Tensor:
        return values.flatten(-3, -2)

    def gram(self) -> Tensor:
        layout = self.layout
        size = self.count + self.problem.constraints
        gram = self.directions.new_zeros((*self.directions.shape[:-3], size, size))
        weight = (self.frame @ self.frame.mH) * layout.mask
        gram[..., self.count :, self.count :] = layout.multiplier_curvature(weight)
        if self.count:
            self._fill_data(gram[..., : self.count, : self.count])
            self._fill_cross(gram[..., self.count :, : self.count], weight)
        return gram

    def measure(self, change: Tensor) -> Tensor:
        change = self.frame @ change @ self.frame.mH
        outputs = self.problem.likelihood.probe_map.forward(change)
        along_directions = (self.directions @ outputs.unsqueeze(-1)).flatten(-3)
        return torch.cat([along_directions, self.layout.traced_coordinates(change)], -1)

    def combine(self, amounts: Tensor) -> Tensor:
        layout = self.layout
        weights = amounts[..., : self.count].unflatten(-1, (self.problem.probes, 1, -1)) @ self.directions
        force = self.problem.likelihood.probe_map.adjoint(weights.squeeze(-2))
        force += layout.lift(layout.multiplier_from(amounts[..., self.count :]))
        return hermitian_part(self.frame.mH @ force @ self.frame)

    def _fill_data(self, gram: Tensor) -> None:
        """Tr[Xₚ Σ Ω X_q Ω†] for each pair of probes with p ≥ q.

        For Ω = A + iB, the real coordinates x of X go to A(xAᵀ − xᵀBᵀ) + B(xBᵀ + xᵀAᵀ).
        """
        layout, dim = self.layout, self.layout.outputs
        probes, rank = self.directions.shape[-3:-1]
        read = self.problem.read(self.frame)
        overlaps = layout.blocks * self.problem.terms**2  # in the sum, for each pair of probes
        x = self.directions.unflatten(-1, (dim, dim))
        both = torch.cat([x, x.mT], -1).transpose(-3, -2).flatten(-3, -2)  # probes, dim · rank, 2 dim
        pieces = gram.unflatten(-1, (probes, rank)).unflatten(-3, (probes, rank)).transpose(-3, -2)
        chunk = max(1, chunk_values(layout) // (overlaps * both.numel() // probes))
        for p, q in torch.tril_indices(probes, probes, device=layout.device).split(chunk, -1):
            read_p, read_q = read.index_select(-5, p), read.index_select(-5, q)
            omega = (read_p.unsqueeze(-3) @ read_q.unsqueeze(-4).mH).flatten(-5, -3)
            a, b = omega.real, omega.imag
            right = torch.cat([torch.cat([a, -b], -1), torch.cat([b, a], -1)], -3).mT
            left = torch.cat([a, b], -3).transpose(-3, -2).flatten(-2)
            brackets = both.index_select(-3, q).unsqueeze(-3) @ right  # the two in the formula above
            moved = (left @ brackets.view(*left.shape[:-2], -1, rank * dim)).unflatten(-1, (rank, dim))  # Σ Ω X_q Ω†
            pieces[..., p, q, :, :] = self.directions.index_select(-3, p) @ moved.transpose(-3, -2).flatten(-2).mT

    def _fill_cross(self, gram: Tensor, weight: Tensor) -> None:
        """Tr_out[W (ρᵀ ⊗ X) W] for each of the data's rows, in the coordinates of λ. The `weight` is W = SS†."""
        layout = self.layout
        probes, rank = self.directions.shape[-3:-1]
        dense = layout.to_dense(weight, with_failure=True).unflatten(-2, (layout.dim_in, -1)).flatten(-2)
        pieces = gram.unflatten(-1, (probes, rank)).transpose(-3, -2)
        chunk = max(1, chunk_values(layout) // dense.numel())
        for first in range(0, probes, chunk):
            some = slice(first, first + chunk)
            kets = self.problem.kets[..., some, :, :]
            half = kets.flatten(-3, -2) @ dense  # (ψᵀ ⊗ I) W
            half = half.unflatten(-1, (-1, layout.outputs)).unflatten(-3, kets.shape[-3:-1])
            half = half.transpose(-3, -2).flatten(-2)  # probes, (j, m), (ket, k)
            kernel = (half @ half.mH).view(*half.shape[:-2], *(layout.outputs, layout.dim_in) * 2).transpose(-3, -2)
            cross = map_coordinates(kernel).index_select(-1, layout.multiplier_coordinates)
            pieces[..., some, :, :] = cross.mT @ self.directions[..., some, :, :].mT


def _gathered(matrices: Tensor, rows: Tensor) -> Tensor:
    """matrices[..., rows, :]. Along the first axis of a flat array, that is many times faster."""
    flat = matrices.flatten(0, -2)
    starts = torch.arange(0, len(flat), matrices.shape[-2], device=rows.device)
    return flat.index_select(0, (starts[:, None] + rows).flatten())
