"""Whether a reference is a steady coherent state.

Near |α⟩, any state's probabilities are those of |α⟩ plus their derivatives by Re α and Im α. The second derivatives
are excess noise and squeezing, and the third and fourth a shape that is not Gaussian. Each gives a score test.
"""

import math

import numpy as np
from scipy import special

from csqpt_torch._detectors.record import Record, Samples
from csqpt_torch._detectors.recording.correlation import correlation_time
from csqpt_torch._detectors.response import Response
from csqpt_torch._support.notices import coded

_CHANCE = 1e-4  # of a false alarm, for each of the four tests
_MOST_EVENTS = 200_000  # more count as so many, or faults far too small to matter would be named
_SPACING = 0.15  # of the differences, in amplitude at the detector
# Row j is the central difference of order j, over five points.
_DIFFERENCES = (
    np.array([[0, 0, 2, 0, 0], [0, -1, 0, 1, 0], [0, 2, -4, 2, 0], [-1, 2, 0, -2, 1], [2, -8, 12, -8, 2]]) / 2
)
_MOST_LEVERAGE = 0.2  # standard deviations that one event may add to a statistic, so that the sum is near normal
_DISTINCT = 1e-3  # of a direction's size must be new, or the settings cannot tell it from those before it
_CLIPPING_ROUNDS = 3  # of limiting that leverage, each of which disturbs a score's mean and its correlations
_LEAST_PROBABILITY = 1e-12  # that is divided by in a score
_BLOCKS, _FEWEST_IN_BLOCK = 8, 50  # into which a record is cut to look for drift, and the samples that each needs
_RCOND = 1e-9  # a part of the field that the phases show less well than this is not fitted


@coded("reference")
def warnings_of_state(
    response: Response, alpha: complex, blur_error: float, correlation: float, scatter: float
) -> list[str]:
    """How the counts differ from those of |α⟩, if they do.

    `correlation` successive samples count as one, and `scatter` is their variance over that of a coherent state.
    """
    spacing = _SPACING / math.sqrt(response.transmission)
    offsets = spacing * np.arange(-2, 3)
    around = np.array([[response.probabilities(alpha + complex(re, im)) for im in offsets] for re in offsets])
    d = np.einsum("jx,ky,xyso->jkso", _DIFFERENCES, _DIFFERENCES, around)  # [j, k] is ∂ʲ/∂Reʲ ∂ᵏ/∂Imᵏ
    thermal = (d[2, 0] + d[0, 2]) / (4 * spacing**2)  # what one photon of noise adds

    slack = response.probabilities(alpha, blur_error) - d[0, 0]
    tests = _ScoreTests(response.counts, d[0, 0], slack, correlation)
    tests.fails([d[1, 0], d[0, 1]])  # the amplitude was fitted
    noisy = tests.fails([thermal])
    photons = tests.size(thermal)
    if noisy:  # then every statistic scatters more widely than for a coherent state
        tests.inflation *= max(scatter, 1) ** 2
    squeezed = tests.fails([d[2, 0] - d[0, 2], d[1, 1]])
    third_order = [d[0, 3], d[1, 2], d[2, 1], d[3, 0]]
    fourth_order = [d[0, 4], d[1, 3], d[2, 2], d[3, 1], d[4, 0]]
    misshapen = tests.fails(third_order + fourth_order)

    notices = []
    if noisy and photons > 0:
        notices.append(
            f"it has excess noise, of about {photons:.2g} photons. Check the source, the calibration of the "
            "detector and the unit of the phases, and declare any jitter as phase_noise"
        )
    elif noisy:
        notices.append(
            "it has less noise than a coherent state. Check the calibration of the detector, and phase_noise"
        )
    if squeezed:
        notices.append("its noise depends on the phase, as if it were squeezed, or its jitter were not phase_noise")
    if misshapen and not notices:  # much noise changes the higher orders too
        notices.append("its shape is not Gaussian. Look for clipping, or for a source that switches between levels")
    return notices


