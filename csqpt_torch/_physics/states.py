"""Reads what a user calls a state, and checks that it is one."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from csqpt_torch._physics.fock import displacement_matrix, levels_per_mode
from csqpt_torch._physics.foreign import labelled
from csqpt_torch._physics.physical import physical_state
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.notices import Notice, warn_caller

Form = Literal["ket", "rho"]


@dataclass(frozen=True)
class State:
    """A density matrix, the form in which it was given, and its number of modes if the object stated one."""

    rho: np.ndarray
    form: Form
    modes: int | None

    def fits(self, modes: int) -> bool:
        """Whether it can be a state of so many modes.

        An object with one subsystem can, with a warning: that is also what it has if its dims were never set.
        """
        levels = levels_per_mode(len(self.rho), modes)
        if levels**modes != len(self.rho) or (self.modes or 1) > modes:
            return False
        if self.modes == 1 and modes == 2:
            warn_caller(
                Notice(
                    "converted",
                    f"A state has the dims of one mode with {len(self.rho)} levels, and was read as two modes with "
                    f"{levels} each. If it is of one mode, tensor it with the other's state. If not, set its dims.",
                )
            )
        return True


def read_state(value: Any, name: str, form: Form | None = None) -> State:
    """A ket, which is normalised, or a density matrix. `form` demands one of the two."""
    part = labelled(value, name)
    if part.kind == "bra":
        raise InputError(f"{name} is no state: it is a bra. Give its .dag().")
    if part.kind == "map" and part.dims[0] > 1:
        raise InputError(f"{name} is no state: it is a superoperator or a channel. Give a ket or a density matrix.")
    modes = max(part.stated_modes(name), default=None)
    is_matrix = part.array.ndim == 2 and part.array.shape[1] > 1
    if form is None:
        form = "rho" if is_matrix else "ket"
    rho = _projector(part.array, name) if form == "ket" else _density(part.array, name)
    return State(rho, form, modes)


def as_density(value: Any, name: str, modes: int | None = None, form: Form | None = None) -> np.ndarray:
    """The density matrix of a ket or a density matrix, which must suit `modes` if that is given."""
    state = read_state(value, name, form)
    if modes is None or state.fits(modes):
        return state.rho
    if modes == 1:
        raise InputError(f"{name} has the dims of two modes, where one mode is needed. Give the state of one mode.")
    raise InputError(f"A two-mode {name} needs dimension (n_max + 1)², got {len(state.rho)}.")


def checked_density(value: Any, name: str) -> np.ndarray:
    """A density matrix, with numerical errors in its symmetry, positivity and trace removed."""
    return as_density(value, name, form="rho")


def _projector(ket: np.ndarray, name: str) -> np.ndarray:
    if ket.ndim == 2 and ket.shape[1] == 1:
        ket = ket[:, 0]
    if ket.ndim != 1 or not ket.any():
        raise InputError(f"{name} is no state: give a non-zero vector of Fock amplitudes (got shape {ket.shape}).")
    ket = ket / np.abs(ket).max()
    return np.outer(ket, ket.conj()) / np.vdot(ket, ket).real


def _density(rho: np.ndarray, name: str) -> np.ndarray:
    if rho.ndim != 2 or rho.shape[0] != rho.shape[1] or rho.size == 0:
        raise InputError(f"{name} is no state: give a square density matrix (got shape {rho.shape}).")
    return physical_state(rho, name)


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
