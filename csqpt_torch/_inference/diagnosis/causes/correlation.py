"""Samples that are not independent. No size of any correction describes them, so the remedy leaves most of them out."""

import copy
import math

import numpy as np

from csqpt_torch._detectors.calibration import Advice
from csqpt_torch._detectors.counts.independence import SerialCorrelation
from csqpt_torch._detectors.record import Record, Samples
from csqpt_torch._detectors.recording.conventions import fixed_phases
from csqpt_torch._detectors.remedies import ROUGH, resolved
from csqpt_torch._inference.diagnosis.cause import Case, Cause
from csqpt_torch._inference.diagnosis.variant import Variant


class Correlation(Cause):
    """Successive samples are correlated, as when a detector is read faster than it responds."""

    name = "correlation"

    def __init__(self, case: Case, found: SerialCorrelation) -> None:
        super().__init__(case)
        self.found = found
        # If τ samples count as one, then those 2τ − 1 apart have a correlation of e⁻⁴ or less.
        self.spacing = max(math.ceil(2 * found.time - 1), 2)
        cycles = {count for record in case.whole.records for count in _phase_counts(record)}
        while any(math.gcd(self.spacing, count) > 1 for count in cycles):  # phases taken in turn must all be kept
            self.spacing += 1

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        probes = {index: copy.copy(probe) for index, probe in enumerate(model.experiment.probes)}
        for probe in probes.values():
            events = probe.data.events
            if isinstance(probe.data, Samples) and events:  # a histogram has lost its order
                probe.data = probe.data.share(0, self.spacing)
            if probe.trials is not None:
                probe.trials *= probe.data.events / events if events else 1 / self.spacing
        return model.with_probes(probes)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        correlation, time = self.found.correlation, self.found.time
        size = resolved(correlation, 1.0, precision, digits=2)
        finding = f"a correlation of {size} between successive samples, so that about {time:.1f} of them count as one"
        remedy = f"keep only one in every {self.spacing} successive samples"
        if self.case.lines.has_file:
            remedy += " in each data file"
        else:
            remedy += f", by taking [::{self.spacing}] of each array of data"
        if self.case.experiment.heralded:
            remedy += f", and divide the trials by {self.spacing}"
        return Advice(finding, [correlation, self.spacing], remedy)


def _phase_counts(record: Record) -> list[int]:
    """How many distinct phases each mode has, where they are few."""
    series = record.series() if isinstance(record, Samples) else []
    return [len(fixed[0]) for _, phase in series if phase is not None and (fixed := fixed_phases(phase))]
