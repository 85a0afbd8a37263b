"""Grids in words, for checking that they were understood."""

import numpy as np

from csqpt_torch._detectors.grids.detector import GridDetector, estimates_noise, readings_of, scale_of
from csqpt_torch._detectors.grids.record import Grid, Plane, noise_of
from csqpt_torch._detectors.uncertainty import Uncertainty


def scale_lines(detector: GridDetector, declared: Uncertainty) -> list[str]:
    """The full scale and the background, with their errors."""
    full_scale, background, covariance = scale_of(detector)
    lines = []
    if detector.vacuum is not None:
        errors = np.sqrt(covariance.diagonal())
        lines.append(
            f"full scale {full_scale:.5g} ± {errors[0]:.2g} and background {background:.5g} ± {errors[1]:.2g}, "
            f"from the {detector.vacuum.events:,.0f} points of the vacuum's grid"
        )
    if declared.full_scale:
        lines.append(f"full scale ± {declared.full_scale:.2%}, as declared")
    if declared.background:
        lines.append(f"background ± {declared.background:.2g}, as declared")
    return lines


def grid_lines(detector: GridDetector, grid: Grid) -> list[str]:
    """The extent and the noise of each plane, and what the grid shows of its calibration."""
    lines = [line for plane in grid.planes for line in _plane_lines(detector, plane)]
    if seen := detector.outline(grid):
        lines.append(f"it {seen.words} {seen.trace:.3g}, and is {seen.edge:.2g} at the edge; a whole state has 1 and 0")
    return lines


def _plane_lines(detector: GridDetector, grid: Plane) -> list[str]:
    beta, value, sigma = readings_of(detector, grid)
    symbol = detector.symbols[grid.column]
    extent = " and ".join(
        f"{len(np.unique(axis))} value(s) of {name} from {axis.min():.4g} to {axis.max():.4g}"
        for name, axis in (("Re β", beta.real), ("Im β", beta.imag))
    )
    origin = "the rms of sigma" if detector.noise is None else "as declared"
    if estimates_noise(detector, grid):
        origin = f"estimated with {noise_of(grid).freedom:,.0f} degrees of freedom"
        origin += ", pooled with the other grids" if grid.pooled else ""
    noise = float(np.sqrt(np.mean(sigma**2)))
    return [
        f"{grid.events:,.0f} points, {grid.missing:,} missing, at {extent}",
        f"{symbol} from {value.min():.3g} to {value.max():.3g}",
        f"noise {noise * abs(scale_of(detector).full_scale):.3g}, or {noise:.3g} in {symbol}, {origin}",
    ]
