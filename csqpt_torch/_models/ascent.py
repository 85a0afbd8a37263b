"""The nearest peak of a surface, within the bounds: Gauss–Newton steps, with secant corrections of the curvature."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from csqpt_torch._models.surface import Surface

_PRECISION = 5e-4  # nats: a peak is reached when a step promises less
_LONGEST_STEP = 0.3  # of a coordinate's span
_TRUSTED_GAIN = (0.3, 1.6)  # as a share of what was promised. Outside it, the curvature is found afresh.
# A step that fails is tried again with more damping, and shortened.
_LEAST_DAMPING = 1e-10
_RETRIES = ((_LEAST_DAMPING, 1.0), (1e-6, 0.4), (1e-4, 0.15), (1e-2, 0.04), (1.0, 0.01), (1.0, 1e-3), (1.0, 1e-4))


class Peak(NamedTuple):
    """Where an ascent ended. It has `settled` unless it ran out of steps."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    settled: bool


def ascend(
    surface: Surface,
    start: np.ndarray,
    *,
    held: int | None = None,
    curvature: np.ndarray | None = None,
    precision: float = _PRECISION,
    steps: int = 100,
) -> Peak:
    """Climb from `start`, without moving the coordinate `held`. `curvature` is that of a point nearby."""
    point = start.clip(surface.low, surface.high)
    value, gradient = _slope(surface, point)
    moving = np.arange(len(point)) != held
    if not math.isfinite(value) or not moving.any():
        return Peak(point, value, gradient, np.eye(len(point)) if curvature is None else curvature, settled=True)
    is_fresh = curvature is None
    matrix = surface.curvature(point) if curvature is None else curvature
    precision = max(precision, 1e-14 * abs(value))  # the rounding of the value
    for _ in range(steps):
        for damping, length in _RETRIES:
            move = length * _bounded_step(surface, point, gradient, damped(surface, matrix, damping), moving)
            promised = gradient @ move - move @ matrix @ move / 2
            if promised < precision:
                break
            trial = (point + move).clip(surface.low, surface.high)
            new_value, new_gradient = _slope(surface, trial)
            if new_value > value:
                break
        if promised < precision or not new_value > value:
            if is_fresh or length == 1:
                return Peak(point, value, gradient, matrix, settled=True)
            matrix, is_fresh = surface.curvature(point), True
            continue
        is_fresh = length < 1 or not _TRUSTED_GAIN[0] < (new_value - value) / promised < _TRUSTED_GAIN[1]
        matrix = _corrected(surface.curvature(trial) if is_fresh else matrix, move, gradient - new_gradient)
        point, value, gradient = trial, new_value, new_gradient
    return Peak(point, value, gradient, matrix, settled=False)


def damped(surface: Surface, curvature: np.ndarray, damping: float = _LEAST_DAMPING) -> np.ndarray:
    """The curvature, made positive even where a coordinate has no effect."""
    return curvature + np.diag(damping * curvature.diagonal().clip(0) + 1e-3 / surface.spans**2)


def _slope(surface: Surface, point: np.ndarray) -> tuple[float, np.ndarray]:
    """A user's function may have no derivative on its bounds, as √x has none at 0. Then it is taken just inside."""
    value, gradient = surface.slope(point)
    if math.isfinite(value) and not np.isfinite(gradient).all():
        margin = 1e-10 * surface.spans
        gradient = surface.slope(point.clip(surface.low + margin, surface.high - margin))[1]
    return (value, gradient) if np.isfinite(gradient).all() else (-math.inf, np.zeros(len(point)))


def _bounded_step(
    surface: Surface, point: np.ndarray, gradient: np.ndarray, matrix: np.ndarray, moving: np.ndarray
) -> np.ndarray:
    """The maximum of g·δ − δᵀHδ/2 in a box. With H = RᵀR, that is the least |Rδ − R⁻ᵀg|."""
    scale = np.sqrt(matrix.diagonal())[moving]
    low = np.maximum(surface.low - point, -_LONGEST_STEP * surface.spans)[moving] * scale
    high = np.minimum(surface.high - point, _LONGEST_STEP * surface.spans)[moving] * scale
    values, vectors = linalg.eigh(matrix[np.ix_(moving, moving)] / np.outer(scale, scale))
    roots = np.sqrt(values.clip(_LEAST_DAMPING))
    target = vectors.T @ (gradient[moving] / scale) / roots
    step = vectors @ (target / roots)
    if ((step < low) | (step > high)).any():
        step = optimize.lsq_linear(roots[:, None] * vectors.T, target, (low, high), method="bvls", tol=1e-14).x
    move = np.zeros(len(point))
    move[moving] = step / scale
    return move


def _corrected(matrix: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS: the curvature along the last move becomes what the `change` of the gradient shows."""
    bent = matrix @ move
    expected, seen = move @ bent, move @ change
    if not 0 < 0.02 * expected < seen:
        return matrix
    return matrix - np.outer(bent, bent) / expected + np.outer(change, change) / seen
