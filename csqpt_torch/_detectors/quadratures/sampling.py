"""Exact Monte Carlo draws of continuous outcomes, by rejection. None of this is shared with the likelihood.

For a ket c, Cauchy–Schwarz gives |Σ cₙ fₙ|² ≤ ‖c‖₁ Σ |cₙ| |fₙ|². So propose from the Fock state n, chosen with
weight |cₙ|, and accept with the ratio of the two sides.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch

from csqpt_torch._physics.fock import levels_per_mode, photon_numbers, square_root_factor
from csqpt_torch._physics.hermite import quadrature_reach, wavefunctions

_BATCH = 16384

# (samples to draw, their Fock states, the Fock states in the ket) -> outcomes, and fₙ(outcome) for those states
Proposal = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _reject(state: np.ndarray, out: np.ndarray, propose: Proposal, rng: np.random.Generator) -> np.ndarray:
    kets = square_root_factor(state, 1e-12).T
    weights = (np.abs(kets) ** 2).sum(axis=1)
    which = rng.choice(len(kets), len(out), p=weights / weights.sum())
    for number in np.unique(which):
        used = np.flatnonzero(np.abs(kets[number]) > 1e-7 * np.abs(kets[number]).max())
        ket = kets[number, used]
        size = np.abs(ket)
        pending = np.flatnonzero(which == number)
        while len(pending):
            batch, pending = pending[-_BATCH:], pending[:-_BATCH]
            while len(batch) > (_BATCH // 8 if len(pending) else 0):
                out[batch], overlaps = propose(batch, rng.choice(used, len(batch), p=size / size.sum()), used)
                density = np.abs(np.einsum("n,ns->s", ket, overlaps)) ** 2
                bound = size.sum() * np.einsum("n,ns->s", size, overlaps.real**2 + overlaps.imag**2)
                batch = batch[rng.random(len(batch)) * bound >= density]
            pending = np.concatenate([pending, batch])
    return out


@functools.lru_cache(maxsize=4)
def _fock_quantiles(levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The distribution functions of all Fock states end to end, so that n + u looks up state n's quantile u."""
    edges = np.linspace(-1, 1, 16385) * quadrature_reach(levels)
    density = wavefunctions(torch.from_numpy((edges[1:] + edges[:-1]) / 2), levels).numpy() ** 2
    cumulative = np.pad(density.cumsum(axis=1), ((0, 0), (1, 0)))
    return (cumulative / cumulative[:, -1:] + np.arange(levels)[:, None]).ravel(), np.tile(edges, levels)


def _powers(base: np.ndarray, count: int) -> np.ndarray:
    powers = np.ones((count, len(base)), dtype=complex)
    for n in range(1, count):
        np.multiply(powers[n - 1], base, out=powers[n])
    return powers


def draw_quadratures(state: np.ndarray, phases: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One quadrature for each phase. Both have shape (samples, modes)."""
    modes = phases.shape[1]
    levels = levels_per_mode(len(state), modes)
    photons = photon_numbers(levels, modes)

    def propose(batch: np.ndarray, fock: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.interp(photons[:, fock] + rng.random((modes, len(batch))), *_fock_quantiles(levels))
        factors = []
        for mode, n in enumerate(photons[:, used]):
            psi = wavefunctions(torch.from_numpy(x[mode]), n.max() + 1).numpy()
            factors.append((psi * _powers(np.exp(-1j * phases[batch, mode]), n.max() + 1))[n])
        return x.T, functools.reduce(np.multiply, factors)

    return _reject(state, np.empty(phases.shape), propose, rng)


def draw_husimi(state: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Complex outcomes with density ⟨β|ρ|β⟩/π."""

    def propose(batch: np.ndarray, fock: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        beta = np.sqrt(rng.gamma(fock + 1)) * np.exp(2j * np.pi * rng.random(len(batch)))
        steps = beta.conj() / np.sqrt(np.arange(1, used.max() + 1))[:, None]
        return beta, np.vstack([np.exp(-(np.abs(beta) ** 2) / 2), steps]).cumprod(axis=0)[used]

    return _reject(state, np.empty(count, dtype=complex), propose, rng)
