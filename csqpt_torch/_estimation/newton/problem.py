"""What the Newton steps on one likelihood share: their constants, their size and their cost."""

import copy
import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._estimation.layout import Layout
from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._limits import has_room, require_memory

_MOST_ROWS = 12_000  # beyond this, conjugate gradients are cheaper than a larger factorisation
_OPERATOR_COPIES = 40  # held at one time by a solve for a bound
_SYSTEM_SHARE = 0.2  # of the memory, for each of the system's large arrays
_CROP_SHARE = 0.7  # a block smaller than this share of a group's largest starts the next group
_SMALLEST_CROP = 4


def chunk_values(layout: Layout) -> int:
    """How many numbers an intermediate array should hold: what stays in a CPU's cache, or keeps a GPU busy."""
    return layout.affordable(2**18 if layout.device.type == "cpu" else 2**26)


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
        full_rank: How many directions of curvature one probe has.
        most_rank: The most directions of curvature that one probe can bring to the system.
        stores_rows: Whether the system's rows are written out, which is cheaper for many small blocks.
        operations: Roughly the floating-point operations of one step.
        read_values: How many numbers `read` returns.
        least_bytes: The memory of a step with one direction a probe.
        values: Roughly how many numbers one step holds at a time.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.layout = likelihood, likelihood.layout
        layout, self.kets = self.layout, likelihood.probe_map.kets
        self._groups: dict[int, list[BlockGroup]] = {}
        self.probes, terms, _ = self.kets.shape
        self.full_rank = min(likelihood.coordinates, layout.dim_out**2 + likelihood.theta.shape[-1])
        constraints, entries = len(layout.multiplier_coordinates), int((layout.valid.sum(axis=1) ** 2).sum())
        self.read_values = 2 * self.probes * terms * layout.blocks * layout.outputs * layout.size
        room = _SYSTEM_SHARE * layout.memory / 8

        # A probe needs a few directions for each level of its output, and more if no symmetry ties the probes together.
        rank = min(layout.dim_out * (1.3 if layout.phase_invariant else 5), layout.dim_out**2)
        rows = self.probes * rank + constraints
        products = layout.blocks * terms**2
        stored = 16 * rows * layout.blocks * layout.size**3 * _CROP_SHARE**2 + 2 * rows**2 * entries
        paired = self.probes**2 / 2 * rank * layout.outputs**2 * (12 * products * layout.outputs + 2 * rank)
        paired += 8 * self.probes * terms * (layout.dim_in * layout.outputs) ** 2 * layout.outputs

        # The numbers that each way holds however few directions it keeps, and those that a direction a probe adds.
        fewest_rows = self.probes + constraints
        stored_values = (fewest_rows * (entries + 8 * layout.size**2), self.probes * (entries + 8 * layout.size**2))
        pair_values = products * layout.outputs**2
        paired_values = (4 * self.read_values + 16 * pair_values, 4 * pair_values + 8 * self.probes * layout.outputs**2)
        stored_fits, paired_fits = stored_values[0] + rank * stored_values[1] < room, paired_values[0] < room
        if stored_fits and paired_fits:
            self.stores_rows = stored < paired
        else:
            self.stores_rows = stored_fits or (not paired_fits and stored_values[0] < paired_values[0])
        least_values, rank_values = stored_values if self.stores_rows else paired_values
        most_rank = min(min(_MOST_ROWS, math.sqrt(room / 2)) / self.probes, room / rank_values)
        self.most_rank = int(min(max(most_rank, 1), self.full_rank))
        self.least_bytes = 8 * (least_values + 2 * fewest_rows**2 + 2 * _OPERATOR_COPIES * layout.mask.numel())

        dense = 300 * layout.blocks * layout.size**3
        bending = rank * likelihood.coarse_operations
        self.operations = (stored if self.stores_rows else paired) + rows**3 / 3 + dense + bending
        self.values = least_values + 2 * rank * rank_values + rows**2 + 8 * layout.mask.numel()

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
        units = layout.multiplier_from(layout.tensor(np.eye(len(layout.multiplier_coordinates))))
        return torch.cat([states, units.expand(*states.shape[:-3], -1, -1, -1)], -3).flatten(-2)

    def groups(self, rows: int) -> list[BlockGroup]:
        """All the blocks, largest first, in groups whose share of so many rows stays in the cache."""
        rows = 2 ** math.ceil(math.log2(rows))
        if rows not in self._groups:
            sizes = self.layout.valid.sum(axis=1)
            left, self._groups[rows] = np.argsort(-sizes, kind="stable"), []
            while len(left):
                size = int(sizes[left[0]])
                alike = len(left) if size <= _SMALLEST_CROP else (sizes[left] >= _CROP_SHARE * size).sum()
                count = min(alike, max(chunk_values(self.layout) // (2 * rows * size**2), 1))
                self._groups[rows].append(self._group(left[:count], size))
                left = left[count:]
        return self._groups[rows]

    def _group(self, blocks: np.ndarray, size: int) -> BlockGroup:
        layout, slots = self.layout, np.arange(size)
        m, j = layout.inputs_of_slots[blocks, :size], layout.outputs_of_slots[blocks, :size]
        tables = (
            m[..., None] * layout.dim_in + m[:, None],
            j[..., None] * layout.outputs + j[:, None],
            (blocks[:, None, None] * layout.size + slots[:, None]) * layout.size + slots,
        )
        indices = (layout.tensor(table.ravel(), torch.int64) for table in tables)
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
        lands = (layout.outputs_of_slots[:, None] == np.arange(layout.outputs)[:, None]) & layout.valid[:, None]
        amplitudes = self.kets.flatten(-3, -2)[..., layout.tensor(layout.inputs_of_slots, torch.int64)]
        return (amplitudes.transpose(-3, -2).unsqueeze(-2) * layout.tensor(lands).unsqueeze(1)).flatten(-3, -2)
