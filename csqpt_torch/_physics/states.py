"""Checks that what a user calls a state is one."""

from typing import Any

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._validate import finite_array

_TOLERANCE = 1e-4  # lets through a density matrix that was saved with a few digits


def ket_to_density(value: Any, name: str) -> np.ndarray:
    """|ψ⟩⟨ψ| of a ket, normalised."""
    ket = finite_array(value, name, complex)
    if ket.ndim == 2 and ket.shape[1] == 1:
        ket = ket[:, 0]
    if ket.ndim != 1 or not ket.any():
        raise InputError(f"{name} is no state: give a non-zero vector of Fock amplitudes (got shape {ket.shape}).")
    ket = ket / np.abs(ket).max()
    return np.outer(ket, ket.conj()) / np.vdot(ket, ket).real


def checked_density(value: Any, name: str) -> np.ndarray:
    """A density matrix, with rounding errors in its symmetry, positivity and trace removed."""
    rho = finite_array(value, name, complex)
    if rho.ndim != 2 or rho.shape[0] != rho.shape[1] or rho.size == 0:
        raise InputError(f"{name} is no state: give a square density matrix (got shape {rho.shape}).")
    values, vectors = np.linalg.eigh((rho + rho.conj().T) / 2)
    if np.abs(rho - rho.conj().T).max() > _TOLERANCE:
        raise InputError(f"{name} is no state: it is not Hermitian. Check how its imaginary parts were saved.")
    if values[0] < -_TOLERANCE:
        raise InputError(f"{name} is no state: it has the eigenvalue {values[0]:.3g}. Give a positive matrix.")
    if abs(values.sum() - 1) > 10 * _TOLERANCE:
        raise InputError(f"{name} is no state: its trace is {values.sum():.6g}. Divide it by its trace.")
    values = values.clip(0)
    return (vectors * (values / values.sum())) @ vectors.conj().T


def as_density(value: Any, name: str) -> np.ndarray:
    """The density matrix of a ket or a density matrix."""
    array = finite_array(value, name, complex)
    is_matrix = array.ndim == 2 and array.shape[1] > 1
    return checked_density(array, name) if is_matrix else ket_to_density(array, name)
