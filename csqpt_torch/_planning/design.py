"""Which amplitudes to send, and how to share the samples between them.

Designs are ranked by a linear model of the photon statistics: the summed variance of P(m→k) over the rows that
matter. A prior that is narrow for rare transitions stands in for positivity.
"""

import numpy as np
import torch
from scipy import optimize, stats

from csqpt_torch._physics.fock import binomial_loss
from csqpt_torch._physics.hermite import wavefunctions

_LEAST_SHARE = 0.2  # of an even share: every probe also serves the test of fit
_ROUNDS = 25


def rule_of_thumb(photons: int, samples: int) -> float:
    """The paper's α_max: the smaller amplitude with |⟨α|photons⟩|² = 1 / samples."""
    if stats.poisson.pmf(photons, photons) * samples <= 1:
        return float(np.sqrt(photons))
    return float(optimize.brentq(lambda a: stats.poisson.logpmf(photons, a * a) + np.log(samples), 1e-12, photons**0.5))


def best_design(
    table: np.ndarray, photons: int, efficiency: float, samples: int, brightest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced amplitudes up to `brightest` at most, and their shares, for the expected transition table.

    Bright probes need high cut-offs, so the faintest design within a tenth of the best variance wins.
    """
    model = _Model(table, photons, efficiency)
    first = 0 if table[0].sum() > 1e-15 else 1  # the vacuum gives no samples if it never succeeds
    ladders = [np.linspace(0, top * brightest, max(4, photons + 2))[first:] for top in (0.55, 0.7, 0.85, 1.0)]
    designs = [(*model.best_shares(amplitudes, samples), amplitudes) for amplitudes in ladders]
    least = min(variance for variance, _, _ in designs)
    return next((amplitudes, shares) for variance, shares, amplitudes in designs if variance <= 1.1 * least)


class _Model:
    def __init__(self, table: np.ndarray, photons: int, efficiency: float) -> None:
        self.table = table
        rows, columns = table.shape
        x = np.linspace(0, np.sqrt(2 * columns) + 3, 200)
        densities = wavefunctions(torch.from_numpy(x), columns).numpy().T ** 2
        self.response = densities / densities.sum(axis=0) @ binomial_loss(efficiency, columns)
        success = table.sum(axis=1, keepdims=True)
        success = success.clip(0.01 * success.max())
        self.prior = np.diag(1 / (success**2 * (0.1 * table / success + 1e-3)).ravel())
        self.wanted = np.broadcast_to((np.arange(rows) <= photons)[:, None] / success**2, table.shape).ravel()

    def best_shares(self, amplitudes: np.ndarray, samples: int) -> tuple[float, np.ndarray]:
        """The variance and the shares, by the multiplicative algorithm for A-optimal designs."""
        information = []
        for amplitude in amplitudes:
            weights = stats.poisson.pmf(np.arange(len(self.table)), amplitude**2)
            output = weights @ self.table
            fisher = (self.response.T / (self.response @ output + 1e-12 * output.sum())) @ self.response
            information.append(np.kron(np.outer(weights, weights), fisher * samples / output.sum()))
        stack, shares = np.array(information), np.full(len(amplitudes), 1 / len(amplitudes))
        for _ in range(_ROUNDS):
            covariance = np.linalg.inv(self.prior + np.tensordot(shares, stack, 1))
            shares = shares * np.sqrt(np.tensordot(stack, (covariance * self.wanted) @ covariance, 2).clip(1e-300))
            shares = (shares / shares.sum()).clip(_LEAST_SHARE / len(shares))
            shares /= shares.sum()
        return float(covariance.diagonal() @ self.wanted), shares
