"""What the Newton steps on one likelihood share: their constants, their size and their cost."""

import copy
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.layout import Layout
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._support.limits import has_room, require_memory

_MOST_ROWS = 12_000  # beyond this, conjugate gradients are cheaper than a larger factorisation
_OPERATOR_COPIES = 40  # held at one time by a solve for a bound
_STEP_OPERATOR_VALUES = 8  # real numbers that a step holds for each entry of an operator
_SYSTEM_SHARE = 0.2  # of the memory, for each of the system's large arrays
_VALUE_BYTES = 8
_CROP_SHARE = 0.7  # a block smaller than this share of a group's largest starts the next group
_SMALLEST_CROP = 4  # blocks of this size and below are not worth more than one group
_CPU_CHUNK, _GPU_CHUNK = 2**18, 2**26  # numbers: what stays in a CPU's cache, and what keeps a GPU busy
# The directions that a probe usually needs for each level of its output: more if no symmetry ties the probes together.
_INVARIANT_RANK, _GENERAL_RANK = 1.3, 5
_DENSE_CUBES = 300  # the operations of a step's own products and eigendecompositions, in units of size³ for each block


def chunk_values(layout: Layout) -> int:
    """How many numbers an intermediate array should hold."""
    return layout.affordable(_CPU_CHUNK if layout.device.type == "cpu" else _GPU_CHUNK)


class _Cost(NamedTuple):
    """Of one way to form the system's matrix. The factors in it count the products and arrays in `rows.py`."""

    operations: float
    least_values: int  # the numbers that it holds however few directions it keeps
    rank_values: int  # those that one more direction for each probe adds


class BlockGroup(NamedTuple):
    """Blocks of about one size, cropped to the largest, so that little work is spent on padding."""

    blocks: Tensor
    size: int
    input_pairs: Tensor  # of each entry, as m · dim_in + n
    output_pairs: Tensor  # of each entry, as j · outputs + k
    entries: Tensor  # of each entry, in an operator that is flattened


