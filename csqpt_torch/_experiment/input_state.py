"""The state of light that a probe sends in."""

import functools
from typing import Any

import numpy as np

from csqpt_torch._physics.fock import coherent_ket, levels_per_mode, resize
from csqpt_torch._physics.foreign import is_qiskit
from csqpt_torch._physics.states import State, read_state
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import finite_array

_LARGEST_AMPLITUDE = 10.0  # no cut-off holds a brighter probe
_ALL_LEVELS = 250  # these hold all the weight of that amplitude


class InputState:
    """A coherent state of one or two modes, or any density matrix."""

    def __init__(self, *, alpha: Any = None, ket: Any = None, rho: Any = None) -> None:
        if sum(value is not None for value in (alpha, ket, rho)) != 1:
            raise InputError("A probe needs exactly one of alpha, ket and rho, or else a reference.")
        self.amplitudes: tuple[complex, ...] | None = None
        self.given: State | None = None
        if alpha is not None:
            self.amplitudes = _checked_amplitudes(alpha)
            self.name = f"α = {', '.join(map(_in_words, self.amplitudes))}"
        elif ket is not None:
            self.given = read_state(ket, "ket", "ket")
            self.name = f"ket of dimension {len(self.given.rho)}"
        else:
            self.given = read_state(rho, "rho", "rho")
            self.name = f"density matrix of dimension {len(self.given.rho)}"

    @property
    def rho(self) -> np.ndarray | None:
        """The density matrix; None for a coherent state."""
        return None if self.given is None else self.given.rho

    @property
    def fewest_modes(self) -> int:
        """2 if it is known to be of two modes, and otherwise 1."""
        if self.given is not None:
            return self.given.modes or 1
        return len(self.amplitudes or ())

    def fits(self, modes: int) -> bool:
        """Whether this can be a state of so many modes."""
        if self.given is not None:
            return self.given.fits(modes)
        return len(self.amplitudes or ()) == modes

    def cropped(self, levels: int, modes: int) -> np.ndarray:
        """The density matrix on `levels` in each mode, not renormalised."""
        if self.rho is not None:
            return resize(self.rho, levels, modes, (0, 1))
        ket = functools.reduce(np.kron, (coherent_ket(alpha, levels) for alpha in self.amplitudes or ()))
        return np.outer(ket, ket.conj())

    def alone(self) -> np.ndarray:
        """The density matrix of one mode, on as many levels as show its phase."""
        if self.rho is not None:
            return self.rho
        return self.cropped(2, 1) / self.cropped(1, 1)  # scaled to ⟨0|ρ|0⟩ = 1, so that a bright state's is not tiny

    def levels_needed(self, modes: int, lost: float) -> int:
        """The fewest levels in each mode that leave out no more than `lost` of the weight."""
        if self.rho is None:
            weights = [np.abs(coherent_ket(alpha, _ALL_LEVELS)) ** 2 for alpha in self.amplitudes or ()]
            inside = np.cumsum(weights, axis=1).prod(axis=0)  # the weight up to each photon number, in every mode
            return int(np.argmax(inside[-1] - inside <= lost)) + 1
        own = levels_per_mode(len(self.rho), modes)
        populations = self.rho.diagonal().real.reshape((own,) * modes)
        for levels in range(1, own):
            if 1 - populations[(slice(levels),) * modes].sum() <= lost:
                return levels
        return own


def _checked_amplitudes(alpha: Any) -> tuple[complex, ...]:
    """One for each mode."""
    if is_qiskit(alpha):
        raise InputError(f"alpha must be an amplitude, got a {type(alpha).__name__}. Give a state as ket or rho.")
    amplitudes = finite_array(alpha, "alpha", complex)
    if amplitudes.shape not in ((), (1,), (2,)):
        raise InputError(f"alpha must be one amplitude, or two for two modes; got shape {amplitudes.shape}.")
    if np.abs(amplitudes).max() > _LARGEST_AMPLITUDE:
        raise InputError(
            f"alpha has size {np.abs(amplitudes).max():.4g}, which no cut-off can hold. "
            "Give it in photon units, so that |alpha|² is the mean photon number."
        )
    return tuple(complex(value) for value in amplitudes.reshape(-1))


def _in_words(alpha: complex) -> str:
    return f"{alpha.real:.4g}{alpha.imag:+.4g}i" if alpha.imag else f"{alpha.real:.4g}"
