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

_BATCH = 16384  # samples that are proposed at a time
_STRAGGLERS = _BATCH // 8  # once no more of a batch are left, they join the next one
_NEGLIGIBLE_WEIGHT = 1e-12  # of a ket in the state, over that of the strongest
_NEGLIGIBLE_AMPLITUDE = 1e-7  # of a Fock state in a ket, over the largest
_QUANTILE_BINS = 16384  # in which the distribution of a Fock state is tabulated

# (samples to draw, their Fock states, the Fock states in the ket) -> outcomes, and fₙ(outcome) for those states
Proposal = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _reject(state: np.ndarray, out: np.ndarray, propose: Proposal, rng: np.random.Generator) -> np.ndarray:
    """Fill `out` with outcomes. Each comes from one of the state's eigenvectors, chosen by its weight."""
    kets = square_root_factor(state, _NEGLIGIBLE_WEIGHT).T
    weights = (np.abs(kets) ** 2).sum(axis=1)
    which = rng.choice(len(kets), len(out), p=weights / weights.sum())
    for number in np.unique(which):
        used = np.flatnonzero(np.abs(kets[number]) > _NEGLIGIBLE_AMPLITUDE * np.abs(kets[number]).max())
        ket = kets[number, used]
        size = np.abs(ket)
        pending = np.flatnonzero(which == number)
        while len(pending):
            batch, pending = pending[-_BATCH:], pending[:-_BATCH]
            may_remain = _STRAGGLERS if len(pending) else 0
            while len(batch) > may_remain:
                fock = rng.choice(used, len(batch), p=size / size.sum())
                out[batch], overlaps = propose(batch, fock, used)
                density = np.abs(np.einsum("n,ns->s", ket, overlaps)) ** 2
                bound = size.sum() * np.einsum("n,ns->s", size, overlaps.real**2 + overlaps.imag**2)
                batch = batch[rng.random(len(batch)) * bound >= density]
            pending = np.concatenate([pending, batch])
    return out


@functools.lru_cache(maxsize=4)
def _fock_quantiles(levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The distribution functions of all Fock states end to end, so that n + u looks up state n's quantile u."""
    edges = np.linspace(-1, 1, _QUANTILE_BINS + 1) * quadrature_reach(levels)
    density = wavefunctions(torch.from_numpy((edges[1:] + edges[:-1]) / 2), levels).numpy() ** 2
    cumulative = np.pad(density.cumsum(axis=1), ((0, 0), (1, 0)))
    stacked = cumulative / cumulative[:, -1:] + np.arange(levels)[:, None]
    return stacked.ravel(), np.tile(edges, levels)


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
        # ⟨β|n⟩ = ⟨β|n − 1⟩ β*/√n, from ⟨β|0⟩ = exp(−|β|²/2).
        steps = beta.conj() / np.sqrt(np.arange(1, used.max() + 1))[:, None]
        overlaps = np.vstack([np.exp(-(np.abs(beta) ** 2) / 2), steps]).cumprod(axis=0)
        return beta, overlaps[used]

    return _reject(state, np.empty(count, dtype=complex), propose, rng)
