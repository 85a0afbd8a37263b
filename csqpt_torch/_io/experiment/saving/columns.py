"""Each kind of record as the named columns of a file."""

from collections.abc import Callable

import numpy as np

from csqpt_torch._detectors.base import Record
from csqpt_torch._detectors.grids.record import WignerGrid
from csqpt_torch._detectors.photons.records import ParityCounts, PhotonCounts
from csqpt_torch._detectors.photons.yes_no import YesNoCounts
from csqpt_torch._detectors.quadratures.heterodyne import HeterodyneGrid, HeterodyneSamples
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram, HomodyneSamples
from csqpt_torch._detectors.sweeps.record import HomodyneSweep

STORED_RECORDS = (
    HomodyneSamples,
    HomodyneSweep,
    HomodyneHistogram,
    HeterodyneSamples,
    HeterodyneGrid,
    WignerGrid,
    ParityCounts,
    YesNoCounts,
    PhotonCounts,
)
Columns = dict[str, np.ndarray]
ColumnsOf = Callable[[Record], Columns]


def record_columns(record: Record) -> Columns:
    """A record as the columns of a file."""
    if isinstance(record, HomodyneSamples):
        return _homodyne_samples(record)
    if isinstance(record, HomodyneHistogram):
        return _homodyne_histogram(record)
    if isinstance(record, HeterodyneSamples):
        return _parts(record.beta)
    if isinstance(record, HeterodyneGrid):
        return _heterodyne_grid(record)
    if isinstance(record, WignerGrid):
        sigma = {} if record.sigma is None else {"sigma": record.sigma}
        return {**_parts(record.displacement), "value": record.value, **sigma}
    if isinstance(record, ParityCounts):
        even, odd = record.counts.T
        return {**_parts(record.displacement), "even": even, "odd": odd}
    if isinstance(record, YesNoCounts):
        yes, no = record.counts.T
        return {**_parts(record.displacement), "photons": record.photons, "yes": yes, "no": no}
    assert isinstance(record, PhotonCounts)
    setting, photons = _cells(record.counts)
    return {**_parts(record.displacement[setting]), "photons": photons, "count": record.counts.ravel()}


def _parts(beta: np.ndarray) -> Columns:
    return {"re": beta.real, "im": beta.imag}


def _cells(counts: np.ndarray) -> np.ndarray:
    """The row and the column of each entry of `counts.ravel()`."""
    return np.indices(counts.shape).reshape(2, -1)


def _homodyne_samples(record: HomodyneSamples) -> Columns:
    if record.modes == 1:
        return {"phase": record.phase, "quadrature": record.quadrature}
    return {
        "phase1": record.phase[:, 0],
        "quadrature1": record.quadrature[:, 0],
        "phase2": record.phase[:, 1],
        "quadrature2": record.quadrature[:, 1],
    }


def _homodyne_histogram(record: HomodyneHistogram) -> Columns:
    row, column = _cells(record.counts)
    widths = {"phase_width": record.phase_width[row]} if record.phase_width.any() else {}
    return {
        "phase": record.phase[row],
        **widths,
        "low": record.edges[column],
        "high": record.edges[column + 1],
        "count": record.counts.ravel(),
    }


def _heterodyne_grid(record: HeterodyneGrid) -> Columns:
    row, column = _cells(record.counts)
    return {
        "re_low": record.re_edges[row],
        "re_high": record.re_edges[row + 1],
        "im_low": record.im_edges[column],
        "im_high": record.im_edges[column + 1],
        "count": record.counts.ravel(),
    }
