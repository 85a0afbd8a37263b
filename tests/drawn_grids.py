"""Wigner grids from QuTiP and from closed forms."""

import numpy as np
import qutip

import csqpt_torch as cq

RE, IM = np.linspace(-2.5, 2.7, 21).round(4), np.linspace(2.6, -2.4, 21).round(4)
KET = qutip.Qobj([0.5, 0.6j, 0.3 - 0.55j]).unit()


def parities(state, re=RE, im=IM):
    """With rows along im."""
    return np.pi / 2 * qutip.wigner(state, re, im, g=2)


def coherent(alpha, re=RE, im=IM):
    return np.exp(-2 * np.abs(re + 1j * im[:, None] - alpha) ** 2)


def noisy(values, noise=0.02, seed=0):
    return np.random.default_rng(seed).normal(values, noise)


def of_state(grid, detector=None, **more):
    return cq.Experiment([cq.Probe(alpha=0, data=grid)], detector or cq.Wigner(1), **more)


def lossy(alphas, change=lambda values: values, noise=0.02, re=RE, im=IM, **keywords):
    """Probes through a process that multiplies an amplitude by 0.8 e^{0.5i}."""
    grids = (noisy(coherent(0.8 * np.exp(0.5j) * alpha, re, im), noise, seed) for seed, alpha in enumerate(alphas))
    return [
        cq.Probe(alpha=alpha, data=cq.WignerGrid(RE, IM, change(values), **keywords))
        for alpha, values in zip(alphas, grids, strict=True)
    ]
