"""The keywords that correct what was recorded, `offset` and `drift`, for Python and for the experiment file alike.

A record has one or two *channels*: its modes, or the two parts of a complex outcome or displacement.
"""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from csqpt_torch._detectors.record import Samples
from csqpt_torch._detectors.recording.conventions import RADIANS
from csqpt_torch._detectors.recording.correlation import is_sorted
from csqpt_torch._physics.parameter import Parameter, either_way
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import is_pair, one_of, real_number

# What may drift, in the order in which they are taken out. Offsets are in the project's units, and phases in radians.
DRIFTS = {
    "offset": Parameter("offset", either_way(5), step=0.5),
    "gain": Parameter("gain", either_way(1.5), step=0.2, shown=np.exp, coordinate=np.log),
    "phase": Parameter("phase", usual=either_way(math.tau), step=0.5),
}
_LARGEST_GAIN = 10.0  # a factor beyond it, either way, is a slip such as 0.05 for 1.05
_FEWEST_SORTED = 50  # fewer samples may be in order by chance


def per_channel(given: Any, name: str, count: int, *, positive: bool = False) -> tuple[float, float]:
    """One number for all channels, or a pair where there are two."""
    if is_pair(given) and count == 1:
        raise InputError(f"{name} must be one number for these data, got {given!r}.")
    first, second = given if is_pair(given) else (given, given)
    lowest = 0 if positive else -math.inf
    return real_number(first, name, lowest, above=positive), real_number(second, name, lowest, above=positive)


def plane_offset(given: Any, name: str) -> tuple[float, float]:
    """The two parts of a complex offset. One real number is refused, since it might stand for both or for the first."""
    if isinstance(given, numbers.Complex) and not isinstance(given, numbers.Real):
        given = (given.real, given.imag)
    if not is_pair(given) and not (isinstance(given, numbers.Real) and given == 0):
        raise InputError(f"{name} must give the real and the imaginary part, as in [0.1, -0.2]; got {given!r}.")
    return per_channel(given, name, 2)


def remove_drift(record: Samples, drift: Any) -> None:
    """Correct a new record. `drift` gives the phase, the offset or the gain at its first sample and at its last."""
    if not isinstance(drift, Mapping) or not all(is_pair(ends) for ends in drift.values()):
        raise InputError(
            "drift must give the values at the first sample and the last, as in { phase = [0, 0.1] }, or in Python "
            f'{{"phase": [0, 0.1]}}; got {drift!r}.'
        )
    kinds = sorted((one_of(kind, "key in drift:", DRIFTS) for kind in drift), key=list(DRIFTS).index)
    if kinds and record.events >= _FEWEST_SORTED and any(map(is_sorted, record.channel_values())):
        raise InputError("drift needs the samples in time order, but they are sorted by value. Remove it.")
    for kind in kinds:
        start, end = (_as_given(record, kind, end) for end in drift[kind])
        record.remove_drift(kind, _converted(record, kind, start), _converted(record, kind, end))
        record.stated = record.stated._replace(drifts=(*record.stated.drifts, (kind, start, end)))


def _drift_width(record: Samples, kind: str) -> int:
    """How many numbers give one end of a drift."""
    return 2 if kind == "offset" and record.is_complex else record.modes or 1


def drift_unit(record: Samples, kind: str) -> np.ndarray:
    """The project's unit of a drift, in the units and with the sign that the record was given in."""
    stated = record.stated
    width = _drift_width(record, kind)
    if kind == "phase":
        return np.full(width, stated.phase_sign / RADIANS[stated.phase_unit])
    return record.file_units(stated) if kind == "offset" else np.ones(width)


def _as_given(record: Samples, kind: str, given: Any) -> tuple[float, ...]:
    name = f"The {kind} in drift"
    width = _drift_width(record, kind)
    if kind == "offset" and record.is_complex:
        return plane_offset(given, name)
    values = per_channel(given, name, width)[:width]
    if kind == "gain" and not all(1 / _LARGEST_GAIN <= gain <= _LARGEST_GAIN for gain in values):
        raise InputError(f"{name} is a factor near 1, as in [1, 1.05] for a rise of 5%; got {given!r}.")
    return values


def _converted(record: Samples, kind: str, values: tuple[float, ...]) -> np.ndarray:
    """One end of a drift in the project's conventions, where a gain is its logarithm."""
    return np.array([DRIFTS[kind].coordinate(value) for value in values]) / drift_unit(record, kind)