class _ScoreTests:
    """Each direction in which the probabilities may be off is tested for what it adds to those before it."""

    def __init__(self, counts: np.ndarray, probabilities: np.ndarray, slack: np.ndarray, correlation: float) -> None:
        """`slack` is the change in the probabilities for one standard deviation of the calibration."""
        self._counts = counts
        self._probabilities = probabilities
        self._slack = slack
        self._totals = counts.sum(axis=1, keepdims=True)
        self.inflation = max(correlation, counts.sum() / _MOST_EVENTS)  # of each statistic's variance
        self._scores: list[np.ndarray] = []  # uncorrelated, each with a sum of mean 0 and variance 1

    def fails(self, directions: list[np.ndarray]) -> bool:
        """Whether the counts lie further along these than chance allows."""
        known = len(self._scores)
        for direction in directions:
            self._add(direction / self._probabilities.clip(_LEAST_PROBABILITY))
        scores = self._scores[known:]
        if not scores:
            return False
        sums = np.array([(score * self._counts).sum() for score in scores])
        slack = np.array([(score * self._slack * self._totals).sum() for score in scores])
        covariance = self.inflation * np.eye(len(scores)) + np.outer(slack, slack)
        chi_squared = sums @ np.linalg.solve(covariance, sums)
        return bool(special.chdtrc(len(scores), chi_squared) < _CHANCE)

    def size(self, direction: np.ndarray) -> float:
        """How far the counts lie along the direction that was tested last."""
        score = self._scores[-1]
        slope = (score * direction * self._totals).sum()
        return float((score * self._counts).sum() / slope) if slope else 0.0

    def _add(self, score: np.ndarray) -> None:
        new = self._new_part(score)
        if self._product(new, new) <= _DISTINCT**2 * self._product(score, score):
            return
        for _ in range(_CLIPPING_ROUNDS):
            new = self._new_part(self._unit(new).clip(-_MOST_LEVERAGE, _MOST_LEVERAGE))
        self._scores.append(self._unit(new))

    def _unit(self, score: np.ndarray) -> np.ndarray:
        return score / math.sqrt(self._product(score, score))

    def _new_part(self, score: np.ndarray) -> np.ndarray:
        """The score less its mean, and less its parts along the earlier ones."""
        score = score - (score * self._probabilities).sum(axis=1, keepdims=True)
        for earlier in self._scores:
            score = score - self._product(score, earlier) * earlier
        return score

    def _product(self, first: np.ndarray, second: np.ndarray) -> float:
        return float((first * second * self._probabilities * self._totals).sum())


class TimeOrder:
    """What the order of one mode's samples shows. Counts have no order, and show nothing.

    The samples are cut into blocks, and each block's mean field is fitted to what the whole record's leaves over.

    Attributes:
        correlation_time: How many successive samples count as one.
    """

    def __init__(self, record: Record) -> None:
        self.correlation_time = 1.0
        self._misfit = 0.0  # χ² of the blocks' fields
        self._freedom = -2  # the two parts of the whole record's field are fitted
        self._drift = 0.0  # the mean square of what the blocks' own fields explain
        if not isinstance(record, Samples) or record.events < _BLOCKS * _FEWEST_IN_BLOCK:
            return
        terms, values = _linear_model(record)
        residuals = values - terms @ _least_squares(terms, values)
        steady = []
        for block_terms, block in zip(np.array_split(terms, _BLOCKS), np.array_split(residuals, _BLOCKS), strict=True):
            own = block_terms @ _least_squares(block_terms, block)
            steady.append(block - own)
            self._drift += float((own**2).sum()) / values.size
            self._add_misfit(np.einsum("sva,sv->sa", block_terms, block))
        self.correlation_time = max(correlation_time(channel) for channel in np.concatenate(steady).T)
        self._misfit /= max(self.correlation_time, record.events / _MOST_EVENTS)

    def _add_misfit(self, scores: np.ndarray) -> None:
        """(Σ s)ᵀ (Σ s sᵀ)⁻¹ (Σ s) is χ², with one degree of freedom for each part that the block's phases show."""
        total = scores.sum(axis=0)
        weighted, _, rank, _ = np.linalg.lstsq(scores.T @ scores, total, rcond=_RCOND)
        self._misfit += float(total @ weighted)
        self._freedom += int(rank)

    @coded("reference")
    def warnings_of_drift(self) -> list[str]:
        """A doubt if the blocks disagree."""
        if self._freedom < 1 or special.chdtrc(self._freedom, self._misfit) >= _CHANCE:
            return []
        return [
            f"its mean drifts during the record, by {math.sqrt(self._drift):.2g} rms where the vacuum has variance "
            "1/2. Look for drift of the phase, the power or the detector's offset, and allow for it with alpha_error"
        ]


def _linear_model(record: Samples) -> tuple[np.ndarray, np.ndarray]:
    """Terms (samples, values, 2) and values (samples, values): the mean is terms · (the two parts of the field)."""
    channels, (phase, *_) = zip(*record.series(), strict=True)
    values = np.stack(channels, axis=1)
    if phase is None:  # the channels are the two parts themselves
        return np.broadcast_to(np.eye(2), (len(values), 2, 2)), values
    return np.stack([np.cos(phase), np.sin(phase)], axis=1)[:, None], values


def _least_squares(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    normal = np.einsum("sva,svb->ab", terms, terms)
    return np.linalg.lstsq(normal, np.einsum("sva,sv->a", terms, values), rcond=_RCOND)[0]
