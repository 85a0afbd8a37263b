"""What the work of a diagnosis costs, beside the steps of its solver, in the units of `Work`.

`experiments/diagnosis.py budget` compares the count with the processor's time.
"""

from collections.abc import Sequence

from csqpt_torch._core.layout import Layout
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.traits import traits_of

_BUILD, _BUILD_PER_RECORD, _PASSES_TO_BUILD = 1e7, 1e7, 8  # of a likelihood and its first value
_TEST_PER_RECORD, _BINS_PER_RECORD = 1.2e8, 3e7  # the overhead of a test of fit, and of binning
_PER_TERM = 8e3  # of going through the samples or the bins of a record
_CHOICE, _CHOICE_PER_RECORD, _PASSES_TO_CHOOSE = 4e9, 6e8, 60  # of choosing the cut-offs
_REFERENCE = 6e8  # the overhead of measuring an amplitude
_DENSE_CUBES = 80  # of factorising a process, in units of size³ for each block


def likelihood_cost(likelihood: Likelihood, detector: Detector, records: Sequence[Record]) -> float:
    """Of building the likelihood of these records, and evaluating it once."""
    overhead = sum(_BUILD_PER_RECORD + traits_of(detector).noise.cost_a_term * record.size for record in records)
    return _PASSES_TO_BUILD * likelihood.operations + _BUILD + overhead


def choice_cost(likelihood: Likelihood, records: Sequence[Record]) -> float:
    """Of choosing the cut-offs."""
    return _CHOICE + _CHOICE_PER_RECORD * len(records) + _PASSES_TO_CHOOSE * likelihood.operations


def fit_test_cost(records: Sequence[Record]) -> float:
    """Of a test of fit."""
    return sum(_TEST_PER_RECORD + _PER_TERM * record.size for record in records)


def binning_cost(records: Sequence[Record]) -> float:
    """Of putting the data in bins."""
    return sum(_BINS_PER_RECORD + _PER_TERM * record.size / 2 for record in records)


def reference_cost(reference: Record) -> float:
    """Of measuring a probe's amplitude."""
    return _REFERENCE + _PER_TERM * reference.size


def factor_cost(layout: Layout) -> float:
    """Of turning a process into a factor."""
    return float(_DENSE_CUBES * layout.blocks * layout.size**3)
