"""From a laboratory's conventions to the project's: vacuum variance 1/2, radians, ⟨x_θ⟩ = √2 Re(α e^{−iθ})."""

import math
import numbers
from typing import NamedTuple

from csqpt_torch._errors import InputError
from csqpt_torch._validate import one_of, real_number

RADIANS = {"rad": 1.0, "deg": math.pi / 180, "mrad": 1e-3, "pi": math.pi, "turns": math.tau}  # in one of each unit


class Stated(NamedTuple):
    """The conventions that a record was converted from, so that a remedy can be given in the laboratory's units.

    A pair is for the two modes, or for the two parts of a complex number.
    """

    vacuum_variances: tuple[float, float] = (0.5, 0.5)
    offsets: tuple[float, float] = (0.0, 0.0)
    displacement_scale: float = 1.0
    phase_unit: str = "rad"
    phase_sign: int = 1
    detector_phase_unit: str = "rad"  # that of phase_noise
    has_vacuum_file: bool = False
    has_own_phase_unit: bool = False  # its file or its [[probe]] gives the unit, so [detector] cannot change it
    transposed: bool | None = None  # of a Wigner grid that came as a matrix with two axes


def quadrature_scale(vacuum_variance: float) -> float:
    """The factor that brings quadratures to vacuum variance 1/2."""
    return math.sqrt(0.5 / real_number(vacuum_variance, "vacuum_variance", 0, above=True))


def checked_sign(phase_sign: int) -> int:
    """The sign of the laboratory's phase."""
    if isinstance(phase_sign, bool) or not isinstance(phase_sign, numbers.Real) or phase_sign not in (1, -1):
        raise InputError(f"phase_sign must be 1 or -1, got {phase_sign!r}.")
    return int(phase_sign)


def phase_scale(phase_unit: str, phase_sign: int) -> float:
    """The factor that brings phases to radians, in the project's direction."""
    return checked_sign(phase_sign) * RADIANS[one_of(phase_unit, "phase_unit", RADIANS)]
