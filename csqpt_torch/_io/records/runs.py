"""Runs of equal values: padding, and readings that are stuck."""

import math

import numpy as np

from csqpt_torch._io.roles.piece import Piece

FEWEST_SAMPLES = 50  # among fewer, nothing stands out
_RUN_ODDS = 25  # a run of equal values is stuck if the odds against it are e²⁵
_PADDING_ODDS = 12  # zeros at either end need less
_CONTINUOUS = 0.02  # below this share of repeats, values are not counts or settings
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
    # Where values repeat by nature, they do so most in the quietest stretch, so the other long runs set a limit too.
    common = np.sort(lengths)[-3] if usual > _CONTINUOUS and len(lengths) >= 3 else 0
    for index in dict.fromkeys((int(lengths.argmax()), 0, len(starts) - 1)):
        start, length = int(starts[index]), int(lengths[index])
        padding = values[start] == 0 and (start == 0 or start + length == len(values))
        odds = (length - 1) * -math.log(min(2 * usual, 0.9 + usual / 10))
        if (
            odds > (_PADDING_ODDS if padding and usual <= _CONTINUOUS else _RUN_ODDS + math.log(runs))
            and length > 3 * common
        ):
            return start, length
    return None


def run_warning(piece: Piece, role: str, values: np.ndarray, start: int, length: int) -> str:
    cause = "stuck"
    if values[start] == 0 and (start == 0 or start + length == len(values)):
        cause = "like padding, as of a record that was not filled"
    return (
        f"{piece.place(start)}: from here, {length:,} values of the {role} in a row are {values[start]:g}. "
        f"They look {cause}. {KEPT}"
    )


def stuck_phases(piece: Piece, role: str, values: np.ndarray) -> list[str]:
    """Phases that are set repeat by nature. A sweep does not stop, and a rising list does not end in zeros."""
    run = stuck_run(values, only_continuous=True) if len(values) >= FEWEST_SAMPLES else None
    if run is None and len(values) > 4 and not values[-2:].any() and values.any():
        end = int(np.flatnonzero(values)[-1]) + 1
        if end > 2 and (np.diff(values[:end]) > 0).all():
            run = end, len(values) - end
    return [run_warning(piece, role, values, *run)] if run else []
