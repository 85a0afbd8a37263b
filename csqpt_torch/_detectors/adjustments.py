"""A record as it would have been with another zero, gain or phase. All values are in the project's conventions.

A record has one or two *channels*: its modes, or the two parts of a complex outcome or displacement.
"""

import copy
from typing import Any

import numpy as np

from csqpt_torch._detectors.base import Record, Samples
from csqpt_torch._detectors.grids.record import WignerGrid, placed_at
from csqpt_torch._detectors.photons.records import DisplacedTable
from csqpt_torch._detectors.quadratures.heterodyne import HeterodyneGrid, HeterodyneSamples
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram, HomodyneSamples
from csqpt_torch._detectors.recording.conventions import quadrature_units
from csqpt_torch._detectors.recording.lattice import Lattice


def channels(record: Record) -> int:
    """How many real numbers make up one outcome, or one displacement."""
    if isinstance(record, HomodyneSamples):
        return record.modes
    return 1 if isinstance(record, HomodyneHistogram) else 2


def in_file_units(record: Record, offsets: np.ndarray) -> np.ndarray:
    """Offsets of each channel, from the project's units and phase sign to those that the record was given in."""
    stated = record.stated
    if isinstance(record, DisplacedTable | WignerGrid):
        return offsets * [1, stated.phase_sign] / stated.displacement_scale
    is_complex = not isinstance(record, HomodyneSamples | HomodyneHistogram)
    return offsets * quadrature_units(stated, len(offsets), is_complex=is_complex)


def rescaled(record: Record, offsets: Any = 0.0, gains: Any = 1.0) -> Record:
    """With (value − offset) / gain for each quadrature or displacement. Both may differ between the channels."""
    offsets, gains = (np.broadcast_to(each, channels(record)) for each in (offsets, gains))

    def true_point(points: np.ndarray) -> np.ndarray:
        return true(points.real, 0) + 1j * true(points.imag, 1)

    def true(values: Any, channel: int) -> Any:
        return (values - offsets[channel]) / gains[channel]

    other = copy.copy(record)
    if isinstance(other, HomodyneSamples):
        other.quadrature = (other.quadrature - offsets) / gains
    elif isinstance(other, HomodyneHistogram):
        other.edges = true(other.edges, 0)
    elif isinstance(other, HeterodyneSamples):
        other.beta = true_point(other.beta)
    elif isinstance(other, HeterodyneGrid):
        other.re_edges, other.im_edges = true(other.re_edges, 0), true(other.im_edges, 1)
    elif isinstance(other, DisplacedTable):
        other.displacement = true_point(other.displacement)
    elif isinstance(record, WignerGrid):
        other = placed_at(record, true_point(record.displacement))
    else:
        raise TypeError(f"{type(record).__name__} has no scale.")
    if isinstance(other, Samples) and isinstance(record, Samples):
        other.lattices = tuple(
            None if lattice is None else Lattice(true(lattice.origin, channel), lattice.step / gains[channel])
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
        other.beta = other.beta.conj()
        other.lattices = (re, None if im is None else Lattice(-im.origin, im.step))
    elif isinstance(other, HeterodyneGrid):
        other.counts = other.counts[:, ::-1].copy()
        other.im_edges = -other.im_edges[::-1]
    elif isinstance(other, DisplacedTable):
        counts = other.counts
        other.displacement = other.displacement.conj()
        other, (rows,) = other.with_settings_of([other])  # in order again
        other.counts[rows] = counts
    elif isinstance(record, WignerGrid):
        other = placed_at(record, record.displacement.conj())
    else:
        raise TypeError(f"{type(record).__name__} has no phase.")
    return other


def undrifted(record: Samples, kind: str, start: np.ndarray, end: np.ndarray) -> Record:
    """A copy without a steady drift: see `Samples.remove_drift`."""
    other = copy.copy(record)
    other.remove_drift(kind, start, end)
    return other
