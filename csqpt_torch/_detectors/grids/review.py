"""Doubts about a grid that need no fit. Every Wigner function integrates to 1, and falls to 0 far from its state."""

import math
from typing import NamedTuple

import numpy as np
from scipy import integrate

from csqpt_torch._detectors.grids.gaussian import Readings
from csqpt_torch._detectors.grids.scatter import WIDEST_STEP

_SIGMAS = 4.5  # standard deviations, by which a miscalibration must stand out
_FEWEST_ALONG = 7  # points along each axis
_FULLEST_GAP = 0.1  # the share of a lattice that may be empty
_LEAST_SPAN = 3.0  # of each axis. Not even the vacuum falls to 0 in a narrower window.
_EDGE_SLACK, _INTEGRAL_SLACK = 0.02, 0.05  # so much miscalibration passes without remark
_FLAT = 1.4  # an edge whose values scatter by less than this many σ holds no part of the state
_TAIL_LENGTH = 0.3  # over which the vacuum falls by a factor e, once it is down to a few per cent


class Outline(NamedTuple):
    """What a grid shows of its calibration, in units of parity.

    Attributes:
        edge: The median of its outermost points.
        is_flat: Whether those are all alike, up to their noise.
        integral: Of the Wigner function over the grid. Its error allows for a tail beyond the edge.
        area: Of the grid, times 2/π: what a background of 1 adds to the integral.
    """

    edge: float
    edge_error: float
    is_flat: bool
    integral: float
    integral_error: float
    area: float


def outline(readings: Readings) -> Outline | None:
    """None unless the points fill a rectangle that is fine and wide enough."""
    beta, parity, sigma = readings
    re, column = np.unique(beta.real, return_inverse=True)
    im, row = np.unique(beta.imag, return_inverse=True)
    if not (_is_fine_and_wide(re) and _is_fine_and_wide(im)):
        return None
    if len(np.unique(beta)) < (1 - _FULLEST_GAP) * len(re) * len(im):
        return None
    order = np.lexsort((column, row))
    lines = np.split(order, np.flatnonzero(np.diff(row[order])) + 1)
    integral = integrate.trapezoid([integrate.trapezoid(parity[line], beta.real[line]) for line in lines], im)
    area = 2 / math.pi * float(np.ptp(re) * np.ptp(im))
    noise = math.sqrt(np.mean(sigma**2))

    rim = np.isin(column, (0, len(re) - 1)) | np.isin(row, (0, len(im) - 1))
    edge = float(np.median(parity[rim]))
    is_flat = math.sqrt(np.mean(((parity[rim] - edge) / sigma[rim]) ** 2)) < _FLAT
    perimeter = 2 * (np.ptp(re) + np.ptp(im))
    beyond = 2 / math.pi * perimeter * _TAIL_LENGTH * abs(parity[rim].mean())  # what a tail outside would add
    error = area * noise / math.sqrt(len(beta)) + beyond / _SIGMAS
    edge_error = math.sqrt(math.pi / 2 / rim.sum()) * noise  # of a median
    return Outline(edge, edge_error, is_flat, 2 / math.pi * float(integral), float(error), area)


def _is_fine_and_wide(axis: np.ndarray) -> bool:
    return bool(len(axis) >= _FEWEST_ALONG and np.ptp(axis) >= _LEAST_SPAN and np.median(np.diff(axis)) <= WIDEST_STEP)


def miscalibration(seen: Outline | None, background_error: float, scale_error: float) -> str:
    """What is wrong with the grid, in words; empty if nothing is. The errors are in units of parity."""
    if seen is None:
        return ""
    has_background = abs(seen.edge) > _EDGE_SLACK + _SIGMAS * math.hypot(seen.edge_error, background_error)
    if has_background and (seen.is_flat or seen.edge < 0):  # a state's own tail is positive, and seldom even
        return (
            f"its edge lies at {seen.edge:.3g} of full_scale and not at 0, so it has a background, and it "
            f"integrates to {seen.integral:.3g} in place of 1"
        )
    error = math.hypot(seen.integral_error, seen.area * background_error, scale_error)
    if seen.is_flat and abs(seen.integral - 1) > _INTEGRAL_SLACK + _SIGMAS * error:
        return f"it integrates to {seen.integral:.3g} in place of 1, though it falls to 0 at its edge"
    return ""
