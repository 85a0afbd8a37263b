"""Which way the phase runs in each part of a sweep.

A fringe cos ψ cannot say. A turn at ψ gives the same signal as a flyback from ψ to −ψ, and a turn on a crest gives the
same as no turn at all. But whatever in the output is odd in ψ changes its sign with the direction: the mean's part in
sin ψ, which is the box's phase shift, and the variance's part in sin 2ψ, which is a tilted ellipse. So the output
decides, where it matters. Where it shows nothing, the simplest sweep that suits the fringe is taken.

The sweep is cut into *legs*, at every break, crest and trough. Leg j has the direction s_j = ±1, and scores z_j for the
two odd parts, with the mean s_j I_j b and the variance I_j. The likeliest b gains |Σ s_j z_j|² / 2ΣI_j nats.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft

from csqpt_torch._preprocess.sweeps.blocks import Blocks
from csqpt_torch._preprocess.sweeps.breaks import inner_crests, located, neighbours
from csqpt_torch._preprocess.sweeps.smoothing import Smoothed, blocks_in

# In nats:
_HIDDEN_TURN_COST = 10.0  # of a turn that the fringe does not show
_COINCIDENCE_COST = 3.0  # of a flyback that happens to look like a turn
_PERIOD_COST = 6.0  # of a triangle that the fringe does not show, beside the choice of its period and its start

_ROUNDS = 3  # of finding b and the signs in turns
_PADDING = 8  # a spectrum is taken over so many times the record's length, to place its line finely


def directions(blocks: Blocks, fringe: Smoothed, phase: np.ndarray, quadrature: np.ndarray) -> np.ndarray:
    """+1 or −1 for each block, and +1 where a recording starts. `phase` is the fringe's, for each sample."""
    starts, turn_costs = _legs(blocks, fringe)
    scores, information = _odd_scores(blocks, fringe, phase, quadrature)
    leg_scores = np.add.reduceat(scores, starts)
    total = information.sum(axis=0)

    def gain(signs: np.ndarray) -> float:
        return float(np.sum((signs @ leg_scores) ** 2 / total)) / 2

    def cost(signs: np.ndarray) -> float:
        """Above that of the pattern which the fringe suggests."""
        is_turn = signs[1:] != signs[:-1]
        return float(np.nansum(turn_costs[1:] * is_turn) - np.nansum(turn_costs.clip(max=0)))

    suggested = _likeliest_signs(np.zeros(len(starts)), turn_costs)
    rising = np.ones(len(starts))
    periodic = _restarted(_square_wave(scores / np.sqrt(total), starts), is_first=np.isnan(turn_costs))
    patterns = [  # each with its cost
        (suggested, 0.0),
        (rising, min(cost(rising), _COINCIDENCE_COST)),
        (periodic, min(cost(periodic), _PERIOD_COST + 2 * math.log(len(starts)))),
    ]
    patterns += [(signs, cost(signs)) for signs in _fitted_signs(leg_scores, total, turn_costs)]
    best, _ = max(patterns, key=lambda pattern: gain(pattern[0]) - pattern[1])
    leg_of_block = (np.searchsorted(starts, np.arange(len(blocks)), side="right") - 1).clip(0)
    return best[leg_of_block]


def _fitted_signs(leg_scores: np.ndarray, information: np.ndarray, turn_costs: np.ndarray) -> Iterator[np.ndarray]:
    """b and the signs are found in turns, from either end of the axis along which the legs' scores spread most."""
    _, _, axes = np.linalg.svd(leg_scores / np.sqrt(information), full_matrices=False)
    axis = axes[0] / np.sqrt(information)
    for sense in (1, -1):
        signs = np.where(sense * leg_scores @ axis < 0, -1.0, 1.0)
        for _ in range(_ROUNDS):
            odd_parts = signs @ leg_scores / information  # b
            signs = _likeliest_signs(leg_scores @ odd_parts, turn_costs)
        yield signs


