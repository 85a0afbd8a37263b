"""Real coordinates for Hermitian matrices: h = Re H + Im H.

Re H is symmetric and Im H antisymmetric, so nothing is lost, and Tr[AB] is the dot product of the coordinates.
"""

import torch
from torch import Tensor


def to_coordinates(matrix: Tensor) -> Tensor:
    """(..., d, d) Hermitian to (..., d²) real."""
    return (matrix.real + matrix.imag).flatten(-2)


def from_coordinates(coordinates: Tensor, dim: int) -> Tensor:
    """(..., d²) real to (..., d, d) Hermitian."""
    half = coordinates.unflatten(-1, (dim, dim)) * 0.5
    return torch.complex(half + half.mT, half - half.mT)


def map_coordinates(kernel: Tensor) -> Tensor:
    """The real matrix of a map that keeps matrices Hermitian, Y[a, b] = Σ kernel[..., a, b, c, d] X[c, d]."""
    return (kernel.real + kernel.imag.mT).flatten(-2).flatten(-3, -2)


def hermitian_part(matrix: Tensor) -> Tensor:
    """(M + M†) / 2."""
    return (matrix + matrix.mH) * 0.5


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Tr[AB] of Hermitian operators stored as blocks (the last three axes)."""
    return torch.linalg.vecdot(first.flatten(-3), second.flatten(-3)).real


def spectral(values: Tensor, vectors: Tensor) -> Tensor:
    """The Hermitian matrix with these eigenvalues and eigenvectors."""
    return (vectors * values.unsqueeze(-2)) @ vectors.mH


def psd_factor(matrix: Tensor) -> Tensor:
    """The Hermitian square root, with eigenvalues that rounding made negative set to zero."""
    values, vectors = torch.linalg.eigh(matrix)
    return spectral(values.clamp_min(0).sqrt(), vectors)
