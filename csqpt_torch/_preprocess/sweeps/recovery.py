"""The phase of a sweep, from the fringe in its mean: ⟨x_θ⟩ = √2 |⟨a⟩| cos(θ − arg⟨a⟩), whatever the state."""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from csqpt_torch._preprocess.sweeps.blocks import Band, Blocks, find_band
from csqpt_torch._preprocess.sweeps.breaks import inner_crests, located, neighbours, straightened, with_breaks_located
from csqpt_torch._preprocess.sweeps.directions import directions
from csqpt_torch._preprocess.sweeps.guesses import continued, guesses
from csqpt_torch._preprocess.sweeps.smoothing import Smoothed, blocks_in, crests, smoothed
from csqpt_torch._support.errors import InputError

LARGEST_ERROR = 0.15  # rad rms. Beyond it flybacks are missed and fringes miscounted, so that the error is far larger.
_FEWEST_PER_FRINGE = 8  # samples
_MOST_LEFT_OUT = 0.35  # of the samples
_NEAR_CREST = 0.35  # rad, where the mean is within 6% of the amplitude
_SHORTEST_SWEEP = math.pi / 2  # rad, that the longest stretch must cover
_SIGMAS = 4.5  # standard deviations, by which a distortion must stand out
_NOISE_ERROR = 3  # over √blocks: about how well the level of the noise is known
STRONGER = (
    "Record a bright reference beam, named in `columns` as `reference`, or a brighter one if you have; "
    "or sweep more slowly, with more samples; or record the phase."
)
_OFFSET_COST = 8.0  # nats, of a guess that does not trust the detector's zero
_LOCATING_ROUNDS = 2  # of moving the breaks and fitting again
_NOISIER = 1.4  # a χ² for each degree of freedom that chance does not give
_STRAINED = 4.0  # times the χ² of the crests that fit well
_ALIKE = 0.1  # fits that use the same share of the blocks, within this, can be compared by their χ²
_WELL_FITTED = 0.25  # the quantile of the crests' χ² that stands for those that fit well


@dataclass(frozen=True, eq=False)
class Recovery:
    """What a fringe says of its phase, which is 0 on a crest and rises where a recording starts.

    Attributes:
        phase: Of every recorded sample, in radians.
        kept: Whether each sample has a known phase. Those in and next to a flyback have none.
        times: The centres of short blocks of samples, counted in samples.
        means: The signal's mean in each block.
        fitted: The fitted fringe there; NaN where the samples are left out.
        errors: One standard deviation of the phase there; NaN likewise.
        error: The rms of those, with any trembling that is too quick to follow. It acts as a jitter would.
        shared_error: One standard deviation of the error that all the samples share.
        distortion: The rms by which the means depart from a steady fringe beyond their noise, over its amplitude.
        fringes: How many turns of the phase the samples pass through, in all.
    """

    phase: np.ndarray
    kept: np.ndarray
    times: np.ndarray
    means: np.ndarray
    fitted: np.ndarray
    errors: np.ndarray
    error: float
    shared_error: float
    distortion: float
    fringes: float
    flybacks: int
    turns: int


def recover(signal: np.ndarray, quadrature: np.ndarray, restarts: tuple[int, ...], name: str) -> Recovery | None:
    """From the `signal`, which is a reference or the quadrature itself. None if it has no fringe at all."""
    band = find_band(signal)
    if band is None:
        return None
    if len(signal) < _FEWEST_PER_FRINGE * band.fastest:
        raise InputError(
            f"The mean of {name} swings within {len(signal) / band.fastest:.1f} samples, too fast to be followed. "
            f"Sweep more slowly, so that a fringe has at least {_FEWEST_PER_FRINGE} samples, or record the phase."
        )
    blocks = Blocks(signal, restarts, band)
    fringe = likeliest_fringe(blocks, band)
    if fringe is None:
        raise InputError(f"The fringe of {name} is too weak to carry its phase: it is lost in the noise. {STRONGER}")
    signs = directions(blocks, fringe, _by_sample(blocks, fringe), quadrature)
    starts = {stretch.start for stretch in fringe.stretches}
    reversals = set((1 + np.flatnonzero(np.diff(signs))).tolist())
    hidden = reversals - starts  # turns that only the quadrature shows
    leg_signs = signs[sorted(starts | hidden)].astype(int).tolist()
    if hidden:
        fringe = with_turns(blocks, fringe, hidden)
    _refuse_short_sweep(fringe, name)
    recovery = _recovery(blocks, fringe, leg_signs)
    _refuse_weak(recovery, name)
    return recovery


def _by_sample(blocks: Blocks, fringe: Smoothed) -> np.ndarray:
    phase = np.zeros(blocks.edges[-1])
    for stretch in fringe.stretches:
        samples = np.arange(blocks.edges[stretch.start], blocks.edges[stretch.stop])
        phase[samples] = continued(samples, blocks.times[stretch], fringe.phase[stretch])
    return phase


