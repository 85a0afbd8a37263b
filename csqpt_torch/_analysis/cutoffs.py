"""Whether the probes and the data fit within the cut-offs, and which cut-offs they ask for."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from csqpt_torch._analysis.fit_test import output_states
from csqpt_torch._data.experiment import Experiment
from csqpt_torch._detectors.base import CPU, Detector, Record
from csqpt_torch._detectors.doubts import listed
from csqpt_torch._detectors.outcomes import loaded
from csqpt_torch._errors import InputError
from csqpt_torch._limits import MAX_CUTOFF
from csqpt_torch._physics.fock import levels_per_mode, photon_numbers
from csqpt_torch._physics.hermitian import from_coordinates, to_coordinates
from csqpt_torch._physics.process import Process

# Truncating a probe costs about one nat for each sample's worth of weight that it loses.
_LOST_SAMPLES = 5.0
_LOST_WEIGHT = 0.01
_EXTRA_LEVELS = 2


def choose_cutoffs(experiment: Experiment, n_max_in: int | None) -> tuple[int, int]:
    """n_max and n_max_in that hold all but one sample's worth of each probe, and all that the data show."""
    modes, detector = experiment.modes, experiment.detector
    margin, most = int(modes == 1), MAX_CUTOFF[modes]
    needed = max(
        probe._state.levels_needed(modes, np.clip(1 / max(probe.data.events, 1), 1e-12, 1e-3)) - 1
        for probe in experiment.probes
    )
    if n_max_in is None:
        n_max_in = needed + margin * all(probe.alpha is not None for probe in experiment.probes)
    if detector._fixed_dim is not None:
        n_max = levels_per_mode(detector._fixed_dim, modes) - 1
    else:
        n_max = start = max(min(n_max_in, needed + margin), 1)
        while n_max <= most and overflowing(experiment, n_max):
            n_max += 1 + n_max // 8
        n_max += margin * (start < n_max < most)
    if max(n_max, n_max_in) > most:
        raise InputError(
            f"The probes or the data need a cut-off above the limit of {most} for {modes} mode(s). "
            "Check the units (alpha, vacuum_variance), leave out the brightest probes, or set n_max yourself."
        )
    return n_max, n_max_in


def overflowing(experiment: Experiment, n_max: int, among: list[int] | None = None) -> list[int]:
    """The probes whose data, fitted on their own, gain more from two further levels than chance allows."""
    indices = list(experiment._records) if among is None else among
    levels = n_max + 1
    threshold = special.chdtri((levels + _EXTRA_LEVELS) ** 2 - levels**2, 1e-3 / len(indices)) / 2
    found = np.zeros(len(indices), dtype=bool)
    for detector, records in experiment.detector._marginals([experiment._records[index] for index in indices]):
        impossible = np.array([detector._impossible(record, levels) is not None for record in records])
        if impossible.any():
            found |= impossible
            continue
        binned = [detector._binned(record, levels + _EXTRA_LEVELS, 0.5) for record in records]
        low, high = (_state_likelihoods(detector, binned, dim) for dim in (levels, levels + _EXTRA_LEVELS))
        found |= high - low > threshold
    return [index for index, bad in zip(indices, found, strict=True) if bad]


def _state_likelihoods(detector: Detector, records: list[Record], dim: int) -> np.ndarray:
    """The highest log-likelihood of each record for any state, to a nat or so, by RρR with momentum."""
    parts = list(loaded(detector._outcomes(dict(enumerate(records)), dim, CPU)))

    def unit(factor: Tensor) -> Tensor:
        return factor / torch.linalg.matrix_norm(factor, keepdim=True)

    anchor = ahead = unit(torch.eye(dim, dtype=torch.complex128, device=CPU).repeat(len(records), 1, 1))
    age = torch.zeros(len(records), dtype=torch.float64, device=CPU)
    best = checked = age - torch.inf
    for step in range(1, 1001):
        states = to_coordinates(ahead @ ahead.mH)
        value, weights = torch.zeros_like(age), torch.zeros_like(states)
        for part in parts:
            p = part.probabilities(states[part.probes]).clamp_min_(1e-100)
            weights.index_add_(0, part.probes, part.adjoint(part.counts / p))
            value.index_add_(0, part.probes, (part.counts * p.log()).sum((1, 2)))
        age, best = (age + 1) * (value >= best), torch.maximum(best, value)
        moved = unit(ahead + unit(from_coordinates(weights, dim) @ ahead))
        anchor, ahead = moved, unit(moved + (age / (age + 3))[:, None, None] * (moved - anchor))
        if step % 30 == 0:
            if (best - checked).max() < 0.3:
                break
            checked = best
    return best.numpy()


def probe_overflow_warnings(experiment: Experiment, n_max_in: int) -> list[str]:
    """A warning if truncating the probes would bias the fit."""
    _, lost = experiment._input_states(n_max_in + 1)
    events = np.array([probe.data.events for probe in experiment.probes])
    allowed = np.clip(_LOST_SAMPLES / events.clip(1), 1e-9, _LOST_WEIGHT)
    if not (bad := np.flatnonzero(lost > allowed)).size:
        return []
    needed = max(experiment.probes[i]._state.levels_needed(experiment.modes, allowed[i]) - 1 for i in bad)
    return [
        f"The probes overflow the input cut-off {n_max_in}: up to {lost.max():.2g} of the weight of "
        f"{listed([experiment._names[i] for i in bad])} lies above it, which biases every element. "
        f"Raise the cut-off to {needed} or more, and use keep to crop the result."
    ]


def data_overflow_warnings(experiment: Experiment, process: Process) -> list[str]:
    """A warning if the data need more output levels. Only outputs that crowd the top levels are tested."""
    if experiment.detector._fixed_dim is not None:
        return []
    weights = np.einsum("pii->pi", output_states(experiment, process)).real
    top = photon_numbers(process.n_max + 1, process.modes).max(axis=0) >= process.n_max - 1
    crowded = [
        index
        for index, record in experiment._records.items()
        if weights[index, top].sum() > min(0.02, 300 / record.events) * weights[index].sum()
    ]
    if not crowded or not (bad := overflowing(experiment, process.n_max, crowded)):
        return []
    return [
        f"The data of {listed([experiment._names[i] for i in bad])} overflow the cut-off {process.n_max}: they are "
        "much likelier with more photons. Raise n_max, or leave it out to have it chosen. "
        "If no more photons can be there, check vacuum_variance and efficiency."
    ]
