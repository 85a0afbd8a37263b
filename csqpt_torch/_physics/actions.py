"""The arithmetic of acting on states, differentiably in a process's parameters.

Matrices have the shape (count, m, n) for one mode, and (count, m₁, n₁, m₂, n₂) for two. A one-mode action works on
the last two axes. It is told the `most` levels that are wanted, and returns as many as the output can fill.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import pad

from csqpt_torch._physics.fock import lowering

_SPARE_LEVELS = 30  # a truncated generator is wrong near its top, so it is given this many more levels
_SIZE_STEP = 16  # generators are diagonalised at multiples of this size, so that few are needed
_FURTHEST = 4  # times the levels that are given or wanted: a generator's space follows the output no further


def resized(states: Tensor, levels: int, modes: int = 1) -> Tensor:
    """Cropped, or padded with zeros, in the last so many modes."""
    return pad(states, (0, levels - states.shape[-1]) * 2 * modes)


def by_modes(matrices: Tensor, modes: int) -> Tensor:
    """From (count, dim, dim) to two axes for each mode."""
    if modes == 1:
        return matrices
    return matrices.reshape(len(matrices), *(math.isqrt(matrices.shape[-1]),) * 4).transpose(2, 3)


def as_matrices(states: Tensor) -> Tensor:
    """The reverse of `by_modes`."""
    return states if states.ndim == 3 else states.transpose(2, 3).flatten(3).flatten(1, 2)


def level_numbers(states: Tensor, more: int = 0) -> Tensor:
    """0, 1, 2, … for the levels of the states, and so many more."""
    return torch.arange(states.shape[-1] + more, dtype=torch.float64, device=states.device)


def phase_factors(angles: Tensor) -> Tensor:
    """exp(i · angles)."""
    return torch.complex(angles.cos(), angles.sin())


def outer(diagonal: Tensor) -> Tensor:
    """ρ times this is KρK†, for the K with this diagonal."""
    return diagonal[:, None] * diagonal.conj()


def sandwich(operator: Tensor, states: Tensor) -> Tensor:
    """KρK†."""
    return operator @ states @ operator.mH


def loss_factors(amplitude: Tensor, levels: int) -> tuple[Tensor, Tensor, Tensor]:
    """√n!, tⁿ, and the matrix whose entry (j, j + l) is (1 − t²)ˡ/l!."""
    roots, steps, lost, is_upper = _loss_tables(levels, amplitude.device)
    powers = pad(amplitude.expand(levels - 1).cumprod(0), (1, 0), value=1)
    series = pad(((1 - amplitude.square()) / steps).cumprod(0), (1, 0), value=1)
    return roots, powers, series[lost] * is_upper


@functools.lru_cache(maxsize=128)
def _loss_tables(levels: int, device: torch.device) -> tuple[Tensor, ...]:
    """√n!, the numbers 1, 2, …, the photons l that entry (j, j + l) loses, and 1 where l ≥ 0."""
    n = np.arange(levels)
    lost = n - n[:, None]
    tables = (np.exp(special.gammaln(n + 1) / 2), n[1:].astype(float), lost.clip(0), (lost >= 0).astype(float))
    return tuple(torch.as_tensor(table, device=device) for table in tables)


def along_diagonals(matrix: Tensor, states: Tensor) -> Tensor:
    """σⱼₖ = Σₗ matrix[j, j + l] ρⱼ₊ₗ,ₖ₊ₗ, for a matrix that depends on l alone.

    In rows of length 2d, a step along a diagonal is 2d + 1 entries. So in rows of that length, diagonals are columns.
    """
    levels = states.shape[-1]
    skewed = pad(pad(states, (0, levels)).flatten(-2), (0, levels)).unflatten(-1, (levels, -1))
    product = matrix @ torch.view_as_real(skewed.resolve_conj()).flatten(-2)
    flat = torch.view_as_complex(product.unflatten(-1, (-1, 2))).flatten(-2)
    return flat[..., :-levels].unflatten(-1, (levels, -1))[..., :levels]


def generator_levels(reach: int, most: int, levels: int) -> int:
    """The size of a generator that takes states of so many `levels` to outputs that extend to `reach`."""
    needed = min(reach, _FURTHEST * max(most, levels)) + _SPARE_LEVELS
    return _SIZE_STEP * math.ceil(needed / _SIZE_STEP)


@functools.lru_cache(maxsize=32)
def eigensystem(
    half_of: Callable[[np.ndarray], np.ndarray], levels: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The λ and V with G = V iλ V†, for the real generator G = H − Hᵀ. `half_of` makes H from the lowering operator."""
    half = half_of(lowering(1.0, levels))
    values, vectors = np.linalg.eigh(-1j * (half - half.T))
    return torch.as_tensor(values, device=device), torch.as_tensor(vectors, device=device)


def exponential(amount: Tensor, values: Tensor, vectors: Tensor, rows: int, columns: int) -> Tensor:
    """The top left corner of exp(amount · G)."""
    return (vectors[:rows] * phase_factors(amount * values)) @ vectors[:columns].mH
