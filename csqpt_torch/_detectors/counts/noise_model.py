"""The noise of counted events."""

from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.counts.goodness import goodness_of_counts
from csqpt_torch._detectors.counts.levels import cutoff_of_counts, overflowing_counts
from csqpt_torch._detectors.counts.reference import measure_mode
from csqpt_torch._detectors.noise_model import NoiseModel
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.response import MeasuredAmplitude
from csqpt_torch._detectors.traits import traits_of
from csqpt_torch._detectors.uncertainty import DetectorErrors
from csqpt_torch._support.errors import InputError


class Counts(NoiseModel):
    """Each event is drawn on its own from the probabilities of the outcomes."""

    unit, rules_out, overflow_keys = "events", True, "vacuum_variance and efficiency"
    goodness = staticmethod(goodness_of_counts)
    cutoff = staticmethod(cutoff_of_counts)
    overflowing = staticmethod(overflowing_counts)

    def amplitudes(
        self, detector: Detector, reference: Record, errors: DetectorErrors
    ) -> tuple[MeasuredAmplitude, ...]:
        response_to = traits_of(detector).response
        if response_to is None:
            raise InputError(f"A {detector.kind} detector cannot measure an amplitude from a reference. Give alpha.")
        found = []
        for mode, (single, (record,)) in enumerate(detector.marginals([reference])):
            response = response_to(single, record)
            blur_errors = errors.vacuum if response.reads_quadratures else errors.efficiency
            found.append(measure_mode(response, record, float(blur_errors[mode])))
        return tuple(found)


COUNTS = Counts()