def _recovery(blocks: Blocks, fringe: Smoothed, signs: list[int]) -> Recovery:
    """`signs` has the direction of each stretch."""
    breaks = neighbours(blocks, fringe.stretches)
    turns = {index for index in breaks if signs[index] != signs[index + 1]}
    kept = _known_blocks(blocks, fringe, breaks, turns)
    phase = _directed_phase(fringe, signs, turns)

    fitted = fringe.offset + fringe.amplitude * np.cos(phase)
    information = np.sum((fringe.amplitude * np.sin(phase))[kept] ** 2 / blocks.noise[kept])  # on a common shift
    shared_error = math.sqrt(max(fringe.misfit, 1) / information)
    height = float(fringe.amplitude.mean())
    return Recovery(
        phase=_by_sample(blocks, dataclasses.replace(fringe, phase=phase)),
        kept=np.repeat(kept, blocks.sizes),
        times=blocks.times,
        means=blocks.means,
        fitted=np.where(kept, fitted, np.nan),
        errors=np.where(kept, fringe.errors, np.nan),
        error=math.sqrt(np.mean(fringe.errors[kept] ** 2) + blocks.jitter / height**2),
        shared_error=shared_error,
        distortion=_distortion(blocks, fringe, int(kept.sum()), shared_error),
        fringes=float(sum(np.ptp(phase[stretch]) for stretch in fringe.stretches)) / math.tau,
        flybacks=len(breaks) - len(turns),
        turns=len(turns),
    )


def _known_blocks(blocks: Blocks, fringe: Smoothed, breaks: list[int], turns: set[int]) -> np.ndarray:
    """Whether each block lies in a stretch, and is clear of any break but a clean turn."""
    kept = np.zeros(len(blocks), dtype=bool)
    kept[blocks_in(fringe.stretches)] = True
    for index in breaks:
        found = located(blocks, fringe, index)
        if not (index in turns and found.looks_like_turn):
            kept[found.doubtful] = False
    return kept


def _directed_phase(fringe: Smoothed, signs: list[int], turns: set[int]) -> np.ndarray:
    """The phase of each block, with the sign of its stretch.

    Multiples of 2π are free. They are chosen so that a triangle is unbroken, and a sawtooth's teeth stand side by side.
    """
    phase = np.zeros(len(fringe.phase))
    for index, (stretch, sign) in enumerate(zip(fringe.stretches, signs, strict=True)):
        own = sign * fringe.phase[stretch]
        follows_turn = index - 1 in turns
        anchor = fringe.stretches[index - 1][-1] if follows_turn else fringe.stretches[0].start
        phase[stretch] = own - math.tau * round((own[0] - phase[anchor]) / math.tau)
    return phase


def _distortion(blocks: Blocks, fringe: Smoothed, kept_blocks: int, shared_error: float) -> float:
    """The misfit of the cosine and the fading of its height, each as far as noise cannot explain it.

    The height is known about as well as the shared phase is.
    """
    height = float(fringe.amplitude.mean())
    excess = max(0, fringe.misfit - 1 - _SIGMAS * _NOISE_ERROR / math.sqrt(kept_blocks))
    misfit = excess * blocks.noise.mean() / height**2 + blocks.roughness / height**2
    fading = max(0, fringe.amplitude.var() / height**2 - (_SIGMAS * shared_error) ** 2)
    return math.sqrt(misfit + fading)


def _refuse_short_sweep(fringe: Smoothed, name: str) -> None:
    """Any mean is the cosine of some phase. Only a crest fixes the amplitude, and with it the scale of the phase."""
    phases = [fringe.phase[stretch] for stretch in fringe.stretches]
    if not any(crests(phase, _NEAR_CREST) for phase in phases) or max(map(np.ptp, phases)) < _SHORTEST_SWEEP:
        raise InputError(
            f"The mean of {name} shows too little of a fringe to give its height, and so its phase. Sweep over more "
            "than 180°, and best over several fringes. If you did, the signal is too weak to carry its phase. "
            f"{STRONGER}"
        )


def _refuse_weak(recovery: Recovery, name: str) -> None:
    if recovery.error > LARGEST_ERROR:
        raise InputError(
            f"The fringe of {name} is too weak to carry its phase, which would be uncertain by {recovery.error:.2f} "
            f"rad, where {LARGEST_ERROR} is the limit. {STRONGER}"
        )
    lost = 1 - recovery.kept.mean()
    if lost > _MOST_LEFT_OUT:
        raise InputError(
            f"The phase of {name} is lost for {lost:.0%} of the samples: the fringe is too weak, or the sweep is not "
            f"smooth. Check that the samples are in time order. {STRONGER}"
        )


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
