"""A picture of the temporal mode."""

from typing import Any

import numpy as np

from csqpt_torch._data.experiment import Experiment, checked_experiment
from csqpt_torch._errors import InputError
from csqpt_torch._report.canvas import axes


def temporal_mode(experiment: Experiment, *, ax: Any = None) -> Any:
    """The weight of each point of a trace, over the shape in which the light appears in the traces."""
    mode = checked_experiment(experiment).temporal_mode
    if mode is None:
        raise InputError("This experiment was not given as raw traces, so it has no temporal mode to show.")
    ax = axes(ax)
    points = np.arange(1, len(mode.weights) + 1)
    ax.axhline(0, color="0.85", lw=1)
    if mode.pulse is not None:
        ax.plot(points, mode.pulse, ".", color="C1", markersize=4, label="pulse in the traces")
    ax.plot(points, mode.weights, color="C0", label="weights, as given" if mode.mismatch is None else "weights found")
    ax.set(xlabel="point of the trace", ylabel="amplitude")
    ax.legend(fontsize=8, frameon=False)
    ax.set_title("Temporal mode", fontsize=11)
    return ax
