"""Warnings for a figure that a cut-off or `rescale` has decided, and not the data."""

import numpy as np

from csqpt_torch._data.experiment import Experiment
from csqpt_torch._error_bars.figures.gate import Code
from csqpt_torch._physics.fock import resize
from csqpt_torch._physics.process import Process

AT_CAP = 0.99  # of the cap that `rescale` sets: a value above this has met it
_NEGLIGIBLE = 1e-3  # of a target's weight may lie above the cut-off


def target_warnings(target: np.ndarray, process: Process) -> list[str]:
    """For an overlap of the output with this density matrix."""
    inside = resize(target, process.n_max + 1, process.modes, (0, 1))
    return overlap_warnings(float(1 - inside.trace().real), process)


def overlap_warnings(above: float, process: Process) -> list[str]:
    """For an overlap with a target that has this share of its weight above the output's cut-off."""
    if above < _NEGLIGIBLE:
        return []
    return [
        f"The target has {above:.2g} of its weight above the cut-off {process.n_max}, where the output is taken to be "
        f"empty. So the cut-off alone keeps the fidelity and its interval below {1 - above:.3g}. Raise n_max."
    ]


def leakage_warnings(experiment: Experiment, code: Code, process: Process) -> list[str]:
    """For a code that fills the output's space, unless the detector knows no larger one."""
    if code.size < process.dim_out or experiment.detector.fixed_dim == process.dim_out:
        return []
    return [
        f"The code fills the cut-off {process.n_max}, so the fit has nowhere to leak to. The leakage of 0 is that "
        "assumption and no measurement, and the gate fidelity rests on it too. Raise n_max."
    ]


def cap_warnings(ceiling: float, subject: str) -> list[str]:
    """For an interval that ends at the cap on the success probability. There is none if the `ceiling` is 1."""
    if ceiling == 1:
        return []
    return [
        f"rescale = {1 / ceiling:g} caps the success probability at {ceiling:.3g}, and {subject} ends at that cap, "
        "so it may be too narrow. Lower rescale, or leave it out."
    ]


def success_warnings(upper: float, ceiling: float) -> list[str]:
    """For the upper end of the interval on a figure's probability of success."""
    return cap_warnings(ceiling, "the interval on this figure's success") if upper > AT_CAP * ceiling else []
