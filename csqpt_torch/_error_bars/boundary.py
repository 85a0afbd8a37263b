"""What an interval must allow for, because real states and gates lie on the boundary of the physical set.

A nearly pure state has many empty eigenvectors. Noise can add weight to them but take none away, so the estimate is
too mixed, by a number of standard deviations that grows as the root of the number of levels. Two rules keep the
coverage, and both only widen an interval. `experiments/figures_coverage.py` and `trust.py` measure it.
"""

import numpy as np

from csqpt_torch._data.experiment import Experiment
from csqpt_torch._estimation.layout import Layout
from csqpt_torch._estimation.likelihood import Likelihood

# Degrees of freedom for each output level. Weight in an empty level would show in the far tails of a quadrature,
# so little of it is invented. A parity is as noisy for an empty level as for a full one.
_QUADRATURE_DETECTORS = ("homodyne", "heterodyne")
_WITH_QUADRATURES, _WITH_OTHERS = 0.3, 1.25
_MIDDLE = 0.25  # of an observable's range: this near its value in a wholly mixed state, the bias may point either way
_NEAR_LIMIT = 0.2  # of an interval's width


def extra_freedom(experiment: Experiment, layout: Layout) -> float:
    """The degrees of freedom, for each input, that the end of an interval which faces the purer states gains."""
    if experiment.detector.kind not in _QUADRATURE_DETECTORS:
        return _WITH_OTHERS * layout.dim_out
    return _WITH_QUADRATURES * layout.dim_out


def holds_without_rules(likelihood: Likelihood) -> bool:
    """Whether an interval on an element of the process covers without the two rules.

    Phase invariance leaves one mode few ways to be mixed. Averaged readings have a rule of their own in the solver.
    """
    layout = likelihood.layout
    return (layout.phase_invariant and layout.modes == 1) or likelihood.lift is not None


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
