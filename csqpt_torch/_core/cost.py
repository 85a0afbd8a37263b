"""What work costs, and a limit on it.

A cost is counted in floating-point operations and never by the clock, so that every machine, every rank and every
resumed run makes the same choices. `experiments/costs.py` measures how well these counts follow the time.
"""

import contextlib
import math
from collections.abc import Iterator

# The many small operations of a step cost as much as this many floating-point operations:
RER_OVERHEAD, NEWTON_OVERHEAD = 1.5e7, 1e8
PART_OVERHEAD = 1.5e6  # for each part of a likelihood, in each pass over the data

UNASKED_WORK = 6e11  # the limit on work that nobody asked for: about half a minute of one core


class WorkLimitError(Exception):
    """The work would cost more than is left of its limit."""


class Work:
    """Adds up costs, and refuses work that would take them beyond the `limit`.

    Attributes:
        refusals: How often work was refused. If it has risen, whatever was under way was cut short.
    """

    def __init__(self, limit: float = math.inf) -> None:
        self.limit, self.spent, self.refusals = limit, 0.0, 0

    @property
    def left(self) -> float:
        """What may still be spent."""
        return self.limit - self.spent

    def allows(self, cost: float = 0.0) -> bool:
        """Whether so much is left. Ask only for work that will be left undone otherwise."""
        self.refusals += cost > self.left
        return cost <= self.left

    def expect(self, cost: float = 0.0) -> None:
        """As `allows`, for work that cannot stop halfway: it raises `WorkLimitError`."""
        if not self.allows(cost):
            raise WorkLimitError

    def spend(self, cost: float) -> None:
        """Count work that is done."""
        self.spent += cost

    def charge(self, cost: float) -> None:
        """Count work that is done, and raise if it was the last that the limit allows."""
        self.spend(cost)
        self.expect()

    @contextlib.contextmanager
    def share(self, fraction: float) -> Iterator[None]:
        """Within this context, only a fraction of what is left may be spent."""
        limit = self.limit
        self.limit = self.spent + fraction * self.left
        try:
            yield
        finally:
            self.limit = limit
