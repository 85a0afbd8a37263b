"""The faults that detectors share: loss, jitter of the phase, and electronic noise."""

import math
from typing import Any, NamedTuple

import numpy as np

from csqpt_torch._detectors.checks import clearly_below, listed
from csqpt_torch._physics.fock import behind_loss
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.notices import coded
from csqpt_torch._support.validate import real_number

LARGEST_JITTER = 1.0  # radians. It leaves 1% of the third harmonic, and larger numbers are likely to be degrees.


class Arm(NamedTuple):
    """What one mode meets before an ideal measurement."""

    transmission: float
    jitter: float

    def behind(self, operator: np.ndarray) -> np.ndarray:
        """What an operator (the last two axes) measures at the end of this arm."""
        return behind_loss(operator, self.transmission) * dephasing(operator.shape[-1], self.jitter)


def checked_efficiency(value: Any, name: str = "efficiency") -> float:
    """A number in (0, 1]."""
    return real_number(value, name, 0, 1, above=True)


def checked_jitter(value: Any, name: str = "phase_noise") -> float:
    """An rms phase in radians."""
    try:
        return real_number(value, name, 0, LARGEST_JITTER)
    except InputError as error:
        raise InputError(f"{error} It is the rms jitter in radians.") from None


def checked_dark_noise(value: Any, name: str = "dark_noise") -> float:
    """The electronic noise's share of the vacuum's variance."""
    share = real_number(value, name)
    if not 0 <= share < 1:
        raise InputError(
            f"{name} must be below 1 and not negative, got {value!r}. It is the dark variance over the vacuum's, "
            "which includes it: 0.1 for a clearance of 10 dB."
        )
    return share


def dephasing(dim: int, jitter: float) -> np.ndarray:
    """What Gaussian jitter of rms σ leaves of the Fock element (m, n): exp(−(m − n)²σ²/2). It commutes with loss."""
    n = np.arange(dim)
    return np.exp(-((np.subtract.outer(n, n) * jitter) ** 2) / 2)


def jittered(phase: np.ndarray, jitter: float, rng: np.random.Generator) -> np.ndarray:
    """The true phases behind recorded ones. With no jitter, no random number is used."""
    return phase + rng.normal(0, jitter, phase.shape) if jitter else phase


def jitter_noise(mean_photons: float, jitter: float) -> float:
    """The least noise, in photons, that jitter gives light whose recorded mean field has |⟨a⟩|² = `mean_photons`.

    Jitter keeps ⟨n⟩ and shrinks |⟨a⟩|² by e^{−σ²}, and before it ⟨n⟩ ≥ |⟨a⟩|².
    """
    return mean_photons * math.expm1(jitter**2)


@coded("phase-noise")
def too_steady(labels: list[str], ratios: np.ndarray, errors: np.ndarray) -> list[str]:
    """A warning if variances are clearly below the least that the declared jitter allows. As for `below_limit`."""
    steady = [label for label, low in zip(labels, clearly_below(ratios, errors), strict=True) if low]
    if not steady:
        return []
    return [
        f"The variances of {listed(steady)} are as low as {ratios[np.isfinite(errors)].min():.2g} times the least "
        "that phase_noise would give light so bright. Lower phase_noise, and check its unit."
    ]
