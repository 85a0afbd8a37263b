"""Runs of equal values in samples or in the scan of a grid: padding, and readings that are stuck."""

import math

import numpy as np

FEWEST_SAMPLES = 50  # among fewer, nothing stands out
_RUN_ODDS = 25  # a run of equal values is stuck if the odds against it are e²⁵
_PADDING_ODDS = 12  # zeros at either end need less
_CONTINUOUS = 0.02  # below this share of repeats, values are not counts or settings
_COMMON_RANK = 3  # where values repeat by nature, the run of this rank in length shows how long runs get,
_BEYOND_COMMON = 3  # and a stuck one is more than this many times as long
SPIKE = 10  # a mark occurs so many times as often as other values; the peak of strongly squeezed light stays below this


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and the length of each run of two or more equal values."""
    repeats = np.flatnonzero(values[1:] == values[:-1])
    first = np.flatnonzero(np.diff(repeats, prepend=-2) > 1)
    return repeats[first], np.diff(first, append=len(repeats)) + 1


def stuck_run(values: np.ndarray, *, only_continuous: bool = False, ends_count: bool = False) -> tuple[int, int] | None:
    """The start and length of a run too long for chance, where a value repeats as often as it does elsewhere.

    Zeros at either end need lower odds if the values are continuous, or if the caller says that `ends_count`.
    """
    starts, lengths = _runs(values)
    if not len(starts):
        return None
    runs = len(values) - (lengths - 1).sum()
    usual = len(starts) / (runs + 1)  # the chance that a value is followed by itself
    if only_continuous and usual > _CONTINUOUS:
        return None
    is_continuous = usual <= _CONTINUOUS
    # Where values repeat by nature, they do so most in the quietest stretch, so the other long runs set a limit too.
    common = 0
    if not is_continuous and len(lengths) >= _COMMON_RANK:
        common = np.sort(lengths)[-_COMMON_RANK]
    # A run of n values has the chance pⁿ⁻¹. To be safe p is twice the usual, or at most 9/10 of the way from it to 1.
    repeat_chance = min(2 * usual, 0.9 + usual / 10)
    longest, first, last = int(lengths.argmax()), 0, len(starts) - 1
    for index in (longest, first, last):
        start, length = int(starts[index]), int(lengths[index])
        log_odds = (length - 1) * -math.log(repeat_chance)
        is_padding = (is_continuous or ends_count) and is_zero_padding(values, start, length)
        needed = _PADDING_ODDS if is_padding else _RUN_ODDS + math.log(runs)
        if log_odds > needed and length > _BEYOND_COMMON * common:
            return start, length
    return None


def is_zero_padding(values: np.ndarray, start: int, length: int) -> bool:
    """Whether a run is of zeros, at either end."""
    return values[start] == 0 and (start == 0 or start + length == len(values))
