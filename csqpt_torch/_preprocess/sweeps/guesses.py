"""First guesses at the phase ψ behind a mean of offset + amplitude · cos ψ.

The likelihood has a peak for every way to miscount the fringes, so a guess must be right to within about a radian
everywhere. A cosine does not show which way its phase runs. Here ψ always rises, and a turn is a jump from ψ to −ψ.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from csqpt_torch._preprocess.sweeps.blocks import Band, Blocks
from csqpt_torch._support.limits import require_memory

_PHASES, _RATES = 96, 20  # the tracker's grid. A rate is a number of its phases for each step.
_STEPS_PER_FRINGE, _FEWEST_STEPS = 12, 40  # of the tracker, in a fringe and in a record
_GRID_NOISE = 0.05  # of the amplitude: what the grid and a rough amplitude add to the noise of a step
_SHORTEST_STRETCH = 4  # steps
# What the tracker pays, in nats. A break must explain more than noise does anywhere in a long record.
_RATE_COST, _TURN_COST, _LOSS_COST = 1.5, 10.0, 14.0
_STEADY, _FASTER, _SLOWER, _TURNED, _FOUND = range(5)  # the moves by which the tracker reaches a state
_LOST = -1  # the state in which the phase is lost
_MANY_FRINGES = 20  # so many can be demodulated,
_EVEN_RATES = 3  # if the fastest is less than so many times the slowest
_EXTREMES = (0.02, 0.98)  # the quantiles of the means that stand for the troughs and the crests
_WEAK = 0.1  # a fringe is weak if the noise of a step is above this share of its range
_LEAST_POWER = 100  # a weak fringe's power is taken as at least the noise's over this
_DEEPEST_FADE = 10  # the factor by which a guessed amplitude may fall below the peak
_BAND_MARGIN = 3  # cycles, that are kept on either side of a band beyond half its width
_OFF_CENTRE = 0.1  # of the amplitude
_PARTS, _FADING = 4, 0.1  # the tracker bears amplitudes that differ by this share between the parts of a record
_PAST_THE_PEAK = 1.3  # a sweep that turns short of its crests has an amplitude above its largest mean


@dataclass
class Fringe:
    """The mean is offset + amplitude · cos(phase), in stretches of blocks over which the phase is smooth."""

    offset: float
    amplitude: np.ndarray  # of every block, since a beam's power drifts
    stretches: list[range]
    phase: np.ndarray  # of every block; it means nothing outside the stretches

    def expected(self, chosen: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """The means of the chosen blocks, at these phases."""
        return self.offset + self.amplitude[chosen] * np.cos(phase)


def guesses(blocks: Blocks, band: Band) -> Iterator[Fringe]:
    """The likeliest first. The offset is 0, as a calibrated detector's is, unless the means lie to one side of it."""
    step = step_size(blocks)
    means, noise = _steps(blocks, range(len(blocks)), step)
    low, high = np.quantile(means, _EXTREMES)
    is_weak = math.sqrt(noise.mean()) > _WEAK * (high - low)
    centre = float(means.mean() if is_weak else (low + high) / 2)
    is_off_centre = abs(centre) > _OFF_CENTRE * (high - low) / 2
    steady = np.ones(len(blocks))
    if band.slowest >= _MANY_FRINGES and band.fastest < _EVEN_RATES * band.slowest:
        yield _demodulated(blocks, band)
    offsets = [0.0, centre] if is_off_centre else [0.0]
    for offset in offsets:
        if is_weak:  # the extremes are those of the noise, but the mean square of a cosine is 1/2
            power = np.mean((means - offset) ** 2 - noise)
            yield _tracked(blocks, offset, steady * math.sqrt(2 * max(power, noise.mean() / _LEAST_POWER)))
            continue
        peak = max(high - offset, offset - low) - math.sqrt(noise.mean()) / 2
        yield _tracked(blocks, offset, steady * peak)
        parts = np.array_split(np.abs(means - offset), _PARTS)
        peaks = np.array([np.quantile(part, _EXTREMES[1]) for part in parts])
        if band.fastest >= _PARTS / 2 and np.ptp(peaks) > _FADING * peak:
            middles = (np.arange(_PARTS) + 0.5) * len(blocks) / _PARTS
            fading = continued(np.arange(len(blocks)), middles, peaks)
            yield _tracked(blocks, offset, fading.clip(peak / _DEEPEST_FADE))
        if not offset:
            yield _tracked(blocks, offset, steady * _PAST_THE_PEAK * peak)


def step_size(blocks: Blocks) -> int:
    """The blocks in one step of the tracker."""
    return max(1, round(min(blocks.per_fringe / _STEPS_PER_FRINGE, len(blocks) / _FEWEST_STEPS)))


