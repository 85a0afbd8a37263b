"""Wigner grids in words, for checking that they were understood."""

import numpy as np

from csqpt_torch._data.uncertainty import Uncertainty
from csqpt_torch._detectors.grids.detector import Wigner, estimates_noise, readings_of, scale_of
from csqpt_torch._detectors.grids.record import WignerGrid, noise_of
from csqpt_torch._detectors.grids.review import outline


def scale_lines(detector: Wigner, declared: Uncertainty) -> list[str]:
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


def grid_lines(detector: Wigner, grid: WignerGrid) -> list[str]:
    """Its extent, its noise, and what it shows of its calibration."""
    readings = readings_of(detector, grid)
    beta, parity, sigma = readings
    extent = " and ".join(
        f"{len(np.unique(axis))} value(s) of {name} from {axis.min():.4g} to {axis.max():.4g}"
        for name, axis in (("Re β", beta.real), ("Im β", beta.imag))
    )
    origin = "the rms of sigma" if detector.noise is None else "as declared"
    if estimates_noise(detector, grid):
        origin = f"estimated with {noise_of(grid).freedom:,.0f} degrees of freedom"
        origin += ", pooled with the other grids" if grid.pooled else ""
    noise = float(np.sqrt(np.mean(sigma**2)))
    lines = [
        f"{grid.events:,.0f} points, {grid.missing:,} missing, at {extent}",
        f"parity from {parity.min():.3g} to {parity.max():.3g}",
        f"noise {noise * abs(scale_of(detector).full_scale):.3g}, or {noise:.3g} in parity, {origin}",
    ]
    seen = outline(readings)
    if seen:
        lines.append(f"integral {seen.integral:.3g}, and parity {seen.edge:.2g} at the edge; a whole state has 1 and 0")
    return lines
