"""Each guess at a fringe is fitted and mended, and the likeliest is chosen."""

import dataclasses
import itertools
from operator import attrgetter

import numpy as np

from csqpt_torch._detectors.sweeps.blocks import Band, Blocks
from csqpt_torch._detectors.sweeps.breaks import inner_crests, straightened, with_breaks_located
from csqpt_torch._detectors.sweeps.guesses import guesses
from csqpt_torch._detectors.sweeps.smoothing import Smoothed, blocks_in, smoothed

_OFFSET_COST = 8.0  # nats, of a guess that does not trust the detector's zero
_LOCATING_ROUNDS = 2  # of moving the breaks and fitting again
_NOISIER = 1.4  # a χ² for each degree of freedom that chance does not give
_STRAINED = 4.0  # times the χ² of the crests that fit well
_ALIKE = 0.1  # fits that use the same share of the blocks, within this, can be compared by their χ²
_WELL_FITTED = 0.25  # the quantile of the crests' χ² that stands for those that fit well


def likeliest_fringe(blocks: Blocks, band: Band) -> Smoothed | None:
    """None if no guess can follow it. If even the best fit shows more noise than `blocks` has, that is raised."""
    starts = [guess for guess in guesses(blocks, band) if guess.stretches]
    if not starts:
        return None
    fits = [_mended(blocks, smoothed(blocks, guess)) for guess in starts]
    # Too low a noise would favour whichever fit gives up most blocks as lost.
    shares = [len(blocks_in(fit.stretches)) / len(blocks) for fit in fits]
    fullest = (fit for fit, share in zip(fits, shares, strict=True) if share > max(shares) - _ALIKE)
    closest = min(fullest, key=attrgetter("misfit"))
    if closest.misfit > _NOISIER:
        used = blocks_in(closest.stretches)
        blocks.allow_for(used, _residuals(blocks, closest, used), closest.phase[used])
        fits = [_settled(blocks, smoothed(blocks, fit)) for fit in fits]
    scores = [fit.evidence - (_OFFSET_COST if guess.offset else 0) for fit, guess in zip(fits, starts, strict=True)]
    return fits[int(np.argmax(scores))]


def with_turns(blocks: Blocks, fringe: Smoothed, turns: set[int]) -> Smoothed:
    """Fitted again, with a new stretch from each of these blocks."""
    stretches = []
    for stretch in fringe.stretches:
        ends = sorted({stretch.start, stretch.stop, *(turn for turn in turns if turn in stretch)})
        stretches += [range(start, stop) for start, stop in itertools.pairwise(ends)]
    cut = dataclasses.replace(fringe, stretches=stretches)
    fits = (_settled(blocks, smoothed(blocks, guess)) for guess in (cut, straightened(blocks, cut, turns)))
    return max(fits, key=attrgetter("evidence"))


def _mended(blocks: Blocks, fringe: Smoothed) -> Smoothed:
    """A turn near a crest is too slight for the tracker, but strains a fit to a bright fringe."""
    fringe = _settled(blocks, fringe)
    if fringe.misfit < _NOISIER:
        return fringe
    reach = max(2, round(blocks.per_fringe / 4))  # a quarter of a fringe
    strains = {}
    for stretch in fringe.stretches:
        for crest in inner_crests(fringe, stretch):
            near = np.arange(max(stretch.start, crest - reach), min(stretch.stop, crest + reach))
            strains[crest] = np.mean(_residuals(blocks, fringe, near) ** 2 / blocks.noise[near])
    if not strains:
        return fringe
    usual = max(1.0, float(np.quantile(list(strains.values()), _WELL_FITTED)))
    turns = {crest for crest, strain in strains.items() if strain > _STRAINED * usual}
    if not turns:
        return fringe
    return max(fringe, with_turns(blocks, fringe, turns), key=attrgetter("evidence"))


def _settled(blocks: Blocks, fringe: Smoothed) -> Smoothed:
    """With its breaks moved to their likeliest places, and fitted again."""
    for _ in range(_LOCATING_ROUNDS):
        moved = with_breaks_located(blocks, fringe)
        if moved.stretches == fringe.stretches:
            break
        fringe = smoothed(blocks, moved)
    return fringe


def _residuals(blocks: Blocks, fringe: Smoothed, chosen: np.ndarray) -> np.ndarray:
    return blocks.means[chosen] - fringe.expected(chosen, fringe.phase[chosen])
