"""Whether the probes determine what a process does to a code, or to a state that was never sent."""

from typing import Any

import numpy as np

from csqpt_torch._data.experiment import Experiment, input_states, worths
from csqpt_torch._physics.encoding.kets import density
from csqpt_torch._physics.fock import photon_numbers
from csqpt_torch._physics.process import Process

_FEW_VISITS = 100  # events; from so few, even a plain probability has a 95% interval 0.2 wide


def visits(experiment: Experiment, process: Process, rho: np.ndarray, phase_invariant: bool) -> float:
    """How many events' worth the data hold of this input: 1 / Tr[ρ (I + Σ Nₚρₚ)⁻¹] − 1.

    A harmonic mean, so that a part of the input that no probe reaches is not hidden by the rest.
    """
    states, _ = input_states(experiment, process.n_max_in + 1)
    exposure = np.einsum("p,pmn->mn", worths(experiment), states)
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
