"""The displaced parity Π(β) = D(β) (−1)ⁿ D(β)†, as a sum of products of a function of Re β and one of Im β.

With the oscillator's wavefunctions ψ, and b = m + n − a,

    ⟨n|Π(β)|m⟩ = √π Σₐ (−i)ᵇ c[m, n, a] ψₐ(2 Re β) ψ_b(2 Im β),

where c is the balanced beam splitter: ψₘ((u + t)/√2) ψₙ((u − t)/√2) = Σₐ c[m, n, a] ψₐ(u) ψ_b(t). So a state's
Wigner function on a whole grid is two small matrix products.
"""

import functools
import math

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from csqpt_torch._core.kernels.bases import Basis
from csqpt_torch._detectors.imperfections import dephasing
from csqpt_torch._physics.hermite import wavefunctions


def axis_functions(axis: np.ndarray, count: int) -> np.ndarray:
    """ψₐ(2x) for a < count, with one row for each x."""
    return wavefunctions(torch.from_numpy(2.0 * axis), count).numpy().T


class ParityBasis(Basis):
    """The coordinate (m, n) appears only where a + b = m + n, so there is one small matrix for each such sum.

    The `table` is a `parity_table`, or one of the same form.
    """

    def __init__(self, table: np.ndarray, jitter: float, device: torch.device) -> None:
        width, dim, _ = table.shape
        self.shape = (width, width)
        self.device = device
        total, index = np.indices((width, dim))
        a, b = np.indices(self.shape)
        m, n = np.indices((dim, dim))
        # Every rearrangement is a gather. Padding reads any entry, and meets a zero in the table or in the mask.
        members = index * dim + (total - index).clip(0, dim - 1)  # of the state, by [m + n, m]
        on_plane = (a + b).clip(max=width - 1) * width + a  # of the products, by [a, b]
        by_sum = b * width + (a - b).clip(0)  # of the plane, by [a + b, a]
        places = (m + n) * dim + m  # of the products, by [m, n]
        self._members = torch.as_tensor(members.ravel(), device=device)
        self._on_plane = torch.as_tensor(on_plane.ravel(), device=device)
        self._by_sum = torch.as_tensor(by_sum.ravel(), device=device)
        self._places = torch.as_tensor(places.ravel(), device=device)
        self._mask = torch.as_tensor((a + b < width).astype(float), device=device)
        kept = dephasing(dim, jitter).ravel()[members]
        self._table = torch.as_tensor(table * kept[..., None], device=device)

    def expand(self, states: Tensor) -> Tensor:
        grouped = states.index_select(-1, self._members).view(-1, *self._table.shape[:2])
        products = torch.bmm(grouped.transpose(0, 1), self._table).transpose(0, 1).reshape(*states.shape[:-1], -1)
        return products.index_select(-1, self._on_plane).unflatten(-1, self.shape) * self._mask

    def contract(self, coefficients: Tensor) -> Tensor:
        grouped = coefficients.flatten(-2).index_select(-1, self._by_sum).view(-1, *self.shape)
        products = torch.bmm(grouped.transpose(0, 1), self._table.mT).transpose(0, 1)
        return products.reshape(*coefficients.shape[:-2], -1).index_select(-1, self._places)


@functools.lru_cache(maxsize=4)
def parity_table(dim: int) -> np.ndarray:
    """Entry [m + n, m, a] is the coordinate (m, n) of the operator that goes with ψₐψ_b."""
    table = np.zeros((2 * dim - 1, dim, 2 * dim - 1))
    for total in range(2 * dim - 1):
        b = total - np.arange(total + 1)
        phase = 1j ** (b % 4)  # the element (m, n) is the conjugate of ⟨n|Π|m⟩
        m = np.arange(max(0, total - dim + 1), min(total, dim - 1) + 1)
        table[total, m, : total + 1] = math.sqrt(math.pi) * _beam_splitter(total)[m] * (phase.real + phase.imag)
    return table


@functools.cache
def _beam_splitter(total: int) -> np.ndarray:
    """c[m, total − m, a], with the axes (m, a): a turn by 45°, and a mirror in the second coordinate."""
    a = np.arange(total)
    raising = np.diag(np.sqrt((a + 1.0) * (total - a)), -1)  # takes a quantum from t to u
    turn = linalg.expm(math.pi / 4 * (raising - raising.T))
    return (-1.0) ** (total - np.arange(total + 1))[:, None] * turn
