"""States and operators in the Fock basis. Elements are those of the full space, cropped."""

import math

import numpy as np
from scipy import special

_ROUNDING = 1e-14  # an eigenvalue below this share of the largest is taken for 0


def coherent_ket(alpha: complex, dim: int) -> np.ndarray:
    """⟨n|α⟩ = e^{−|α|²/2} αⁿ/√n! for n < dim, not renormalised."""
    n = np.arange(dim)
    log_size = special.xlogy(n, abs(alpha)) - abs(alpha) ** 2 / 2 - special.gammaln(n + 1) / 2
    return np.exp(log_size + 1j * n * np.angle(alpha))


def displacement_matrix(beta: complex | np.ndarray, rows: int, columns: int) -> np.ndarray:
    """⟨m|D(β)|n⟩, with shape (*beta.shape, rows, columns).

    For m ≥ n it is √(n!/m!) βᵐ⁻ⁿ e^{−|β|²/2} Lₙ⁽ᵐ⁻ⁿ⁾(|β|²). For m < n, exchange the two and put −β* for β.
    """
    amplitude = np.asarray(beta, dtype=complex)[..., None, None]
    m, n = np.ogrid[:rows, :columns]
    low = np.minimum(m, n)
    step = np.abs(m - n)
    size = np.abs(amplitude)
    log_scale = (special.gammaln(low + 1) - special.gammaln(low + step + 1) - size**2) / 2
    radial = np.exp(log_scale + special.xlogy(step, size)) * special.eval_genlaguerre(low, step, size**2)
    return radial * np.where(m < n, (-1.0) ** step, 1.0) * np.exp(1j * (m - n) * np.angle(amplitude))


def binomial_loss(transmission: float, dim: int) -> np.ndarray:
    """Entry [k, n] is the probability that k of n photons get through."""
    k, n = np.ogrid[:dim, :dim]
    return special.comb(n, k) * transmission**k * (1 - transmission) ** np.maximum(n - k, 0)


def loss_kraus(transmission: float, dim: int) -> np.ndarray:
    """Kraus operators of pure loss, indexed by the photons lost: the paper's B coefficients."""
    kept, n = np.triu_indices(dim)
    kraus = np.zeros((dim, dim, dim))
    kraus[n - kept, kept, n] = np.sqrt(binomial_loss(transmission, dim)[kept, n])
    return kraus


def apply_loss(state: np.ndarray, transmission: float) -> np.ndarray:
    """A one-mode density matrix (the last two axes) after pure loss."""
    result = np.zeros_like(state)
    for lost, amplitude in enumerate(_loss_diagonals(transmission, state.shape[-1])):
        result[..., : len(amplitude), : len(amplitude)] += np.outer(amplitude, amplitude) * state[..., lost:, lost:]
    return result


def behind_loss(operator: np.ndarray, transmission: float) -> np.ndarray:
    """What an operator (the last two axes) measures when pure loss precedes it: the adjoint of `apply_loss`."""
    result = np.zeros_like(operator)
    for lost, amplitude in enumerate(_loss_diagonals(transmission, operator.shape[-1])):
        kept = len(amplitude)
        result[..., lost:, lost:] += np.outer(amplitude, amplitude) * operator[..., :kept, :kept]
    return result


def _loss_diagonals(transmission: float, dim: int) -> list[np.ndarray]:
    """The one diagonal of each Kraus operator of loss that is not zero, by the photons lost."""
    amplitudes = np.sqrt(binomial_loss(transmission, dim))
    most_lost = dim - 1 if transmission < 1 else 0
    return [np.diagonal(amplitudes, lost) for lost in range(most_lost + 1)]


def levels_per_mode(dim: int, modes: int) -> int:
    """n_max + 1 of each mode, for a space of total dimension `dim`."""
    return dim if modes == 1 else math.isqrt(dim)


def mean_photons(state: np.ndarray) -> float:
    """⟨n⟩ of a density matrix of one mode."""
    return state.diagonal().real @ np.arange(len(state))


def photon_numbers(levels: int, modes: int) -> np.ndarray:
    """Photons in each mode for each basis state, shape (modes, levels**modes)."""
    return np.indices((levels,) * modes).reshape(modes, -1)


def basis_labels(levels: int, modes: int) -> list[str]:
    """Each basis state's photon numbers, as "2" or "1,0"."""
    return [",".join(map(str, photons)) for photons in photon_numbers(levels, modes).T]


def resize(array: np.ndarray, levels: int, modes: int, axes: tuple[int, ...]) -> np.ndarray:
    """Crop or zero-pad the Fock `axes` of an array to `levels` in each mode."""
    wanted = photon_numbers(levels, modes)
    for axis in axes:
        old = levels_per_mode(array.shape[axis], modes)
        places = np.ravel_multi_index(tuple(wanted), (old,) * modes, mode="clip")
        exists = (wanted < old).all(axis=0)
        taken = np.moveaxis(np.take(array, places, axis=axis), axis, -1)
        array = np.moveaxis(taken * exists, -1, axis)
    return np.ascontiguousarray(array)


def square_root_factor(matrix: np.ndarray, relative_floor: float = _ROUNDING) -> np.ndarray:
    """Columns F with F F† = matrix, largest first, without negligible ones."""
    values, vectors = np.linalg.eigh(matrix)
    keep = values > relative_floor * max(values[-1], 0)
    return np.ascontiguousarray((vectors[:, keep] * np.sqrt(values[keep]))[:, ::-1])


def lowering(gain: float, levels: int) -> np.ndarray:
    """g a."""
    return gain * np.diag(np.sqrt(np.arange(1.0, levels)), 1)
