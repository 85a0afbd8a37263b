"""What homodyne and heterodyne detectors record for a coherent state."""

import math
from typing import Any

import numpy as np
from scipy import special

from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.quadratures.heterodyne_records import HeterodyneGrid
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.recording.binning import bin_centres
from csqpt_torch._detectors.response import Response
from csqpt_torch._support.errors import InputError

_BIN_DIM, _BIN_FINENESS = 16, 0.4  # these give bins about a sixth of the noise wide
_BRIGHTEST_DIM = 250  # holds any amplitude that a probe may have
_MOST_PHASE_NODES = 60  # beyond the first, for the average over the phases of a histogram's row
_RCOND = 1e-9  # a part of the mean field that the phases show less well than this is taken as 0


def _binned(detector: Detector, record: Record) -> Any:
    if outcome := detector.impossible(record, _BRIGHTEST_DIM):
        raise InputError(f"The reference has {outcome}. Check its units, and vacuum_variance.")
    return detector.coarsened(record, _BIN_DIM, _BIN_FINENESS)


def _with_outer_bins(edges: np.ndarray) -> np.ndarray:
    """The edges with a further bin at each end, for what fell nowhere. Beyond an unbounded bin it has no width."""
    return np.concatenate([[-math.inf], edges, [math.inf]])


def _gaussian_bins(edges: np.ndarray, mean: np.ndarray | float, deviation: float) -> np.ndarray:
    """The weight of a normal distribution in each bin, which keeps its digits in both tails."""
    z = (edges - np.asarray(mean)[..., None]) / deviation
    tails = special.ndtr(-np.abs(z))
    return np.diff(np.where(z > 0, -tails, tails)) + np.diff(z > 0)


class HomodyneResponse(Response):
    """x is normal, with mean √(2η) Re(α e^{−iθ}) and variance 1/2."""

    reads_quadratures = True

    def __init__(self, detector: Detector, record: Record) -> None:
        super().__init__(detector)
        grid: HomodyneHistogram = _binned(detector, record)
        self.counts = np.pad(grid.counts, ((0, 0), (1, 1)))
        self.edges = _with_outer_bins(grid.edges)
        totals = grid.counts.sum(axis=1)
        # The sinusoid through the rows' means: Σ n (x̄ − √(2η) (Re α cos θ + Im α sin θ))² is least.
        terms = np.stack([np.cos(grid.phase), np.sin(grid.phase)]) * np.sinc(grid.phase_width / math.tau)
        normal = terms * totals @ terms.T
        swing = np.linalg.lstsq(normal, terms @ grid.counts @ bin_centres(grid.edges), rcond=_RCOND)[0]
        self._mean = complex(*swing) / math.sqrt(2 * self.transmission)
        sweep = grid.phase_width.max() * (1 + math.hypot(*swing))  # how far a row's mean moves, at most
        nodes, weights = np.polynomial.legendre.leggauss(1 + math.ceil(min(2 * sweep, _MOST_PHASE_NODES)))
        self._turns = np.exp(-1j * (grid.phase + np.outer(nodes / 2, grid.phase_width)))
        self._weights = weights / 2

    def steady(self, alpha: complex, blur: float = 0.0) -> np.ndarray:
        means = math.sqrt(2 * self.transmission) * (alpha * self._turns).real
        return np.tensordot(self._weights, _gaussian_bins(self.edges, means, math.sqrt(math.exp(blur) / 2)), 1)

    def starts(self) -> list[complex]:
        return [self._mean]


class HeterodyneResponse(Response):
    """β is normal, with mean √η α, and variance (1 + added noise)/2 in each part."""

    reads_quadratures = True

    def __init__(self, detector: Any, record: Record) -> None:
        super().__init__(detector)
        grid: HeterodyneGrid = _binned(detector, record)
        self.counts = np.pad(grid.counts, 1).reshape(1, -1)
        self._grid = grid
        self._variance = (1 + detector.added_noise) / 2

    def steady(self, alpha: complex, blur: float = 0.0) -> np.ndarray:
        mean = math.sqrt(self.transmission) * alpha
        deviation = math.sqrt(self._variance * math.exp(blur))
        re = _gaussian_bins(_with_outer_bins(self._grid.re_edges), mean.real, deviation)
        im = _gaussian_bins(_with_outer_bins(self._grid.im_edges), mean.imag, deviation)
        return np.outer(re, im).reshape(1, -1)

    def starts(self) -> list[complex]:
        centres = np.add.outer(bin_centres(self._grid.re_edges), 1j * bin_centres(self._grid.im_edges))
        return [complex(np.average(centres, weights=self._grid.counts)) / math.sqrt(self.transmission)]
