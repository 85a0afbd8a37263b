"""A model of a process that exists at every cut-off."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from csqpt_torch._console import printable
from csqpt_torch._errors import InputError
from csqpt_torch._limits import MAX_CUTOFF, require_memory
from csqpt_torch._physics.fock import levels_per_mode, photon_numbers, resize, square_root_factor
from csqpt_torch._physics.process import Process
from csqpt_torch._validate import whole_number

_MOST_LEVELS = {1: 200, 2: 36}


@dataclass(frozen=True)
class Stage:
    """Kraus operators (count, dim, dim) as a function of the levels in each mode.

    The function is one of a module, or a `partial` of one, so that the stage pickles.
    """

    kraus: Callable[[int], np.ndarray]
    modes: int = 1
    levels_in: int | None = None  # set where the operators are known on a finite space only
    levels_out: int = 1


@dataclass(frozen=True)
class Action:
    """What a channel does to operators and states: its stages, from first to last."""

    name: str
    stages: tuple[Stage, ...]

    def kraus(self, levels_in: int, modes: int) -> np.ndarray:
        """Kraus operators on these inputs, into a space large enough to hold their outputs."""
        return self._propagate(np.eye(levels_in**modes, dtype=complex)[None], modes)

    @property
    def modes(self) -> int:
        return max(stage.modes for stage in self.stages)

    @property
    def known_levels(self) -> int:
        """The input levels on which it is defined."""
        return self.stages[0].levels_in or _MOST_LEVELS[1]

    def is_phase_invariant(self) -> bool:
        """Judged on one mode, from the lowest photon numbers."""
        levels_in, levels_out = min(5, self.known_levels), 7
        kraus = resize(self.kraus(levels_in, 1), levels_out, 1, (1,))
        tensor = np.abs(np.einsum("ajm,akn->mnjk", kraus, kraus.conj()))
        m, n, j, k = np.indices(tensor.shape)
        return bool(tensor[m - n != j - k].max() <= 1e-6 * tensor.max())

    def output(self, rho: np.ndarray, modes: int) -> np.ndarray:
        """The unnormalised output state, in a space large enough to hold it."""
        kets = self._propagate(square_root_factor(rho).T[:, :, None], modes)[:, :, 0]
        return kets.T @ kets.conj()

    def _propagate(self, stack: np.ndarray, modes: int) -> np.ndarray:
        """Apply the stages to (count, dim, columns), growing the space until its top levels stay empty."""
        if modes < self.modes:
            raise InputError(f"{self.name} acts on two modes. Give two amplitudes for each probe.")
        levels = max(levels_per_mode(stack.shape[1], modes), *(stage.levels_out for stage in self.stages)) + 3
        while True:
            top = (photon_numbers(levels, modes) >= levels - 2).any(axis=0)
            result = resize(stack, levels, modes, (1,))
            for stage in self.stages:
                result = _apply_stage(stage, result, levels, modes)
                weights = (np.abs(result) ** 2).sum(axis=(0, 2))
                if weights[top].sum() > 1e-13 * weights.sum():
                    break
            else:
                return result
            if levels >= _MOST_LEVELS[modes]:
                raise InputError(f"The output of {self.name} exceeds {levels} photons. Use weaker parameters.")
            levels = min(int(levels * 1.4) + 1, _MOST_LEVELS[modes])


class Channel:
    """A model of a process, with no cut-off yet. Build one with the functions in `csqpt_torch.channels`."""

    def __init__(self, name: str, stages: tuple[Stage, ...]) -> None:
        self.name = name
        self.action = Action(name, stages)

    def then(self, other: "Channel") -> "Channel":
        """This channel, followed by `other`."""
        if not isinstance(other, Channel):
            raise InputError(f"then() takes a channel, got {type(other).__name__}. Use channels.kraus for others.")
        return Channel(f"{self.name},{other.name}", self.action.stages + other.action.stages)

    def process(self, n_max: int, *, n_max_in: int | None = None, modes: int | None = None) -> Process:
        """The channel's elements up to a cut-off. On two modes, a one-mode channel acts on each."""
        modes = self.action.modes if modes is None else whole_number(modes, "modes", 1, 2)
        n_max = whole_number(n_max, "n_max", 0, MAX_CUTOFF[modes])
        n_max_in = n_max if n_max_in is None else whole_number(n_max_in, "n_max_in", 0, MAX_CUTOFF[modes])
        return Process.from_kraus(resize(self.action.kraus(n_max_in + 1, modes), n_max + 1, modes, (1,)), modes=modes)

    def __repr__(self) -> str:
        return printable(f"Channel({self.name!r})")


def _apply_stage(stage: Stage, stack: np.ndarray, levels: int, modes: int) -> np.ndarray:
    if stage.levels_in is not None:
        weights = (np.abs(stack) ** 2).sum(axis=(0, 2))
        if weights[(photon_numbers(levels, modes) >= stage.levels_in).any(axis=0)].sum() > 1e-9 * weights.sum():
            raise InputError(
                f"The Kraus operators or saved process cover inputs up to {stage.levels_in - 1} photons, "
                "but more arrive. Give operators on a larger space, or lower the input's cut-off."
            )
    kraus = stage.kraus(levels)
    shape = stack.shape[1:]
    for leading in [1] if stage.modes == modes else [1, levels]:
        require_memory(64 * len(kraus) * stack.size, "This channel", "Lower the cut-off, or use weaker probes.")
        parts = stack.reshape(len(stack), leading, kraus.shape[-1], stack[:1].size // (leading * kraus.shape[-1]))
        vectors = (kraus[:, None, None] @ parts).reshape(-1, shape[0] * shape[1])
        weights = (np.abs(vectors) ** 2).sum(axis=1)
        vectors = vectors[weights >= 1e-20 * weights.max()] if weights.any() else vectors[:1]
        if len(vectors) > vectors.shape[1]:
            vectors = square_root_factor(vectors.T @ vectors.conj(), 1e-16).T
        stack = vectors.reshape(-1, *shape)
    return stack
