"""What a grid shows of its calibration with no fit. Every state has the trace 1, and falls to 0 far out."""

import math
from typing import NamedTuple

import numpy as np

from csqpt_torch._detectors.grids.gaussian import Readings

SIGMAS = 4.5  # standard deviations, by which a miscalibration must stand out
_EDGE_SLACK, _TRACE_SLACK = 0.02, 0.05  # so much miscalibration passes without remark
_FLAT = 1.4  # an edge whose values scatter by less than this many σ holds no part of the state


class Outline(NamedTuple):
    """What a grid shows of its calibration, in units of the full scale.

    Attributes:
        edge: The median of its outermost points.
        is_flat: Whether the state has ended there, so that the edge and the trace show the calibration alone.
        trace: Of the state, as the grid gives it.
        area: What a background of 1 adds to that.
        words: How it does so, before the number: "integrates to".
    """

    edge: float
    edge_error: float
    is_flat: bool
    trace: float
    trace_error: float
    area: float
    words: str


def edge_of(readings: Readings, rim: np.ndarray) -> tuple[float, float, bool]:
    """The median of the points on the rim, its error, and whether they are all alike up to their noise."""
    _, value, sigma = readings
    edge = float(np.median(value[rim]))
    is_flat = math.sqrt(np.mean(((value[rim] - edge) / sigma[rim]) ** 2)) < _FLAT
    return edge, math.sqrt(math.pi / 2 / rim.sum()) * math.sqrt(np.mean(sigma**2)), is_flat


def miscalibration(seen: Outline | None, background_error: float, scale_error: float) -> str:
    """What is wrong with the grid, in words; empty if nothing is. The errors are in units of the full scale."""
    if seen is None:
        return ""
    has_background = abs(seen.edge) > _EDGE_SLACK + SIGMAS * math.hypot(seen.edge_error, background_error)
    if has_background and (seen.is_flat or seen.edge < 0):  # a state's own tail is positive, and seldom even
        return (
            f"its edge lies at {seen.edge:.3g} of full_scale and not at 0, so it has a background, and it "
            f"{seen.words} {seen.trace:.3g} in place of 1"
        )
    error = math.hypot(seen.trace_error, seen.area * background_error, scale_error)
    if seen.is_flat and abs(seen.trace - 1) > _TRACE_SLACK + SIGMAS * error:
        return f"it {seen.words} {seen.trace:.3g} in place of 1, though it shows no background"
    return ""
