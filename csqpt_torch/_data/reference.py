"""A probe's amplitude, from a record of it with the box bypassed: the coherent state that makes it likeliest."""

import math
from dataclasses import dataclass

import numpy as np

from csqpt_torch._data.reference_checks import TimeOrder, doubt_state
from csqpt_torch._detectors.base import Detector, Record
from csqpt_torch._detectors.coherent import Response, response_to
from csqpt_torch._detectors.grids.coherent_fits import measured_amplitude
from csqpt_torch._detectors.grids.detector import Wigner, readings_of
from csqpt_torch._detectors.grids.record import WignerGrid
from csqpt_torch._errors import InputError

_FEWEST_EVENTS = 20  # of a reference
_STEP = 1e-4  # of the differences that stand for derivatives
_MOST_STEPS = 60  # of a climb
_HALVINGS = 12  # lengths at which each step is tried
_LEAST_STEP = 1e-8  # a shorter step ends the climb,
_LEAST_GAIN = 1e-4  # and so does a smaller gain, in nats
_RCOND = 1e-9  # a direction with less of the information is not stepped along
_LEAST_PROBABILITY = 1e-100  # in place of a 0 that would be divided by
_LARGEST_ERROR = 0.25  # half the vacuum's noise; beyond it, the error is far from normal
_RULED_OUT = 8.0  # nats, by which a second peak must be lower
_GRID_EXCESS, _GRID_SIGMAS = 1.3, 5.0  # of χ² for each point: what a slight miscalibration and chance may give
_REMEDY = "Record it at more phases or displacements, and with more samples; or give alpha."


@dataclass(frozen=True, eq=False)
class MeasuredAmplitude:
    """One mode's amplitude, as its reference gives it.

    Were the efficiency e^ε times the stated one, and the quadratures recorded e^s times too large, it would be

        (alpha + ε · shift_by_efficiency) · exp(−power · (s + ε/2))

    Attributes:
        covariance: Of the real and imaginary parts, from the reference's statistics.
        power: 1 where the detector reads quadratures, and else 0.
        doubts: The ways in which the reference is not a steady coherent state.
    """

    alpha: complex
    covariance: np.ndarray
    power: float
    shift_by_efficiency: complex
    doubts: tuple[str, ...]


def measure(detector: Detector, reference: Record, blur_errors: np.ndarray) -> tuple[MeasuredAmplitude, ...]:
    """The amplitude of each mode. `blur_errors` says by what share its noise may be off for want of calibration."""
    if reference.events < _FEWEST_EVENTS:
        raise InputError(f"The reference has {reference.events:g} samples, too few to give an amplitude. {_REMEDY}")
    if isinstance(detector, Wigner) and isinstance(reference, WignerGrid):
        return (_measure_grid(detector, reference),)
    amplitudes = []
    for (single, (record,)), error in zip(detector.marginals([reference]), blur_errors, strict=False):
        amplitudes.append(_measure_mode(single, record, float(error)))
    return tuple(amplitudes)


def _measure_grid(detector: Wigner, grid: WignerGrid) -> MeasuredAmplitude:
    """The place of its peak, which an error of the scale or of the background hardly moves."""
    alpha, covariance, chi_squared = measured_amplitude(readings_of(detector, grid), detector.phase_noise)
    if np.linalg.eigvalsh(covariance)[-1] > _LARGEST_ERROR**2:
        raise InputError(f"The reference does not determine both parts of the amplitude. {_REMEDY}")
    excess = chi_squared / (grid.events - 2)
    doubts = []
    if excess > _GRID_EXCESS + _GRID_SIGMAS * math.sqrt(2 / grid.events):
        doubts.append(f"its residuals are {math.sqrt(excess):.2g} times the noise")
    return MeasuredAmplitude(alpha, covariance * max(excess, 1), 0.0, 0j, tuple(doubts))


def _measure_mode(detector: Detector, record: Record, blur_error: float) -> MeasuredAmplitude:
    response = response_to(detector, record)
    peaks = sorted((_climb(response, start) for start in response.starts()), key=lambda peak: -peak[0])
    highest, alpha = peaks[0]
    probabilities, scores = _scores(response, alpha)
    information = _products(scores, probabilities * response.counts.sum(axis=1, keepdims=True))
    if np.linalg.eigvalsh(information)[0] < _LARGEST_ERROR**-2:
        raise InputError(f"The reference does not determine both parts of the amplitude. {_REMEDY}")
    covariance = np.linalg.inv(information)
    for value, rival in peaks[1:]:
        halfway = np.array([(rival - alpha).real, (rival - alpha).imag]) / 2
        dip = halfway @ information @ halfway / 2  # in nats. If it is slight, both climbs have found one peak.
        if highest - value < _RULED_OUT < dip:
            raise InputError(f"The reference suits both the amplitudes {alpha:.3g} and {rival:.3g}. {_REMEDY}")

    shift = 0j
    if not response.reads_quadratures:
        # The peak moves by F⁻¹ Σ n · score · ∂p/∂blur when the efficiency grows, which is when the blur falls.
        by_blur = (response.probabilities(alpha, _STEP) - response.probabilities(alpha, -_STEP)) / (2 * _STEP)
        shift = complex(*covariance @ np.einsum("aso,so,s->a", scores, by_blur, response.counts.sum(axis=1)))

    # Extra noise, and samples that are correlated, both make the amplitude less sure than a coherent state's.
    scatter = float(np.trace(covariance @ _products(scores, response.counts))) / 2
    order = TimeOrder(record)
    doubts = [*order.doubt_drift(), *doubt_state(response, alpha, blur_error, order.correlation_time, scatter)]
    covariance = covariance * max(scatter, 1) * order.correlation_time
    return MeasuredAmplitude(alpha, covariance, float(response.reads_quadratures), shift, tuple(doubts))


def _climb(response: Response, alpha: complex) -> tuple[float, complex]:
    """Fisher's method of scoring, to the nearest peak. Returns the log-likelihood there, and the amplitude."""
    totals = response.counts.sum(axis=1, keepdims=True)
    value = response.log_likelihood(response.probabilities(alpha))
    for _ in range(_MOST_STEPS):
        probabilities, scores = _scores(response, alpha)
        gradient = (scores * response.counts).sum(axis=(1, 2))
        information = _products(scores, probabilities * totals)
        step = complex(*np.linalg.lstsq(information, gradient, rcond=_RCOND)[0])
        if abs(step) < _LEAST_STEP:
            break
        step /= max(1, abs(step))
        for trial in alpha + step / 2 ** np.arange(_HALVINGS):
            higher = response.log_likelihood(response.probabilities(trial))
            if higher > value:
                break
        else:
            break
        gain = higher - value
        value = higher
        alpha = complex(trial)
        if gain < _LEAST_GAIN:
            break
    return value, complex(alpha)


def _scores(response: Response, alpha: complex) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities, and the derivatives of their logarithms by the two parts of the amplitude."""
    probabilities = response.probabilities(alpha)
    slopes = [response.probabilities(alpha + h) - response.probabilities(alpha - h) for h in (_STEP, 1j * _STEP)]
    return probabilities, np.array(slopes) / (2 * _STEP * probabilities.clip(_LEAST_PROBABILITY))


def _products(scores: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Σ counts · score scoreᵀ."""
    return np.einsum("aso,bso,so->ab", scores, scores, counts)
