"""Where one stretch of a sweep ends and the next begins."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from csqpt_torch._preprocess.sweeps.blocks import Blocks
from csqpt_torch._preprocess.sweeps.guesses import continued, step_size
from csqpt_torch._preprocess.sweeps.smoothing import Smoothed, lost_costs

_REACH = 3  # steps of the tracker, by which it may have misplaced an end
_GAP_COST = 4.0  # nats, for blocks that belong to neither stretch
_RULED_OUT = 3.0  # nats
_CONTINUED_ERROR = 0.03  # of the amplitude, for a fringe that is continued beyond its stretch
_SHORTEST_LEG = 6  # blocks
_BENT = 0.4  # of a fringe, on either side of a turn that was missed
_TURN_GAIN = 5.0  # nats, for a break at the very place where a turn would have to be
_END_PARTS = 4  # an end may move by one of so many parts of its stretch


class Break(NamedTuple):
    """The likeliest ends of the two stretches, and the blocks that may belong to either or to neither.

    It `looks_like_turn` if the second takes the phase up where the first left it, provided that it runs the other way.
    """

    stop: int
    start: int
    doubtful: range
    looks_like_turn: bool


def neighbours(blocks: Blocks, stretches: list[range]) -> list[int]:
    """The index of each stretch that has another after it in the same recording."""
    starts = [recording.start for recording in blocks.recordings]
    recording = np.searchsorted(starts, [stretch.start for stretch in stretches], side="right")
    return [index for index, (this, following) in enumerate(itertools.pairwise(recording)) if this == following]


def inner_crests(fringe: Smoothed, stretch: range) -> list[int]:
    """The first block after each crest and trough at which the stretch could be cut."""
    found = [stretch.start]
    for crest in stretch.start + 1 + np.flatnonzero(np.diff(fringe.phase[stretch] // math.pi)):
        if found[-1] + _SHORTEST_LEG <= crest <= stretch.stop - _SHORTEST_LEG:
            found.append(int(crest))
    return found[1:]


def located(blocks: Blocks, fringe: Smoothed, index: int) -> Break:
    """The break after a stretch. Each block near it belongs to the left, to the right or to a gap between them."""
    left, right = fringe.stretches[index : index + 2]
    reach = _REACH * step_size(blocks)
    first = left.stop - min(reach, len(left) // _END_PARTS)
    near = np.arange(first, right.start + min(reach, len(right) // _END_PARTS))
    before, after = (_phase_of(blocks, fringe, stretch, near) for stretch in (left, right))
    stopping = _running_gain(blocks, fringe, near, before)
    starting = -_running_gain(blocks, fringe, near, after)
    # The best total for each end, with the other at the same place, or else anywhere beyond it.
    best_later_start = np.maximum.accumulate(starting[::-1])[::-1]
    best_earlier_stop = np.maximum.accumulate(stopping)
    by_stop = stopping + np.maximum(starting, best_later_start - _GAP_COST)
    by_start = starting + np.maximum(stopping, best_earlier_stop - _GAP_COST)
    stops, starts = (first + np.flatnonzero(total > total.max() - _RULED_OUT) for total in (by_stop, by_start))
    doubtful = range(max(left.start, stops[0] - 1), min(right.stop, starts[-1] + 1))

    for meeting in 1 + np.flatnonzero(np.diff((before + after) // math.tau)):  # where ψ on the right is −ψ on the left
        if stopping[meeting] + starting[meeting] + _TURN_GAIN > by_stop.max():
            return Break(first + int(meeting), first + int(meeting), doubtful, looks_like_turn=True)
    stop = first + int(by_stop.argmax())
    return Break(stop, max(stop, first + int(by_start.argmax())), doubtful, looks_like_turn=False)


def with_breaks_located(blocks: Blocks, fringe: Smoothed) -> Smoothed:
    """With each stretch cut back or continued to its likeliest ends."""
    ends = [
        [each.start + _stray(blocks, fringe, each), each.stop - _stray(blocks, fringe, each[::-1])]
        for each in fringe.stretches
    ]
    for index in neighbours(blocks, fringe.stretches):
        found = located(blocks, fringe, index)
        ends[index][1], ends[index + 1][0] = found.stop, found.start
    stretches = [range(start, stop) for start, stop in ends]
    phase = np.zeros(len(blocks))
    for old, new in zip(fringe.stretches, stretches, strict=True):
        phase[new] = _phase_of(blocks, fringe, old, np.array(new))
    return dataclasses.replace(fringe, stretches=stretches, phase=phase)


def straightened(blocks: Blocks, fringe: Smoothed, turns: set[int]) -> Smoothed:
    """With the phase carried straight on to these blocks from either side.

    A turn a little before or after a crest, if it was taken for the crest, has made the phase slow down or hurry there.
    """
    phase = fringe.phase.copy()
    for stretch in fringe.stretches:
        reach = min(round(_BENT * blocks.per_fringe), len(stretch) // 3)
        for end, inwards in ((stretch.start, stretch), (stretch.stop, stretch[::-1])):
            if end in turns and reach > 1:
                bent, sound = inwards[:reach], inwards[reach : 2 * reach]
                phase[bent] = np.polynomial.Polynomial.fit(sound, fringe.phase[sound], 1)(np.array(bent))
    return dataclasses.replace(fringe, phase=phase)


def _stray(blocks: Blocks, fringe: Smoothed, stretch: range) -> int:
    """How many of its first blocks do not belong to it, as where a recording starts or ends in a flyback."""
    near = np.array(stretch[: len(stretch) // _END_PARTS], dtype=int)
    gain = _running_gain(blocks, fringe, near, fringe.phase[near])
    return int(gain.argmin()) if gain.min() < -_GAP_COST else 0


def _running_gain(blocks: Blocks, fringe: Smoothed, near: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """What these phases gain over a gap, in nats, from the first block up to each boundary."""
    noise = blocks.noise[near] + (_CONTINUED_ERROR * fringe.amplitude[near]) ** 2
    expected = fringe.expected(near, phase)
    costs = ((blocks.means[near] - expected) ** 2 / noise + np.log(noise / blocks.noise[near])) / 2
    return np.append(0, np.cumsum(lost_costs(blocks, fringe, near) - costs))


def _phase_of(blocks: Blocks, fringe: Smoothed, stretch: range, at: np.ndarray) -> np.ndarray:
    return continued(blocks.times[at], blocks.times[stretch], fringe.phase[stretch])
