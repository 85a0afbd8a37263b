"""What each detector records for a coherent state, in closed form. It needs no cut-off, however bright the light."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import ndimage, special

from csqpt_torch._detectors.base import SMALLEST_POSITIVE, Detector
from csqpt_torch._detectors.photons.displaced import BinaryDetector, Counting, DisplacedDetector
from csqpt_torch._detectors.photons.records import DisplacedTable, is_on_a_line
from csqpt_torch._detectors.photons.yes_no import YesNoCounts
from csqpt_torch._detectors.quadratures.heterodyne import Heterodyne, HeterodyneGrid
from csqpt_torch._detectors.quadratures.homodyne import Homodyne
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram
from csqpt_torch._detectors.recording.binning import bin_centres
from csqpt_torch._errors import InputError

_BIN_DIM, _BIN_FINENESS = 16, 0.4  # these give bins about a sixth of the noise wide
_BRIGHTEST_DIM = 250  # holds any amplitude that a probe may have
_JITTER_REACH = 6.0  # standard deviations, over which the jitter is averaged
_MOST_PHASE_NODES = 60  # beyond the first, for the average over the phases of a histogram's row
_RCOND = 1e-9  # a part of the mean field that the phases show less well than this is taken as 0
# The amplitudes that are tried for a displaced detector lie on a grid with this step, which reaches so far beyond the
# displacements. The best few peaks are climbed.
_SEARCH_STEP = 0.25
_SEARCH_MARGIN = 2.0
_MOST_STARTS = 4


class Response(ABC):
    """One mode's record as `counts` of shape (settings, outcomes), with their probabilities for any amplitude.

    `blur` widens the response by the factor e^blur in variance. A wrong vacuum level does that to quadratures, and a
    wrong efficiency to a displaced detector.
    """

    counts: np.ndarray
    reads_quadratures: bool  # if so, it sees only √efficiency · α

    def __init__(self, detector: Any) -> None:
        self.transmission = float(detector.effective_efficiencies(1)[0])
        self.jitter: float = detector.phase_noise

    @abstractmethod
    def steady(self, alpha: complex, blur: float = 0.0) -> np.ndarray:
        """The probabilities with no jitter."""

    @abstractmethod
    def starts(self) -> list[complex]:
        """Rough amplitudes, of which one is near each peak of the likelihood."""

    def probabilities(self, alpha: complex, blur: float = 0.0) -> np.ndarray:
        """The probabilities, averaged over the jitter by the trapezoidal rule."""
        if not self.jitter:
            return self.steady(alpha, blur)
        step = 1 / math.hypot(1, 2 * abs(alpha) * self.jitter)  # resolves both the Gaussian and the response
        half = math.ceil(_JITTER_REACH / step)
        nodes = step * np.arange(-half, half + 1)
        weights = special.softmax(-(nodes**2) / 2)
        turned = alpha * np.exp(1j * self.jitter * nodes)
        return np.tensordot(weights, [self.steady(amplitude, blur) for amplitude in turned], 1)

    def log_likelihood(self, probabilities: np.ndarray) -> float:
        """Σ counts · ln p."""
        return float((self.counts * np.log(probabilities.clip(SMALLEST_POSITIVE))).sum())


def response_to(detector: Detector, record: Any) -> Response:
    """The response of a detector of one mode, for the settings of this record."""
    if isinstance(detector, DisplacedDetector):
        return _DisplacedResponse(detector, record)
    if not isinstance(detector, Homodyne | Heterodyne):
        raise InputError(f"A {detector.kind} detector cannot measure an amplitude from a reference. Give alpha.")
    if outcome := detector.impossible(record, _BRIGHTEST_DIM):
        raise InputError(f"The reference has {outcome}. Check its units, and vacuum_variance.")
    grid = detector.coarsened(record, _BIN_DIM, _BIN_FINENESS)
    if isinstance(grid, HeterodyneGrid):
        return _HeterodyneResponse(detector, grid)
    assert isinstance(grid, HomodyneHistogram)
    return _HomodyneResponse(detector, grid)


def _with_outer_bins(edges: np.ndarray) -> np.ndarray:
    """The edges with a further bin at each end, for what fell nowhere. Beyond an unbounded bin it has no width."""
    return np.concatenate([[-math.inf], edges, [math.inf]])


def _gaussian_bins(edges: np.ndarray, mean: np.ndarray | float, deviation: float) -> np.ndarray:
    """The weight of a normal distribution in each bin, which keeps its digits in both tails."""
    z = (edges - np.asarray(mean)[..., None]) / deviation
    tails = special.ndtr(-np.abs(z))
    return np.diff(np.where(z > 0, -tails, tails)) + np.diff(z > 0)


class _HomodyneResponse(Response):
    """x is normal, with mean √(2η) Re(α e^{−iθ}) and variance 1/2."""

    reads_quadratures = True

    def __init__(self, detector: Detector, grid: HomodyneHistogram) -> None:
        super().__init__(detector)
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


class _HeterodyneResponse(Response):
    """β is normal, with mean √η α, and variance (1 + added noise)/2 in each part."""

    reads_quadratures = True

    def __init__(self, detector: Any, grid: HeterodyneGrid) -> None:
        super().__init__(detector)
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


def _poisson(n: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return np.exp(special.xlogy(n, mean) - mean - special.gammaln(n + 1))


class _DisplacedResponse(Response):
    """The photons that arrive are Poissonian, with mean η |α − β|²."""

    reads_quadratures = False

    def __init__(self, detector: DisplacedDetector, record: DisplacedTable) -> None:
        super().__init__(detector)
        used = record.counts.any(axis=1)
        self._detector = detector
        self._beta = record.displacement[used]
        self.counts = record.counts[used]
        self._asked = record.photons[used, None] if isinstance(record, YesNoCounts) else None
        if isinstance(detector, Counting):  # the last outcome stands for that many photons or more
            seen = self.counts.shape[1]
            top = min(seen, detector.saturation or seen)
            self.counts = np.pad(self.counts, ((0, 0), (0, 1)))[:, : top + 1]
        if is_on_a_line(self._beta - self._beta.mean()):
            raise InputError(
                "The displacements of the reference lie on one line, so they cannot tell the amplitude from its "
                "mirror image. Record it on a grid about the amplitude, or give alpha."
            )

    def steady(self, alpha: complex, blur: float = 0.0) -> np.ndarray:
        photons = self.transmission * math.exp(-blur) * np.abs(alpha - self._beta)[:, None] ** 2
        if isinstance(self._detector, BinaryDetector):
            return self._without_error(photons) @ self._detector.confusion().T
        n = np.arange(self.counts.shape[1] - 1)
        return np.hstack([_poisson(n, photons), special.gammainc(len(n), photons)])

    def _without_error(self, photons: np.ndarray) -> np.ndarray:
        """Even and odd, or yes and no."""
        if self._asked is None:
            odd = -np.expm1(-2 * photons) / 2
            return np.hstack([1 - odd, odd])
        yes = _poisson(self._asked, photons)
        return np.hstack([yes, 1 - yes])

    def starts(self) -> list[complex]:
        candidates = np.add.outer(_search_axis(self._beta.real), 1j * _search_axis(self._beta.imag))
        values = np.array([[self.log_likelihood(self.steady(alpha)) for alpha in row] for row in candidates])
        peaks = values == ndimage.maximum_filter(values, size=3)  # as high as all eight neighbours
        return list(candidates[peaks][np.argsort(-values[peaks])[:_MOST_STARTS]])


def _search_axis(displacements: np.ndarray) -> np.ndarray:
    """One axis of the amplitudes to try. It is shifted off the displacements, where some outcomes never occur."""
    axis = np.arange(displacements.min() - _SEARCH_MARGIN, displacements.max() + _SEARCH_MARGIN, _SEARCH_STEP)
    return axis + _SEARCH_STEP / math.pi
