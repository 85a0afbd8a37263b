"""From the attributes in a pickle of any release to today's. Each class calls its function in `__setstate__`."""

from collections.abc import Callable
from typing import Any

import numpy as np

State = dict[str, Any]


def experiment(state: State, exact: Callable[[], Any]) -> State:
    """Format 1 had no calibration. `exact` makes an `Uncertainty` of none."""
    if "uncertainty" in state:
        return state
    return {**state, "uncertainty": exact(), "roles": [], "calibrated_with": None}


def loaded_experiment(state: State) -> State:
    """Format 1 lacks these two."""
    return _completed(state, conventions="", _placeholders={})


def probe(state: State, input_state: Callable[..., Any]) -> State:
    """Format 1 had no calibration, and another name for the state that was sent."""
    state = dict(state)
    earlier = state.pop("_state", None)
    if earlier is None:
        return state
    sent = input_state(alpha=earlier.amplitudes, rho=vars(earlier)["rho"])
    return {**state, "reference": None, "measured": (), "alpha_error": 0.0, "sent": sent}


def measured_amplitude(state: State) -> State:
    """Format 2 had another name for `notices`."""
    return {"notices" if name == "doubts" else name: value for name, value in state.items()}


def povm_counts(state: State) -> State:
    """Format 1 may lack the settings."""
    return _completed(state, settings=np.arange(len(state["counts"])))


def plane(state: State) -> State:
    """A grid of formats 1 and 2 knows nothing of aborted scans, and keeps the estimate of its noise that it had."""
    return _completed(state, aborted=(), pooled=None, is_of_stored_run=True)


def _completed(state: State, **defaults: Any) -> State:
    return state | {name: value for name, value in defaults.items() if name not in state}
