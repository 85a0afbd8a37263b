"""The paper's iteration, with its three ways of choosing the dilution μ."""

import math

from scipy import optimize
from torch import Tensor

from csqpt_torch._core.evaluation import Evaluation
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.solvers.base import Options, Solver
from csqpt_torch._core.update import diluted_update

_FIRST_MU = 0.5  # where μ is not fixed
# The line search works on ln(μ / (1 − μ)): from μ = 0.007 to within 10⁻⁶ of 1, and to this precision.
_LOG_ODDS_RANGE, _LOG_ODDS_PRECISION = (-5, 14), 0.5
# Adaptive dilution: the factors on μ after a fall and after a rise, while it is below 1.
_AFTER_FALL, _AFTER_RISE = 0.8, 1.02
# Above 1, μ − 1 starts from the first of these and grows by the second, until μ is the third.
_FIRST_EXCESS, _EXCESS_GROWTH, _LARGEST_MU = 1e-7, 1.1, 1.5


class PlainRer(Solver):
    """`dilution` is a fixed μ, "optimal" (a line search at every step) or "adaptive" (over-relaxation)."""

    max_iterations = 100_000
    saved = ("factor", "mu", "previous")

    def __init__(self, likelihood: Likelihood, tolerance: float, start: Tensor, dilution: float | str) -> None:
        super().__init__(likelihood, tolerance)
        self.dilution = dilution
        self.factor = start
        self.mu = _FIRST_MU if isinstance(dilution, str) else dilution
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
            factor = diluted_update(self.layout, point, _from_log_odds(log_odds))
            return float(point.log_likelihood - self.likelihood.at(factor).log_likelihood)

        options = {"xatol": _LOG_ODDS_PRECISION}
        best = optimize.minimize_scalar(loss, bounds=_LOG_ODDS_RANGE, method="bounded", options=options)
        return _from_log_odds(best.x)

    def _adapt(self, log_likelihood: float) -> None:
        """Start diluted, and raise μ slowly past 1. After a fall return to 1, or dilute if μ was not above it."""
        if log_likelihood < self.previous:
            self.mu = 1.0 if self.mu > 1 else _AFTER_FALL * self.mu
        elif self.mu < 1:
            self.mu = min(1.0, _AFTER_RISE * self.mu)
        else:
            excess = max(_FIRST_EXCESS, _EXCESS_GROWTH * (self.mu - 1))
            self.mu = min(_LARGEST_MU, 1 + excess)
        self.previous = log_likelihood


def plain(likelihood: Likelihood, options: Options) -> Solver:
    """It takes a start just as it is. So it keeps to that start's support, and the paper's has full rank."""
    start = likelihood.layout.unbiased_factor() if options.start is None else options.start
    return PlainRer(likelihood, options.tolerance, start, 1.0 if options.dilution is None else options.dilution)


def _from_log_odds(log_odds: float) -> float:
    return 1 / (1 + math.exp(-log_odds))
