"""The test of fit for grids: are the residuals white noise of the expected size?

Each plane gets three tests: of all its residuals, of their smooth part, where a wrong model or calibration shows
first, and of their mean. Where the noise was estimated they are F tests, which allow for the error of that estimate.
No degrees of freedom are taken off for the fit, which errs towards accepting a correct model.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from csqpt_torch._detectors.grids.detector import (
    LEAST_ESTIMATE,
    GridDetector,
    estimates_noise,
    stretched_readings,
)
from csqpt_torch._detectors.grids.record import Grid, Plane, scatter_of
from csqpt_torch._detectors.grids.scatter import smooth_projection
from csqpt_torch._detectors.noise_model import Residual, worst_of

_LOWEST_DEGREE, _HIGHEST_DEGREE = 8, 24  # of the smooth part. The states of the fit need twice their cut-off.
_REGIONS = 3  # along each axis
_LEAST_P = 1e-300  # so that ln p is finite


def goodness_of_grids(
    detector: GridDetector, records: dict[int, Grid], outputs: np.ndarray, trials: Sequence[float] | None
) -> tuple[float, list[Residual]]:
    """The p-value, and the residuals behind it. Grids have no trials."""
    p_values, residuals = [], []
    for index, grid in records.items():
        for plane in grid.planes:
            cells = detector.cells(plane, outputs[index])
            (deviations,) = cells.observed - cells.expected
            p_values.append(_plane_tests(detector, plane, deviations, len(outputs[index]) - 1))
            part = "" if len(grid.value_words) == 1 else f" in {plane.column}"
            for name, chi_squared, points, shift in _regions(plane.displacement, deviations):
                residuals.append(Residual(index, name + part, chi_squared, points, shift))
    return _combined(np.array(p_values)), residuals


def _plane_tests(detector: GridDetector, record: Plane, deviations: np.ndarray, n_max: int) -> list[float]:
    """The three p-values of one grid, whose residuals are these many standard deviations."""
    beta, _, sigma = stretched_readings(detector, record)
    is_estimate = estimates_noise(detector, record) and sigma[0] > LEAST_ESTIMATE
    spent = scatter_of(record).freedom if is_estimate else 0.0  # these add up to their number, by the estimate itself

    def tail(chi_squared: float, freedom: float) -> float:
        if is_estimate:
            return float(special.fdtrc(freedom, spent, max(chi_squared, 0) / freedom))
        return float(special.chdtrc(freedom, chi_squared))

    weights = sigma.min() / sigma
    degree = int(np.clip(2 * n_max, _LOWEST_DEGREE, _HIGHEST_DEGREE))
    squares, freedom = smooth_projection(beta, deviations, degree, weights)
    of_all = tail(deviations @ deviations - spent, len(beta) - spent)
    of_smooth_part = tail(squares[-1], freedom[-1])
    of_mean = tail((weights @ deviations) ** 2 / (weights @ weights), 1)
    return [of_all, of_smooth_part, of_mean]


def _combined(p_values: np.ndarray) -> float:
    """One p-value from those of shape (grids, tests). A fault may be in one grid, or be faint in all.

    Fisher's method finds the latter: for n grids, −2 Σ ln p is a χ² with 2n degrees of freedom.
    """
    grids = len(p_values)
    candidates = special.chdtrc(2 * grids, -2 * np.log(p_values.clip(_LEAST_P)).sum(axis=0))
    if grids > 1:
        candidates = np.append(candidates, grids * p_values.min(axis=0))
    return worst_of(candidates)


def _regions(beta: np.ndarray, deviations: np.ndarray) -> Iterator[tuple[str, float, int, float]]:
    """For each ninth of the grid: its name, χ², its points, and its mean residual in standard deviations."""
    column, row = (
        np.digitize(part, np.linspace(part.min(), part.max(), _REGIONS + 1)[1:-1]) for part in (beta.real, beta.imag)
    )
    region = row * _REGIONS + column
    for each in np.unique(region):
        own = deviations[region == each]
        centre = beta[region == each].mean().round(1) + 0  # adding 0 turns −0 into 0
        name = f"β near {centre.real:.1f}{centre.imag:+.1f}i"
        yield name, float(own @ own), len(own), float(own.sum() / math.sqrt(len(own)))
