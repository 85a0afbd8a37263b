"""A model: stages in a row, some of whose arguments are unknown."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._physics.actions import as_matrices, by_modes, resized
from csqpt_torch._physics.fock import photon_numbers
from csqpt_torch._physics.parameter import Parameter
from csqpt_torch._physics.process import Process

MOST_LEVELS = {1: 120, 2: 12}  # of a mode, between stages. The factorials of many more would overflow.
_NO_FIELD = 1e-12  # a smaller |⟨a⟩| has no phase
_INVARIANT = 1e-9  # a smaller breach of phase invariance, relative to the output, is rounding
_EMPTY = 1e-14  # a level with less than this share of every state's weight is dropped


class ModelStage(NamedTuple):
    """One process of a chain.

    Attributes:
        act: From states, the most levels that are wanted, and the coordinates, to the outputs.
        parameters: All of its arguments.
        fixed: The coordinate of each, or None if it is unknown.
        modes: How many it takes at once. A stage of one acts on each.
        diagonal: Whether it keeps every photon number.
    """

    name: str
    act: Callable[..., Tensor]
    parameters: tuple[Parameter, ...]
    fixed: tuple[float | None, ...]
    modes: int = 1
    diagonal: bool = False


@dataclasses.dataclass(frozen=True)
class Chain:
    """The stages, first to last, on so many modes. The `unreferenced` probes were swept with no reference beam."""

    stages: tuple[ModelStage, ...]
    modes: int
    unreferenced: tuple[int, ...] = ()

    @property
    def unknowns(self) -> list[Parameter]:
        """In order. Names that would be alike get the number of their stage."""
        found = []
        for number, stage in enumerate(self.stages, 1):
            found += [
                (number, each) for each, fixed in zip(stage.parameters, stage.fixed, strict=True) if fixed is None
            ]
        names = [parameter.name for _, parameter in found]
        unknowns = []
        for number, parameter in found:
            if names.count(parameter.name) > 1:
                parameter = dataclasses.replace(parameter, name=f"{parameter.name} of stage {number}")
            unknowns.append(parameter)
        return unknowns

    def outputs(self, inputs: Tensor, coordinates: Tensor, levels: int, *, trim: bool = True) -> Tensor:
        """The outputs of matrices (count, dim_in, dim_in), cropped to `levels`. Only states may be trimmed."""
        states = by_modes(inputs, self.modes)
        unknown = iter(coordinates.unbind())
        for position, stage in enumerate(self.stages):
            # Photons above the cut-off matter only if a later stage can bring them back.
            is_last = all(later.diagonal for later in self.stages[position + 1 :])
            most = levels if is_last else max(MOST_LEVELS[self.modes], levels)
            arguments = [next(unknown) if fixed is None else coordinates.new_full((), fixed) for fixed in stage.fixed]
            states = stage.act(states, most, *arguments)
            if stage.modes < self.modes:
                states = _modes_exchanged(stage.act(_modes_exchanged(states), most, *arguments))
            needed = _occupied(states) if trim and not is_last else states.shape[-1]
            states = resized(states, min(needed, most), self.modes)
        return as_matrices(resized(states, levels, self.modes))

    def observed(self, probes: Tensor, coordinates: Tensor, levels: int) -> Tensor:
        """The probes' outputs. That of an unreferenced probe is turned as its data were: into phase with the probe."""
        outputs = self.outputs(probes, coordinates, levels)
        if not self.unreferenced:
            return outputs
        is_turned = coordinates.new_tensor([index in self.unreferenced for index in range(len(probes))])
        angles = is_turned * (_field_phase(probes) - _field_phase(outputs))
        n = torch.arange(levels, device=outputs.device)
        return outputs * (1j * angles[:, None, None] * (n[:, None] - n)).exp()

    @torch.no_grad()
    def process(self, coordinates: Tensor, levels_in: int, levels: int) -> Process:
        """The elements up to these cut-offs."""
        dim_in, dim_out = levels_in**self.modes, levels**self.modes
        identity = torch.eye(dim_in, dtype=torch.complex128, device=coordinates.device)
        rows = [  # 𝓔(|m⟩⟨n|) for one m at a time
            self.outputs(ket[:, None] * identity[:, None, :], coordinates, levels, trim=False).cpu() for ket in identity
        ]
        choi = torch.stack(rows).transpose(1, 2).reshape(dim_in * dim_out, -1)
        return Process(choi, dim_in, dim_out, modes=self.modes)

    @torch.no_grad()
    def is_phase_invariant(self, levels_in: int, levels: int, device: torch.device) -> bool:
        """Whether 𝓔(UρU†) = U𝓔(ρ)U†, for an arbitrary phase shift U and input ρ, and arbitrary unknowns."""
        rng = np.random.default_rng(0)
        coordinates = np.array([rng.uniform(*parameter.usual) for parameter in self.unknowns])
        turn_in, turn_out = (np.exp(1j * photon_numbers(n, self.modes).sum(axis=0)) for n in (levels_in, levels))
        ket = rng.normal(size=len(turn_in)) / math.sqrt(len(turn_in))
        inputs = np.array([np.outer(each, each.conj()) for each in (ket + 0j, turn_in * ket)])
        outputs = self.outputs(torch.tensor(inputs, device=device), torch.tensor(coordinates, device=device), levels)
        plain, turned = outputs.cpu().numpy()
        error = np.abs(turned - np.outer(turn_out, turn_out.conj()) * plain).max()
        return bool(error <= _INVARIANT * np.abs(plain).max())

    def in_first_turn(self, point: np.ndarray) -> np.ndarray:
        """The same point, with each periodic coordinate within its bounds."""
        turned = point.copy()
        for index, parameter in enumerate(self.unknowns):
            low, high = parameter.bounds
            if parameter.periodic:
                turned[index] -= (high - low) * math.floor((point[index] - low) / (high - low))
        return turned


def _modes_exchanged(states: Tensor) -> Tensor:
    return states.permute(0, 3, 4, 1, 2)


def _occupied(states: Tensor) -> int:
    """How many levels of a mode hold something."""
    weights = as_matrices(states.detach()).diagonal(dim1=-2, dim2=-1).real.cpu().numpy()
    held = (weights > _EMPTY * weights.sum(axis=1, keepdims=True)).any(axis=0)
    return 1 + int(np.argwhere(held.reshape(states.shape[1::2])).max(initial=0))


def _field_phase(states: Tensor) -> Tensor:
    """arg⟨a⟩, or 0 where there is no field."""
    roots = torch.arange(1, states.shape[-1], dtype=torch.float64, device=states.device).sqrt()
    field = (roots * states.diagonal(-1, -2, -1)).sum(-1)
    return torch.where(field.abs() > _NO_FIELD, field, 1.0).angle()
