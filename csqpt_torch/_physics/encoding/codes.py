"""Code words: the orthonormal kets that stand for |0⟩, |1⟩, ... of a qubit or a qudit."""

from typing import Any

import numpy as np
from scipy import special

from csqpt_torch._physics.encoding import kets
from csqpt_torch._physics.encoding.text import Builders, name_of, read_text
from csqpt_torch._physics.fock import levels_per_mode, resize
from csqpt_torch._physics.foreign import labelled
from csqpt_torch._physics.physical import TOLERANCE
from csqpt_torch._physics.states import as_density
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import whole_number

_HIGHEST_ORDER = 10  # of a binomial code, and its widest spacing. Its photons then stay below `kets.MOST_PHOTONS`.
_MOST_LEGS = 8  # of a cat code


def _fock(*photons: float) -> np.ndarray:
    """|0⟩ and |1⟩, or the photon numbers that are listed."""
    return np.array([kets.fock(n) for n in photons or (0, 1)])


def _binomial(order: float = 1, spacing: float = 1) -> np.ndarray:
    """Σ √(C(N + 1, p) / 2ᴺ) |p (S + 1)⟩ over even p, and over odd p. By default (|0⟩ + |4⟩)/√2 and |2⟩."""
    order = whole_number(order, "order", 0, _HIGHEST_ORDER)
    spacing = whole_number(spacing, "spacing", 0, _HIGHEST_ORDER)
    p = np.arange(order + 2)
    words = np.zeros((2, p[-1] * (spacing + 1) + 1))
    words[p % 2, p * (spacing + 1)] = np.sqrt(special.comb(order + 1, p) / 2**order)
    return words


def _cat(alpha: complex, legs: float = 2) -> np.ndarray:
    """The cats of n ≡ 0 and of n ≡ legs/2 (mod legs). With two legs, the even and the odd one."""
    legs = whole_number(legs, "legs", 2, _MOST_LEGS)
    if legs % 2:
        raise InputError(f"A cat code has an even number of legs, got {legs}.")
    return np.array([kets.cat(alpha, legs, 0), kets.cat(alpha, legs, legs // 2)])


def _dual_rail() -> np.ndarray:
    """|1, 0⟩ and |0, 1⟩."""
    return np.eye(4)[[2, 1]]


_OF_ONE_MODE: Builders = {"fock": _fock, "binomial": _binomial, "cat": _cat}
_OF_TWO_MODES: Builders = {"dual-rail": _dual_rail}


def _named(text: str, modes: int) -> np.ndarray:
    """On two modes, a code of one mode stands for a qubit in each."""
    words = read_text(text, "code", {**_OF_ONE_MODE, **_OF_TWO_MODES})
    name = name_of(text)
    if name in _OF_TWO_MODES and modes == 1:
        raise InputError(f"The {name} code needs a process of two modes. For one mode, use the code fock.")
    if name not in _OF_ONE_MODE:
        return words
    words = kets.trimmed(words)
    return words if modes == 1 else np.kron(words, words)


def read_words(code_words: Any, modes: int) -> np.ndarray:
    """One word a row, from a name, a list of kets or an array. They are orthonormal to within rounding."""
    if isinstance(code_words, str):
        code_words = _named(code_words, modes)
    if isinstance(code_words, list | tuple) or getattr(code_words, "ndim", 0) > 0:
        words = [_ket(word, f"Code word {number}", modes) for number, word in enumerate(code_words)]
    else:
        words = []
    if not words:
        raise InputError("Give the code words as a list of kets, or by a name such as 'binomial'.")
    levels = levels_per_mode(max(map(len, words)), modes)
    matrix = np.array([resize(word, levels, modes, (0,)) for word in words])
    _refuse_overlaps(matrix)
    return matrix


def words_within(code_words: Any, n_max: int, modes: int) -> np.ndarray:
    """Exactly orthonormal words on the levels up to this cut-off, one a row."""
    words = read_words(code_words, modes)
    kets.refuse_above(np.abs(words) ** 2, "A code word", n_max, modes)
    left, _, right = np.linalg.svd(resize(words, n_max + 1, modes, (1,)), full_matrices=False)
    return left @ right  # the nearest orthonormal rows


def _ket(word: Any, name: str, modes: int) -> np.ndarray:
    ket = labelled(word, name).array
    if ket.ndim == 0:
        raise InputError("Give the code words as a list of kets, such as [[1, 0], [0, 1]], and not as numbers.")
    if ket.size != len(ket):
        raise InputError(f"{name} must be a ket, and has shape {ket.shape}. Give a vector of Fock amplitudes.")
    if ket.any():
        as_density(word, name, modes, "ket")  # refuses the dims of another number of modes
    return ket.ravel()


def _refuse_overlaps(words: np.ndarray) -> None:
    overlaps = words.conj() @ words.T
    miss = np.abs(overlaps - np.eye(len(words)))
    if miss.max() <= TOLERANCE:
        return
    if len(words) > words.shape[1] and np.abs(words.conj().T @ words - np.eye(words.shape[1])).max() <= TOLERANCE:
        cause = "the array's columns are. Give one word a row: transpose it"
    elif miss.diagonal().max() > TOLERANCE:
        word = miss.diagonal().argmax()
        cause = f"word {word} has the norm {overlaps[word, word].real ** 0.5:.4g}. Divide each by its norm"
    else:
        first, second = np.unravel_index(miss.argmax(), miss.shape)
        cause = (
            f"words {first} and {second} overlap by {miss.max():.3g}. "
            "Give orthogonal ones: in place of |α⟩ and |−α⟩, their sum and their difference"
        )
    raise InputError(f"The code words are not orthonormal: {cause}.")
