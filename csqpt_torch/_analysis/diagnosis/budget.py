"""The work that a diagnosis may do. It is counted from the problem's size, so every machine stops at the same point.

The unit is a floating-point operation. Work that is mostly overhead counts as the operations that take as long.
`experiments/diagnosis.py budget` compares the count with the processor's time.
"""

import contextlib
from collections.abc import Iterator, Sequence

from csqpt_torch._detectors.base import Record
from csqpt_torch._detectors.grids.record import WignerGrid
from csqpt_torch._estimation.layout import Layout
from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._estimation.solvers.base import Solver

OPERATIONS = 1.6e11  # of a whole diagnosis
_STEP, _STEP_PER_PART = 2.5e6, 1e6  # the overhead of a solver's step
_PASSES_TO_BUILD, _BUILD_PER_RECORD, _BUILD_PER_POINT = 4, 2.5e6, 1e4  # of a likelihood, with its first value
_TEST_PER_RECORD, _BINS_PER_RECORD = 3e7, 8e6  # the overhead of a test of fit, and of binning
_PER_TERM = 2e3  # of going through the samples or the bins of a record
_CHOICE, _CHOICE_PER_RECORD, _PASSES_TO_CHOOSE = 1e9, 1.5e8, 30  # of choosing the cut-offs
_REFERENCE = 1.5e8  # the overhead of measuring an amplitude
_DENSE_CUBES = 40  # of factorising a process, in units of size³ for each block


class Budget:
    """Counts what is spent.

    Attributes:
        refusals: How often work was refused. If it has risen, whatever was under way was cut short.
    """

    def __init__(self) -> None:
        self.spent = 0.0
        self.refusals = 0
        self._limit = OPERATIONS

    def spend(self, operations: float) -> None:
        """Count work that is done in any case."""
        self.spent += operations

    def allows(self, operations: float = 0.0) -> bool:
        """Whether so much is left. Ask only for work that will be left undone otherwise."""
        is_allowed = self.spent + operations < self._limit
        self.refusals += not is_allowed
        return is_allowed

    @contextlib.contextmanager
    def share(self, fraction: float) -> Iterator[None]:
        """Within this context, only a fraction of what is left may be spent."""
        limit = self._limit
        self._limit = self.spent + fraction * (limit - self.spent)
        try:
            yield
        finally:
            self._limit = limit


def step_cost(solver: Solver) -> float:
    """Of one step."""
    return solver.operations + _STEP + _STEP_PER_PART * len(solver.likelihood.parts)


def likelihood_cost(likelihood: Likelihood, records: Sequence[Record]) -> float:
    """Of building the likelihood of these records, and evaluating it once."""
    points = sum(record.size for record in records if isinstance(record, WignerGrid))
    overhead = _BUILD_PER_RECORD * len(records) + _BUILD_PER_POINT * points
    return _PASSES_TO_BUILD * likelihood.operations + _STEP + overhead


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
