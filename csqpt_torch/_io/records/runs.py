"""Runs of equal values: padding, and readings that are stuck."""

import math

import numpy as np

from csqpt_torch._io.roles.piece import Piece

FEWEST_SAMPLES = 50  # among fewer, nothing stands out
_RUN_ODDS = 25  # a run of equal values is stuck if the odds against it are e²⁵
_PADDING_ODDS = 12  # zeros at either end need less
_CONTINUOUS = 0.02  # below this share of repeats, values are not counts or settings
_COMMON_RANK = 3  # where values repeat by nature, the run of this rank in length shows how long runs get,
_BEYOND_COMMON = 3  # and a stuck one is more than this many times as long
_LONGEST_SHORT_LIST = 4  # of phases, in which closing zeros show nothing
KEPT = "They were kept. Remove those rows, or record the file again."


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and the length of each run of two or more equal values."""
    repeats = np.flatnonzero(values[1:] == values[:-1])
    first = np.flatnonzero(np.diff(repeats, prepend=-2) > 1)
    return repeats[first], np.diff(first, append=len(repeats)) + 1


def stuck_run(values: np.ndarray, *, only_continuous: bool = False) -> tuple[int, int] | None:
    """The start and length of a run too long for chance, where a value repeats as often as it does elsewhere."""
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
        is_padding = is_continuous and _is_padding(values, start, length)
        needed = _PADDING_ODDS if is_padding else _RUN_ODDS + math.log(runs)
        if log_odds > needed and length > _BEYOND_COMMON * common:
            return start, length
    return None


def _is_padding(values: np.ndarray, start: int, length: int) -> bool:
    """Whether a run is of zeros, at either end."""
    return values[start] == 0 and (start == 0 or start + length == len(values))


def run_warning(piece: Piece, role: str, values: np.ndarray, start: int, length: int) -> str:
    """The warning about a run that `stuck_run` has found."""
    cause = "stuck"
    if _is_padding(values, start, length):
        cause = "like padding, as of a record that was not filled"
    return (
        f"{piece.place(start)}: from here, {length:,} values of the {role} in a row are {values[start]:g}. "
        f"They look {cause}. {KEPT}"
    )


def stuck_phases(piece: Piece, role: str, values: np.ndarray) -> list[str]:
    """Phases that are set repeat by nature. A sweep does not stop, and a rising list does not end in zeros."""
    run = stuck_run(values, only_continuous=True) if len(values) >= FEWEST_SAMPLES else None
    ends_in_zeros = len(values) > _LONGEST_SHORT_LIST and not values[-2:].any() and values.any()
    if run is None and ends_in_zeros:
        end = int(np.flatnonzero(values)[-1]) + 1
        if end > 2 and (np.diff(values[:end]) > 0).all():
            run = end, len(values) - end
    return [run_warning(piece, role, values, *run)] if run else []
