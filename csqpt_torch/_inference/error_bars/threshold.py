"""From a figure to the Δ ln L at the ends of its interval. The search for a bound knows nothing else of statistics.

Inside the physical set, Δ ln L would be half the χ² quantile with one degree of freedom (Wilks). Real states and gates
lie on its boundary. A nearly pure state has many empty eigenvectors, and noise can add weight to them but take none
away. So the estimate is too mixed, by a number of standard deviations that grows as the root of the number of levels.
The rules here keep the coverage, and are calibrated on simulations: `experiments/figures_coverage.py`, `trust.py`,
`grids.py` and `calibration.py` measure it.
"""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from csqpt_torch._core.arithmetic import off_zero
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.traits import traits_of
from csqpt_torch._physics.hermitian import eigh, inner, spectral

_INPUT_FREEDOM = 1.5  # degrees of freedom for each input that a figure involves
# For each output level, at an end that faces the purer states. Weight in an empty level would show in the far tails of
# a quadrature, so little of it is invented. A parity is as noisy for an empty level as for a full one.
_WITH_TAILS, _WITHOUT_TAILS = 0.3, 1.25
# For each output level, at s = 1: see `_leak`. A pure state has two for each. Phase invariance leaves far fewer ways
# to leak, unless the calibration is free to help.
_FREE_LEAK, _HELD_LEAK = 2.0, 0.25
_MIDDLE = 0.25  # of an observable's range: this near its value in a wholly mixed state, the bias may point either way
_NEAR_LIMIT = 0.2  # of an interval's width
_STEEPER = 3.5  # a pull steepens towards the boundary, so an end that runs against it gets so many times b
_MOST_NARROWING = 1 / 3  # of the root, for an end that runs with it: some of a pull may be real information
LEAST_FALL = 0.1  # of Δ ln L: a smaller fall of the likelihood is too inexact to divide by


class Threshold:
    """For intervals at one confidence level on this likelihood, whose data come from this detector.

    Attributes:
        holds_for_elements: Whether an interval on an element of the process covers with no end widened, and none
            moved `out_to_limits`. Phase invariance leaves one mode few ways to be mixed, and averages have `_leak`.
    """

    def __init__(self, likelihood: Likelihood, detector: Detector, confidence: float) -> None:
        layout, traits = likelihood.layout, traits_of(detector)
        self.likelihood, self.layout, self.confidence = likelihood, layout, confidence
        self.holds_for_elements = (layout.phase_invariant and layout.modes == 1) or not traits.noise.rules_out
        self._widening = (_WITH_TAILS if traits.sees_tails else _WITHOUT_TAILS) * layout.dim_out
        is_held = layout.phase_invariant and not likelihood.sources
        self._most_leak = 0.0 if traits.noise.rules_out else (_HELD_LEAK if is_held else _FREE_LEAK) * layout.dim_out

    def nats(self, weights: Tensor, estimate: Tensor, physical: Tensor, widened: np.ndarray | bool) -> Tensor:
        """Δ ln L at the upper bound on each Tr[CE], whose `physical` bound holds with no data.

        It is half a χ² quantile, with degrees of freedom for each input that Tr_out|C| involves: more if the end is
        `widened`. The usual one covers a little too seldom for a probability, and far too seldom for a coherence,
        which reaches its extreme only if two rows and a phase do.
        """
        layout = self.layout
        values, vectors = eigh(weights)
        marginal = layout.partial_trace(spectral(values.abs(), vectors))
        # The inputs that M = Tr_out|C| involves are counted as (Tr M)² / Tr M².
        trace = marginal.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        trace_of_square = marginal.abs().square().sum((-2, -1))
        inputs = torch.where(trace_of_square > 0, trace.square() / trace_of_square, 1.0)
        for_each_input = _INPUT_FREEDOM + layout.tensor(self._widening * widened)
        degrees = for_each_input * inputs + self._leak(weights, estimate, physical)
        return layout.tensor(special.chdtri(degrees.cpu().numpy(), 1 - self.confidence) / 2)

    def _leak(self, weights: Tensor, estimate: Tensor, physical: Tensor) -> Tensor | float:
        """Further degrees of freedom, for readings that cannot rule out a faint weight.

        Their noise leaks some from a nearly pure output into every other level. So the truth lies further from the
        completely mixed process than the estimate does. The bias goes with s, the share of the way from there to the
        physical bound that the estimate has come.
        """
        if not self._most_leak:
            return 0.0
        mixed = inner(weights, self.layout.identity) / self.layout.dim_out
        return self._most_leak * ((estimate - mixed) / off_zero(physical - mixed)).clamp(0, 1).square()

    @staticmethod
    def after_pull(nats: Tensor, likeliest: Tensor, moved: Tensor, fall: Tensor) -> Tensor:
        """Δ ln L for iterates that lie `fall` below the maximum, and have `moved` from its θ, the `likeliest`.

        Suppose a higher efficiency than the true one, and the box must have a loss that it has not. That lifts it off
        the boundary, where it has more ways to follow the noise. So the likeliest θ is pulled, by about one standard
        deviation, towards a more mixed process. If that gain were linear in θ, it would shift either end by

            b = θ̂ · (θ − θ̂) / √(2 · fall)

        standard deviations. So the root √(2 Δ ln L) is changed by −b.
        """
        root = (2 * nats).sqrt()
        along = moved @ likeliest  # θ̂ · (θ − θ̂)
        shift = along / (2 * fall.maximum(LEAST_FALL * nats)).sqrt()  # b
        change = torch.where(shift < 0, -_STEEPER * shift, -shift.minimum(_MOST_NARROWING * root))
        # Only what the data have lost can be chance. The declared uncertainty keeps its full weight.
        lost_by_data = fall - along - moved.square().sum(-1) / 2
        return ((root + change).square() / 2).minimum(nats + lost_by_data.clamp_min(0))

    @staticmethod
    def ends_facing_purity(
        estimates: np.ndarray, mixed: np.ndarray | float, ranges: np.ndarray | float, *, normalised: bool
    ) -> np.ndarray:
        """Which lower ends, and then which upper ends, lie away from the values in a wholly mixed state.

        Unless the estimates are those of a `normalised` state, the two cannot be compared, and every end counts.
        """
        if not normalised:
            return np.ones(2 * len(estimates), dtype=bool)
        above = (estimates - mixed) / np.maximum(ranges, np.finfo(float).tiny)
        return np.r_[above < _MIDDLE, above > -_MIDDLE]

    @staticmethod
    def out_to_limits(lower: float, upper: float, least: float, most: float) -> tuple[float, float]:
        """An end that is near its physical limit moves out to it.

        A fidelity of exactly 1 fixes every parameter at once, so no threshold that suits other values would cover it.
        """
        near = _NEAR_LIMIT * (upper - lower)
        if lower - least < near:
            lower = least
        if most - upper < near:
            upper = most
        return lower, upper
