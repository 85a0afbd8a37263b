"""Real coordinates for Hermitian matrices: h = Re H + Im H.

Re H is symmetric and Im H antisymmetric, so nothing is lost, and Tr[AB] is the dot product of the coordinates.
"""

import torch
from torch import Tensor

from csqpt_torch._support.limits import affordable_matrices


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
    values, vectors = eigh(matrix)
    return spectral(values.clamp_min(0).sqrt(), vectors)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, for as many matrices at a time as the device has the workspace for."""
    if not (chunks := _chunks(matrices)):
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*(torch.linalg.eigh(chunk) for chunk in chunks), strict=True)
    return torch.cat(values).reshape(matrices.shape[:-1]), torch.cat(vectors).reshape(matrices.shape)


def eigvalsh(matrices: Tensor) -> Tensor:
    """The same for `torch.linalg.eigvalsh`."""
    if not (chunks := _chunks(matrices)):
        return torch.linalg.eigvalsh(matrices)
    return torch.cat([torch.linalg.eigvalsh(chunk) for chunk in chunks]).reshape(matrices.shape[:-1])


def _chunks(matrices: Tensor) -> tuple[Tensor, ...]:
    """There are none if one call can take all."""
    count = matrices.shape[:-2].numel()
    most = affordable_matrices(count, matrices.element_size(), matrices.device)
    return matrices.flatten(0, -3).split(most) if most < count else ()
