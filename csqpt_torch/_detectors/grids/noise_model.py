"""The noise of averaged readings."""

import math
from typing import Any

import numpy as np

from csqpt_torch._detectors.grids.coherent_fits import likeliest_amplitude
from csqpt_torch._detectors.grids.detector import GridDetector, readings_of, warnings_of_gaps, with_pooled_noise
from csqpt_torch._detectors.grids.goodness import goodness_of_grids
from csqpt_torch._detectors.grids.levels import GridLevels
from csqpt_torch._detectors.grids.record import Grid
from csqpt_torch._detectors.noise_model import NoiseModel
from csqpt_torch._detectors.response import LARGEST_AMPLITUDE_ERROR, MORE_REFERENCE, MeasuredAmplitude
from csqpt_torch._detectors.uncertainty import DetectorErrors
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.notices import coded

_EXCESS, _SIGMAS = 1.3, 5.0  # of a reference's χ² for each point: what a slight miscalibration and chance may give


class Gaussian(NoiseModel):
    """Each value has Gaussian noise, whose size is given or else estimated from its grid."""

    unit, rules_out, overflow_keys = "points", False, "displacement_scale, and for an uneven background"
    cost_a_term = 4e4
    goodness = staticmethod(goodness_of_grids)

    def cutoff(self, detector: GridDetector, records: dict[int, Grid], lowest: int, passive: int) -> int:
        return GridLevels(detector, records).cutoff(passive)

    def overflowing(
        self, detector: GridDetector, records: dict[int, Grid], outputs: np.ndarray, n_max: int
    ) -> list[int]:
        return GridLevels(detector, records).overflowing(n_max)

    def amplitudes(self, detector: GridDetector, reference: Grid, errors: DetectorErrors) -> tuple[MeasuredAmplitude]:
        """The place of a peak or the period of a fringe, which an error of the scale or the background hardly moves."""
        readings = {plane.column: readings_of(detector, plane) for plane in reference.planes}
        candidates = detector.likely_amplitudes(reference)
        alpha, covariance, chi_squared = likeliest_amplitude(
            readings, detector.coherent, detector.phase_noise, candidates
        )
        if np.linalg.eigvalsh(covariance)[-1] > LARGEST_AMPLITUDE_ERROR**2:
            raise InputError(f"The reference does not determine both parts of the amplitude. {MORE_REFERENCE}")
        excess = chi_squared / (reference.events - 2)
        notices = []
        if excess > _EXCESS + _SIGMAS * math.sqrt(2 / reference.events):
            notices.append(f"its residuals are {math.sqrt(excess):.2g} times the noise")
        return (MeasuredAmplitude(alpha, covariance * max(excess, 1), 0.0, 0j, tuple(notices)),)

    def pooled(self, detector: GridDetector, records: list[Any]) -> list[Any]:
        is_suited = all(isinstance(record, Grid) for record in records)  # a detector may have been replaced
        return with_pooled_noise(detector, records) if is_suited else records

    @coded("reference")
    def review_references(self, named: list[tuple[Grid, str]]) -> list[str]:
        return warnings_of_gaps(named)


GAUSSIAN = Gaussian()
