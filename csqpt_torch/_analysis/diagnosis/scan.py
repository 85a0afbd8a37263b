"""Where else a cause's likelihood has a maximum.

A state with n photons has about n fringes. A wrong scale, offset or phase can line them up with those of another
state, so the likelihood has fringes too, and a local search ends on the nearest. So the profile likelihood is worked
out roughly on a lattice over the cause's range, with the more points the more photons the outputs have.
"""

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from csqpt_torch._analysis.diagnosis.cause import Cause
from csqpt_torch._analysis.diagnosis.refit import Refit

_MOST_DIMENSIONS = 2  # of a lattice
_MOST_POINTS = 400
_FEWEST_A_SIDE = 2  # points on each side of 0. Each photon adds one, which gives about four to a fringe.
_STEPS = 30  # of the solver at each point. It starts anew, since the fitted process has the wrong fringes.
_MOST_PEAKS = 3  # that are searched further


def can_be_scanned(cause: Cause) -> bool:
    """Whether each of its unknowns has a range, and they are few enough."""
    return 0 < len(cause.unknowns) <= _MOST_DIMENSIONS and all(unknown.span for unknown in cause.unknowns)


def other_peaks(
    cause: Cause, known: np.ndarray, reporting: Callable[[Cause], AbstractContextManager[None]]
) -> list[tuple[np.ndarray, Refit]]:
    """The sizes and the fits of the lattice's highest local maxima, apart from any beside the `known` optimum.

    The points nearest to 0 come first, in case the budget ends. `reporting` deals with a size that is refused.
    """
    case = cause.case
    side = _FEWEST_A_SIDE + int(case.photons)
    spacing = np.array([unknown.span for unknown in cause.unknowns]) / side
    low, high = np.array([(unknown.low, unknown.high) for unknown in cause.unknowns]).T
    lattice = np.array(list(itertools.product(range(-side, side + 1), repeat=len(spacing))))
    lattice = lattice[((lattice * spacing >= low) & (lattice * spacing <= high)).all(axis=1)]
    lattice = lattice[np.argsort((lattice**2).sum(axis=1), kind="stable")[:_MOST_POINTS]]

    def fitted(point: np.ndarray) -> Refit:
        return case.fit.under(cause.coarse(point * spacing)).restarted().maximised(_STEPS)

    values = np.full(len(lattice), -np.inf)
    for index, point in enumerate(lattice):
        if case.whole.work.allows():
            with reporting(cause):
                values[index] = fitted(point).value
    are_neighbours = np.abs(lattice[:, None] - lattice).max(axis=2) <= 1
    is_peak = np.isfinite(values) & ~(are_neighbours & (values > values[:, None])).any(axis=1)
    is_new = np.abs(lattice - known / spacing).max(axis=1) >= 1
    highest = [lattice[index] for index in np.argsort(-values, kind="stable") if is_peak[index] and is_new[index]]
    return [(point * spacing, fitted(point)) for point in highest[:_MOST_PEAKS]]
