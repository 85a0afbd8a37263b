"""What a displaced detector records for a coherent state."""

import math
from typing import Any

import numpy as np
from scipy import ndimage, special

from csqpt_torch._detectors.photons.records import is_on_a_line
from csqpt_torch._detectors.response import Response
from csqpt_torch._support.errors import InputError

# The amplitudes that are tried for a displaced detector lie on a grid with this step, which reaches so far beyond the
# displacements. The best few are refined.
_SEARCH_STEP = 0.25
_SEARCH_MARGIN = 2.0
_MOST_STARTS = 4


def _poisson(n: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return np.exp(special.xlogy(n, mean) - mean - special.gammaln(n + 1))


class DisplacedResponse(Response):
    """The photons that arrive are Poissonian, with mean η |α − β|²."""

    reads_quadratures = False

    def __init__(self, detector: Any, record: Any) -> None:
        super().__init__(detector)
        used = record.counts.any(axis=1)
        self._detector = detector
        self._beta = record.displacement[used]
        self.counts = record.counts[used]
        self._asked = record.photons[used, None] if "photons" in record.row_fields else None
        if not detector.is_binary:  # the last outcome stands for that many photons or more
            seen = self.counts.shape[1]
            top = min(seen, detector.saturation or seen)
            self.counts = np.pad(self.counts, ((0, 0), (0, 1)))[:, : top + 1]
        if is_on_a_line(self._beta - self._beta.mean()):
            raise InputError(
                "The displacements of the reference lie on one line, so they cannot tell the amplitude from its "
                "mirror image. Record it on a grid about the amplitude, or give alpha."
            )

    def steady(self, alpha: complex, blur: float = 0.0) -> np.ndarray:
        photons = self.transmission * math.exp(-blur) * np.abs(alpha - self._beta)[:, None] ** 2
        if self._detector.is_binary:
            return self._without_error(photons) @ self._detector.confusion().T
        n = np.arange(self.counts.shape[1] - 1)
        return np.hstack([_poisson(n, photons), special.gammainc(len(n), photons)])

    def _without_error(self, photons: np.ndarray) -> np.ndarray:
        """Even and odd, or yes and no."""
        if self._asked is None:
            odd = -np.expm1(-2 * photons) / 2
            return np.hstack([1 - odd, odd])
        yes = _poisson(self._asked, photons)
        return np.hstack([yes, 1 - yes])

    def starts(self) -> list[complex]:
        candidates = np.add.outer(_search_axis(self._beta.real), 1j * _search_axis(self._beta.imag))
        values = np.array([[self.log_likelihood(self.steady(alpha)) for alpha in row] for row in candidates])
        peaks = values == ndimage.maximum_filter(values, size=3)  # as high as all eight neighbours
        return list(candidates[peaks][np.argsort(-values[peaks])[:_MOST_STARTS]])


def _search_axis(displacements: np.ndarray) -> np.ndarray:
    """One axis of the amplitudes to try. It is shifted off the displacements, where some outcomes never occur."""
    axis = np.arange(displacements.min() - _SEARCH_MARGIN, displacements.max() + _SEARCH_MARGIN, _SEARCH_STEP)
    return axis + _SEARCH_STEP / math.pi
