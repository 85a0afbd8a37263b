"""The lines that correct a fault: those of the experiment file, or for an experiment made in Python, its keywords."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from csqpt_torch._data.experiment import Experiment, records_of
from csqpt_torch._detectors.recording.conventions import Stated


def number(values: Sequence[float] | np.ndarray | float, digits: int = 4) -> str:
    """A value, or a pair of them, as TOML and Python write it."""
    rounded = [float(f"{value:.{digits}g}") + 0.0 for value in np.atleast_1d(values)]  # adding 0.0 turns −0.0 into 0.0
    return _one_or_list([repr(value) for value in rounded])


def _one_or_list(words: list[str]) -> str:
    return words[0] if len(words) == 1 else f"[{', '.join(words)}]"


class Lines:
    """Each method gives a line with its place, to follow the word "set"."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.has_file = bool(experiment.sources)

    def probe(self, index: int) -> str:
        return f"[[probe]] {index + 1}" if self.has_file else f"Probe {index + 1}"

    def in_detector(self, key: str, value: str) -> str:
        return f"{self._line(key, value)} in {'[detector]' if self.has_file else 'the detector'}"

    def in_probe(self, index: int, key: str, value: str) -> str:
        return f"{self._line(key, value)} in {self.probe(index)}"

    def in_data(self, key: str, value: Callable[[Stated], str]) -> str:
        """A convention of all records. In Python each has its own, so their values may differ."""
        values = {index: value(record.stated) for index, record in records_of(self.experiment).items()}
        if self.has_file:
            return self.in_detector(key, next(iter(values.values())))
        has_references = any(probe.reference is not None for probe in self.experiment.probes)
        return self._in_records(key, values, "the data and reference" if has_references else "the data")

    def amplitude(self, index: int, alpha: np.ndarray) -> str:
        words = [f"{each.real:.4f}{each.imag:+.4f}j" for each in alpha.astype(complex)]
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
        return len(values) == len(records_of(self.experiment)) and len(set(values.values())) == 1
