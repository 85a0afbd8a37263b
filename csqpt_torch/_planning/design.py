"""Which amplitudes to send, and how to share the samples between them.

Designs are ranked by a linear model of the photon statistics: the summed variance of P(m→k) over the rows that
matter. A prior that is narrow for rare transitions stands in for positivity.
"""

import numpy as np
import torch
from scipy import optimize, stats

from csqpt_torch._physics.fock import binomial_loss
from csqpt_torch._physics.hermite import wavefunctions

LEAST_SUCCESS = 0.01  # of the highest probability of success. Errors are relative to a row's own, or to this if more.
_LEAST_SHARE = 0.2  # of an even share: every probe also serves the test of fit
_ROUNDS = 25  # of the algorithm that finds the shares
_TOPS = (0.55, 0.7, 0.85, 1.0)  # the highest amplitude of each design, as a share of the brightest useful one
_FEWEST_PROBES = 4  # in a design, counting the vacuum
_NEARLY_BEST = 1.1  # times the least variance
_NEVER = 1e-15  # a smaller probability of success counts as 0
_FAINTEST = 1e-12  # amplitude, at which the search for the paper's α_max begins
_TAIL, _POINTS = 3, 200  # the grid of quadratures reaches so far beyond the last turning point, with so many points
# A transition of probability P, given success, has the variance share · P + floor.
_PRIOR_SHARE, _PRIOR_FLOOR = 0.1, 1e-3
_DENSITY_FLOOR = 1e-12  # of an output's weight: it keeps 1/p finite in the tails
_TINY = 1e-300  # keeps every share above 0


def rule_of_thumb(photons: int, samples: int) -> float:
    """The paper's α_max: the smaller amplitude with |⟨α|photons⟩|² = 1 / samples."""
    if stats.poisson.pmf(photons, photons) * samples <= 1:
        return float(np.sqrt(photons))

    def excess(amplitude: float) -> float:
        return stats.poisson.logpmf(photons, amplitude * amplitude) + np.log(samples)

    return float(optimize.brentq(excess, _FAINTEST, photons**0.5))


def best_design(
    table: np.ndarray, photons: int, efficiency: float, samples: int, brightest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced amplitudes up to `brightest` at most, and their shares, for the expected transition table.

    Bright probes need high cut-offs, so the faintest design within a tenth of the best variance wins.
    """
    model = _Model(table, photons, efficiency)
    first = 0 if table[0].sum() > _NEVER else 1  # the vacuum gives no samples if it never succeeds
    ladders = [np.linspace(0, top * brightest, max(_FEWEST_PROBES, photons + 2))[first:] for top in _TOPS]
    designs = [(*model.best_shares(amplitudes, samples), amplitudes) for amplitudes in ladders]
    enough = _NEARLY_BEST * min(variance for variance, _, _ in designs)
    return next((amplitudes, shares) for variance, shares, amplitudes in designs if variance <= enough)


class _Model:
    """Phase-averaged homodyne data, as a linear function of the transition table.

    Attributes:
        response: The chance of each quadrature on a grid, for each photon number before the detector's loss.
        prior: The inverse of the covariance of the table's entries before any data.
        wanted: The weight of each entry's variance in the sum that ranks a design.
    """

    def __init__(self, table: np.ndarray, photons: int, efficiency: float) -> None:
        self.table = table
        rows, columns = table.shape
        x = np.linspace(0, np.sqrt(2 * columns) + _TAIL, _POINTS)
        densities = wavefunctions(torch.from_numpy(x), columns).numpy().T ** 2
        self.response = densities / densities.sum(axis=0) @ binomial_loss(efficiency, columns)
        success = table.sum(axis=1, keepdims=True)
        success = success.clip(LEAST_SUCCESS * success.max())
        prior_variance = success**2 * (_PRIOR_SHARE * table / success + _PRIOR_FLOOR)
        self.prior = np.diag(1 / prior_variance.ravel())
        matters = np.arange(rows) <= photons
        self.wanted = np.broadcast_to(matters[:, None] / success**2, table.shape).ravel()

    def best_shares(self, amplitudes: np.ndarray, samples: int) -> tuple[float, np.ndarray]:
        """The variance and the shares, by the multiplicative algorithm for A-optimal designs.

        With the shares wᵢ and the informations Fᵢ, the covariance is C = (prior + Σ wᵢFᵢ)⁻¹, and the variance is
        Tr WC for the `wanted` weights W. Each round multiplies wᵢ by √Tr(FᵢCWC).
        """
        informations = np.array([self._information(amplitude, samples) for amplitude in amplitudes])
        shares = np.full(len(amplitudes), 1 / len(amplitudes))
        for _ in range(_ROUNDS):
            covariance = np.linalg.inv(self.prior + np.tensordot(shares, informations, 1))
            benefits = np.tensordot(informations, (covariance * self.wanted) @ covariance, 2)
            shares = shares * np.sqrt(benefits.clip(_TINY))
            shares = (shares / shares.sum()).clip(_LEAST_SHARE / len(shares))
            shares /= shares.sum()
        return float(covariance.diagonal() @ self.wanted), shares

    def _information(self, amplitude: float, samples: int) -> np.ndarray:
        """Fisher's information on the table's entries, if all samples were of this probe."""
        weights = stats.poisson.pmf(np.arange(len(self.table)), amplitude**2)
        output = weights @ self.table
        density = self.response @ output + _DENSITY_FLOOR * output.sum()
        on_output = (self.response.T / density) @ self.response
        return np.kron(np.outer(weights, weights), on_output * samples / output.sum())