def _legs(blocks: Blocks, fringe: Smoothed) -> tuple[np.ndarray, np.ndarray]:
    """The first block of each leg, and what a turn there costs above going on: NaN where a recording starts."""
    following = {index + 1 for index in neighbours(blocks, fringe.stretches)}
    starts, costs = [], []
    for index, stretch in enumerate(fringe.stretches):
        starts.append(stretch.start)
        if index not in following:
            costs.append(math.nan)
        elif located(blocks, fringe, index - 1).looks_like_turn:
            costs.append(-_COINCIDENCE_COST)
        else:
            costs.append(_HIDDEN_TURN_COST)
        crests = inner_crests(fringe, stretch)
        starts += crests
        costs += [_HIDDEN_TURN_COST] * len(crests)
    return np.array(starts), np.array(costs)


def _odd_scores(
    blocks: Blocks, fringe: Smoothed, phase: np.ndarray, quadrature: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """z and I for each block, and for each of the two odd parts."""
    inside = np.zeros(len(blocks))
    inside[blocks_in(fringe.stretches)] = 1
    used = np.repeat(inside, blocks.sizes)
    cos, sin = np.cos(phase) * used, np.sin(phase) * used

    def without(values: np.ndarray, *terms: np.ndarray) -> np.ndarray:
        basis = np.stack(terms)
        return values * used - np.linalg.lstsq(basis @ basis.T, basis @ values)[0] @ basis

    # The even part of the mean is fitted to cos ψ alone. A leg is half a fringe, over which sin ψ is nearly apart
    # from that, but far from apart from a constant.
    rest = without(quadrature, cos)
    squares = without(rest**2, used, cos**2)
    scores, information = [], []
    for values, odd in ((rest, sin), (squares, 2 * sin * cos)):
        variance = np.sum((values * odd) ** 2) / np.sum(odd**2)
        scores.append(blocks.sums(values * odd) / variance)
        information.append(blocks.sums(odd**2) / variance)
    return np.column_stack(scores), np.column_stack(information)


def _likeliest_signs(pulls: np.ndarray, turn_costs: np.ndarray) -> np.ndarray:
    """Viterbi's algorithm for the largest Σ s_j pull_j, less the costs of the turns."""
    up = down = 0.0  # the best totals so far that end in +1, and in −1
    origins = []  # for each leg: by its own sign, the best sign of the leg before
    for pull, cost in zip(pulls.tolist(), turn_costs.tolist(), strict=True):
        if math.isnan(cost):  # a recording starts, and so rises
            origins.append({1: 1 if up >= down else -1})
            up, down = max(up, down) + pull, -math.inf
            continue
        before_up = 1 if up >= down - cost else -1
        before_down = -1 if down >= up - cost else 1
        origins.append({1: before_up, -1: before_down})
        up, down = max(up, down - cost) + pull, max(down, up - cost) - pull
    signs = np.empty(len(origins))
    sign = 1 if up >= down else -1
    for leg in reversed(range(len(origins))):
        signs[leg] = sign
        sign = origins[leg][sign]
    return signs


def _square_wave(scores: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The sign of the scores' strongest oscillation, in the middle of each leg."""
    size = fft.next_fast_len(_PADDING * len(scores), real=True)
    fastest = _PADDING // 2 * len(starts) + 1  # the line of a turn for every leg
    spectra = fft.rfft(scores, size, axis=0)[: fastest + 1]
    line, part = np.unravel_index(np.abs(spectra).argmax(), spectra.shape)
    middles = (starts + np.append(starts[1:], len(scores)) - 1) / 2
    wave = np.cos(math.tau * line / size * middles + np.angle(spectra[line, part]))
    return np.where(wave < 0, -1.0, 1.0)


def _restarted(signs: np.ndarray, is_first: np.ndarray) -> np.ndarray:
    """The signs, with each recording turned so that its first leg rises."""
    recording = is_first.cumsum() - 1
    return signs * signs[is_first][recording]
