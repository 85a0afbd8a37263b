"""A swept signal as the means of short blocks of samples, and the spectrum that says how short they must be."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

_FALSE_ALARM = 1e-4  # the chance that noise alone shows a line
_TAIL = 0.1  # of the power. Flybacks and turns spread some of it far beyond the fringes' own frequencies.
_BLOCKS_PER_FRINGE = 48  # a block's mean is then within 0.1% of the value at its centre
_FEWEST_BLOCKS = 600  # of a record, however few its fringes
_LEAST_NOISE = 0.003  # of a block's mean, over the signal's rms: no real fringe is a better cosine
_FEWEST_FOR_FLOOR = 200  # frequencies, from which the floor of the noise is taken
_FLOOR_ERROR = 3  # over their square root: what is allowed for the relative error of that floor
_MEDIAN_DEVIATION = 0.6745  # the median of |z|, for a standard normal z
_FEWEST_FOR_MEDIAN = 4  # samples in a block. With fewer, ADC counts make a median coarse.


@dataclass(frozen=True)
class Band:
    """Where a signal's power stands out from its noise, in cycles for each whole record."""

    slowest: int
    fastest: int


def find_band(signal: np.ndarray) -> Band | None:
    """None if the signal's mean is steady, as far as its noise shows."""
    power = np.abs(fft.rfft(signal - signal.mean())[1:]) ** 2
    # The power of noise at one frequency is exponential, with the median ln 2. A detector's noise falls off at high
    # frequencies, so the floor is that of the lowest quarter.
    lowest = power[: max(len(power) // 4, _FEWEST_FOR_FLOOR)]
    floor = np.median(lowest) / math.log(2)
    threshold = math.log(len(power) / _FALSE_ALARM) * (1 + _FLOOR_ERROR / math.sqrt(len(lowest)))
    lines = np.cumsum(np.where(power > threshold * floor, power, 0))
    if not lines[-1]:
        return None
    slowest, fastest = 1 + np.searchsorted(lines, lines[-1] * np.array([_TAIL, 1 - _TAIL]))
    return Band(int(slowest), int(fastest))


class Blocks:
    """Block j holds the samples from `edges[j]` up to `edges[j + 1]`. None spans two recordings.

    Attributes:
        times: Their centres, counted in samples.
        noise: The variance of each block's mean.
        jitter, roughness: What `allow_for` has added to that, on a fringe's slopes and on its crests.
        recordings: The blocks of each recording.
        per_fringe: How many make up one of the faster fringes.
    """

    def __init__(self, signal: np.ndarray, restarts: tuple[int, ...], band: Band) -> None:
        size = max(1.0, len(signal) / max(_FEWEST_BLOCKS, _BLOCKS_PER_FRINGE * band.fastest))
        bounds = [0, *restarts, len(signal)]
        starts = [np.arange(first, stop - size / 2, size).astype(int) for first, stop in itertools.pairwise(bounds)]
        self.edges = np.unique(np.concatenate([*starts, bounds]))
        self.recordings = [range(*pair) for pair in itertools.pairwise(np.searchsorted(self.edges, bounds))]
        self.sizes = np.diff(self.edges)
        self.times = (self.edges[:-1] + self.edges[1:] - 1) / 2
        self.per_fringe = len(self.sizes) / band.fastest
        self.means = self.sums(signal) / self.sizes
        self.noise = self._noise()
        self.jitter = self.roughness = 0.0

    def __len__(self) -> int:
        return len(self.sizes)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sum over each block, of a value for each sample."""
        return np.add.reduceat(values, self.edges[:-1])

    def allow_for(self, used: np.ndarray, residuals: np.ndarray, phase: np.ndarray) -> None:
        """Take the noise from a fit's residuals instead. A phase that trembles makes it larger on the slopes."""
        slopes = np.sin(phase) ** 2
        (level, jitter), _ = optimize.nnls(np.column_stack([np.ones(len(used)), slopes]), residuals**2)
        self.jitter = float(jitter)
        self.roughness = max(0.0, float(level - self.noise.mean()))
        added = np.full(len(self), self.jitter)
        added[used] *= slopes
        self.noise = self.noise + self.roughness + added

    def _noise(self) -> np.ndarray:
        """From third differences of the means, in which the fringe is all but gone. Their median ignores flybacks."""
        scaled = np.diff(self.means, 3) / math.sqrt(20)  # 1² + 3² + 3² + 1²
        if self.sizes.max() < _FEWEST_FOR_MEDIAN:
            variance = scaled.var() / np.mean(1 / self.sizes)  # of a sample, if they are independent
        else:
            variance = (np.median(np.abs(scaled)) / _MEDIAN_DEVIATION) ** 2 * self.sizes.mean()
        return np.maximum(variance / self.sizes, _LEAST_NOISE**2 * self.means.var())
