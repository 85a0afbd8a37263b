"""A model of a process that exists at every cut-off."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from csqpt_torch._physics.fock import levels_per_mode, photon_numbers, resize, square_root_factor
from csqpt_torch._physics.process import Process
from csqpt_torch._support.console import printable
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import MAX_CUTOFF, require_memory
from csqpt_torch._support.validate import whole_number

# The space in which a channel acts, in levels of each mode:
_MOST_LEVELS = {1: 200, 2: 36}  # by the number of modes
_SPARE_LEVELS = 3  # beyond the input's, at first
_TOP_LEVELS = 2  # that must stay empty
_EMPTY = 1e-13  # the share of the weight that they may hold
_GROWTH = 1.4  # of the space, each time that they hold more

_JUDGED_LEVELS_IN, _JUDGED_LEVELS_OUT = 5, 7  # on which phase invariance is judged
_ASYMMETRY = 1e-6  # of the largest element: what those that break the symmetry may be
_MOST_UNCOVERED = 1e-9  # of the weight may arrive above the levels on which a stage is known
_NEGLIGIBLE_WEIGHT = 1e-20  # of the largest. An operator with less is dropped,
_NEGLIGIBLE_EIGENVALUE = 1e-16  # and so is such an eigenvalue, when many operators are merged into fewer
_BYTES_PER_ENTRY = 64  # allowed for each entry of a stage's products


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
        levels_in = min(_JUDGED_LEVELS_IN, self.known_levels)
        kraus = resize(self.kraus(levels_in, 1), _JUDGED_LEVELS_OUT, 1, (1,))
        tensor = np.abs(np.einsum("ajm,akn->mnjk", kraus, kraus.conj()))
        m, n, j, k = np.indices(tensor.shape)
        return bool(tensor[m - n != j - k].max() <= _ASYMMETRY * tensor.max())

    def output(self, rho: np.ndarray, modes: int) -> np.ndarray:
        """The unnormalised output state, in a space large enough to hold it."""
        kets = self._propagate(square_root_factor(rho).T[:, :, None], modes)[:, :, 0]
        return kets.T @ kets.conj()

    def _propagate(self, stack: np.ndarray, modes: int) -> np.ndarray:
        """Apply the stages to (count, dim, columns), growing the space until its top levels stay empty."""
        if modes < self.modes:
            raise InputError(f"{self.name} acts on two modes. Give two amplitudes for each probe.")
        levels = max(levels_per_mode(stack.shape[1], modes), *(stage.levels_out for stage in self.stages))
        levels += _SPARE_LEVELS
        while True:
            result = self._propagate_within(levels, stack, modes)
            if result is not None:
                return result
            if levels >= _MOST_LEVELS[modes]:
                raise InputError(f"The output of {self.name} exceeds {levels} photons. Use weaker parameters.")
            levels = min(int(levels * _GROWTH) + 1, _MOST_LEVELS[modes])

    def _propagate_within(self, levels: int, stack: np.ndarray, modes: int) -> np.ndarray | None:
        """None if any stage reaches the top of so many levels."""
        stack = resize(stack, levels, modes, (1,))
        for stage in self.stages:
            stack = _apply_stage(stage, stack, levels, modes)
            if _reaches(stack, levels - _TOP_LEVELS, modes, _EMPTY):
                return None
        return stack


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
        kraus = self.action.kraus(n_max_in + 1, modes)
        return Process.from_kraus(resize(kraus, n_max + 1, modes, (1,)), modes=modes)

    def __repr__(self) -> str:
        return printable(f"Channel({self.name!r})")


def _reaches(stack: np.ndarray, photons: int, modes: int, share: float) -> bool:
    """Whether more than this share of the weight has so many photons, or more, in some mode."""
    weights = (np.abs(stack) ** 2).sum(axis=(0, 2))
    is_high = (photon_numbers(levels_per_mode(len(weights), modes), modes) >= photons).any(axis=0)
    return bool(weights[is_high].sum() > share * weights.sum())


def _apply_stage(stage: Stage, stack: np.ndarray, levels: int, modes: int) -> np.ndarray:
    """The products of the stage's Kraus operators with the stack's. A stage of one mode acts on each in turn."""
    if stage.levels_in is not None and _reaches(stack, stage.levels_in, modes, _MOST_UNCOVERED):
        raise InputError(
            f"The Kraus operators or saved process cover inputs up to {stage.levels_in - 1} photons, "
            "but more arrive. Give operators on a larger space, or lower the input's cut-off."
        )
    kraus = stage.kraus(levels)
    stack = _multiplied(kraus, stack, untouched=1)
    if stage.modes < modes:
        stack = _multiplied(kraus, stack, untouched=levels)
    return stack


def _multiplied(kraus: np.ndarray, stack: np.ndarray, untouched: int) -> np.ndarray:
    """(I ⊗ K ⊗ I) S for every K and S, as few operators as will do. The first I has the dimension `untouched`."""
    remedy = "Lower the cut-off, or use weaker probes."
    require_memory(_BYTES_PER_ENTRY * len(kraus) * stack.size, "This channel", remedy)
    count, dim, columns = stack.shape
    acted_on = kraus.shape[-1]
    parts = stack.reshape(count, untouched, acted_on, dim * columns // (untouched * acted_on))
    vectors = (kraus[:, None, None] @ parts).reshape(-1, dim * columns)
    weights = (np.abs(vectors) ** 2).sum(axis=1)
    vectors = vectors[weights >= _NEGLIGIBLE_WEIGHT * weights.max()] if weights.any() else vectors[:1]
    if len(vectors) > vectors.shape[1]:
        vectors = square_root_factor(vectors.T @ vectors.conj(), _NEGLIGIBLE_EIGENVALUE).T
    return vectors.reshape(-1, dim, columns)
