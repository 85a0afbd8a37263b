"""The versions of a run's saved state, and the way from each to the next."""

from typing import Any

import numpy as np

from csqpt_torch._error_bars.budget import Budget
from csqpt_torch._storage import PathLike, check_version

CHECKPOINT_FORMAT = 2


def migrated(state: dict[str, Any], source: PathLike) -> dict[str, Any]:
    """A saved state in today's format.

    A run of format 1 worked on all inputs and on a factor of full width, and took ADC counts for exact values.
    It goes on so. Its solvers read their own older states.
    """
    check_version(state.get("format_version"), CHECKPOINT_FORMAT, source)
    if state["format_version"] > 1:
        return state
    run, table = state["run"], state["intervals"]
    return {
        "format_version": 2,
        "as_points": True,
        "run": {**run, "narrow": False, "basis": None, "climb": {**run["climb"], "last_tight": 0}},
        "intervals": _migrated_table(table) if table else table,
    }


def _migrated_table(table: dict[str, Any]) -> dict[str, Any]:
    """Format 1 solved all the upper bounds and then the lower ones, counted them, and knew no calibration."""
    shape = np.shape(table["bounds"])
    found = np.arange(np.prod(shape)).reshape(shape)[::-1] < table["done"]
    squares = np.zeros((*shape[1:], len(Budget._fields)))
    return {**table, "solved": table["done"], "found": found.tolist(), "squares": squares.tolist(), "uncertainty": []}
