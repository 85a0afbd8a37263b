"""Damage that the weighted sum of a trace would hide: clipping, blank traces, and traces that were saved twice."""

from collections.abc import Callable, Iterator

import numpy as np

from csqpt_torch._detectors.recording.runs import FEWEST_SAMPLES
from csqpt_torch._io.records.damage import is_piled
from csqpt_torch._io.records.runs import KEPT

_MATTERS = 0.01  # of the largest weight. Where the mode has less, a trigger's spike may clip and do no harm.
_NEARLY_ALL = 0.95  # of the traces end at one level only if it is a rail
_FEWEST_POINTS = 16  # shorter traces of whole counts are blank, or alike, by chance


class TraceDamage:
    """Takes one file's traces chunk by chunk, and keeps four numbers of each."""

    def __init__(self, weights: np.ndarray) -> None:
        matter = np.flatnonzero(np.abs(weights) >= _MATTERS * np.abs(weights).max())
        self._window = slice(matter[0], matter[-1] + 1)
        self._is_long = len(weights) >= _FEWEST_POINTS
        self._last = np.full(len(weights), np.nan)
        self._figures: list[np.ndarray] = []

    def add(self, traces: np.ndarray) -> None:
        """The next chunk."""
        inside = traces[:, self._window]
        blank = (traces == traces[:, :1]).all(axis=1)
        repeated = np.append((traces[0] == self._last).all(), (traces[1:] == traces[:-1]).all(axis=1))
        self._figures.append(np.stack([inside.min(axis=1), inside.max(axis=1), blank, repeated & ~blank]))
        self._last = traces[-1].copy()

    def warnings(self, place: Callable[[int], str]) -> Iterator[str]:
        """`place` names the trace of an index."""
        lowest, highest, blank, repeated = np.concatenate(self._figures, axis=1)
        rails = [-rail for rail in _rail(-lowest[blank == 0])] + _rail(highest[blank == 0])
        if rails:
            clipped = np.isin(lowest, rails) | np.isin(highest, rails)
            yield (
                f"{place(int(clipped.argmax()))}: the trace is clipped at {' and '.join(f'{r:g}' for r in rails)}, as "
                f"are {clipped.sum() - 1:,} more ({clipped.mean():.2%}). The fit takes them as they are, which "
                "understates the signal and its noise. Record again with a wider range."
            )
        faults = ((blank, "is flat, as if nothing was recorded"), (repeated, "is a copy of the one before it"))
        for found, fault in faults:
            if self._is_long and found.any():
                yield f"{place(int(found.argmax()))}: the trace {fault} ({found.sum():,.0f} such in all). {KEPT}"


def _rail(peaks: np.ndarray) -> list[float]:
    """The highest level, if too many traces peak just there. Traces are independent, where their points are not."""
    levels, counts = np.unique(peaks[~np.isnan(peaks)], return_counts=True)
    if counts.sum() < FEWEST_SAMPLES:
        return []
    is_rail = counts[-1] > _NEARLY_ALL * counts.sum() or is_piled(counts[::-1])
    return [float(levels[-1])] if is_rail else []
