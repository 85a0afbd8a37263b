"""Whether the probes and the data fit within the cut-offs, and which cut-offs they ask for."""

import math

import numpy as np

from csqpt_torch._analysis.goodness.p_value import output_states
from csqpt_torch._analysis.levels.grids import GridLevels
from csqpt_torch._analysis.levels.output_fits import EXTRA_LEVELS, OutputFits, next_cutoff
from csqpt_torch._data.experiment import Experiment, input_states, probe_names, records_of, worths
from csqpt_torch._detectors.doubts import listed
from csqpt_torch._errors import InputError
from csqpt_torch._limits import MAX_CUTOFF
from csqpt_torch._machine.shortage import explaining_shortage
from csqpt_torch._machine.threads import threads_for
from csqpt_torch._physics.fock import levels_per_mode, photon_numbers
from csqpt_torch._physics.process import Process

# Truncating a probe costs about one nat for each sample's worth of weight that it loses.
_LOST_SAMPLES = 5.0  # a probe that loses more gets a warning
_WARNED_LOSS = (1e-9, 0.01)  # the limits on that threshold, as a share of the probe's weight
_CHOSEN_LOSS = (1e-12, 1e-3)  # the limits on the one sample's worth that a chosen cut-off loses
# An output is tested for overflow if its top two levels hold more than this share of it, or so many events.
_CROWDED_SHARE, _CROWDED_EVENTS = 0.02, 300
_SMALLEST_DIM = 9  # fewer outputs would save no time worth having, and would cut the table short
_LEAST_FOR_A_STATE = 3  # so that a single photon is not taken to be free of pairs
_MARGIN = 0.8  # times √n. A Poisson tail falls over so many levels from what the overflow test misses to one nat.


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
        for probe, events in zip(experiment.probes, worths(experiment), strict=True)
    )
    if n_max_in is None:
        all_coherent = all(probe.alpha is not None for probe in experiment.probes)
        n_max_in = needed + margin if all_coherent else needed
    if detector.fixed_dim is not None:
        n_max = levels_per_mode(detector.fixed_dim, modes) - 1
    else:
        passive = max(min(n_max_in, needed + margin), 1)  # enough for a process that adds no photons
        lowest = min(passive, max(least, levels_per_mode(_SMALLEST_DIM, modes) - 1))
        n_max = _output_cutoff(experiment, lowest, passive) if passive <= most else passive
        if n_max_in == 0 and modes == 1:
            # No input bounds a state. Levels that were left out would count as known to be empty, in every interval.
            n_max = max(n_max, _LEAST_FOR_A_STATE)
    if max(n_max, n_max_in) > most:
        raise InputError(
            f"The probes or the data need a cut-off above the limit of {most} for {modes} mode(s). "
            "Check the units (alpha, vacuum_variance), leave out the brightest probes, or set n_max yourself."
        )
    return n_max, n_max_in


def _output_cutoff(experiment: Experiment, lowest: int, passive: int) -> int:
    """The least cut-off that no probe's data overflow, with a margin. Only states are fitted.

    It is below `passive` only if the data rule out photons above it, and is never below `lowest`.
    """
    most = MAX_CUTOFF[experiment.modes]
    with threads_for(0):
        if not experiment.detector.counts_events:
            return GridLevels(experiment).cutoff(passive)
        outputs = OutputFits(experiment, list(records_of(experiment)))
        n_max = lowest
        if lowest < passive:  # far below an output's bulk, two more levels would gain nothing either
            n_max = max(1, outputs.bulk(passive + 1))
        crowded = outputs.indices
        while n_max <= most:
            crowded = outputs.overflowing(n_max + 1, crowded)
            if not crowded:
                break
            n_max = min(n_max + EXTRA_LEVELS, passive) if n_max < passive else next_cutoff(n_max)
        if n_max > passive:
            has_room = experiment.modes == 1 and n_max < most
            return n_max + 1 if has_room else n_max
        # A lossy or saturating detector gains little from more levels even where photons are there.
        n_max = max(n_max + math.ceil(_MARGIN * math.sqrt(n_max)), lowest)
        halfway = (n_max + passive + 1) // 2
        for trial in (n_max, halfway):
            if trial < passive and outputs.rule_out(trial + 1, passive + 1):
                return trial
        return passive


def probe_overflow_warnings(experiment: Experiment, n_max_in: int) -> list[str]:
    """A warning if truncating the probes would bias the fit."""
    _, lost = input_states(experiment, n_max_in + 1)
    allowed = np.clip(_LOST_SAMPLES / worths(experiment).clip(1), *_WARNED_LOSS)
    bad = np.flatnonzero(lost > allowed)
    if not bad.size:
        return []
    needed = max(experiment.probes[i].sent.levels_needed(experiment.modes, allowed[i]) - 1 for i in bad)
    return [
        f"The probes overflow the input cut-off {n_max_in}: up to {lost.max():.2g} of the weight of "
        f"{listed([probe_names(experiment)[i] for i in bad])} lies above it, which biases every element. "
        f"Raise the cut-off to {needed} or more, and use keep to crop the result."
    ]


def data_overflow_warnings(experiment: Experiment, process: Process) -> list[str]:
    """A warning if the data need more output levels."""
    if experiment.detector.fixed_dim is not None:
        return []
    if experiment.detector.counts_events:
        bad = _overflowing(experiment, process)
        keys = "vacuum_variance and efficiency"
    else:
        bad = GridLevels(experiment).overflowing(process.n_max)
        keys = "displacement_scale, and for an uneven background"
    if not bad:
        return []
    names = probe_names(experiment)
    return [
        f"The data of {listed([names[i] for i in bad])} overflow the cut-off {process.n_max}: they are "
        "much likelier with more photons. Raise n_max, or leave it out to have it chosen. "
        f"If no more photons can be there, check {keys}."
    ]


def _overflowing(experiment: Experiment, process: Process) -> list[int]:
    """Only outputs that crowd the top levels are tested."""
    weights = np.einsum("pii->pi", output_states(experiment, process)).real
    top = photon_numbers(process.n_max + 1, process.modes).max(axis=0) >= process.n_max - 1
    crowded = [
        index
        for index, record in records_of(experiment).items()
        if weights[index, top].sum() > min(_CROWDED_SHARE, _CROWDED_EVENTS / record.events) * weights[index].sum()
    ]
    return OutputFits(experiment, crowded).overflowing(process.n_max + 1, crowded) if crowded else []
