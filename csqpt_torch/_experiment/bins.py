"""How finely samples are binned for each purpose, and whether that saves time."""

import math

from csqpt_torch._core.layout import Layout
from csqpt_torch._detectors.record import Record
from csqpt_torch._experiment.experiment import Experiment, records_of

# The fineness of bins is a detector's own measure. At 1 they keep nearly all the information.
_COARSE = 0.3  # the fineness for curvature
_GUIDING = 0.7  # the fineness for bins that only guide a fit of the samples
_FEWEST_BINNED = 20_000  # fewer samples are quick as they are
# Above these numbers the fineness of a fit grows, with the power that stands beside each.
_USUAL_SAMPLES, _SAMPLES_POWER = 4e5, 0.25
_USUAL_INVARIANT_PARAMETERS, _INVARIANT_POWER = 400, 0.3
_USUAL_GENERAL_PARAMETERS = 200  # the square root
# The fewest samples a bin for which bins save time: in a fit, in guiding one, and in the many solves of error bars.
_FOR_A_FIT, _FOR_GUIDING, _FOR_INTERVALS = 3.0, 0.5, 0.3


def binned_records(experiment: Experiment, layout: Layout) -> dict[int, Record] | None:
    """Bins fine enough to stand for the samples, or None if they would hold too few each to save time.

    What binning costs, in nats, is about the share of information lost times the number of free parameters. Bins
    shrink as that number grows, and as more samples resolve the nodes of a distribution.
    """
    parameters = min(len(records_of(experiment)) * layout.dim_out**2, int(layout.mask.count_nonzero()))
    if layout.phase_invariant:
        fineness = (parameters / _USUAL_INVARIANT_PARAMETERS) ** _INVARIANT_POWER
    else:
        fineness = math.sqrt(parameters / _USUAL_GENERAL_PARAMETERS)
    return _binned(experiment, layout, max(1.0, fineness), samples_per_bin=_FOR_A_FIT)


def guiding_records(experiment: Experiment, layout: Layout) -> dict[int, Record] | None:
    """Coarser bins, which are good enough to guide a fit of the samples themselves."""
    return _binned(experiment, layout, _GUIDING, samples_per_bin=_FOR_GUIDING)


def interval_records(experiment: Experiment, layout: Layout) -> dict[int, Record] | None:
    """Bins for the many solves behind error bars, which favour even sparse ones.

    A bound moves by the square root of the share of information that is lost, however many parameters there are.
    """
    return _binned(experiment, layout, 1.0, samples_per_bin=_FOR_INTERVALS)


def coarse_records(experiment: Experiment, layout: Layout, records: dict[int, Record]) -> dict[int, Record] | None:
    """`records` in bins that are good enough for curvature, or None if they are no cheaper."""
    detector = experiment.detector
    coarse = {index: detector.coarsened(record, layout.dim_out, _COARSE) for index, record in records.items()}
    return coarse if count_terms(coarse) < count_terms(records) else None


def _binned(
    experiment: Experiment, layout: Layout, fineness: float, samples_per_bin: float
) -> dict[int, Record] | None:
    records = records_of(experiment)
    samples = count_terms(records)
    if samples < _FEWEST_BINNED:
        return None
    fineness *= max(1.0, samples / _USUAL_SAMPLES) ** _SAMPLES_POWER
    binned = {index: experiment.detector.binned(record, layout.dim_out, fineness) for index, record in records.items()}
    if all(binned[index] is record for index, record in records.items()):
        return None
    return binned if samples > samples_per_bin * count_terms(binned) else None


def count_terms(records: dict[int, Record]) -> int:
    """The number of terms in their likelihood."""
    return sum(record.size for record in records.values())
