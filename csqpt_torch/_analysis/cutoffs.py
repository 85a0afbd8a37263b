"""Whether the probes and the data fit within the cut-offs, and which cut-offs they ask for."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from csqpt_torch._analysis.fit_test import output_states
from csqpt_torch._data.experiment import Experiment, input_states, probe_names, records_of
from csqpt_torch._detectors.base import CPU, Detector, Record
from csqpt_torch._detectors.doubts import listed
from csqpt_torch._detectors.outcomes import loaded
from csqpt_torch._errors import InputError
from csqpt_torch._estimation.update import SAFE_GAIN, adapted_gains
from csqpt_torch._limits import MAX_CUTOFF
from csqpt_torch._physics.fock import levels_per_mode, photon_numbers
from csqpt_torch._physics.hermitian import from_coordinates, to_coordinates
from csqpt_torch._physics.process import Process
from csqpt_torch._threads import threads_for

# Truncating a probe costs about one nat for each sample's worth of weight that it loses.
_LOST_SAMPLES = 5.0
_LOST_WEIGHT = 0.01
_EXTRA_LEVELS = 2
_SMALLEST_DIM = 9  # fewer outputs would save no time worth having, and would cut the table short
_BULK = 0.9  # of an output's weight: the search for its cut-off starts there
_MARGIN = 0.8  # times √n. A Poisson tail falls over so many levels from what the overflow test misses to one nat.
_ROUGH_STEPS, _MOST_STEPS = 30, 1000
_FINENESS = 0.4


def choose_cutoffs(experiment: Experiment, n_max_in: int | None, least: int = 0) -> tuple[int, int]:
    """n_max and n_max_in. The input's holds all but one sample's worth of each probe; the output's, what the data show.

    n_max is not brought below the input's cut-off if that would take it below `least`.
    """
    modes, detector = experiment.modes, experiment.detector
    margin, most = int(modes == 1), MAX_CUTOFF[modes]
    needed = max(
        probe._state.levels_needed(modes, np.clip(1 / max(probe.data.events, 1), 1e-12, 1e-3)) - 1
        for probe in experiment.probes
    )
    if n_max_in is None:
        n_max_in = needed + margin * all(probe.alpha is not None for probe in experiment.probes)
    if detector.fixed_dim is not None:
        n_max = levels_per_mode(detector.fixed_dim, modes) - 1
    else:
        passive = max(min(n_max_in, needed + margin), 1)  # enough for a process that adds no photons
        lowest = min(passive, max(least, levels_per_mode(_SMALLEST_DIM, modes) - 1))
        n_max = _output_cutoff(experiment, lowest, passive) if passive <= most else passive
    if max(n_max, n_max_in) > most:
        raise InputError(
            f"The probes or the data need a cut-off above the limit of {most} for {modes} mode(s). "
            "Check the units (alpha, vacuum_variance), leave out the brightest probes, or set n_max yourself."
        )
    return n_max, n_max_in


def _output_cutoff(experiment: Experiment, lowest: int, passive: int) -> int:
    """The least cut-off that no probe's data overflow, with a margin, or else `lowest`. Only states are fitted."""
    most = MAX_CUTOFF[experiment.modes]
    with threads_for(0):
        outputs = _Outputs(experiment, list(records_of(experiment)))
        n_max = lowest
        if lowest < passive:  # far below an output's bulk, two more levels would gain nothing either
            n_max = max(1, outputs.bulk(passive + 1))
        crowded = outputs.indices
        while n_max <= most and (crowded := outputs.overflowing(n_max + 1, crowded)):
            n_max = min(n_max + _EXTRA_LEVELS, passive) if n_max < passive else n_max + 1 + n_max // 8
    if n_max <= passive:
        return int(np.clip(n_max + math.ceil(_MARGIN * math.sqrt(n_max)), lowest, passive))
    return n_max + (experiment.modes == 1 and n_max < most)


