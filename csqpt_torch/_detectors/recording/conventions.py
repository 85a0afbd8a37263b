"""From a laboratory's conventions to the project's: vacuum variance 1/2, radians, ⟨x_θ⟩ = √2 Re(α e^{−iθ})."""

import math
import numbers
from typing import NamedTuple

import numpy as np

from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import one_of

RADIANS = {"rad": 1.0, "deg": math.pi / 180, "mrad": 1e-3, "pi": math.pi, "turns": math.tau}  # in one of each unit
HUGE_PHASE = 1e6  # radians. The multiples of a larger phase would be rounded.
_MOST_FIXED_PHASES = 256  # with more distinct phases, the data count as swept
_FIRST_LOOK = 1000  # about so many samples are looked at first, which spares sorting a sweep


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
    has_dark_file: bool = False
    drifts: tuple[tuple[str, tuple[float, ...], tuple[float, ...]], ...] = ()  # kind, start and end, as they were given
    transposed: bool | None = None  # of a Wigner grid that came as a matrix with two axes


def standardised(values: np.ndarray, stated: Stated, channel: int | slice = 0) -> np.ndarray:
    """Quadratures at zero offset and vacuum variance 1/2, as a new array."""
    offset, variance = np.array(stated.offsets)[channel], np.array(stated.vacuum_variances)[channel]
    scaled = values - offset
    scaled *= np.sqrt(0.5 / variance)
    return scaled


def quadrature_units(stated: Stated, channels: int, *, is_complex: bool) -> np.ndarray:
    """For each channel, the project's unit of a quadrature in the laboratory's units, and with its sign."""
    units = np.sqrt(2 * np.array(stated.vacuum_variances[:channels], dtype=float))
    return units * [1, stated.phase_sign] if is_complex else units


def checked_sign(phase_sign: int) -> int:
    """The sign of the laboratory's phase."""
    if isinstance(phase_sign, bool) or not isinstance(phase_sign, numbers.Real) or phase_sign not in (1, -1):
        raise InputError(f"phase_sign must be 1 or -1, got {phase_sign!r}.")
    return int(phase_sign)


def phase_scale(phase_unit: str, phase_sign: int) -> float:
    """The factor that brings phases to radians, in the project's direction."""
    return checked_sign(phase_sign) * RADIANS[one_of(phase_unit, "phase_unit", RADIANS)]


def tamed(phase: np.ndarray) -> np.ndarray:
    """The phases, modulo a turn if any is so large that its multiples would be rounded, as placeholders are."""
    return phase % math.tau if max(phase.max(initial=0), -phase.min(initial=0)) > HUGE_PHASE else phase


def fixed_phases(phase: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The distinct phases and each sample's index among them, if the data were taken at a few."""
    if len(np.unique(phase[:: max(1, len(phase) // _FIRST_LOOK)])) > _MOST_FIXED_PHASES:
        return None
    values = np.unique(phase)
    return (values, np.searchsorted(values, phase)) if len(values) <= _MOST_FIXED_PHASES else None
