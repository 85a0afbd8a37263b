"""Oscillator wavefunctions ψₙ(x), and a short basis for their products.

A product ψₘ(x)ψₙ(x) with m, n < d is a polynomial of degree below 2d − 1 times e^{−x²}. All d² products
therefore lie in the span of 2d − 1 functions φₗ(x) = ψₗ(√2 x), which is what makes homodyne data cheap.
"""

import math

import numpy as np
import torch
from scipy import special

_FARTHEST = 40  # an edge beyond this is as good as infinite
_TAIL = 5.5  # from the classical turning point to where the density is about 1e-18


def wavefunctions(x: torch.Tensor, count: int) -> torch.Tensor:
    """ψₙ(x) for n < count, shape (count, *x.shape).

    They obey ψₙ = √(2/n) x ψₙ₋₁ − √((n − 1)/n) ψₙ₋₂. For uₙ = ψₙ / sₙ, with sₙ = −√((n − 1)/n) sₙ₋₂, that is one
    fused operation for each n.
    """
    values = x.new_empty((count, *x.shape))
    rows = values.unbind()
    scales = [1.0, math.sqrt(2)]
    torch.exp(x * x * -0.5 - math.log(math.pi) / 4, out=rows[0])
    if count > 1:
        torch.mul(x, rows[0], out=rows[1])
    for n in range(2, count):
        scales.append(-math.sqrt((n - 1) / n) * scales[n - 2])
        torch.addcmul(rows[n - 2], x, rows[n - 1], value=math.sqrt(2 / n) * scales[n - 1] / scales[n], out=rows[n])
    return values.mul_(x.new_tensor(scales[:count]).view(-1, *(1,) * x.ndim))


def product_basis(x: torch.Tensor, dim: int) -> torch.Tensor:
    """φₗ(x) for l < 2 dim − 1."""
    return wavefunctions(math.sqrt(2) * x, 2 * dim - 1)


def product_basis_integrals(edges: np.ndarray, dim: int) -> np.ndarray:
    """∫φₗ dx over each bin, shape (bins, 2 dim − 1). The outer edges may be infinite.

    With y = √2 x, the integrals Iₙ = ∫ψₙ dy obey Iₙ = √((n − 1)/n) Iₙ₋₂ − √(2/n) [ψₙ₋₁], taken between the edges.
    """
    y = math.sqrt(2) * np.clip(edges, -_FARTHEST, _FARTHEST)
    jumps = np.diff(wavefunctions(torch.from_numpy(y), 2 * dim - 1).numpy())
    # Each tail is taken from its own side, so that far bins keep their relative accuracy.
    mass = np.where(y[:-1] > 0, -np.diff(special.ndtr(-y)), np.diff(special.ndtr(y)))
    rows = [np.zeros_like(mass), math.sqrt(2) * math.pi**0.25 * mass]
    for n in range(1, 2 * dim - 1):
        rows.append(math.sqrt((n - 1) / n) * rows[-2] - math.sqrt(2 / n) * jumps[n - 1])
    return np.stack(rows[1:], axis=1) / math.sqrt(2)


def product_basis_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes x and a matrix P such that f = Σₗ (P f(x))ₗ φₗ exactly, for any f in the span."""
    nodes = special.roots_hermite(2 * dim - 1)[0]
    values = wavefunctions(torch.from_numpy(nodes), 2 * dim - 1).numpy()
    return nodes / math.sqrt(2), values / (values**2).sum(axis=0)


def quadrature_reach(dim: int) -> float:
    """The |x| beyond which no state of `dim` levels has a density above about 1e-18."""
    return math.sqrt(2 * dim - 1) + _TAIL
