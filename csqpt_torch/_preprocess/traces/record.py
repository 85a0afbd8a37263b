"""Raw traces in memory, and their simulation."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneSamples
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.recording.labels import Axis, is_transposed
from csqpt_torch._preprocess.traces.moments import CHUNK_VALUES
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import require_memory
from csqpt_torch._support.validate import finite_array, whole_number

_BYTES_PER_POINT = 24  # allowed for, while traces are simulated
_PULSE_WORDS, _TIME_WORDS = ("pulses", "trace", "shot", "segment", "phase"), ("t", "point", "points")  # of dimensions


class HomodyneTraces(Record):
    """`traces` of shape (pulses, points), with a `phase` for each or one for all. `weigh_traces` makes samples of them.

    An array is not copied, and is read a chunk at a time. So it may be a `numpy.memmap` or an HDF5 dataset.

    `phase` may be "scan", as for a `HomodyneSweep`. Its `reference` then has one value, or one trace, for each pulse.
    """

    row_fields = ("phase", "traces")

    def __init__(
        self, phase: Any, traces: Any, *, phase_unit: str = "rad", phase_sign: int = 1, reference: Any = None
    ) -> None:
        self.traces = checked_traces(traces, "traces", phase)
        self.is_scan = isinstance(phase, str) and phase == "scan"
        if reference is not None and not self.is_scan:
            raise InputError('A reference beam belongs to a sweep. Give "scan" as the phase, or leave it out.')
        self.reference = reference
        if self.is_scan:
            phase = 0.0
        blank = HomodyneSamples(phase, np.zeros(len(self.traces)), phase_unit=phase_unit, phase_sign=phase_sign)
        self.phase, self.stated = blank.phase, blank.stated

    @property
    def events(self) -> float:
        return len(self.traces)


def checked_traces(traces: Any, name: str, phase: Any = None) -> Any:
    """An array with one trace a row. Its values are checked as they are read."""
    if isinstance(traces, HomodyneTraces):
        return traces.traces
    if is_transposed(traces, name, Axis("pulse", phase, _PULSE_WORDS), Axis("time", words=_TIME_WORDS)):
        traces = traces.T
    lengths = {finite_array(trace, name).size for trace in traces} if isinstance(traces, list | tuple) else set()
    if len(lengths) > 1:
        raise InputError(f"The {name} are of unequal length, from {min(lengths)} to {max(lengths)} points. Crop them.")
    if not isinstance(getattr(traces, "dtype", None), np.dtype):
        traces = finite_array(traces, name)
    if len(traces.shape) != 2 or not traces.shape[1]:
        raise InputError(f"The {name} must have the shape (pulses, points), got {traces.shape}.")
    return traces


def chunks_of(traces: Any, name: str) -> Iterator[np.ndarray]:
    """The rows of a checked array, some at a time."""
    step = max(1, CHUNK_VALUES // traces.shape[1])
    for start in range(0, len(traces), step):
        yield finite_array(traces[start : start + step], f"{name}, from row {start},")


def checked_weights(mode: Any) -> np.ndarray:
    """A temporal mode that was given in Python."""
    weights = finite_array(mode, "temporal_mode")
    if weights.ndim != 1 or not weights.any():
        raise InputError(f"temporal_mode must be a weight for each point, not all 0; got shape {weights.shape}.")
    return weights


def simulate_traces(samples: HomodyneSamples, temporal_mode: Any, *, seed: int | None = 0) -> HomodyneTraces:
    """Traces with these quadratures in one temporal mode, and the vacuum in all others. Their noise is white.

    Give each call its own `seed`, or the traces share their noise.

    >>> simulate_traces(HomodyneSamples(0, [0.3, -1.2]), [1, 2, 1]).traces.shape
    (2, 3)
    """
    if not isinstance(samples, HomodyneSamples) or samples.modes != 1:
        raise InputError(f"Traces are simulated from homodyne samples of one mode, got {samples!r}.")
    mode = checked_weights(temporal_mode)
    mode = mode / np.linalg.norm(mode)
    shape = (len(samples.quadrature), len(mode))
    require_memory(
        _BYTES_PER_POINT * shape[0] * shape[1], f"Simulating {shape[0]:,} traces", "Ask for fewer, or for shorter ones."
    )
    # A stream of its own, since `simulate` may have drawn the samples with the same seed.
    rng = np.random.default_rng(None if seed is None else [whole_number(seed, "seed"), len(mode)])
    traces = rng.normal(0, np.sqrt(0.5), shape)
    traces += np.outer(samples.quadrature - traces @ mode, mode)
    return HomodyneTraces(samples.phase, traces)