class _Outputs:
    """The data of some probes, mode by mode, each fitted by a state of its own."""

    def __init__(self, experiment: Experiment, indices: list[int]) -> None:
        self.indices = indices
        self.modes = experiment.detector.marginals([records_of(experiment)[index] for index in indices])
        self._likelihoods: dict[tuple[int, int, int], float] = {}  # by mode, probe and levels
        self._bins: dict[tuple[int, int], Record] = {}  # by mode and probe
        self._binned_levels = 0

    def bulk(self, levels: int) -> int:
        """The photon number below which rough fits put nearly all of each output."""
        self._bin_for(levels)
        highest = 0
        for mode, (detector, _) in enumerate(self.modes):
            _, weights = _fit_states(detector, self._binned(mode, self.indices), levels, _ROUGH_STEPS)
            highest = max(highest, int((weights.cumsum(axis=1) < _BULK).sum(axis=1).max()))
        return highest

    def overflowing(self, levels: int, among: list[int]) -> list[int]:
        """The probes whose data gain more from two further levels than chance allows."""
        threshold = special.chdtri((levels + _EXTRA_LEVELS) ** 2 - levels**2, 1e-3 / len(self.indices)) / 2
        self._bin_for(levels + _EXTRA_LEVELS)
        found = set()
        for mode, (detector, records) in enumerate(self.modes):
            found |= {index for index in among if detector.impossible(records[self.indices.index(index)], levels)}
            if rest := [index for index in among if index not in found]:
                low, high = (self._highest(mode, rest, each) for each in (levels, levels + _EXTRA_LEVELS))
                found |= {index for index, gain in zip(rest, high - low, strict=True) if gain > threshold}
        return sorted(found)

    def _bin_for(self, levels: int) -> None:
        """Bins serve for up to twice the levels that they were made for. Likelihoods of other bins do not compare."""
        if levels > 2 * self._binned_levels:
            self._bins, self._likelihoods, self._binned_levels = {}, {}, levels

    def _binned(self, mode: int, among: list[int]) -> list[Record]:
        detector, records = self.modes[mode]
        for index in among:
            if (mode, index) not in self._bins:
                record = records[self.indices.index(index)]
                self._bins[mode, index] = detector.coarsened(record, self._binned_levels, _FINENESS)
        return [self._bins[mode, index] for index in among]

    def _highest(self, mode: int, among: list[int], levels: int) -> np.ndarray:
        if new := [index for index in among if (mode, index, levels) not in self._likelihoods]:
            values, _ = _fit_states(self.modes[mode][0], self._binned(mode, new), levels, _MOST_STEPS)
            self._likelihoods.update({(mode, index, levels): value for index, value in zip(new, values, strict=True)})
        return np.array([self._likelihoods[mode, index, levels] for index in among])


@torch.inference_mode()
def _fit_states(detector: Detector, records: list[Record], dim: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The highest log-likelihood of each record for any state, to a nat or so, and that state's photon numbers.

    It takes up to so many steps of RρR with momentum.
    """
    parts = list(loaded(detector.outcomes(dict(enumerate(records)), dim, CPU)))

    def unit(factor: Tensor) -> Tensor:
        real = torch.view_as_real(factor)
        return torch.view_as_complex(real / torch.linalg.vector_norm(real, dim=(-3, -2, -1), keepdim=True))

    anchor = ahead = unit(torch.eye(dim, dtype=torch.complex128, device=CPU).repeat(len(records), 1, 1))
    age = torch.zeros(len(records), dtype=torch.float64, device=CPU)
    best = checked = age - torch.inf
    gains, update = age + SAFE_GAIN, torch.zeros_like(ahead)
    for step in range(1, steps + 1):
        states = to_coordinates(ahead @ ahead.mH)
        value, weights = torch.zeros_like(age), torch.zeros_like(states)
        for part in parts:
            p = part.probabilities(states[part.probes]).clamp_min_(1e-100)
            weights.index_add_(0, part.probes, part.adjoint(part.counts / p))
            value.index_add_(0, part.probes, (part.counts * p.log()).sum((1, 2)))
        age, best = (age + 1) * (value >= best), torch.maximum(best, value)
        before, update = update, unit(from_coordinates(weights, dim) @ ahead) - ahead
        gains = adapted_gains(gains, update.flatten(1), before.flatten(1))
        moved = unit(ahead + gains[:, None, None] * update)
        anchor, ahead = moved, unit(moved + (age / (age + 3))[:, None, None] * (moved - anchor))
        if step % 30 == 0:
            if (best - checked).max() < 0.3:
                break
            checked = best
    return best.numpy(), anchor.abs().square().sum(-1).numpy()


def probe_overflow_warnings(experiment: Experiment, n_max_in: int) -> list[str]:
    """A warning if truncating the probes would bias the fit."""
    _, lost = input_states(experiment, n_max_in + 1)
    events = np.array([probe.data.events for probe in experiment.probes])
    allowed = np.clip(_LOST_SAMPLES / events.clip(1), 1e-9, _LOST_WEIGHT)
    if not (bad := np.flatnonzero(lost > allowed)).size:
        return []
    needed = max(experiment.probes[i]._state.levels_needed(experiment.modes, allowed[i]) - 1 for i in bad)
    return [
        f"The probes overflow the input cut-off {n_max_in}: up to {lost.max():.2g} of the weight of "
        f"{listed([probe_names(experiment)[i] for i in bad])} lies above it, which biases every element. "
        f"Raise the cut-off to {needed} or more, and use keep to crop the result."
    ]


def data_overflow_warnings(experiment: Experiment, process: Process) -> list[str]:
    """A warning if the data need more output levels. Only outputs that crowd the top levels are tested."""
    if experiment.detector.fixed_dim is not None:
        return []
    weights = np.einsum("pii->pi", output_states(experiment, process)).real
    top = photon_numbers(process.n_max + 1, process.modes).max(axis=0) >= process.n_max - 1
    crowded = [
        index
        for index, record in records_of(experiment).items()
        if weights[index, top].sum() > min(0.02, 300 / record.events) * weights[index].sum()
    ]
    if not crowded or not (bad := _Outputs(experiment, crowded).overflowing(process.n_max + 1, crowded)):
        return []
    names = probe_names(experiment)
    return [
        f"The data of {listed([names[i] for i in bad])} overflow the cut-off {process.n_max}: they are "
        "much likelier with more photons. Raise n_max, or leave it out to have it chosen. "
        "If no more photons can be there, check vacuum_variance and efficiency."
    ]
