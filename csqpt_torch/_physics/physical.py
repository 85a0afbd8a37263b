"""The one rule for what is physical, for states, POVMs and processes alike.

An operator may miss a condition by `TOLERANCE` of its scale, and is then projected onto those that meet it.
A larger miss is refused. Only a process that gains probability is kept, with a warning, since a† and the like
serve as targets at any scale.
"""

import numpy as np
import torch

from csqpt_torch._support.errors import InputError
from csqpt_torch._support.notices import Notice, warn_caller

# It admits single precision, three or four decimals, and QuTiP's default tolerances over a long evolution.
TOLERANCE = 5e-3
_ROUNDING = 1e-9  # a process that is this near to physical is kept bit for bit
# Likewise for a POVM's eigenvalues and its sum. Stored likelihoods rest on these two.
_POVM_EIGENVALUE_ROUNDING = 1e-8
_POVM_SUM_ROUNDING = 1e-6
_LEAST_SCALE = 1e-290  # in place of 0, for a process that never succeeds
_SAME_ERROR = 4  # a lack of trace is numerical error too, if it is within this factor of the error that is seen


def physical_state(rho: np.ndarray, name: str) -> np.ndarray:
    """A square matrix as a density matrix: Hermitian, positive and of trace 1."""
    skew = _skew(rho)
    if skew > TOLERANCE:
        raise InputError(
            f"{name} is no state: it is not Hermitian, by {skew:.3g}. Check how its imaginary parts were saved."
        )
    values, vectors = np.linalg.eigh(_hermitian(rho))
    if values[0] < -TOLERANCE:
        raise InputError(f"{name} is no state: it has the eigenvalue {values[0]:.3g}. Give a positive matrix.")
    if abs(values.sum() - 1) > TOLERANCE:
        raise InputError(f"{name} is no state: its trace is {values.sum():.6g}. Divide it by its trace.")
    values = values.clip(0)
    return _spectral(values / values.sum(), vectors)


def physical_povm(elements: np.ndarray) -> np.ndarray:
    """Elements (settings, outcomes, dim, dim) that are Hermitian and positive, and sum to I in each setting."""
    hermitian = _hermitian(elements)
    values, vectors = np.linalg.eigh(hermitian)
    for given, spectra in zip(elements, values, strict=True):
        allowed = TOLERANCE * np.abs(spectra).max()  # the elements of a fine POVM are all small
        skew = _skew(given)
        if skew > allowed:
            raise InputError(f"Every POVM element must be Hermitian, and one misses by {skew:.3g}. Check them.")
        if spectra.min() < -allowed:
            raise InputError(
                f"Every POVM element must be positive, and one has the eigenvalue {spectra.min():.3g}. Check them."
            )
    miss = np.abs(np.linalg.eigvalsh(hermitian.sum(axis=1)) - 1).max()
    if miss > TOLERANCE:
        raise InputError(
            f"The elements of each setting must sum to the identity, and miss it by {miss:.2g}. "
            "Add the remainder as one more outcome, with its count, and keep settings on their own axis."
        )
    largest_entry = np.abs(hermitian.sum(axis=1) - np.eye(elements.shape[-1])).max()
    if -values.min() <= _POVM_EIGENVALUE_ROUNDING and largest_entry <= _POVM_SUM_ROUNDING:
        return hermitian
    # Π ← S^{−1/2} Π₊ S^{−1/2}, with S = Σ Π₊.
    positive = _spectral(values.clip(0), vectors)
    sums, bases = np.linalg.eigh(positive.sum(axis=1, keepdims=True))
    root = _spectral(sums**-0.5, bases)
    return _hermitian(root @ positive @ root)


def physical_choi(matrix: np.ndarray, dim_in: int, dim_out: int) -> np.ndarray:
    """A matrix on input ⊗ output as a Choi operator: Hermitian, positive, and with Tr_out E ⪯ I unless it warns.

    Its scale is its highest probability of success, so a rare process is held to the same relative standard.
    """
    choi = _hermitian(matrix)
    success = success_range(choi, dim_in)
    scale = max(np.abs(success).max(), np.abs(matrix).max(), _LEAST_SCALE)
    skew = _skew(matrix)
    if skew > TOLERANCE * scale:
        remedy = _mistaken_order(matrix, dim_in, dim_out, scale)
        raise InputError(f"The Choi matrix is not Hermitian, by {skew:.3g}. {remedy}")
    gain = success[-1] - 1
    error = max(skew, gain) if gain <= TOLERANCE else skew  # the numerical error that is seen
    if not _is_positive(choi, _ROUNDING * scale):
        values, vectors = np.linalg.eigh(choi)
        if values[0] < -TOLERANCE * scale:
            raise InputError(
                f"The Choi matrix is not positive: it has the eigenvalue {values[0]:.3g}, and numerical error "
                f"explains {TOLERANCE * scale:.2g} at most. {_mistaken_order(matrix, dim_in, dim_out, scale)}"
            )
        error = max(error, -values[0])
        choi = _hermitian(_spectral(_nearest_positive(values), vectors))
    if gain > TOLERANCE:
        warn_caller(Notice("not-trace-preserving", _gain_message(choi, dim_in, dim_out)))
    elif error > _ROUNDING * scale:
        always_succeeds = 1 - success[0] <= min(_SAME_ERROR * error, TOLERANCE)
        choi = _without_gain(choi, dim_in, always_succeeds)
    return choi


