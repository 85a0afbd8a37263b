"""POVM elements that separate into two factors: Π = Σ left[a] right[b] B[a, b].

A basis holds the operators B[a, b], in the real coordinates of `hermitian`.
"""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor


class Basis(ABC):
    """The operators B[a, b]."""

    shape: tuple[int, int]  # how many a, and how many b
    device: torch.device

    @abstractmethod
    def expand(self, states: Tensor) -> Tensor:
        """Tr[B[a, b] ρ], from (..., dim²) to (..., a, b)."""

    @abstractmethod
    def contract(self, coefficients: Tensor) -> Tensor:
        """Σ c[a, b] B[a, b], the adjoint of `expand`."""


class DenseBasis(Basis):
    """Every coordinate of every operator is stored, as an array (dim², a, b)."""

    def __init__(self, coordinates: np.ndarray, device: torch.device) -> None:
        self.shape = (coordinates.shape[1], coordinates.shape[2])
        self.device = device
        self._matrix = torch.as_tensor(np.ascontiguousarray(coordinates), device=device).flatten(1)

    def expand(self, states: Tensor) -> Tensor:
        return (states @ self._matrix).unflatten(-1, self.shape)

    def contract(self, coefficients: Tensor) -> Tensor:
        return coefficients.flatten(-2) @ self._matrix.T


class HarmonicBasis(Basis):
    """The coordinate (m, n) appears for one a only: that of the harmonic m − n, in the order of `harmonic_orders`.

    So only `profiles[m, n, b]` is stored, which takes 2 dim − 1 times less work than a dense basis.
    """

    def __init__(self, profiles: np.ndarray, device: torch.device) -> None:
        dim, _, width = profiles.shape
        self.shape = (2 * dim - 1, width)
        self.device = device
        n = np.broadcast_to(np.arange(dim), (2 * dim - 1, dim))
        m = n + harmonic_orders(dim)[:, None]
        inside = (m >= 0) & (m < dim)
        members = np.where(inside, m * dim + n, 0)  # padding reads coordinate 0, and meets a zero in the table
        places = np.empty(dim * dim, dtype=np.int64)
        places[members[inside]] = np.flatnonzero(inside)
        table = profiles.reshape(dim * dim, width)[members] * inside[..., None]
        self._table = torch.as_tensor(table, device=device)  # (harmonic, member, b)
        self._members = torch.as_tensor(members.ravel(), device=device)
        self._places = torch.as_tensor(places, device=device)

    def expand(self, states: Tensor) -> Tensor:
        grouped = states.index_select(-1, self._members).view(-1, *self._table.shape[:2])
        coefficients = torch.bmm(grouped.transpose(0, 1), self._table).transpose(0, 1)
        return coefficients.view(*states.shape[:-1], *self.shape)

    def contract(self, coefficients: Tensor) -> Tensor:
        grouped = torch.bmm(coefficients.reshape(-1, *self.shape).transpose(0, 1), self._table.mT)
        return grouped.transpose(0, 1).reshape(*coefficients.shape[:-2], -1).index_select(-1, self._places)


def harmonic_orders(dim: int) -> np.ndarray:
    """0, 1, −1, 2, −2, …, ±(dim − 1)."""
    return np.outer(np.arange(dim), [1, -1]).ravel()[1:]
