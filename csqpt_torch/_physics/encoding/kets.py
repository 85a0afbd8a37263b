"""States by name, and states fitted into a cut-off."""

import functools
from typing import Any

import numpy as np
from scipy import special

from csqpt_torch._physics.encoding.text import Builders, read_text
from csqpt_torch._physics.fock import coherent_ket, levels_per_mode, photon_numbers, resize
from csqpt_torch._physics.states import Form, as_density
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import real_number, whole_number

# A coherent state or a cat has weight at every photon number. This much may be cut off, and the rest is renormalised.
NEGLIGIBLE_TAIL = 1e-4
MOST_PHOTONS = 149  # of a named state: far above every cut-off
_LARGEST_AMPLITUDE = 8.0  # its photons stay below that
_SMALLEST_CAT = 1e-3  # at α = 0, the odd cat is the zero vector
_EMPTY = 1e-13  # an amplitude that is left out of a named state
_LARGEST_SQUEEZING = 1.5  # r, of either sign


def fock(photons: float) -> np.ndarray:
    """|n⟩."""
    return np.eye(MOST_PHOTONS + 1)[whole_number(photons, "A photon number", 0, MOST_PHOTONS)]


def coherent(alpha: complex) -> np.ndarray:
    """|α⟩."""
    real_number(abs(alpha), "The size of alpha", 0, _LARGEST_AMPLITUDE)
    return coherent_ket(alpha, MOST_PHOTONS + 1)


def cat(alpha: complex, legs: int, remainder: int) -> np.ndarray:
    """Σₖ e^{−2πik·remainder/legs} |α e^{2πik/legs}⟩, which is |α⟩ with only the n ≡ remainder (mod legs) kept."""
    real_number(abs(alpha), "The size of a cat's alpha", _SMALLEST_CAT, _LARGEST_AMPLITUDE)
    ket = coherent(alpha) * (np.arange(MOST_PHOTONS + 1) % legs == remainder)
    return ket / np.linalg.norm(ket)


def squeezed(r: float, angle: float = 0.0) -> np.ndarray:
    """S(r e^{i angle})|0⟩ = Σ (−e^{i angle} tanh r)ᵏ √C(2k, k) / 2ᵏ |2k⟩ / √cosh r."""
    r = real_number(r, "r", -_LARGEST_SQUEEZING, _LARGEST_SQUEEZING)
    angle = real_number(angle, "angle")
    ket = np.zeros(MOST_PHOTONS + 1, dtype=complex)
    k = np.arange(len(ket[::2]))
    ket[::2] = (-np.exp(1j * angle) * np.tanh(r) / 2) ** k * np.sqrt(special.comb(2 * k, k) / np.cosh(r))
    return ket


_ONE_MODE: Builders = {
    "vacuum": lambda: fock(0),
    "fock": fock,
    "coherent": coherent,
    "even-cat": lambda alpha: cat(alpha, 2, 0),
    "odd-cat": lambda alpha: cat(alpha, 2, 1),
    "squeezed": squeezed,
}
_TWO_MODES: Builders = {
    "vacuum": lambda: np.ones(1),
    "fock": lambda first, second: product(np.array([fock(first), fock(second)])),
    "coherent": lambda first, second: product(np.array([coherent(first), coherent(second)])),
}


def trimmed(kets: np.ndarray) -> np.ndarray:
    """Kets of one mode, on the last axis, without the empty levels at their end."""
    filled = np.flatnonzero(np.abs(np.atleast_2d(kets)).max(axis=0) > _EMPTY)
    return kets[..., : filled[-1] + 1]


def product(pair: np.ndarray) -> np.ndarray:
    """The ket of two modes."""
    return functools.reduce(np.kron, trimmed(pair))


def density(state: Any, name: str, modes: int, form: Form | None = None) -> np.ndarray:
    """The density matrix of a ket, a density matrix, or text such as "fock:1". `form` demands one of the two."""
    if isinstance(state, str):
        state = read_text(state, "state", _ONE_MODE if modes == 1 else _TWO_MODES)
        if state.ndim == 1 and modes == 1:
            state = trimmed(state)
        elif state.ndim == 2 and len(state) == 1:
            state = state[0]
    return as_density(state, name, modes, form)


def within_cutoff(rho: np.ndarray, name: str, n_max: int, modes: int) -> np.ndarray:
    """An input state on the levels of a process."""
    refuse_above(rho.diagonal().real[None], name, n_max, modes)
    inside = resize(rho, n_max + 1, modes, (0, 1))
    return inside / inside.trace().real


def refuse_above(populations: np.ndarray, name: str, n_max: int, modes: int) -> None:
    """Raise if any of these rows of photon-number probabilities reaches above the cut-off."""
    photons = photon_numbers(levels_per_mode(populations.shape[1], modes), modes).max(axis=0)
    above = [populations[:, photons > cutoff].sum(axis=1).max() for cutoff in range(max(n_max, photons.max()) + 1)]
    if above[n_max] > NEGLIGIBLE_TAIL:
        needed = np.argmax(np.array(above) <= NEGLIGIBLE_TAIL)
        raise InputError(
            f"{name} has {above[n_max]:.2g} of its weight above the cut-off {n_max}, where nothing is known of the "
            f"process. It needs a cut-off of {needed} or more, and probes that reach so far."
        )
