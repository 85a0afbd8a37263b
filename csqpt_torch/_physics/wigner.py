"""The Wigner function, and the one-mode states that it is drawn for."""

import math

import numpy as np

from csqpt_torch._physics.fock import displacement_matrix


def wigner_function(rho: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """W(x, p) = Tr[ρ D(2β) (−1)ⁿ] / π at β = (x + ip)/√2, shape (len(p), len(x)). Its integral is Tr ρ."""
    signed = rho.T * (-1.0) ** np.arange(len(rho))
    rows = (displacement_matrix(math.sqrt(2) * (x + 1j * value), len(rho), len(rho)) for value in p)
    return np.array([np.tensordot(row, signed, 2).real for row in rows]) / math.pi


def one_mode(rho: np.ndarray, modes: int, mode: int) -> np.ndarray:
    """The state of mode 0 or 1 on its own."""
    if modes == 1:
        return rho
    parts = rho.reshape((math.isqrt(len(rho)),) * 4)
    return np.einsum("ikjk->ij", parts) if mode == 0 else np.einsum("kikj->ij", parts)
