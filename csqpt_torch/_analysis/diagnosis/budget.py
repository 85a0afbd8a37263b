"""The work that a diagnosis may do. It is counted from the problem's size, so every machine stops at the same point.

The unit is a floating-point operation. Work that is mostly overhead counts as the operations that take as long.
`experiments/diagnosis.py budget` compares the count with the processor's time.
"""

import contextlib
from collections.abc import Iterator, Sequence

from csqpt_torch._detectors.base import Record
from csqpt_torch._estimation.layout import Layout
from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._estimation.solvers.base import Solver

OPERATIONS = 1.6e11  # of a whole diagnosis
_STEP, _STEP_PER_PART = 2.5e6, 1e6  # the overhead of a solver's step
_PASSES_TO_BUILD, _BUILD_PER_RECORD, _BUILD_PER_TERM = 4, 4e6, 2e3  # of a likelihood, with its first value
_TEST_PER_RECORD, _TEST_PER_TERM = 4e7, 2e3  # of a test of fit, or of putting the data in bins
_CHOICE, _BUILDS_TO_CHOOSE = 1e9, 12  # of choosing the cut-offs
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
    overhead = sum(_BUILD_PER_RECORD + _BUILD_PER_TERM * record.size for record in records)
    return _PASSES_TO_BUILD * likelihood.operations + _STEP + overhead


def choice_cost(likelihood: Likelihood, records: Sequence[Record]) -> float:
    """Of choosing the cut-offs."""
    return _CHOICE + _BUILDS_TO_CHOOSE * likelihood_cost(likelihood, records)


def reading_cost(records: Sequence[Record]) -> float:
    """Of going through all the data, to test a fit or to bin them."""
    return sum(_TEST_PER_RECORD + _TEST_PER_TERM * record.size for record in records)


def reference_cost(reference: Record) -> float:
    """Of measuring a probe's amplitude."""
    return _REFERENCE + _TEST_PER_TERM * reference.size


def factor_cost(layout: Layout) -> float:
    """Of turning a process into a factor."""
    return float(_DENSE_CUBES * layout.blocks * layout.size**3)
