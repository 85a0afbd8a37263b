"""Whether the probes can determine a process at all, however many samples are taken."""

import numpy as np

from csqpt_torch._experiment.experiment import Experiment, input_states
from csqpt_torch._physics.fock import photon_numbers
from csqpt_torch._support.notices import coded

_RANK_TOLERANCE = 1e-9  # a smaller singular value of the probes' density matrices counts as 0
_LEAST_WEIGHT = 1e-12  # the probes do not reach an input on which they have less


@coded("undetermined")
def determinacy_warnings(experiment: Experiment, n_max_in: int, phase_invariant: bool) -> list[str]:
    """A warning if the probes do not span the inputs.

    A few coherent probes never span all of them, and positivity does the rest, as in the paper. They must span
    the inputs with at most one photon. Other probes must span every input.
    """
    states, _ = input_states(experiment, n_max_in + 1)
    photons = photon_numbers(n_max_in + 1, experiment.modes).sum(axis=0)
    coherent = any(probe.alpha is not None for probe in experiment.probes)
    inputs = np.flatnonzero(photons <= 1) if coherent else np.arange(len(photons))
    rank = _spanned_dimensions(states[:, inputs[:, None], inputs], photons[inputs], phase_invariant)
    dimensions = len(inputs) ** 2
    if rank == dimensions:
        return []
    if coherent:
        scope = "inputs with at most one photon"
        remedy = _remedy_for_coherent(experiment, phase_invariant)
    else:
        scope = "inputs"
        remedy = _remedy_for_others(states, n_max_in, experiment.modes)
    return [
        f"The probes cannot determine the process: they span {rank} of the {dimensions} dimensions of the "
        f"{scope}. The other elements are arbitrary. {remedy}."
    ]


def _spanned_dimensions(states: np.ndarray, photons: np.ndarray, phase_invariant: bool) -> int:
    """A phase-invariant process keeps the elements ρₘₙ of each m − n apart, so their ranks add up."""
    differences = np.subtract.outer(photons, photons)
    sectors = differences if phase_invariant else np.zeros_like(differences)
    return sum(np.linalg.matrix_rank(states[:, sectors == each], tol=_RANK_TOLERANCE) for each in np.unique(sectors))


def _remedy_for_coherent(experiment: Experiment, phase_invariant: bool) -> str:
    if len(experiment.probes) == 1 and experiment.probes[0].alpha in (0, (0, 0)):
        return "For state tomography, set n_max_in to 0. For a process, add probes"
    if not phase_invariant:
        remedy = "Add amplitudes of several sizes and complex phases, or impose phase invariance if the process has it"
        are_real = not any(np.any(np.imag(probe.alpha)) for probe in experiment.probes if probe.alpha is not None)
        return f"Real amplitudes alone are not enough. {remedy}" if are_real else remedy
    if experiment.modes == 2:
        return "Add probes of other sizes, and other phases between the modes"
    return "Add probes of other sizes"


def _remedy_for_others(states: np.ndarray, n_max_in: int, modes: int) -> str:
    reached = np.einsum("pii->i", states).real > _LEAST_WEIGHT
    highest = photon_numbers(n_max_in + 1, modes)[:, reached].max()
    return f"Set n_max_in to {highest}, where they end" if highest < n_max_in else "Add independent probes"
