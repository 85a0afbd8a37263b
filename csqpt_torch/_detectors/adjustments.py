"""A record as it would have been with another zero, gain or phase. All values are in the project's conventions.

A record has one or two *channels*: its modes, or the two parts of a complex outcome or displacement.
"""

import copy
from typing import Any

import numpy as np

from csqpt_torch._detectors.base import Record, Samples
from csqpt_torch._detectors.displaced import DisplacedTable
from csqpt_torch._detectors.heterodyne import HeterodyneGrid, HeterodyneSamples
from csqpt_torch._detectors.homodyne_records import HomodyneHistogram, HomodyneSamples
from csqpt_torch._detectors.lattice import Lattice

DRIFTS = ("phase", "offset", "gain")


def channels(record: Record) -> int:
    """How many real numbers make up one outcome, or one displacement."""
    return record.modes if isinstance(record, HomodyneSamples) else 1 if isinstance(record, HomodyneHistogram) else 2


def in_file_units(record: Record, offsets: np.ndarray) -> np.ndarray:
    """Offsets of each channel, from the project's units and phase sign to those that the record was given in."""
    stated = record.stated
    if isinstance(record, DisplacedTable):
        return offsets * [1, stated.phase_sign] / stated.displacement_scale
    scaled = offsets * np.sqrt(2 * np.array(stated.vacuum_variances[: len(offsets)], dtype=float))
    return scaled if isinstance(record, HomodyneSamples | HomodyneHistogram) else scaled * [1, stated.phase_sign]


def rescaled(record: Record, offsets: Any = 0.0, gains: Any = 1.0) -> Record:
    """With (value − offset) / gain for each quadrature or displacement. Both may differ between the channels."""
    offsets, gains = (np.broadcast_to(each, channels(record)) for each in (offsets, gains))

    def true(values: Any, channel: int) -> Any:
        return (values - offsets[channel]) / gains[channel]

    other = copy.copy(record)
    if isinstance(other, HomodyneSamples):
        other.quadrature = (other.quadrature - offsets) / gains
    elif isinstance(other, HomodyneHistogram):
        other.edges = true(other.edges, 0)
    elif isinstance(other, HeterodyneSamples):
        other.beta = true(other.beta.real, 0) + 1j * true(other.beta.imag, 1)
    elif isinstance(other, HeterodyneGrid):
        other.re_edges, other.im_edges = true(other.re_edges, 0), true(other.im_edges, 1)
    elif isinstance(other, DisplacedTable):
        other.displacement = true(other.displacement.real, 0) + 1j * true(other.displacement.imag, 1)
    else:
        raise TypeError(f"{type(record).__name__} has no scale.")
    if isinstance(other, Samples) and isinstance(record, Samples):
        other.lattices = tuple(
            lattice and Lattice(true(lattice.origin, channel), lattice.step / gains[channel])
            for channel, lattice in enumerate(record.lattices)
        )
    return other


def log_jacobian(record: Record, gains: Any) -> float:
    """What makes the log-likelihood of the `rescaled` record one of the record itself.

    A likelihood holds densities, except for counts and along the unbounded side of a bin.
    """
    events = [0.0] * channels(record)
    if isinstance(record, HomodyneSamples | HeterodyneSamples):
        events = [record.events] * channels(record)
    elif isinstance(record, HomodyneHistogram):
        events = [record.counts[:, np.isfinite(np.diff(record.edges))].sum()]
    elif isinstance(record, HeterodyneGrid):
        rows, columns = (np.isfinite(np.diff(edges)) for edges in (record.re_edges, record.im_edges))
        events = [record.counts[rows].sum(), record.counts[:, columns].sum()]
    return -float(np.sum(np.log(gains) * np.array(events)))


def mirrored(record: Record) -> Record:
    """With the other `phase_sign`."""
    other = copy.copy(record)
    if isinstance(other, HomodyneSamples | HomodyneHistogram):
        other.phase = -other.phase
    elif isinstance(other, HeterodyneSamples):
        re, im = other.lattices
        other.beta, other.lattices = other.beta.conj(), (re, im and Lattice(-im.origin, im.step))
    elif isinstance(other, HeterodyneGrid):
        other.counts, other.im_edges = other.counts[:, ::-1].copy(), -other.im_edges[::-1]
    elif isinstance(other, DisplacedTable):
        other.displacement = other.displacement.conj()
    else:
        raise TypeError(f"{type(record).__name__} has no phase.")
    return other


def undrifted(record: HomodyneSamples | HeterodyneSamples, kind: str, start: Any, end: Any) -> Record:
    """Without a steady drift from the first sample to the last. `start` and `end` may differ between the channels.

    The `kind` is one of `DRIFTS`: what the local oscillator's phase was above the recorded one, the offset, or the
    logarithm of the gain.
    """
    start, end = (np.broadcast_to(each, channels(record)) for each in (start, end))
    drift = np.linspace(start, end, int(record.events))
    other = copy.copy(record)
    if isinstance(other, HomodyneSamples):
        drift = drift.reshape(other.quadrature.shape)
        if kind == "phase":
            other.phase = other.phase + drift
            return other
        other.quadrature = other.quadrature - drift if kind == "offset" else other.quadrature * np.exp(-drift)
    elif kind == "phase":
        other.beta = other.beta * np.exp(1j * drift[:, 0])
    elif kind == "offset":
        other.beta = other.beta - drift @ [1, 1j]
    else:
        other.beta = other.beta.real * np.exp(-drift[:, 0]) + 1j * other.beta.imag * np.exp(-drift[:, 1])
    other.lattices = (None,) * channels(record)  # the values have left an ADC's levels
    return other
