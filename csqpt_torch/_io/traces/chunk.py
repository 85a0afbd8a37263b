"""Some of a file's traces, with what stands beside them."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from csqpt_torch._io.tables.table import Table
from csqpt_torch._support.errors import InputError

TRACE = "quadrature"  # the role by which `columns` names the traces
SIDE_ROLES = ("phase", "reference")  # that are looked for by name beside them
SAME_LENGTH = "Each row must hold one trace, and traces of unequal length cannot be weighted."
_FEWEST_ON_AXIS = 5  # points, for even steps to mean anything
_EVEN = 0.05  # of a step: how far the points of a time axis may stray, as when they are rounded


@dataclass
class Side:
    """A column beside the traces, such as the phase. Of two dimensions, it holds traces itself."""

    values: np.ndarray
    name: str
    title: str
    unit: str = ""
    about: Table | None = None  # of a variable of its own: what its attributes say, as of column 0


@dataclass
class Chunk:
    """`about` has the file's form, remarks and warnings, and the unit and packing of the traces as its column 0."""

    traces: np.ndarray  # (traces, points)
    lines: np.ndarray  # where each stands in the file
    title: str  # where in the file the traces are
    about: Table
    sides: dict[str, Side] = field(default_factory=dict)  # by role

    def place(self, row: int) -> str:
        """A trace as messages name it."""
        return f"{self.about.file}, {self.about.line_word} {self.lines[row]}"

    def rows(self, rows: slice) -> "Chunk":
        """These traces only."""
        sides = {role: replace(side, values=side.values[rows]) for role, side in self.sides.items()}
        return replace(self, traces=self.traces[rows], lines=self.lines[rows], sides=sides)


def is_axis(values: np.ndarray) -> bool:
    """Whether values rise in even steps, as times and counters do, and noise does not."""
    if len(values) < _FEWEST_ON_AXIS or not values[-1] > values[0]:
        return False
    step = (values[-1] - values[0]) / (len(values) - 1)
    return bool(np.abs(np.diff(values) - step).max() < _EVEN * step)


def trace_columns(file: str, width: int, beside: Collection[int]) -> slice:
    """The columns that are left for the trace. They must be neighbours."""
    left = [index for index in range(width) if index not in beside]
    if not left or left[-1] - left[0] >= len(left):
        raise InputError(
            f"In {file}, the points of a trace must stand side by side, with any other column before or after them. "
            "Check `columns`, which names only those others."
        )
    return slice(left[0], left[-1] + 1)
