"""A probe's amplitude, from a record of it with the box bypassed: the coherent state that makes it likeliest."""

import numpy as np

from csqpt_torch._detectors.counts.reference_checks import TimeOrder, warnings_of_state
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.response import LARGEST_AMPLITUDE_ERROR, MORE_REFERENCE, MeasuredAmplitude, Response
from csqpt_torch._support.errors import InputError

_STEP = 1e-4  # of the differences that stand for derivatives
_MOST_STEPS = 60  # of one search
_HALVINGS = 12  # lengths at which each step is tried
_LEAST_STEP = 1e-8  # a shorter step ends the search,
_LEAST_GAIN = 1e-4  # and so does a smaller gain, in nats
_RCOND = 1e-9  # a direction with less of the information is not stepped along
_LEAST_PROBABILITY = 1e-100  # in place of a 0 that would be divided by
_RULED_OUT = 8.0  # nats, by which a second peak must be lower


def measure_mode(response: Response, record: Record, blur_error: float) -> MeasuredAmplitude:
    """`blur_error` says by what share the noise may be off for want of calibration."""
    peaks = sorted((_scored(response, start) for start in response.starts()), key=lambda peak: -peak[0])
    highest, alpha = peaks[0]
    probabilities, scores = _scores(response, alpha)
    information = _products(scores, probabilities * response.counts.sum(axis=1, keepdims=True))
    if np.linalg.eigvalsh(information)[0] < LARGEST_AMPLITUDE_ERROR**-2:
        raise InputError(f"The reference does not determine both parts of the amplitude. {MORE_REFERENCE}")
    covariance = np.linalg.inv(information)
    for value, rival in peaks[1:]:
        halfway = np.array([(rival - alpha).real, (rival - alpha).imag]) / 2
        dip = halfway @ information @ halfway / 2  # in nats. If it is slight, both searches have found one peak.
        if highest - value < _RULED_OUT < dip:
            raise InputError(f"The reference suits both the amplitudes {alpha:.3g} and {rival:.3g}. {MORE_REFERENCE}")

    shift = 0j
    if not response.reads_quadratures:
        # The peak moves by F⁻¹ Σ n · score · ∂p/∂blur when the efficiency grows, which is when the blur falls.
        by_blur = (response.probabilities(alpha, _STEP) - response.probabilities(alpha, -_STEP)) / (2 * _STEP)
        shift = complex(*covariance @ np.einsum("aso,so,s->a", scores, by_blur, response.counts.sum(axis=1)))

    # Extra noise, and samples that are correlated, both make the amplitude less sure than a coherent state's.
    scatter = float(np.trace(covariance @ _products(scores, response.counts))) / 2
    order = TimeOrder(record)
    notices = [
        *order.warnings_of_drift(),
        *warnings_of_state(response, alpha, blur_error, order.correlation_time, scatter),
    ]
    covariance = covariance * max(scatter, 1) * order.correlation_time
    return MeasuredAmplitude(alpha, covariance, float(response.reads_quadratures), shift, tuple(notices))


def _scored(response: Response, alpha: complex) -> tuple[float, complex]:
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