def _steps(blocks: Blocks, chosen: range, step: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each whole step, and its variance."""
    whole = slice(chosen.start, chosen.start + len(chosen) // step * step)
    means, noise = (values[whole].reshape(-1, step).mean(axis=1) for values in (blocks.means, blocks.noise))
    return means, noise / step


def _demodulated(blocks: Blocks, band: Band) -> Fringe:
    """The angle of the band's analytic signal. It follows many even fringes, of which each alone is lost in noise."""
    offset = float(blocks.means.mean())
    margin = _BAND_MARGIN + (band.fastest - band.slowest) // 2
    kept = slice(max(1, band.slowest - margin), band.fastest + margin)
    spectrum = np.zeros(len(blocks), dtype=complex)
    spectrum[kept] = 2 * fft.fft(blocks.means - offset)[kept]
    analytic = fft.ifft(spectrum)
    amplitude = np.full(len(blocks), np.abs(analytic).mean())
    return Fringe(offset, amplitude, blocks.recordings, np.unwrap(np.angle(analytic)))


def _tracked(blocks: Blocks, offset: float, amplitude: np.ndarray) -> Fringe:
    """The guess that follows the means step by step, for this offset and amplitude."""
    step = step_size(blocks)
    stretches = []
    phase = np.zeros(len(blocks))
    for recording in blocks.recordings:
        means, noise = _steps(blocks, recording, step)
        height = amplitude[recording.start + step * np.arange(len(means))]
        for first, path in _likeliest_path((means - offset) / height, noise / height**2 + _GRID_NOISE**2):
            start = recording.start + first * step
            reaches_end = first + len(path) == len(means)
            stretch = range(start, recording.stop if reaches_end else start + len(path) * step)
            centres = start + step * np.arange(len(path)) + (step - 1) / 2
            phase[stretch] = continued(np.array(stretch), centres, path)
            stretches.append(stretch)
    return Fringe(offset, amplitude, stretches, phase)


def continued(at: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Linear interpolation, which goes straight on beyond both ends."""
    left = (np.searchsorted(times, at) - 1).clip(0, len(times) - 2)
    return values[left] + (at - times[left]) * (np.diff(values) / np.diff(times))[left]


def _likeliest_path(cosines: np.ndarray, noise: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Viterbi's algorithm over (rate, phase), and one more state in which the phase is lost, as in a flyback.

    Returns the first step and the phases of each stretch.
    """
    require_memory(len(cosines) * _RATES * _PHASES, "Following the sweep", "Cut the record into several probes.")
    rates, phases = np.indices((_RATES, _PHASES))
    expected = (np.cos(phases * math.tau / _PHASES) * np.sinc(rates / _PHASES)).astype(np.float32)
    earlier = rates * _PHASES + (phases - rates) % _PHASES  # where each state was a step ago
    mirror = -np.arange(_PHASES) % _PHASES
    lost_costs = cosines**2 / (2 * noise + 1) + np.log1p(0.5 / noise) / 2  # an unknown phase adds the variance 1/2

    moves = np.zeros((len(cosines), _RATES, _PHASES), dtype=np.int8)
    lost_from = np.full(len(cosines), _LOST)  # the state before a loss, unless it was lost already
    cost = np.zeros((_RATES, _PHASES), dtype=np.float32)  # of the best path to each state
    lost = _LOSS_COST  # and of the best one to the lost state
    for index, (cosine, variance) in enumerate(zip(cosines.tolist(), noise.tolist(), strict=True)):
        best = cost.copy()
        changed = cost + _RATE_COST
        move = moves[index]
        _offer(best[1:], move[1:], changed[:-1], _FASTER)
        _offer(best[:-1], move[:-1], changed[1:], _SLOWER)
        _offer(best, move, cost[:, mirror] + _TURN_COST, _TURNED)
        _offer(best, move, lost, _FOUND)
        least = float(cost.min())
        if least + _LOSS_COST < lost:
            lost = least + _LOSS_COST
            lost_from[index] = cost.argmin()
        lost += float(lost_costs[index]) - least
        cost = best.take(earlier) + (expected - cosine) ** 2 * (0.5 / variance) - least
    last = _LOST if lost < cost.min() else int(cost.argmin())
    return _traced_back(moves, lost_from, last)


def _offer(best: np.ndarray, moves: np.ndarray, cost: np.ndarray | float, move: int) -> None:
    """Take this move wherever it costs less than the best so far."""
    np.copyto(moves, move, where=cost < best)
    np.minimum(best, cost, out=best)


def _traced_back(moves: np.ndarray, lost_from: np.ndarray, state: int) -> list[tuple[int, np.ndarray]]:
    """The first step and the phases of each stretch, along the path that ends in this state."""
    stretches, path = [], []
    for index in reversed(range(len(moves))):
        if state == _LOST:
            state = int(lost_from[index])
            continue
        rate, phase = divmod(state, _PHASES)
        path.append(phase * math.tau / _PHASES)
        phase = (phase - rate) % _PHASES
        move = int(moves[index, rate, phase])
        if move in (_TURNED, _FOUND) or index == 0:
            stretches.append((index, np.unwrap(path[::-1])))
            path = []
        if move == _FASTER:
            rate -= 1
        elif move == _SLOWER:
            rate += 1
        elif move == _TURNED:
            phase = -phase % _PHASES
        state = _LOST if move == _FOUND else rate * _PHASES + phase
    return [(first, phases) for first, phases in reversed(stretches) if len(phases) >= _SHORTEST_STRETCH]
