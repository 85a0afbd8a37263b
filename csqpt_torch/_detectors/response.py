"""What a detector records for a coherent state, in closed form, and the amplitude that a reference gives."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from csqpt_torch._compat import pickles
from csqpt_torch._detectors.base import SMALLEST_POSITIVE

_JITTER_REACH = 6.0  # standard deviations, over which the jitter is averaged
LARGEST_AMPLITUDE_ERROR = 0.25  # half the vacuum's noise; beyond it, the error is far from normal
MORE_REFERENCE = "Record it at more phases or displacements, and with more samples; or give alpha."


class Response(ABC):
    """One mode's record as `counts` of shape (settings, outcomes), with their probabilities for any amplitude.

    `blur` widens the response by the factor e^blur in variance. A wrong vacuum level does that to quadratures, and a
    wrong efficiency to a displaced detector.
    """

    counts: np.ndarray
    reads_quadratures: bool  # if so, it sees only √efficiency · α

    def __init__(self, detector: Any) -> None:
        self.transmission = float(detector.effective_efficiencies(1)[0])
        self.jitter: float = detector.phase_noise

    @abstractmethod
    def steady(self, alpha: complex, blur: float = 0.0) -> np.ndarray:
        """The probabilities with no jitter."""

    @abstractmethod
    def starts(self) -> list[complex]:
        """Rough amplitudes, of which one is near each peak of the likelihood."""

    def probabilities(self, alpha: complex, blur: float = 0.0) -> np.ndarray:
        """The probabilities, averaged over the jitter by the trapezoidal rule."""
        if not self.jitter:
            return self.steady(alpha, blur)
        step = 1 / math.hypot(1, 2 * abs(alpha) * self.jitter)  # resolves both the Gaussian and the response
        half = math.ceil(_JITTER_REACH / step)
        nodes = step * np.arange(-half, half + 1)
        weights = special.softmax(-(nodes**2) / 2)
        turned = alpha * np.exp(1j * self.jitter * nodes)
        return np.tensordot(weights, [self.steady(amplitude, blur) for amplitude in turned], 1)

    def log_likelihood(self, probabilities: np.ndarray) -> float:
        """Σ counts · ln p."""
        return float((self.counts * np.log(probabilities.clip(SMALLEST_POSITIVE))).sum())


@dataclass(frozen=True, eq=False)
class MeasuredAmplitude:
    """One mode's amplitude, as its reference gives it.

    Were the efficiency e^ε times the stated one, and the quadratures recorded e^s times too large, it would be

        (alpha + ε · shift_by_efficiency) · exp(−power · (s + ε/2))

    Attributes:
        covariance: Of the real and imaginary parts, from the reference's statistics.
        power: 1 where the detector reads quadratures, and else 0.
        notices: The ways in which the reference is not a steady coherent state.
    """

    alpha: complex
    covariance: np.ndarray
    power: float
    shift_by_efficiency: complex
    notices: tuple[str, ...]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.measured_amplitude(state))
