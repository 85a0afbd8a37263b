"""The first and second moments of traces, gathered chunk by chunk and kept apart in folds."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

Source = Callable[[], Iterable[np.ndarray]]  # one file's traces, in chunks of shape (traces, points); NaN if missing
Features = Callable[[np.ndarray], np.ndarray]  # a linear map from such a chunk to shape (traces, features)

CHUNK_VALUES = 2**21  # 16 MB, of which a few copies exist at a time
FOLDS = 5  # parts of the traces. Each is weighted by what the others give.
MOST_BINS = 256  # a search costs the cube of this
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall in step with no cycle of phases
_FEWEST_FOR_A_MEAN = 100  # traces. The mean of a smaller file is mostly noise, and counts as scatter.


def folds_of(start: int, count: int) -> np.ndarray:
    """The fold of each of `count` traces, from the one at the index `start` in its file."""
    return (np.arange(start, start + count) * _GOLDEN % 1 * FOLDS).astype(np.intp)


@dataclass(frozen=True)
class Bins:
    """The points from `start` up to `stop`, of traces that have so many `points`, summed in at most MOST_BINS bins."""

    start: int
    stop: int
    points: int

    @property
    def size(self) -> int:
        """The points in a bin. The last may have fewer."""
        return math.ceil((self.stop - self.start) / MOST_BINS)

    def summed(self, traces: np.ndarray) -> np.ndarray:
        """Each trace's sum in each bin."""
        inside = traces[:, self.start : self.stop]
        return inside if self.size == 1 else np.add.reduceat(inside, np.arange(0, inside.shape[1], self.size), axis=1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """For each point the value of its bin, and 0 outside the bins."""
        spread = np.zeros(self.points)
        spread[self.start : self.stop] = np.repeat(values, self.size)[: self.stop - self.start]
        return spread


class Sums:
    """Sums over the traces of some files, about an `origin` that keeps a large baseline from costing digits.

    Attributes:
        counts: Shape (groups, folds). Group 0 holds the small files, and each other file is a group.
        firsts: Σ v, shape (groups, folds, features).
        seconds: Σ v vᵀ, shape (folds, features, features).
    """

    def __init__(self, sources: Iterable[Source], features: Features, origin: np.ndarray) -> None:
        self.seconds = np.zeros((FOLDS, len(origin), len(origin)))
        counts = [np.zeros(FOLDS)]
        firsts = [np.zeros((FOLDS, len(origin)))]
        for source in sources:
            count, first = self._add(source, features, origin)
            if count.sum() >= _FEWEST_FOR_A_MEAN:
                counts.append(count)
                firsts.append(first)
            else:
                counts[0] += count
                firsts[0] += first
        self.counts, self.firsts = np.array(counts), np.array(firsts)

    def _add(self, source: Source, features: Features, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add one file to `seconds`, and return its count and its Σ v in each fold."""
        count = np.zeros(FOLDS)
        first = np.zeros((FOLDS, len(origin)))
        start = 0
        for chunk in source():
            values = features(chunk) - origin
            folds = folds_of(start, len(chunk))
            present = ~np.isnan(values).any(axis=1)
            for fold in range(FOLDS):
                own = values[present & (folds == fold)]
                count[fold] += len(own)
                first[fold] += own.sum(axis=0)
                self.seconds[fold] += own.T @ own
            start += len(chunk)
        return count, first

    def mean(self, folds: list[int]) -> np.ndarray:
        """Of all the traces in these folds."""
        return self.firsts[:, folds].sum(axis=(0, 1)) / max(self.counts[:, folds].sum(), 1)

    def about(self, centre: np.ndarray, folds: list[int]) -> np.ndarray:
        """⟨(v − centre)(v − centre)ᵀ⟩ in these folds."""
        mean = self.mean(folds)
        second = self.seconds[folds].sum(axis=0) / max(self.counts[:, folds].sum(), 1)
        return second - np.outer(mean, mean) + np.outer(mean - centre, mean - centre)

    def means_about(self, centre: np.ndarray, folds: list[int]) -> np.ndarray:
        """The part of `about` that comes from the mean of each file."""
        counts = self.counts[1:, folds].sum(axis=1, keepdims=True)
        means = self.firsts[1:, folds].sum(axis=1) / counts.clip(1) - centre
        return (counts * means).T @ means / max(self.counts[:, folds].sum(), 1)


@dataclass(frozen=True)
class Moments:
    """Second moments about the `baseline`, which is the vacuum's mean. The light's are `means` + `scatter`.

    A swept phase leaves a file no mean. Its signal is then all in the scatter, so no phase is needed here.
    """

    baseline: np.ndarray
    vacuum: np.ndarray
    means: np.ndarray
    scatter: np.ndarray


class Survey:
    """For each fold, the moments of its own traces (`held_out`) and those of all the others (`training`)."""

    def __init__(self, vacuum: Source, light: Sequence[Source], features: Features) -> None:
        first_chunk = next(iter(vacuum()))
        self._origin = np.nan_to_num(features(first_chunk[:1])[0])
        self._vacuum = Sums([vacuum], features, self._origin)
        self._light = Sums(light, features, self._origin)
        self.vacuum_traces, self.light_traces = self._vacuum.counts.sum(), self._light.counts.sum()
        self.files = len(self._light.counts) - 1
        every = list(range(FOLDS))
        self.whole = self._moments(every)
        self.held_out = [self._moments([fold]) for fold in every]
        self.training = [self._moments([other for other in every if other != fold]) for fold in every]

    def _moments(self, folds: list[int]) -> Moments:
        baseline = self._vacuum.mean(folds)
        means = self._light.means_about(baseline, folds)
        scatter = self._light.about(baseline, folds) - means
        return Moments(baseline + self._origin, self._vacuum.about(baseline, folds), means, scatter)
