"""The operators of the named channels, each as a function of its parameter and of the levels in a mode."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from csqpt_torch._physics.fock import displacement_matrix, loss_kraus, photon_numbers

_SPARE_LEVELS = 20  # beyond twice those that are kept, for an exponential that is cropped


def alone(operator: Callable[[int], np.ndarray], levels: int) -> np.ndarray:
    """A Kraus set of one operator."""
    return operator(levels)[None]


def lowering(gain: float, levels: int) -> np.ndarray:
    """g a."""
    return gain * np.diag(np.sqrt(np.arange(1.0, levels)), 1)


def raising(gain: float, levels: int) -> np.ndarray:
    """g a†."""
    return lowering(gain, levels).T


def phase_shift(angle: float, levels: int) -> np.ndarray:
    """exp(i angle n)."""
    return np.diag(np.exp(1j * angle * np.arange(levels)))


def displacement(beta: complex, levels: int) -> np.ndarray:
    """exp(β a† − β* a)."""
    return displacement_matrix(beta, levels, levels)


def squeezing(z: complex, levels: int) -> np.ndarray:
    """exp((z* a² − z a†²)/2), taken on a larger space and cropped."""
    pair = np.linalg.matrix_power(lowering(1.0, 2 * levels + _SPARE_LEVELS), 2)
    return linalg.expm((z.conjugate() * pair - z * pair.T) / 2)[:levels, :levels]


def kerr(strength: float, levels: int) -> np.ndarray:
    """exp(i strength n(n − 1))."""
    n = np.arange(levels)
    return np.diag(np.exp(1j * strength * n * (n - 1)))


def amplifier_kraus(gain: float, levels: int) -> np.ndarray:
    """The Kraus operators of a quantum-limited amplifier: the adjoint of loss 1/gain, divided by the gain."""
    return loss_kraus(1 / gain, levels).transpose(0, 2, 1) / math.sqrt(gain)


def beam_splitter(coupling: complex, levels: int) -> np.ndarray:
    """exp(c a₁ a₂† − c* a₁† a₂), on two modes."""
    first, second = photon_numbers(levels, 2)
    unitary = np.zeros((levels**2, levels**2), dtype=complex)
    for total in range(2 * levels - 1):  # photon number is conserved, so each block is exact
        n = np.arange(total)
        hop = coupling * np.diag(np.sqrt((n + 1.0) * (total - n)), 1)
        states = np.flatnonzero(first + second == total)
        unitary[np.ix_(states, states)] = linalg.expm(hop - hop.conj().T)[np.ix_(first[states], first[states])]
    return unitary
