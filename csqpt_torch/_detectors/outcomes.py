"""The three kernels that turn output states into the probabilities of what was observed, and back.

States and operators are in the real coordinates of `hermitian`, with shape (..., probes, dim²).
"""

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_CHUNK_VALUES = 2**20  # features in one chunk of samples: 8 MB, which stays in a CPU's cache
_CACHE_BYTES = 8e8  # features beyond this are computed again at every step
_CUDA_SCALE = 8  # a GPU wants larger chunks, and has room for more


class Outcomes(ABC):
    """Outcomes of some probes. Outcome i has probability Tr[Πᵢρ], and was seen `counts[i]` times."""

    probes: Tensor  # indices into the experiment's probes
    counts: Tensor  # (..., probes, settings, outcomes of a setting)

    @abstractmethod
    def probabilities(self, states: Tensor) -> Tensor:
        """Tr[Πᵢρ], shaped as `counts`. Differentiable."""

    @abstractmethod
    def adjoint(self, weights: Tensor) -> Tensor:
        """Σᵢ wᵢ Πᵢ for each probe."""

    @abstractmethod
    def curvature(self, weights: Tensor) -> Tensor:
        """Σᵢ wᵢ Πᵢ ⊗ Πᵢ for each probe, shape (..., probes, dim², dim²)."""

    def with_counts(self, counts: Tensor) -> "Outcomes":
        """The same outcomes, seen other numbers of times."""
        other = copy.copy(self)
        other.counts = counts
        return other


@dataclass
class Deferred:
    """Outcomes whose features are large, and are built only when they are needed."""

    probes: Tensor
    counts: Tensor
    build: Callable[[Tensor], Outcomes]  # from the counts

    def with_counts(self, counts: Tensor) -> "Deferred":
        """The same outcomes, seen other numbers of times."""
        return Deferred(self.probes, counts, self.build)


Part = Outcomes | Deferred


def loaded(parts: Sequence[Part]) -> Iterator[Outcomes]:
    """The parts one at a time, ready to use."""
    return (part.build(part.counts) if isinstance(part, Deferred) else part for part in parts)


@dataclass
class MatrixOutcomes(Outcomes):
    """Any POVM, with every element stored."""

    probes: Tensor
    counts: Tensor
    operators: Tensor  # (probes or 1, settings · outcomes, dim²)

    def probabilities(self, states: Tensor) -> Tensor:
        return torch.einsum("pia,...pa->...pi", self.operators, states).unflatten(-1, self.counts.shape[-2:])

    def adjoint(self, weights: Tensor) -> Tensor:
        return torch.einsum("pia,...pi->...pa", self.operators, weights.flatten(-2))

    def curvature(self, weights: Tensor) -> Tensor:
        return (self.operators.mT * weights.flatten(-2).unsqueeze(-2)) @ self.operators


@dataclass
class GridOutcomes(Outcomes):
    """A separable histogram: Π[u, v] = Σ left[u, a] right[v, b] basis[:, a, b]."""

    probes: Tensor
    counts: Tensor
    basis: Tensor  # (dim², a, b)
    left: Tensor  # (probes, u, a)
    right: Tensor  # (probes, v, b)

    def probabilities(self, states: Tensor) -> Tensor:
        return self.left @ _expand(states, self.basis) @ self.right.mT

    def adjoint(self, weights: Tensor) -> Tensor:
        return _contract(self.left.mT @ (weights @ self.right), self.basis)

    def curvature(self, weights: Tensor) -> Tensor:
        _, a, b = self.basis.shape
        left, right = ((side.unsqueeze(-1) * side.unsqueeze(-2)).flatten(-2) for side in (self.left, self.right))
        pairs = (left.mT @ (weights @ right)).unflatten(-1, (b, b)).unflatten(-3, (a, a))
        basis = self.basis.flatten(1)
        return basis @ pairs.transpose(-3, -2).flatten(-4, -3).flatten(-2) @ basis.T


@dataclass
class SampleOutcomes(Outcomes):
    """Unbinned samples of one probe: Π[i] = Σ left[a, i] right[b, i] basis[:, a, b]."""

    probes: Tensor
    counts: Tensor
    basis: Tensor  # (dim², a, b)
    left: Tensor  # (a, samples)
    right: Tensor  # (b, samples)

    def probabilities(self, states: Tensor) -> Tensor:
        return (_expand(states, self.basis) @ self.right).mul_(self.left).sum(-2, keepdim=True)

    def adjoint(self, weights: Tensor) -> Tensor:
        return _contract((self.left * weights) @ self.right.T, self.basis)

    def curvature(self, weights: Tensor) -> Tensor:
        total = weights.new_zeros(())
        for left, right, weight in zip(*(t.split(2048, -1) for t in (self.left, self.right, weights)), strict=True):
            operators = self.basis.flatten(1) @ (left[:, None] * right).flatten(0, 1)
            total = total + (operators * weight) @ operators.T
        return total


def _expand(states: Tensor, basis: Tensor) -> Tensor:
    return (states @ basis.flatten(1)).unflatten(-1, basis.shape[1:])


def _contract(coefficients: Tensor, basis: Tensor) -> Tensor:
    return coefficients.flatten(-2) @ basis.flatten(1).T


def stacked(arrays: Sequence[np.ndarray], device: torch.device) -> Tensor:
    """Arrays of unequal shapes as one tensor, padded with zeros."""
    shape = np.max([array.shape for array in arrays], axis=0)
    padded = [np.pad(array, [(0, n) for n in shape - array.shape]) for array in arrays]
    return torch.as_tensor(np.stack(padded), dtype=torch.float64, device=device)


def sample_parts(
    columns: dict[int, tuple[np.ndarray, np.ndarray]],
    features: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    basis: Tensor,
) -> list[Part]:
    """Cut each probe's two columns of samples into chunks, and keep the features of as many as fit."""
    device = basis.device
    scale = _CUDA_SCALE if device.type == "cuda" else 1
    width = sum(basis.shape[1:])
    room = _CACHE_BYTES * scale

    def defer(index: Tensor, first: Tensor, second: Tensor, keep: bool) -> Deferred:
        uses, kept = itertools.count(), []

        def build(counts: Tensor) -> Outcomes:
            if keep and next(uses) == 1:  # a binned fit passes over its samples only once
                with torch.inference_mode(False):  # autograd will see them too
                    kept.append(features(first, second))
            return SampleOutcomes(index, counts, basis, *(kept[0] if kept else features(first, second)))

        return Deferred(index, basis.new_ones(()).expand(1, 1, len(first)), build)

    parts: list[Part] = []
    for probe, pair in columns.items():
        index = torch.tensor([probe], device=device)
        chunks = (torch.tensor(column, device=device).split(_CHUNK_VALUES * scale // width) for column in pair)
        for first, second in zip(*chunks, strict=True):
            room -= 8 * width * len(first)
            parts.append(defer(index, first, second, room > 0))
    return parts