def success_range(choi: np.ndarray, dim_in: int) -> np.ndarray:
    """The eigenvalues of Tr_out E, from the lowest probability of success to the highest."""
    return np.linalg.eigvalsh(_traced(choi, dim_in))


def _traced(choi: np.ndarray, dim_in: int) -> np.ndarray:
    """Tr_out E."""
    return np.einsum("mjnj->mn", choi.reshape((dim_in, len(choi) // dim_in) * 2))


def _nearest_positive(values: np.ndarray) -> np.ndarray:
    """The nearest non-negative values with the same sum: max(λ − μ, 0). They come in ascending order."""
    descending = values[::-1]
    shifts = (descending.cumsum() - max(values.sum(), 0)) / np.arange(1, len(values) + 1)
    return (values - shifts.max()).clip(0)


def _without_gain(choi: np.ndarray, dim_in: int, always_succeeds: bool) -> np.ndarray:
    """(A ⊗ I) E (A ⊗ I), where A takes the eigenvalues of Tr_out E that exceed 1, or else all of them, to 1."""
    success, vectors = np.linalg.eigh(_traced(choi, dim_in))
    divisors = success if always_succeeds else success.clip(1)
    root = _spectral(divisors**-0.5, vectors)
    parts = choi.reshape((dim_in, len(choi) // dim_in) * 2)
    return _hermitian(np.einsum("am,mjnk,nb->ajbk", root, parts, root, optimize=True).reshape(choi.shape))


def _gain_message(choi: np.ndarray, dim_in: int, dim_out: int) -> str:
    highest = success_range(choi, dim_in)[-1]
    message = f"The process gains probability: it succeeds with up to {highest:.4g}, so it is not physical."
    # The first is Tr_out of a matrix on output ⊗ input. The second is Σ K K†, where Σ K† K belongs.
    other_traces = (
        np.einsum("jmjn->mn", choi.reshape((dim_out, dim_in) * 2)),
        np.einsum("mjmk->jk", choi.reshape((dim_in, dim_out) * 2)),
    )
    if any(np.linalg.eigvalsh(trace)[-1] <= 1 + TOLERANCE for trace in other_traces):
        return (
            f"{message} It looks transposed, since it is physical with input and output exchanged. "
            "A Choi matrix must be on input ⊗ output, and a Kraus operator must be output × input."
        )
    return f"{message} Scale it down, or keep to fewer input photons. Fidelities do not depend on the scale."


def _mistaken_order(matrix: np.ndarray, dim_in: int, dim_out: int, scale: float) -> str:
    """The remedy for a matrix that is no Choi operator. It names another order of indices that makes it one."""
    parts = matrix.reshape((dim_in, dim_out) * 2)
    remedies = {  # by the order of the indices
        (3, 1, 2, 0): "It looks like a superoperator. Give the Choi matrix, or a QuTiP or Qiskit object.",
        (2, 1, 0, 3): "It looks transposed on one side only. Give Σ |m⟩⟨n| ⊗ 𝓔(|m⟩⟨n|).",
    }
    for order, words in remedies.items():
        other = parts.transpose(order).reshape(matrix.shape)
        if _skew(other) <= TOLERANCE * scale and _is_positive(_hermitian(other), TOLERANCE * scale):
            return words
    return "Check the order of its indices. If it was computed or saved, tighten the tolerances or keep more digits."


def _is_positive(matrix: np.ndarray, slack: float) -> bool:
    """Whether no eigenvalue is below −slack. Cholesky's method tells that much sooner than the eigenvalues do."""
    return not torch.linalg.cholesky_ex(torch.from_numpy(matrix + slack * np.eye(len(matrix)))).info


def _skew(matrix: np.ndarray) -> float:
    return float(np.abs(matrix - matrix.conj().mT).max())


def _hermitian(matrix: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray((matrix + matrix.conj().mT) / 2)


def _spectral(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (vectors * values[..., None, :]) @ vectors.conj().mT
