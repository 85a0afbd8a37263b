"""Warnings for a figure that the data have not decided, but a cut-off, `rescale` or the reach of the probes."""

from typing import Any

import numpy as np

from csqpt_torch._experiment.experiment import Experiment, effective_sample_sizes, input_states
from csqpt_torch._inference.error_bars.figures.gate import Code
from csqpt_torch._physics.encoding.kets import density
from csqpt_torch._physics.fock import photon_numbers, resize
from csqpt_torch._physics.process import Process
from csqpt_torch._support.notices import coded

AT_CAP = 0.99  # of the cap that `rescale` sets: a value above this has met it
_NEGLIGIBLE = 1e-3  # of a target's weight may lie above the cut-off
_FEW_VISITS = 100  # events; from so few, even a plain probability has a 95% interval 0.2 wide


@coded("cutoff-limit")
def target_warnings(target: np.ndarray, process: Process) -> list[str]:
    """For an overlap of the output with this density matrix."""
    inside = resize(target, process.n_max + 1, process.modes, (0, 1))
    return overlap_warnings(float(1 - inside.trace().real), process)


@coded("cutoff-limit")
def overlap_warnings(above: float, process: Process) -> list[str]:
    """For an overlap with a target that has this share of its weight above the output's cut-off."""
    if above < _NEGLIGIBLE:
        return []
    return [
        f"The target has {above:.2g} of its weight above the cut-off {process.n_max}, where the output is taken to be "
        f"empty. So the cut-off alone keeps the fidelity and its interval below {1 - above:.3g}. Raise n_max."
    ]


@coded("cutoff-limit")
def leakage_warnings(experiment: Experiment, code: Code, process: Process) -> list[str]:
    """For a code that fills the output's space, unless the detector knows no larger one."""
    if code.size < process.dim_out or experiment.detector.fixed_dim == process.dim_out:
        return []
    return [
        f"The code fills the cut-off {process.n_max}, so the fit has nowhere to leak to. The leakage of 0 is that "
        "assumption and no measurement, and the gate fidelity rests on it too. Raise n_max."
    ]


@coded("rescale-limit")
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


def visits(experiment: Experiment, process: Process, rho: np.ndarray, phase_invariant: bool) -> float:
    """How many events' worth the data hold of this input: 1 / Tr[ρ (I + Σ Nₚρₚ)⁻¹] − 1.

    A harmonic mean, so that a part of the input that no probe reaches is not hidden by the rest.
    """
    states, _ = input_states(experiment, process.n_max_in + 1)
    exposure = np.einsum("p,pmn->mn", effective_sample_sizes(experiment), states)
    if phase_invariant:  # each probe then stands for itself at every phase
        photons = photon_numbers(process.n_max_in + 1, process.modes).sum(axis=0)
        exposure = exposure * (photons[:, None] == photons)
    return max(0.0, 1 / np.linalg.solve(exposure + np.eye(len(rho)), rho).trace().real - 1)


def code_warnings(seen: float, spread: float, width: float) -> list[str]:
    """`spread` is the width of the widest interval, or NaN if there is none. From `width` up it is too wide."""
    return _warnings("the gate on the code space", "the code words", seen, spread, width)


def input_warnings(seen: float, spread: float, width: float) -> list[str]:
    """The same, for the output of one input state."""
    return _warnings("the output for this input state", "it", seen, spread, width)


@coded("no-reference")
def phase_warnings(experiment: Experiment, target: Any) -> list[str]:
    """For a fidelity, if a sweep had no reference beam. `target` is a state, or None for a gate."""
    if not experiment.unreferenced_probes:
        return []
    if target is not None:
        rho = density(target, "The target state", experiment.modes)
        if np.allclose(rho, np.diag(rho.diagonal())):
            return []
    subject = "The gate fidelity, like the leakage from most codes," if target is None else "The state fidelity"
    return [
        f"{subject} depends on the output's phase and on that phase's sign, "
        "which were not measured. It is for the output with its mean phase taken out, and its interval does not allow "
        "for that. Record a reference beam, and name it in `columns` as `reference`."
    ]


@coded("poorly-probed")
def _warnings(subject: str, inputs: str, seen: float, spread: float, width: float) -> list[str]:
    """An interval has the last word, since positivity can pin down what the probes barely reach."""
    if spread < width or (np.isnan(spread) and seen >= _FEW_VISITS):
        return []
    evidence = [] if np.isnan(spread) else [f"an interval is {spread:.2g} wide"]
    if seen < _FEW_VISITS:
        evidence.append(f"they reach {inputs} with only {seen:.0f} events' worth")
        remedy = "Add probes that reach those photon numbers, at several phases"
    else:
        remedy = "Take more data, or add probes of other sizes and phases"
    return [f"The probes do not determine {subject}: {', and '.join(evidence)}. {remedy}."]
