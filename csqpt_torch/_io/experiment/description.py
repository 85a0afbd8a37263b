"""What an experiment file says, checked before any data file is read."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.uncertainty import Uncertainty
from csqpt_torch._io.experiment import keys as known
from csqpt_torch._io.experiment.detector_keys import described_detector
from csqpt_torch._io.experiment.requests import Keys
from csqpt_torch._io.experiment.toml_text import check_probe_count
from csqpt_torch._support.errors import InputError

_PER_MODE = ("phase_noise", "dark_noise")


@dataclasses.dataclass(frozen=True)
class Description:
    """The tables of an experiment file."""

    keys: Keys  # of [detector]
    reading: Keys  # of [reading]
    entries: Sequence[Keys]  # of each [[probe]]
    detector: Detector  # without what a vacuum_file or a dark_file adds
    uncertainty: Uncertainty  # likewise
    modes: int | None  # None if only the data can show it

    @classmethod
    def of(cls, content: Keys) -> "Description":
        """From the parsed TOML."""
        content = known.checked_table(content, "the experiment file", known.TOP_KEYS)
        keys = known.checked_table(content.get("detector", {}), "[detector]", known.DETECTOR_KEYS)
        reading = known.checked_table(content.get("reading", {}), "[reading]", known.READING_KEYS)
        detector = described_detector(keys)
        declared = known.checked_table(content.get("uncertainty", {}), "[uncertainty]", known.UNCERTAINTY_KEYS)
        uncertainty = Uncertainty(**declared)
        entries = _entries(content.get("probe"))
        return cls(keys, reading, entries, detector, uncertainty, _modes(keys, entries, detector))


def _entries(probes: Any) -> list[Keys]:
    if not probes or not isinstance(probes, list):
        raise InputError("It lists no probes. Start each with [[probe]], followed by its alpha and its file.")
    check_probe_count(len(probes))
    return [
        known.checked_table(entry, f"[[probe]] {number}", known.PROBE_KEYS) for number, entry in enumerate(probes, 1)
    ]


def _modes(keys: Keys, entries: Sequence[Keys], detector: Detector) -> int | None:
    """The number of modes, if the key `modes`, the detector or the first amplitude shows it."""
    sizes = [np.size(np.array(entry["alpha"], dtype=object)) for entry in entries if "alpha" in entry]
    shown = min(sizes[0], 2) if sizes else None
    pairs = [key for key in _PER_MODE if isinstance(keys.get(key), list)]
    if shown == 1 and pairs:
        raise InputError(f"{pairs[0]} is a pair, as for two modes, but alpha is of one mode. Give one number.")
    modes = keys.get("modes", shown if detector.allows(1) else 2)
    if modes == 2 and not detector.allows(2):
        raise InputError(f'A {detector.kind} detector has one mode. Write a complex amplitude as "0.3+0.1j".')
    return modes
