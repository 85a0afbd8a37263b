"""The nearest maximum of an objective within its bounds: Gauss–Newton steps, with BFGS updates of the Hessian."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from csqpt_torch._core.arithmetic import bfgs_update
from csqpt_torch._models.objective import Objective

_PRECISION = 5e-4  # nats: a maximum is reached when a step promises less
_ROUNDING = 1e-14  # of the log-likelihood, as a share of it. No smaller gain can be seen.
_MOST_STEPS = 100  # of one search
_LONGEST_STEP = 0.3  # of a coordinate's span
_LEAST_GAIN, _MOST_GAIN = 0.3, 1.6  # as shares of what was promised. Outside them, the curvature is found afresh.
_LEAST_DAMPING = 1e-10  # the share by which the curvature's diagonal is raised
# A step that fails is tried again with more damping, and shortened. Each pair is (damping, share of the length).
_RETRIES = ((_LEAST_DAMPING, 1.0), (1e-6, 0.4), (1e-4, 0.15), (1e-2, 0.04), (1.0, 0.01), (1.0, 1e-3), (1.0, 1e-4))
_LEAST_CURVATURE = 1e-3  # nats for a span squared, which every coordinate is given
_INSIDE = 1e-10  # of a span: how far from a bound a derivative is taken if there is none on it
_BOX_TOLERANCE = 1e-14  # of the least squares within the bounds
_MOST_FLATTENING = 0.02  # a move that shows less than this share of the expected curvature does not correct it


class Maximum(NamedTuple):
    """Where a search ended. It has `settled` unless it ran out of steps."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    settled: bool


class _Move(NamedTuple):
    """A step that has gained, with the value and the gradient at the point that it reached."""

    step: np.ndarray
    promised: float
    point: np.ndarray
    value: float
    gradient: np.ndarray


def nearest_maximum(
    objective: Objective,
    start: np.ndarray,
    *,
    held: int | None = None,
    curvature: np.ndarray | None = None,
    precision: float = _PRECISION,
    steps: int = _MOST_STEPS,
) -> Maximum:
    """Maximise from `start`, without moving the coordinate `held`. `curvature` is that of a point nearby."""
    point = start.clip(objective.low, objective.high)
    value, gradient = _with_gradient(objective, point)
    moving = np.arange(len(point)) != held
    if not math.isfinite(value) or not moving.any():
        return Maximum(point, value, gradient, np.eye(len(point)) if curvature is None else curvature, settled=True)
    is_fresh = curvature is None
    matrix = objective.curvature(point) if curvature is None else curvature
    precision = max(precision, _ROUNDING * abs(value))
    for _ in range(steps):
        here = Maximum(point, value, gradient, matrix, settled=True)
        move, was_shortened = _gaining_move(objective, here, moving, precision)
        if move is None:
            if is_fresh or not was_shortened:
                return here
            matrix = objective.curvature(point)
            is_fresh = True
            continue
        as_promised = _LEAST_GAIN < (move.value - value) / move.promised < _MOST_GAIN
        is_fresh = was_shortened or not as_promised
        if is_fresh:
            matrix = objective.curvature(move.point)
        matrix = _corrected(matrix, move.step, gradient - move.gradient)
        point, value, gradient = move.point, move.value, move.gradient
    return Maximum(point, value, gradient, matrix, settled=False)


def _gaining_move(
    objective: Objective, here: Maximum, moving: np.ndarray, precision: float
) -> tuple[_Move | None, bool]:
    """The first of ever more cautious steps that gains, and whether the full step had failed.

    There is none if all fail, or once a step δ promises too little by g·δ − δᵀHδ/2.
    """
    for damping, length in _RETRIES:
        matrix = damped(objective, here.curvature, damping)
        step = length * _bounded_step(objective, here.point, here.gradient, matrix, moving)
        promised = here.gradient @ step - step @ here.curvature @ step / 2
        if promised < precision:
            break
        point = (here.point + step).clip(objective.low, objective.high)
        value, gradient = _with_gradient(objective, point)
        if value > here.value:
            return _Move(step, promised, point, value, gradient), length < 1
    return None, length < 1


def damped(objective: Objective, curvature: np.ndarray, damping: float = _LEAST_DAMPING) -> np.ndarray:
    """The curvature, made positive even where a coordinate has no effect."""
    return curvature + np.diag(damping * curvature.diagonal().clip(0) + _LEAST_CURVATURE / objective.spans**2)


def _with_gradient(objective: Objective, point: np.ndarray) -> tuple[float, np.ndarray]:
    """A user's function may have no derivative on its bounds, as √x has none at 0. Then it is taken just inside."""
    value, gradient = objective.with_gradient(point)
    if math.isfinite(value) and not np.isfinite(gradient).all():
        margin = _INSIDE * objective.spans
        gradient = objective.with_gradient(point.clip(objective.low + margin, objective.high - margin))[1]
    return (value, gradient) if np.isfinite(gradient).all() else (-math.inf, np.zeros(len(point)))


def _bounded_step(
    objective: Objective, point: np.ndarray, gradient: np.ndarray, matrix: np.ndarray, moving: np.ndarray
) -> np.ndarray:
    """The maximum of g·δ − δᵀHδ/2 in a box. With H = RᵀR, that is the least |Rδ − R⁻ᵀg|."""
    scale = np.sqrt(matrix.diagonal())[moving]
    low = np.maximum(objective.low - point, -_LONGEST_STEP * objective.spans)[moving] * scale
    high = np.minimum(objective.high - point, _LONGEST_STEP * objective.spans)[moving] * scale
    values, vectors = linalg.eigh(matrix[np.ix_(moving, moving)] / np.outer(scale, scale))
    roots = np.sqrt(values.clip(_LEAST_DAMPING))
    target = vectors.T @ (gradient[moving] / scale) / roots
    step = vectors @ (target / roots)
    if ((step < low) | (step > high)).any():
        factor = roots[:, None] * vectors.T  # R
        step = optimize.lsq_linear(factor, target, (low, high), method="bvls", tol=_BOX_TOLERANCE).x
    move = np.zeros(len(point))
    move[moving] = step / scale
    return move


def _corrected(matrix: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, unless the move shows next to no curvature."""
    if not 0 < _MOST_FLATTENING * (move @ matrix @ move) < move @ change:
        return matrix
    return bfgs_update(matrix, move, change)
