"""What each probe's data say of the photon numbers in its output, from fits of single states."""

import math

import numpy as np
import torch
from scipy import special

from csqpt_torch._core.maximise import Levelled, maximise
from csqpt_torch._core.solvers.rer import BareRer
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.noise_model import EXTRA_LEVELS, FALSE_ALARM, next_cutoff, separate_states
from csqpt_torch._detectors.record import Record
from csqpt_torch._physics.fock import photon_numbers
from csqpt_torch._support.limits import MAX_CUTOFF

_BULK = 0.9  # of an output's weight
_ROUGH_STEPS, _MOST_STEPS = 30, 1000  # of a fit that only finds the bulk, and of any other
_STRIDE, _LEVEL = 30, 0.3  # the fits end once so many steps gain fewer nats than this in each
_FINENESS = 0.4  # of the bins
_PROBABILITY_ERROR = 0.7  # over √events: about the statistical error of a probability
_RULED_OUT = 5.0  # nats: the reward for a weight that matters above the cut-off
_LEAST_EVENTS = 20  # a weight that stands for fewer cannot be ruled out
# An output is tested for overflow if its top two levels hold more than this share of it, or so many events.
_CROWDED_SHARE, _CROWDED_EVENTS = 0.02, 300
_MARGIN = 0.8  # times √n. A Poisson tail falls over so many levels from what the overflow test misses to one nat.


def cutoff_of_counts(detector: Detector, records: dict[int, Record], lowest: int, passive: int) -> int:
    """The least cut-off that no probe's data overflow, with a margin.

    It is below `passive` only if the data rule out photons above it, and is never below `lowest`.
    """
    outputs = OutputFits(detector, records)
    most = MAX_CUTOFF[len(outputs.modes)]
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
        has_room = len(outputs.modes) == 1 and n_max < most
        return n_max + 1 if has_room else n_max
    # A lossy or saturating detector gains little from more levels even where photons are there.
    n_max = max(n_max + math.ceil(_MARGIN * math.sqrt(n_max)), lowest)
    halfway = (n_max + passive + 1) // 2
    for trial in (n_max, halfway):
        if trial < passive and outputs.rule_out(trial + 1, passive + 1):
            return trial
    return passive


def overflowing_counts(detector: Detector, records: dict[int, Record], outputs: np.ndarray, n_max: int) -> list[int]:
    """Only outputs that crowd the top levels are tested."""
    weights = np.einsum("pii->pi", outputs).real
    modes = next(iter(records.values())).modes or 1
    top = photon_numbers(n_max + 1, modes).max(axis=0) >= n_max - 1
    crowded = {
        index: record
        for index, record in records.items()
        if weights[index, top].sum() > min(_CROWDED_SHARE, _CROWDED_EVENTS / record.events) * weights[index].sum()
    }
    return OutputFits(detector, crowded).overflowing(n_max + 1, list(crowded)) if crowded else []


class OutputFits:
    """The data of some probes, mode by mode, each fitted by a state of its own."""

    def __init__(self, detector: Detector, records: dict[int, Record]) -> None:
        self.indices = list(records)
        self.modes = detector.marginals(list(records.values()))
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
        added = (levels + EXTRA_LEVELS) ** 2 - levels**2  # parameters. By chance, twice their gain is a χ².
        threshold = special.chdtri(added, FALSE_ALARM / len(self.indices)) / 2
        self._bin_for(levels + EXTRA_LEVELS)
        found = set()
        for mode, (detector, records) in enumerate(self.modes):
            found |= {index for index in among if detector.impossible(records[self.indices.index(index)], levels)}
            if rest := [index for index in among if index not in found]:
                low, high = (self._highest(mode, rest, each) for each in (levels, levels + EXTRA_LEVELS))
                found |= {index for index, gain in zip(rest, high - low, strict=True) if gain > threshold}
        return sorted(found)

    def rule_out(self, levels: int, most: int) -> bool:
        """Whether the data rule out any weight that matters above `levels`, among states of `most` levels.

        A weight matters if it is about the statistical error of a probability, 0.7/√events. Each fit is offered a
        reward of a few nats for putting that much there, and the weight is ruled out if none takes it.
        """
        for mode, (detector, records) in enumerate(self.modes):
            events = np.array([record.events for record in records], dtype=float)
            matters = np.maximum(_PROBABILITY_ERROR / np.sqrt(events), _LEAST_EVENTS / events)
            reward = np.outer(_RULED_OUT / matters, np.arange(most) >= levels)
            _, weights = _fit_states(detector, self._binned(mode, self.indices), most, _MOST_STEPS, reward)
            if (weights[:, levels:].sum(axis=1) > np.minimum(matters, 1 - _BULK)).any():
                return False
        return True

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
        """The highest log-likelihood of each of these probes' data, for a state with so many levels."""
        if new := [index for index in among if (mode, index, levels) not in self._likelihoods]:
            values, _ = _fit_states(self.modes[mode][0], self._binned(mode, new), levels, _MOST_STEPS)
            self._likelihoods.update({(mode, index, levels): value for index, value in zip(new, values, strict=True)})
        return np.array([self._likelihoods[mode, index, levels] for index in among])


@torch.inference_mode()
def _fit_states(
    detector: Detector, records: list[Record], dim: int, steps: int, reward: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The highest log-likelihood of each record for any state, to a nat or so, and that state's photon numbers.

    It takes up to so many steps of RρR. `reward[record, n]` nats are added for a unit of weight on n.
    """
    likelihood = separate_states(detector, records, dim)
    if reward is not None:
        likelihood.reward = torch.diag_embed(torch.from_numpy(reward)).flatten(1)
    solver = BareRer(likelihood, _LEVEL, likelihood.mixed())
    fits = maximise(Levelled(solver, lambda values: _LEVEL, steps, _STRIDE))
    return fits.value.numpy(), fits.factor.view(-1, dim, dim).abs().square().sum(-1).numpy()
