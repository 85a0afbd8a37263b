"""The paper's iteration, from its unbiased start, with its three ways of choosing the dilution μ."""

import math

from scipy import optimize

from csqpt_torch._estimation.likelihood import Evaluation, Likelihood
from csqpt_torch._estimation.solvers.base import Solver
from csqpt_torch._estimation.update import diluted_update


class PlainRer(Solver):
    """`dilution` is a fixed μ, "optimal" (a line search at every step) or "adaptive" (over-relaxation)."""

    max_iterations = 100_000
    saved = ("factor", "mu", "previous")

    def __init__(self, likelihood: Likelihood, tolerance: float, dilution: float | str = 1.0) -> None:
        super().__init__(likelihood, tolerance)
        self.dilution = dilution
        self.factor = self.layout.unbiased_factor()
        self.mu = 0.5 if isinstance(dilution, str) else dilution
        self.previous = -math.inf

    def step(self) -> Evaluation:
        point = self.likelihood.at(self.factor)
        if self.dilution == "optimal":
            self.mu = self._best_dilution(point)
        elif self.dilution == "adaptive":
            self._adapt(float(point.log_likelihood))
        self.factor = diluted_update(self.layout, point, self.mu)
        return point

    def _best_dilution(self, point: Evaluation) -> float:
        def loss(log_odds: float) -> float:
            factor = diluted_update(self.layout, point, 1 / (1 + math.exp(-log_odds)))
            return float(point.log_likelihood - self.likelihood.at(factor).log_likelihood)

        best = optimize.minimize_scalar(loss, bounds=(-5, 14), method="bounded", options={"xatol": 0.5})
        return 1 / (1 + math.exp(-best.x))

    def _adapt(self, log_likelihood: float) -> None:
        """Start diluted, and raise μ slowly past 1. After a fall return to 1, or dilute if μ was not above it."""
        if log_likelihood < self.previous:
            self.mu = 1.0 if self.mu > 1 else 0.8 * self.mu
        elif self.mu < 1:
            self.mu = min(1.0, 1.02 * self.mu)
        else:
            self.mu = min(1.5, 1 + max(1e-7, 1.1 * (self.mu - 1)))
        self.previous = log_likelihood