class NewtonProblem:
    """Where the directions of curvature do not all fit, the weakest are left out.

    Attributes:
        kets: Each probe as a sum of projectors, shape (..., probes, terms, dim_in).
        constraints: How many equations Tr_out E = I is, which is how many coordinates λ has.
        full_rank: How many directions of curvature one probe has.
        most_rank: The most directions of curvature that one probe can bring to the system.
        stores_rows: Whether the system's rows are written out, which is cheaper for many small blocks.
        operations: Roughly the floating-point operations of one step.
        read_values: How many numbers `read` returns.
        least_bytes: The memory of a step with one direction a probe.
        values: Roughly how many numbers one step holds at a time.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        layout = likelihood.layout
        self.likelihood, self.layout = likelihood, layout
        self.kets = likelihood.probe_map.kets
        self.probes, self.terms = self.kets.shape[-3:-1]
        self.constraints = len(layout.multiplier_coordinates)
        self.full_rank = min(likelihood.coordinates, layout.dim_out**2 + likelihood.theta.shape[-1])
        self.read_values = 2 * self.probes * self.terms * layout.blocks * layout.outputs * layout.size
        self._groups: dict[int, list[BlockGroup]] = {}

        rank_a_level = _INVARIANT_RANK if layout.phase_invariant else _GENERAL_RANK
        usual_rank = min(layout.dim_out * rank_a_level, layout.dim_out**2)
        usual_rows, fewest_rows = self._rows(usual_rank), self._rows(1)
        room = _SYSTEM_SHARE * layout.memory / _VALUE_BYTES
        stored, paired = self._stored_cost(usual_rank), self._paired_cost(usual_rank)
        self.stores_rows = _should_store(stored, paired, usual_rank, room)
        cost = stored if self.stores_rows else paired

        most_rows = min(_MOST_ROWS, math.sqrt(room / 2))  # the matrix and its Cholesky factor
        most_rank = min(most_rows / self.probes, room / cost.rank_values)
        self.most_rank = int(min(max(most_rank, 1), self.full_rank))
        entries = layout.mask.numel()
        self.least_bytes = _VALUE_BYTES * (cost.least_values + 2 * fewest_rows**2 + 2 * _OPERATOR_COPIES * entries)
        rows_values = cost.least_values + 2 * usual_rank * cost.rank_values
        self.values = rows_values + usual_rows**2 + _STEP_OPERATOR_VALUES * entries

        self.operations = self.step_operations(usual_rank, usual_rank)

    def step_operations(self, rank: float, followed: float) -> float:
        """Of a step that follows so many directions for each probe, and brings `rank` of them to the system."""
        rows = self._stored_cost(rank) if self.stores_rows else self._paired_cost(rank)
        cholesky = self._rows(rank) ** 3 / 3
        dense = _DENSE_CUBES * self.layout.blocks * self.layout.size**3
        return rows.operations + cholesky + dense + followed * self.likelihood.coarse_operations

    def _rows(self, rank: float) -> float:
        """Of the system, with so many directions for each probe."""
        return self.probes * rank + self.constraints

    def _stored_cost(self, rank: float) -> _Cost:
        """Of `StoredRows`: two complex products take each row into the frame, and then each pair of rows meets."""
        layout, rows = self.layout, self._rows(rank)
        entries = int((layout.valid.sum(axis=1) ** 2).sum())  # of an operator, without its padding
        into_frame = 16 * rows * layout.blocks * layout.size**3 * _CROP_SHARE**2
        gram = 2 * rows**2 * entries
        row_values = entries + 8 * layout.size**2
        return _Cost(into_frame + gram, (self.probes + self.constraints) * row_values, self.probes * row_values)

    def _paired_cost(self, rank: float) -> _Cost:
        """Of `PairedRows`: each pair of probes meets through its overlaps Ω, and each probe meets the constraints."""
        layout = self.layout
        overlaps = layout.blocks * self.terms**2
        state_values = layout.outputs**2
        among_probes = self.probes**2 / 2 * rank * state_values * (12 * overlaps * layout.outputs + 2 * rank)
        with_constraints = 8 * self.probes * self.terms * (layout.dim_in * layout.outputs) ** 2 * layout.outputs
        pair_values = overlaps * state_values
        return _Cost(
            operations=among_probes + with_constraints,
            least_values=4 * self.read_values + 16 * pair_values,
            rank_values=4 * pair_values + 8 * self.probes * state_values,
        )

    def recalibrated(self, theta: Tensor) -> "NewtonProblem":
        """The same problem at another calibration, or at a batch of them."""
        if not theta.shape[-1]:
            return self
        _ = self.fresh_directions  # so that the copy need not draw them again
        other = copy.copy(self)
        other.likelihood = self.likelihood.recalibrated(theta)
        other.kets = other.likelihood.probe_map.kets
        for stale in ("inputs", "_readers"):
            vars(other).pop(stale, None)
        return other

    @property
    def fits_in_memory(self) -> bool:
        """Whether there is room for a step with one direction a probe."""
        return has_room(self.least_bytes, self.layout.memory)

    def require_memory(self, what: str, remedy: str) -> None:
        """Refuse a size that there is no room for even so."""
        require_memory(self.least_bytes, what, remedy, self.layout.device, self.layout.memory)

    @functools.cached_property
    def fresh_directions(self) -> Tensor:
        """Directions at random, the same in every run, from which the search for curvature starts."""
        return self.layout.tensor(np.random.default_rng(0).normal(size=(self.most_rank, self.likelihood.coordinates)))

    @functools.cached_property
    def inputs(self) -> Tensor:
        """The input's factor in each kind of row, as columns: ρᵀ for each probe, then each coordinate of λ."""
        layout = self.layout
        states = self.likelihood.probe_map.densities.mT
        units = layout.multiplier_from(layout.tensor(np.eye(self.constraints)))
        return torch.cat([states, units.expand(*states.shape[:-3], -1, -1, -1)], -3).flatten(-2)

    def groups(self, rows: int) -> list[BlockGroup]:
        """All the blocks, largest first, in groups whose share of so many rows stays in the cache."""
        rows = 2 ** math.ceil(math.log2(rows))  # so that a few groupings serve every step
        if rows not in self._groups:
            self._groups[rows] = list(self._grouped(rows))
        return self._groups[rows]

    def _grouped(self, rows: int) -> Iterator[BlockGroup]:
        sizes = self.layout.valid.sum(axis=1)
        left = np.argsort(-sizes, kind="stable")
        while len(left):
            size = int(sizes[left[0]])
            alike = len(left) if size <= _SMALLEST_CROP else (sizes[left] >= _CROP_SHARE * size).sum()
            cached = max(chunk_values(self.layout) // (2 * rows * size**2), 1)
            count = min(alike, cached)
            yield self._group(left[:count], size)
            left = left[count:]

    def _group(self, blocks: np.ndarray, size: int) -> BlockGroup:
        layout, slots = self.layout, np.arange(size)
        m, j = layout.inputs_of_slots[blocks, :size], layout.outputs_of_slots[blocks, :size]
        input_pairs = m[..., None] * layout.dim_in + m[:, None]
        output_pairs = j[..., None] * layout.outputs + j[:, None]
        entries = (blocks[:, None, None] * layout.size + slots[:, None]) * layout.size + slots
        indices = (layout.tensor(table.ravel(), torch.int64) for table in (input_pairs, output_pairs, entries))
        return BlockGroup(layout.tensor(blocks, torch.int64), size, *indices)

    def read(self, frame: Tensor) -> Tensor:
        """T = (ψᵀ ⊗ I) S for each ket ψ of each probe, shape (..., probes, blocks, terms, outputs, size)."""
        layout = self.layout
        if layout.blocks == 1:
            rows = frame.reshape(*frame.shape[:-3], layout.dim_in, -1)
            read = self.kets.flatten(-3, -2) @ rows
            return read.view(*frame.shape[:-3], self.probes, 1, -1, layout.outputs, layout.size)
        return (self._readers @ frame).unflatten(-2, (self.probes, -1, layout.outputs)).transpose(-5, -4)

    @functools.cached_property
    def _readers(self) -> Tensor:
        """ψᵀ ⊗ I on each block, shape (..., blocks, probes · terms · outputs, size)."""
        layout = self.layout
        has_output = layout.outputs_of_slots[:, None] == np.arange(layout.outputs)[:, None]
        lands = has_output & layout.valid[:, None]  # the I, as (blocks, outputs, size)
        amplitudes = self.kets.flatten(-3, -2)[..., layout.tensor(layout.inputs_of_slots, torch.int64)]
        return (amplitudes.transpose(-3, -2).unsqueeze(-2) * layout.tensor(lands).unsqueeze(1)).flatten(-3, -2)


def _should_store(stored: _Cost, paired: _Cost, rank: float, room: float) -> bool:
    """The quicker way if there is room for both; else the one that fits; else the smaller."""
    stored_fits = stored.least_values + rank * stored.rank_values < room
    paired_fits = paired.least_values < room
    if stored_fits and paired_fits:
        return stored.operations < paired.operations
    if stored_fits or paired_fits:
        return stored_fits
    return stored.least_values < paired.least_values
