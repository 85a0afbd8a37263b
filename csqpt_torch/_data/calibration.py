"""How the truth may differ from the declared calibration, in terms of a few independent standard normal numbers θ."""

from dataclasses import dataclass

import numpy as np

AMPLITUDES, EFFICIENCY, VACUUM = "amplitudes", "efficiency", "vacuum"
SOURCES = (AMPLITUDES, EFFICIENCY, VACUUM)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Each array has the shape (unknowns, probes, modes), and is summed over θ:

        true amplitude        = (α + Σ θ · shifts) · exp(Σ θ · log_amplitudes)
        true efficiency       = η · exp(Σ θ · log_efficiencies)
        recorded quadrature   = true quadrature · exp(Σ θ · log_scales)

    One θ may move several of these, which is how errors are correlated.

    Attributes:
        sources: For each θ, the one of `SOURCES` that it counts towards in an error budget.
    """

    sources: tuple[str, ...]
    shifts: np.ndarray
    log_amplitudes: np.ndarray
    log_efficiencies: np.ndarray
    log_scales: np.ndarray
