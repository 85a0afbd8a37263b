"""Whether the probes can determine a process at all, however many samples are taken."""

import numpy as np

from csqpt_torch._data.experiment import Experiment, input_states
from csqpt_torch._physics.fock import photon_numbers


def determinacy_warnings(experiment: Experiment, n_max_in: int, phase_invariant: bool) -> list[str]:
    """A warning if the probes do not span the inputs.

    A few coherent probes never span all of them, and positivity does the rest, as in the paper. They must span
    the inputs with at most one photon. Other probes must span every input.
    """
    states, _ = input_states(experiment, n_max_in + 1)
    photons = photon_numbers(n_max_in + 1, experiment.modes).sum(axis=0)
    coherent = any(probe.alpha is not None for probe in experiment.probes)
    inputs = np.flatnonzero((photons <= 1) | (not coherent))
    steps = np.subtract.outer(photons[inputs], photons[inputs]) * phase_invariant
    visible = states[:, inputs[:, None], inputs]
    rank = sum(np.linalg.matrix_rank(visible[:, steps == step], tol=1e-9) for step in np.unique(steps))
    if rank == steps.size:
        return []
    if not coherent:
        reached = np.einsum("pii->i", states).real > 1e-12
        highest = photon_numbers(n_max_in + 1, experiment.modes)[:, reached].max()
        remedy = f"Set n_max_in to {highest}, where they end" if highest < n_max_in else "Add independent probes"
    elif len(experiment.probes) == 1 and experiment.probes[0].alpha in (0, (0, 0)):
        remedy = "For state tomography, set n_max_in to 0. For a process, add probes"
    elif phase_invariant:
        remedy = "Add probes of other sizes" + (", and other phases between the modes" * (experiment.modes == 2))
    else:
        remedy = (
            "Real amplitudes alone are not enough. Add amplitudes of several sizes and complex phases, "
            "or impose phase invariance if the process has it"
        )
    scope = " with at most one photon" * coherent
    return [
        f"The probes cannot determine the process: they span {rank} of the {steps.size} dimensions of the "
        f"inputs{scope}. The other elements are arbitrary. {remedy}."
    ]
