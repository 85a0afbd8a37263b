"""Whether the probes and the data fit within the cut-offs, and which cut-offs they ask for."""

import numpy as np

from csqpt_torch._detectors.checks import listed
from csqpt_torch._detectors.traits import traits_of
from csqpt_torch._experiment.experiment import Experiment, effective_sample_sizes, input_states, probe_names, records_of
from csqpt_torch._inference.goodness import output_states
from csqpt_torch._physics.fock import levels_per_mode
from csqpt_torch._physics.process import Process
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import MAX_CUTOFF
from csqpt_torch._support.machine.shortage import explaining_shortage
from csqpt_torch._support.machine.threads import threads_for
from csqpt_torch._support.notices import coded

# Truncating a probe costs about one nat for each sample's worth of weight that it loses.
_LOST_SAMPLES = 5.0  # a probe that loses more gets a warning
_WARNED_LOSS = (1e-9, 0.01)  # the limits on that threshold, as a share of the probe's weight
_CHOSEN_LOSS = (1e-12, 1e-3)  # the limits on the one sample's worth that a chosen cut-off loses
_SMALLEST_DIM = 9  # fewer outputs would save no time worth having, and would cut the table short
_LEAST_FOR_A_STATE = 3  # so that a single photon is not taken to be free of pairs


@explaining_shortage("while choosing the cut-offs", "Set n_max yourself.")
def choose_cutoffs(experiment: Experiment, n_max_in: int | None, least: int = 0) -> tuple[int, int]:
    """n_max and n_max_in. The input's holds all but one sample's worth of each probe; the output's, what the data show.

    n_max is not brought below the input's cut-off if that would take it below `least`.
    """
    modes, detector = experiment.modes, experiment.detector
    most = MAX_CUTOFF[modes]
    margin = 1 if modes == 1 else 0
    needed = max(
        probe.sent.levels_needed(modes, np.clip(1 / max(events, 1), *_CHOSEN_LOSS)) - 1
        for probe, events in zip(experiment.probes, effective_sample_sizes(experiment), strict=True)
    )
    if n_max_in is None:
        all_coherent = all(probe.alpha is not None for probe in experiment.probes)
        n_max_in = needed + margin if all_coherent else needed
    if detector.fixed_dim is not None:
        n_max = levels_per_mode(detector.fixed_dim, modes) - 1
    else:
        passive = max(min(n_max_in, needed + margin), 1)  # enough for a process that adds no photons
        lowest = min(passive, max(least, levels_per_mode(_SMALLEST_DIM, modes) - 1))
        n_max = passive
        if passive <= most:
            with threads_for(0):
                n_max = traits_of(detector).noise.cutoff(detector, records_of(experiment), lowest, passive)
        if n_max_in == 0 and modes == 1:
            # No input bounds a state. Levels that were left out would count as known to be empty, in every interval.
            n_max = max(n_max, _LEAST_FOR_A_STATE)
    if max(n_max, n_max_in) > most:
        raise InputError(
            f"The probes or the data need a cut-off above the limit of {most} for {modes} mode(s). "
            "Check the units (alpha, vacuum_variance), leave out the brightest probes, or set n_max yourself."
        )
    return n_max, n_max_in


@coded("probe-overflow")
def probe_overflow_warnings(experiment: Experiment, n_max_in: int) -> list[str]:
    """A warning if truncating the probes would bias the fit."""
    _, lost = input_states(experiment, n_max_in + 1)
    allowed = np.clip(_LOST_SAMPLES / effective_sample_sizes(experiment).clip(1), *_WARNED_LOSS)
    bad = np.flatnonzero(lost > allowed)
    if not bad.size:
        return []
    needed = max(experiment.probes[i].sent.levels_needed(experiment.modes, allowed[i]) - 1 for i in bad)
    return [
        f"The probes overflow the input cut-off {n_max_in}: up to {lost.max():.2g} of the weight of "
        f"{listed([probe_names(experiment)[i] for i in bad])} lies above it, which biases every element. "
        f"Raise the cut-off to {needed} or more, and use keep to crop the result."
    ]


@coded("data-overflow")
def data_overflow_warnings(experiment: Experiment, process: Process) -> list[str]:
    """A warning if the data need more output levels."""
    if experiment.detector.fixed_dim is not None:
        return []
    noise = traits_of(experiment.detector).noise
    bad = noise.overflowing(
        experiment.detector, records_of(experiment), output_states(experiment, process), process.n_max
    )
    if not bad:
        return []
    names = probe_names(experiment)
    return [
        f"The data of {listed([names[i] for i in bad])} overflow the cut-off {process.n_max}: they are "
        "much likelier with more photons. Raise n_max, or leave it out to have it chosen. "
        f"If no more photons can be there, check {noise.overflow_keys}."
    ]
