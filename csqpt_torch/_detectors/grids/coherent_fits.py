"""Grids of coherent states: the vacuum, for the scale, and a probe's reference."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from csqpt_torch._detectors.grids.gaussian import Readings
from csqpt_torch._detectors.grids.record import Grid, Plane
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.notices import coded

_FEWEST_POINTS = 9  # of a vacuum's grid
_LEAST_SIGNIFICANCE = 8.0  # standard deviations, by which a vacuum's peak must stand out
_SIGMAS = 5.0  # standard deviations, by which another width or centre must stand out
_WIDER, _OFF_CENTRE = 0.1, 0.1  # a vacuum may differ by this much without remark. Each moves the scale by up to 10%.
_JITTER_NODES = 31  # of the Gauss–Hermite rule that averages over the jitter
_RCOND = 1e-6  # a peak that differs less than this from a background cannot be told from one
_BOUND = 12  # of every unknown: no displacement is larger
_RIDGE = 1e-12  # of the information, so that an unknown which the data leave open gets a huge error
Coherent = Callable[[str, np.ndarray, complex], np.ndarray]  # as `GridDetector.coherent`


class Scale(NamedTuple):
    """value = background + full_scale · f(β). The `covariance` is of (full_scale, background)."""

    full_scale: float
    background: float
    covariance: np.ndarray


def peak(beta: np.ndarray, centre: complex = 0, width: float = 1.0) -> np.ndarray:
    """The parity of the coherent state at `centre`, stretched by `width`."""
    return np.exp(-2 * np.abs((beta - centre) / width) ** 2)


def _weights(grid: Plane) -> np.ndarray:
    return np.ones(len(grid.value)) if grid.sigma is None else 1 / grid.sigma


def measured_scale(vacuum: Grid, coherent: Coherent) -> Scale:
    """By least squares, for an ideal vacuum. Its errors follow from the residuals, so a misfit widens them."""
    if vacuum.events < _FEWEST_POINTS:
        raise InputError(f"The vacuum's grid has {vacuum.events:.0f} points. Give {_FEWEST_POINTS} at least.")
    arrays = [(coherent(each.column, each.displacement, 0), each.value, _weights(each)) for each in vacuum.planes]
    ideal, seen, weights = np.concatenate(arrays, axis=1)
    design = np.stack([ideal * weights, weights], axis=1)
    values, _, rank, _ = np.linalg.lstsq(design, seen * weights, rcond=_RCOND)
    residuals = seen * weights - design @ values
    covariance = np.linalg.pinv(design.T @ design) * (residuals @ residuals) / (len(residuals) - 2)
    stands_out = abs(values[0]) > _LEAST_SIGNIFICANCE * math.sqrt(covariance[0, 0])
    if rank < 2 or not stands_out or not np.ptp(seen):
        raise InputError(
            "The vacuum's grid shows no clear peak at β = 0 above a background, so it gives no scale. "
            "Check that it is of the vacuum and that its axes are in photon units, or give full_scale."
        )
    return Scale(float(values[0]), float(values[1]), covariance)


@coded("reference")
def warnings_of_vacuum(grid: Grid, scale: Scale) -> list[str]:
    """A warning if its peak has another width or centre than the vacuum's."""
    vacuum = grid.planes[0]
    parity = (vacuum.value - scale.background) / scale.full_scale
    weights = _weights(vacuum)

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        height, background, re, im, log_width = unknowns
        shape = peak(vacuum.displacement, complex(re, im), math.exp(log_width) / vacuum.stretch)
        return (parity - background - height * shape) * weights / weights.mean()

    found, covariance, chi_squared = _least_squares(residuals, [1, 0, 0, 0, 0])
    errors = np.sqrt(covariance.diagonal() * chi_squared / (len(parity) - len(found)))
    _, _, re, im, log_width = found
    _, _, re_error, im_error, width_error = errors
    faults = []
    if abs(log_width) > max(_SIGMAS * width_error, _WIDER):
        faults.append(f"is {math.exp(log_width):.3g} times as wide as the vacuum")
    if abs(re) > max(_SIGMAS * re_error, _OFF_CENTRE) or abs(im) > max(_SIGMAS * im_error, _OFF_CENTRE):
        faults.append(f"peaks at β = {re:.2f}{im:+.2f}i")
    if not faults:
        return []
    return [
        f"The vacuum's grid {' and '.join(faults)}, so the full scale that it gives is doubtful. Check "
        "displacement_scale and offset, and that the mode was cold; or give full_scale and background."
    ]


def likeliest_amplitude(
    readings: Mapping[str, Readings], coherent: Coherent, jitter: float, candidates: np.ndarray
) -> tuple[complex, np.ndarray, float]:
    """The coherent state that fits these planes best, the covariance of its two parts, and χ²."""
    nodes, shares = special.roots_hermitenorm(_JITTER_NODES if jitter else 1)
    turns = np.exp(1j * jitter * nodes)

    def residuals(parts: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [
                (value - coherent(column, beta[:, None] * turns, complex(*parts)) @ shares / shares.sum()) / sigma
                for column, (beta, value, sigma) in readings.items()
            ]
        )

    start = min(np.column_stack([candidates.real, candidates.imag]), key=lambda parts: np.sum(residuals(parts) ** 2))
    found, covariance, chi_squared = _least_squares(residuals, start)
    return complex(*found), covariance, chi_squared


def _least_squares(
    residuals: Callable[[np.ndarray], np.ndarray], start: ArrayLike
) -> tuple[np.ndarray, np.ndarray, float]:
    """The unknowns, their covariance for residuals of unit variance, and the sum of squares."""
    found = optimize.least_squares(residuals, start, bounds=(-_BOUND, _BOUND))
    information = found.jac.T @ found.jac
    covariance = np.linalg.inv(information + _RIDGE * (1 + information.max()) * np.eye(len(found.x)))
    return found.x, covariance, 2 * float(found.cost)
