"""The lines that correct a fault: those of the experiment file, or for an experiment made in Python, its keywords."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.recording.conventions import Stated

ROUGH = 0.1  # the share of a correction that is resolved at the least
Numbers = Sequence[float] | np.ndarray | float
_EXACT_DIGITS, _MOST_DIGITS = 7, 15


def number(values: Numbers, digits: int = 4, step: float = math.inf) -> str:
    """A value, or a pair of them, as TOML and Python write it: with so many digits, or more to resolve a `step`."""
    rounded = [float(f"{value:.{digits_for(value, step, digits)}g}") for value in np.atleast_1d(values)]
    return _one_or_list([repr(value + 0.0) for value in rounded])  # adding 0.0 turns −0.0 into 0.0


def resolved(values: Numbers, declared: Numbers, precision: float, digits: int = 4) -> str:
    """As `number`, with the digits that resolve the share `precision` of the distance from the `declared` values."""
    return number(values, digits, precision * float(np.abs(np.subtract(values, declared)).max()))


def exact(values: Numbers) -> str:
    """A value that was declared, or that follows from a convention."""
    return number(values, _EXACT_DIGITS)


def digits_for(value: float, step: float, fewest: int) -> int:
    """How many significant digits of the value it takes for the last to be no coarser than the step."""
    if not value or not 0 < step < math.inf:
        return fewest
    return int(np.clip(math.floor(math.log10(abs(value))) - math.floor(math.log10(step)) + 1, fewest, _MOST_DIGITS))


def complex_numbers(alpha: np.ndarray, step: float) -> list[str]:
    """Each mode's amplitude, with four decimals or with those that resolve the step."""
    decimals = digits_for(0.1, step, 4)
    return [f"{each.real:.{decimals}f}{each.imag:+.{decimals}f}j" for each in alpha.astype(complex)]


def _one_or_list(words: list[str]) -> str:
    return words[0] if len(words) == 1 else f"[{', '.join(words)}]"


class Lines:
    """Each method gives a line with its place, to follow the word "set"."""

    def __init__(self, records: Mapping[int, Record], *, has_file: bool = False, has_references: bool = False) -> None:
        self.records, self.has_file, self.has_references = records, has_file, has_references

    def probe(self, index: int) -> str:
        return f"[[probe]] {index + 1}" if self.has_file else f"Probe {index + 1}"

    def in_detector(self, key: str, value: str) -> str:
        return f"{self._line(key, value)} in {'[detector]' if self.has_file else 'the detector'}"

    def in_probe(self, index: int, key: str, value: str) -> str:
        return f"{self._line(key, value)} in {self.probe(index)}"

    def in_data(self, key: str, value: Callable[[Stated], str]) -> str:
        """A convention of all records. In Python each has its own, so their values may differ."""
        values = {index: value(record.stated) for index, record in self.records.items()}
        if self.has_file:
            return self.in_detector(key, next(iter(values.values())))
        return self._in_records(key, values, "the data and reference" if self.has_references else "the data")

    def amplitude(self, index: int, alpha: np.ndarray, step: float) -> str:
        words = complex_numbers(alpha, step)
        if self.has_file:
            words = [f'"{word}"' for word in words]
        return self.in_probe(index, "alpha", _one_or_list(words))

    def drifts(self, drifts: Mapping[int, Mapping[str, str]]) -> str:
        """For each probe, the two ends of each kind of drift."""
        values = {index: self._table(own) for index, own in drifts.items()}
        if not self.has_file:
            return self._in_records("drift", values, "the data")
        if self._are_alike(values):
            return f"`drift = {next(iter(values.values()))}` in each [[probe]]"
        return ", ".join(self.in_probe(index, "drift", value) for index, value in values.items())

    def _table(self, entries: Mapping[str, str]) -> str:
        """An inline table of TOML, or a dict of Python."""
        if self.has_file:
            return "{ " + ", ".join(f"{key} = {value}" for key, value in entries.items()) + " }"
        return "{" + ", ".join(f'"{key}": {value}' for key, value in entries.items()) + "}"

    def _line(self, key: str, value: str) -> str:
        return f"`{key} = {value}`" if self.has_file else f"`{key}={value}`"

    def _in_records(self, key: str, values: Mapping[int, str], records: str) -> str:
        if self._are_alike(values):
            return f"`{key}={next(iter(values.values()))}` in {records} of each Probe"
        return ", ".join(f"`{key}={value}` in {records} of {self.probe(index)}" for index, value in values.items())

    def _are_alike(self, values: Mapping[int, str]) -> bool:
        return len(values) == len(self.records) and len(set(values.values())) == 1
