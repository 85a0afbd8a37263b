"""The kernels that turn output states into the probabilities of what was observed, and back.

States and operators are in the real coordinates of `hermitian`, with shape (..., probes, dim²).
"""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, distributed
from torch.utils.checkpoint import checkpoint

from csqpt_torch._core.kernels.bases import Basis
from csqpt_torch._support.limits import affordable_values, free_memory, usable_memory

_HOST_CHUNK_VALUES = 2**20  # features in one chunk of samples: 8 MB, which stays in a CPU's cache
_GPU_CHUNK_VALUES = 2**23  # enough to keep a GPU busy
_CURVATURE_SAMPLES = 2048  # the most whose POVM elements are written out at one time
_CACHE_SHARE = 0.3  # of the free memory. The solver needs the rest.
_MOST_HOST_CACHE = 8e8  # bytes
TINY = 1e-100  # floor of a probability: far below any that can be observed, and its inverse square is finite
Features = Callable[[int, Tensor, Tensor], tuple[Tensor, Tensor]]  # from a probe's index, and a chunk's two columns


Recount = Callable[[Tensor], Tensor]  # from counts to others that differ by their own noise
Deviates = Callable[[tuple[int, ...]], np.ndarray]  # from a shape to numbers of unit variance


class SampleBudget:
    """The sizes of chunks, and the room for a cache. A sample has `features` numbers, and its POVM element `entries`.

    Attributes:
        chunk_samples: How many samples have their features computed at one time.
        curvature_samples: How many have their POVM elements written out at one time.
    """

    def __init__(self, device: torch.device, features: int, entries: int) -> None:
        on_gpu = device.type == "cuda"
        memory = usable_memory(device)
        chunk_values = affordable_values(_GPU_CHUNK_VALUES if on_gpu else _HOST_CHUNK_VALUES, memory)
        self.chunk_samples = max(chunk_values // features, 1)
        self.curvature_samples = max(affordable_values(_CURVATURE_SAMPLES * entries, memory) // entries, 1)
        self._device = device
        self._free_at_first = free_memory(device)
        self._room = _CACHE_SHARE * self._free_at_first
        if not on_gpu:
            self._room = min(self._room / _ranks_on_host(), _MOST_HOST_CACHE)

    def reserve(self, size: float) -> bool:
        """Set aside so many bytes of the cache, if they are left."""
        if size > self._room:
            return False
        self._room -= size
        return True

    def still_holds(self) -> bool:
        """Whether what was set aside may be taken now. Other work may have filled the device since."""
        return free_memory(self._device) > self._free_at_first / 2


def _ranks_on_host() -> int:
    """The most processes of this run that can share the host's memory."""
    return distributed.get_world_size() if distributed.is_available() and distributed.is_initialized() else 1


class _Data:
    """What was seen, and how it may be seen again. Other noise than that of counting replaces the last two methods."""

    probes: Tensor  # indices into the experiment's probes
    counts: Tensor  # (..., probes, settings, outcomes of a setting)
    has_positive_slopes: ClassVar[bool] = True  # whether ∂L/∂ρ is a positive operator

    def with_counts(self, counts: Tensor) -> Self:
        """The same outcomes, seen other numbers of times."""
        other = copy.copy(self)
        other.counts = counts
        return other

    def perturbed(self, recount: Recount, deviates: Deviates) -> Self:
        """With noise of their own size added to the data."""
        return self.with_counts(recount(self.counts))

    def batched(self, replicas: Sequence[Any]) -> Self:
        """Perturbed copies of these terms as one, with a leading axis."""
        return self.with_counts(torch.stack([each.counts for each in replicas]))


class Outcomes(_Data, ABC):
    """Outcomes of some probes. Outcome i has probability Tr[Πᵢρ], and was seen `counts[i]` times."""

    @abstractmethod
    def probabilities(self, states: Tensor) -> Tensor:
        """Tr[Πᵢρ], shaped as `counts`. Differentiable."""

    @abstractmethod
    def adjoint(self, weights: Tensor) -> Tensor:
        """Σᵢ wᵢ Πᵢ for each probe."""

    @abstractmethod
    def curvature(self, weights: Tensor, directions: Tensor) -> Tensor:
        """Σᵢ wᵢ Tr[ΠᵢX] Πᵢ for each X in `directions`, whose shape is (..., probes, count, dim²)."""

    def log_likelihood(self, states: Tensor) -> Tensor:
        """L = Σ count · ln p of each probe. Differentiable. Other noise than that of counting replaces these three."""
        return (self.counts * self.probabilities(states).clamp_min(TINY).log()).sum((-2, -1))

    def differentiable(self, states: Tensor) -> Tensor:
        """`log_likelihood`, under the name that `Deferred` has too."""
        return self.log_likelihood(states)

    def slopes(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """L and ∂L/∂ρ = Σ (count / p) Π of each probe."""
        p = self.probabilities(states).clamp_min_(TINY)
        weights = self.adjoint(self.counts / p)
        return torch.linalg.vecdot(p.log_().flatten(-2), self.counts.flatten(-2)), weights

    def stiffness(self, states: Tensor) -> Tensor:
        """−∂²L/∂p² = count / p² of each outcome: the weights that make `curvature` that of −L."""
        return self.counts / self.probabilities(states).clamp_min_(TINY).square_()

    def curvature_within(self, memory: float, weights: Tensor, directions: Tensor) -> Tensor:
        """`curvature`, for as many directions at a time as suit so many bytes. Each needs a number for each outcome."""
        count = directions.shape[-2]
        each = weights.numel()
        at_a_time = max(affordable_values(count * each, memory) // each, 1)
        if at_a_time >= count:
            return self.curvature(weights, directions)
        return torch.cat([self.curvature(weights, some) for some in directions.split(at_a_time, -2)], -2)

    @property
    @abstractmethod
    def operations(self) -> float:
        """Roughly the floating-point operations of `probabilities`, for one state of each probe."""

    @property
    def working_values(self) -> int:
        """Roughly the numbers that `probabilities` holds at a time, for one state of each probe."""
        return math.prod(self.counts.shape[-3:])


@dataclass
class Deferred(_Data):
    """Outcomes whose features are large, and are built only when they are needed."""

    probes: Tensor
    counts: Tensor
    build: Callable[[Tensor], Outcomes]  # from the counts
    operations: float  # these two as for `Outcomes`
    working_values: int
    is_kept: bool  # whether there is room to keep the features

    def differentiable(self, states: Tensor) -> Tensor:
        """As for `Outcomes`. Features that there is no room to keep are built again for the backward pass."""

        def value(states: Tensor) -> Tensor:
            return self.build(self.counts).log_likelihood(states)

        return value(states) if self.is_kept else checkpoint(value, states, use_reentrant=False)


Part = Outcomes | Deferred


def loaded(parts: Sequence[Part]) -> Iterator[Outcomes]:
    """The parts one at a time, ready to use."""
    return (part.build(part.counts) if isinstance(part, Deferred) else part for part in parts)


@dataclass
class MatrixOutcomes(Outcomes):
    """Any POVM, with every element stored."""

    probes: Tensor
    counts: Tensor
    operators: Tensor  # (probes, settings · outcomes, dim²); without the first axis if the probes share them

    def probabilities(self, states: Tensor) -> Tensor:
        return (states.unsqueeze(-2) @ self.operators.mT).view(*states.shape[:-1], *self.counts.shape[-2:])

    def adjoint(self, weights: Tensor) -> Tensor:
        return (weights.flatten(-2).unsqueeze(-2) @ self.operators).squeeze(-2)

    def curvature(self, weights: Tensor, directions: Tensor) -> Tensor:
        return (directions @ self.operators.mT).mul_(weights.flatten(-2).unsqueeze(-2)) @ self.operators

    @property
    def operations(self) -> float:
        return 2.0 * len(self.probes) * self.operators.shape[-2] * self.operators.shape[-1]


@dataclass
class BinaryOutcomes(Outcomes):
    """Two outcomes for each setting, with elements Π and I − Π. Storing only Π halves the work."""

    probes: Tensor
    counts: Tensor
    operators: Tensor  # as for `MatrixOutcomes`: Π for each setting, and then I

    def probabilities(self, states: Tensor) -> Tensor:
        values = (states.unsqueeze(-2) @ self.operators.mT).squeeze(-2)
        first, trace = values[..., :-1], values[..., -1:]
        return torch.stack([first, trace - first], -1)

    def adjoint(self, weights: Tensor) -> Tensor:
        return (self._combined(*weights.unbind(-1)).unsqueeze(-2) @ self.operators).squeeze(-2)

    def curvature(self, weights: Tensor, directions: Tensor) -> Tensor:
        values = directions @ self.operators.mT
        first, trace = values[..., :-1], values[..., -1:]
        first_weights, second_weights = weights.unsqueeze(-3).unbind(-1)
        return self._combined(first_weights * first, second_weights * (trace - first)) @ self.operators

    @property
    def operations(self) -> float:
        return 2.0 * len(self.probes) * self.operators.shape[-2] * self.operators.shape[-1]

    @staticmethod
    def _combined(first: Tensor, second: Tensor) -> Tensor:
        """Σ (w₁Π + w₂(I − Π)), as coefficients of `operators`."""
        return torch.cat([first - second, second.sum(-1, keepdim=True)], -1)


@dataclass
class GridOutcomes(Outcomes):
    """A separable histogram: Π[u, v] = Σ left[u, a] right[v, b] B[a, b]."""

    probes: Tensor
    counts: Tensor
    basis: Basis
    left: Tensor  # (probes, u, a)
    right: Tensor  # (probes, v, b)

    def probabilities(self, states: Tensor) -> Tensor:
        return self.left @ self.basis.expand(states) @ self.right.mT

    def adjoint(self, weights: Tensor) -> Tensor:
        return self.basis.contract(self.left.mT @ (weights @ self.right))

    def curvature(self, weights: Tensor, directions: Tensor) -> Tensor:
        # With the directions between the grid's two axes, each factor meets all of them in one product.
        leading = directions.shape[:-2]
        count = directions.shape[-2]
        b = self.basis.shape[1]
        coefficients = self.basis.expand(directions).transpose(-3, -2).flatten(-2)  # (a, count · b)
        values = (self.left @ coefficients).view(*leading, -1, b) @ self.right.mT  # (u · count, v)
        values.unflatten(-2, (-1, count)).mul_(weights.unsqueeze(-2))
        coefficients = self.left.mT @ (values @ self.right).view(*leading, -1, count * b)
        return self.basis.contract(coefficients.unflatten(-1, (count, b)).transpose(-3, -2))

    @property
    def operations(self) -> float:
        probes, u, a = self.left.shape
        _, v, b = self.right.shape
        return 2.0 * probes * u * b * (a + v)


@dataclass
class SampleOutcomes(Outcomes):
    """Unbinned samples of one probe: Π[i] = Σ left[a, i] right[b, i] B[a, b]."""

    probes: Tensor
    counts: Tensor
    basis: Basis
    left: Tensor  # (a, samples)
    right: Tensor  # (b, samples)
    curvature_samples: int  # whose POVM elements are written out at one time

    def probabilities(self, states: Tensor) -> Tensor:
        return (self.basis.expand(states) @ self.right).mul_(self.left).sum(-2, keepdim=True)

    def adjoint(self, weights: Tensor) -> Tensor:
        return self.basis.contract((self.left * weights) @ self.right.T)

    def curvature(self, weights: Tensor, directions: Tensor) -> Tensor:
        if directions.shape[-2] == 1:  # writing the elements out pays only for several directions
            return self.adjoint(weights * self.probabilities(directions.squeeze(-2))).unsqueeze(-2)
        coefficients = self.basis.expand(directions).flatten(-2)
        total = torch.zeros_like(coefficients)
        chunks = (each.split(self.curvature_samples, -1) for each in (self.left, self.right, weights))
        for left, right, weight in zip(*chunks, strict=True):
            features = (left[:, None] * right).flatten(0, 1)
            total += (coefficients @ features).mul_(weight) @ features.T
        return self.basis.contract(total.unflatten(-1, self.basis.shape))

    @property
    def operations(self) -> float:
        return _sample_operations(self.basis, self.left.shape[1])

    @property
    def working_values(self) -> int:
        return self.left.numel()


def _sample_operations(basis: Basis, samples: int) -> float:
    return 2.0 * basis.shape[0] * basis.shape[1] * samples


def stacked(arrays: Sequence[np.ndarray], device: torch.device) -> Tensor:
    """Arrays of unequal shapes as one tensor, padded with zeros."""
    padded = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)))
    for place, array in zip(padded, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return torch.as_tensor(padded, device=device)


def sample_parts(columns: dict[int, tuple[np.ndarray, np.ndarray]], features: Features, basis: Basis) -> list[Part]:
    """Cut each probe's two columns of samples into chunks, and keep on the device as much as it has room for.

    The samples themselves come first, and then their features. The rest is sent or computed again at every pass.
    """
    if not columns:
        return []
    device = basis.device
    width = sum(basis.shape)
    budget = SampleBudget(device, width, math.prod(basis.shape))
    resident = budget.reserve(sum(column.nbytes for pair in columns.values() for column in pair))

    def defer(probe: int, index: Tensor, first: Tensor, second: Tensor) -> Deferred:
        samples = len(first)
        keep = budget.reserve(torch.float64.itemsize * width * samples)
        uses = itertools.count()
        kept: list[tuple[Tensor, Tensor]] = []  # the features, once they are cached

        def computed() -> tuple[Tensor, Tensor]:
            return features(probe, first.to(device), second.to(device))

        def build(counts: Tensor) -> Outcomes:
            # Only the second use fills the cache, since a binned fit passes over its samples just once.
            if keep and next(uses) == 1 and budget.still_holds():
                with torch.inference_mode(False):  # autograd will see them too
                    kept.append(computed())
            left, right = kept[0] if kept else computed()
            return SampleOutcomes(index, counts, basis, left, right, budget.curvature_samples)

        ones = torch.ones((), dtype=torch.float64, device=device).expand(1, 1, samples)
        return Deferred(index, ones, build, _sample_operations(basis, samples), basis.shape[0] * samples, keep)

    parts: list[Part] = []
    for probe, pair in columns.items():
        index = torch.tensor([probe], device=device)
        tensors = (torch.tensor(column, device=device if resident else "cpu") for column in pair)
        chunks = (tensor.split(budget.chunk_samples) for tensor in tensors)
        parts += [defer(probe, index, first, second) for first, second in zip(*chunks, strict=True)]
    return parts
