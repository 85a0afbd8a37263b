"""A state is a process with one input. So a batch of states needs no solver of its own."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.kernels.outcomes import Part, loaded
from csqpt_torch._core.layout import Layout
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.probe_map import ProbeMap
from csqpt_torch._physics.hermitian import from_coordinates, to_coordinates


class SeparateStates(Likelihood):
    """The data of each of so many probes, as a function of a state of its own. The probes are the batch.

    Attributes:
        reward: For each probe, the coordinates of an operator whose mean is added to its log-likelihood.
    """

    def __init__(self, parts: Sequence[Part], count: int, dim: int) -> None:
        super().__init__(_no_input(dim), list(loaded(parts)), np.ones(1))
        self.reward = self.layout.tensor(np.zeros((count, dim**2)))

    def mixed(self) -> Tensor:
        """The factor of the wholly mixed state, for each probe."""
        return self.layout.unbiased_factor().repeat(len(self.reward), 1, 1)

    def slopes(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        states = outputs.squeeze(-2)
        values, gradient = torch.linalg.vecdot(self.reward, states), self.reward.clone()
        for part in loaded(self.parts):
            own_values, own_gradient = part.slopes(states[part.probes])
            values.index_add_(0, part.probes, own_values)
            gradient.index_add_(0, part.probes, own_gradient)
        return values, gradient.unsqueeze(-2)

    def push(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        dim = self.layout.dim_out
        roots = factor.view(-1, dim, dim)  # ρ = AA†
        values, gradient = self.slopes(to_coordinates(roots @ roots.mH).unsqueeze(-2))
        return values, (from_coordinates(gradient.squeeze(-2), dim) @ roots).view(factor.shape)


@functools.lru_cache(maxsize=16)
def _no_input(dim: int) -> ProbeMap:
    with torch.inference_mode(False):
        return ProbeMap(Layout(1, dim, 1, False, False, torch.device("cpu")), np.ones((1, 1, 1), dtype=complex))
