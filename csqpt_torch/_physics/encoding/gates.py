"""Gates in the basis of the code words, and the Pauli transfer matrix."""

import functools
import itertools
from typing import Any

import numpy as np

from csqpt_torch._physics.encoding.text import Builders, read_text
from csqpt_torch._physics.foreign import labelled
from csqpt_torch._physics.physical import TOLERANCE
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import real_number

_PAULIS = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
_QUBITS = {2: 1, 4: 2, 8: 3}  # by the number of levels


def _rotation(axis: str, angle: float) -> np.ndarray:
    """exp(−i angle σ / 2)."""
    half = real_number(angle, "angle") / 2
    return np.cos(half) * np.eye(2) - 1j * np.sin(half) * _PAULIS[axis]


# Up to a global phase, which no process shows. Of two qubits, the first is the control.
_NAMED: Builders = {
    "x": lambda: _PAULIS["X"],
    "y": lambda: _PAULIS["Y"],
    "z": lambda: _PAULIS["Z"],
    "h": lambda: (_PAULIS["X"] + _PAULIS["Z"]) / np.sqrt(2),
    "s": lambda: _rotation("Z", np.pi / 2),
    "sdg": lambda: _rotation("Z", -np.pi / 2),
    "t": lambda: _rotation("Z", np.pi / 4),
    "tdg": lambda: _rotation("Z", -np.pi / 4),
    "sx": lambda: _rotation("X", np.pi / 2),
    "rx": functools.partial(_rotation, "X"),
    "ry": functools.partial(_rotation, "Y"),
    "rz": functools.partial(_rotation, "Z"),
    "cz": lambda: np.diag([1, 1, 1, -1]),
    "cnot": lambda: np.eye(4)[[0, 1, 3, 2]],
    "swap": lambda: np.eye(4)[[0, 2, 1, 3]],
}


def read_gate(gate: Any, words: int) -> np.ndarray:
    """The unitary matrix of a gate on so many code words, from its name, an array, or QuTiP's or Qiskit's operator."""
    if isinstance(gate, str):
        identity = dict.fromkeys(("identity", "i"), lambda: np.eye(words))
        gate = read_text(gate, "gate", {**identity, **_NAMED})
    given = labelled(gate, "The gate")
    if given.kind == "map":
        raise InputError("The gate is a superoperator or a channel. Give its unitary matrix.")
    if given.array.shape != (words, words):
        raise InputError(
            f"The gate has the wrong size: its shape is {given.array.shape}, and the code has {words} words. "
            f"Give a {words} × {words} matrix in the basis of the code words."
        )
    left, gains, right = np.linalg.svd(given.array)
    if np.abs(gains - 1).max() > TOLERANCE:
        raise InputError(
            f"The gate is not unitary: its singular values run from {gains[-1]:.4g} to {gains[0]:.4g}. "
            "Check its entries and its normalisation."
        )
    return left @ right  # the nearest unitary


def is_qubits(levels: int) -> bool:
    """Whether so many levels have a Pauli transfer matrix."""
    return levels in _QUBITS


def pauli_labels(levels: int) -> list[str]:
    """I, X, Y, Z; or II, IX, ..., ZZ."""
    return ["".join(letters) for letters in itertools.product(_PAULIS, repeat=_QUBITS[levels])]


def pauli_transfer(tensor: np.ndarray) -> np.ndarray:
    """R[a, b] = Tr[σₐ 𝓔(σ_b)] / d, from the process tensor."""
    levels = len(tensor)
    if tensor.shape[2] != levels or not is_qubits(levels):
        raise InputError(
            f"A Pauli transfer matrix is of one to three qubits, and this process maps {levels} levels to "
            f"{tensor.shape[2]}. Restrict it to a code of 2, 4 or 8 words first."
        )
    factors = ([_PAULIS[letter] for letter in label] for label in pauli_labels(levels))
    paulis = np.array([functools.reduce(np.kron, of_qubits) for of_qubits in factors])
    return np.einsum("akj,mnjk,bmn->ab", paulis, tensor, paulis, optimize=True).real / levels
