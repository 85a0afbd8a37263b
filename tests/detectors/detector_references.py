"""Outcome distributions from QuTiP and SciPy, which share no code with the detectors."""

import math

import numpy as np
import qutip
from scipy import special, stats


def random_state(dim, seed=0):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(dim, 2)) + 1j * rng.normal(size=(dim, 2))
    return factor @ factor.conj().T / (np.abs(factor) ** 2).sum()


def loss_operators(dim, efficiency):
    a, kept = qutip.destroy(dim).full(), np.diag(efficiency ** (np.arange(dim) / 2))
    return [
        math.sqrt((1 - efficiency) ** k / math.factorial(k)) * kept @ np.linalg.matrix_power(a, k) for k in range(dim)
    ]


def lossy(rho, efficiency):
    return sum(k @ rho @ k.conj().T for k in loss_operators(len(rho), efficiency))


def quadrature_kets(theta, x, dim):
    """⟨n|θ, x⟩ along a new last axis."""
    n, theta, x = np.arange(dim), np.asarray(theta)[..., None], np.asarray(x)[..., None]
    norm = np.sqrt(2.0**n * special.factorial(n) * math.sqrt(math.pi))
    return special.eval_hermite(n, x) * np.exp(-x * x / 2) / norm * np.exp(1j * n * theta)


def expectation(rho, kets):
    return ((kets.conj() @ rho) * kets).sum(axis=-1).real


def homodyne_density(rho, efficiency, theta, x):
    return expectation(lossy(rho, efficiency), quadrature_kets(theta, x, len(rho)))


def pair_density(rho, efficiencies, theta, x):
    """The last axis of `theta` and `x` is the mode."""
    levels = math.isqrt(len(rho))
    first, second = (loss_operators(levels, efficiency) for efficiency in efficiencies)
    rho = sum(np.kron(a, b) @ rho @ np.kron(a, b).conj().T for a in first for b in second)
    kets = quadrature_kets(theta, x, levels)
    return expectation(rho, (kets[..., 0, :, None] * kets[..., 1, None, :]).reshape(*kets.shape[:-2], -1))


def heterodyne_density(rho, efficiency, noise, beta):
    """The Husimi function behind the loss, convolved with the amplifier's noise."""
    nodes, weights = special.roots_hermite(24 if noise else 1)
    shifted = np.asarray(beta)[..., None, None] + math.sqrt(noise) * (nodes[:, None] + 1j * nodes)
    n = np.arange(len(rho))
    kets = shifted[..., None] ** n / np.sqrt(special.factorial(n))
    return (
        (expectation(lossy(rho, efficiency), kets) * np.exp(-(np.abs(shifted) ** 2))) @ weights @ weights / math.pi**2
    )


def photon_statistics(rho, efficiency, beta, levels=60):
    shift = qutip.displace(levels, -beta).full()[:, : len(rho)]
    n = np.arange(levels)
    return stats.binom.pmf(n[:, None], n, efficiency) @ (shift @ rho @ shift.conj().T).diagonal().real


def random_povm(settings, outcomes, dim, seed=0):
    rng = np.random.default_rng(seed)
    shape = (settings, outcomes * dim, dim)
    blocks = np.linalg.qr(rng.normal(size=shape) + 1j * rng.normal(size=shape))[0].reshape(settings, outcomes, dim, dim)
    return blocks.conj().swapaxes(2, 3) @ blocks


def nodes_in(edges, count=12):
    """Gauss–Legendre nodes and weights, shape (bins, count)."""
    nodes, weights = special.roots_legendre(count)
    half = np.diff(edges)[:, None] / 2
    return np.asarray(edges)[:-1, None] + half * (1 + nodes), half * weights


def pearson(observed, expected):
    """χ² and its degrees of freedom for rows with fixed totals. Each row's rare cells are merged."""
    total, freedom = 0.0, 0
    for seen, mean in zip(observed, expected, strict=True):
        common = mean >= 10
        rest = seen.sum() - mean[common].sum()
        if rest < 5:
            common[np.where(common, mean, np.inf).argmin()] = False
            rest = seen.sum() - mean[common].sum()
        if common.any():
            total += ((seen - mean)[common] ** 2 / mean[common]).sum() + (seen[~common].sum() - rest) ** 2 / rest
            freedom += common.sum()
    return total, freedom


def pearson_p(observed, expected):
    return stats.chi2.sf(*pearson(observed, expected))
