"""The versions of a run's saved state, and the way from each to the next."""

import copy
from typing import Any

from csqpt_torch._support.storage import PathLike, check_version

CHECKPOINT_FORMAT = 3


def migrated(state: dict[str, Any], source: PathLike) -> dict[str, Any]:
    """A saved state in today's format."""
    check_version(state.get("format_version"), CHECKPOINT_FORMAT, source)
    for migration in (_from_format_1, _from_format_2)[state["format_version"] - 1 :]:
        state = migration(state)
    return state


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Such a run worked on all inputs and on a factor of full width, and took ADC counts for exact values.

    It goes on so. Its solvers read their own older states.
    """
    run = state["run"]
    run = {**run, "narrow": False, "basis": None, "climb": {**run["climb"], "last_tight": 0}}
    return {**state, "format_version": 2, "as_points": True, "run": run}


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Such a run keeps its own estimate of a grid's noise. Its table is solved anew, unless it is known to hold.

    That is not known if it had an uncertain calibration, which it recorded only in part. Nor is it if the table may
    go back to format 1, whose thresholds were too low for nearly pure outputs.
    """
    table, begun_in = state["intervals"], 1 if state.get("as_points") else 2
    holds = table and begun_in == 2 and not table["uncertainty"]
    table = {**table, "cost": 0.0, "calibration": {}} if holds else None
    return {"format_version": 3, "begun_in": begun_in, "run": state["run"], "intervals": table}


def as_of_format(experiment: Any, version: int) -> Any:
    """The experiment as a run understood it that began in this format of checkpoints.

    Format 1 took whole ADC counts for exact values, and formats 1 and 2 had a simpler estimate of a grid's noise.
    """
    earlier = copy.copy(experiment)
    earlier.probes = tuple(map(copy.copy, experiment.probes))
    for probe in earlier.probes:
        if version == 1:
            probe.data = probe.data.as_points()
        if version <= 2:
            probe.data = probe.data.with_first_noise()
    return earlier
