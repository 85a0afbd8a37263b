"""What work costs, and a limit on it.

A cost is counted in floating-point operations and never by the clock, so that every machine, every rank and every
resumed run makes the same choices. `experiments/costs.py` measures how well these counts follow the time.
"""

import math

# The many small operations of a step cost as much as this many floating-point operations:
RER_OVERHEAD, NEWTON_OVERHEAD = 1.5e7, 1e8
PART_OVERHEAD = 1.5e6  # for each part of a likelihood, in each pass over the data

UNASKED_WORK = 6e11  # the limit on work that nobody asked for: about half a minute of one core


class WorkLimitError(Exception):
    """The work would cost more than is left of its limit."""


class Work:
    """Adds up costs, and ends the work that would take them beyond the `limit`."""

    def __init__(self, limit: float = math.inf) -> None:
        self.limit, self.spent = limit, 0.0

    @property
    def left(self) -> float:
        """What may still be spent."""
        return self.limit - self.spent

    def expect(self, cost: float) -> None:
        """Raise before work begins that is unlikely to finish."""
        if cost > self.left:
            raise WorkLimitError

    def spend(self, cost: float) -> None:
        """Count work that has been done, and raise if it was the last that the limit allows."""
        self.spent += cost
        self.expect(0)
