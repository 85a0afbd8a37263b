"""The temporal mode: given and checked against the traces, or found from them."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from csqpt_torch._preprocess.traces.moments import FOLDS, MOST_BINS, Bins, Source, Survey, folds_of
from csqpt_torch._preprocess.traces.search import Candidate, Signal, strongest
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.notices import coded

AUTO = "auto"
_FEWEST_TRACES = 100  # of the vacuum, and of the light: each fold needs some
_CHECKED_TRACES = 20_000  # of each file; a check needs no more
_MOST_MISMATCH = 0.02  # of the efficiency, which is an overlap of 0.99
_SECOND_MODE = 0.05  # of the first one's signal
_LEAST_CAUGHT = 0.8  # a mode that ignores the detector's response may well lose a tenth
_SIGMAS = 5.0  # standard deviations, by which given weights must clearly miss some signal
_NORM_SLACK = 1e-3  # weights whose norm is this near to 1 count as normalised
# The core of a mode holds this share of its squares. So many times its length beyond it, a decay has left 0.1%.
_CORE, _SPARE = 0.9, 2
_LOPSIDED = 0.3  # Σ g|g| / Σ g², below which a pulse points neither up nor down


@dataclass(frozen=True, eq=False)
class TemporalMode:
    """How each trace became a quadrature.

    Attributes:
        weights: One for each point of a trace. Their squares sum to 1.
        pulse: The shape in which the light appears in the traces, scaled likewise; None if none stands out.
            It differs from the best weights where the vacuum's noise is coloured.
        mismatch: For a mode that was found from the traces, the share of the efficiency that its noise is estimated
            to cost. None for one that was given.
    """

    weights: np.ndarray
    pulse: np.ndarray | None
    mismatch: float | None


@dataclass(frozen=True, eq=False)
class Weighting:
    """A mode, with a row of `weights` and an offset for the traces of each fold.

    Weights that were fitted to a trace would find signal in its noise, and too little noise in the vacuum. So each
    trace is weighted by what the other folds gave.
    """

    mode: TemporalMode
    weights: np.ndarray
    offsets: np.ndarray
    warnings: list[str]

    def quadratures(self, traces: np.ndarray, start: int) -> np.ndarray:
        """Of a chunk whose first trace has the index `start` in its file."""
        folds = folds_of(start, len(traces))
        return (traces @ self.weights.T)[np.arange(len(traces)), folds] - self.offsets[folds]


def given_weighting(weights: np.ndarray, vacuum: Source | None, light: Sequence[Source], name: str) -> Weighting:
    """For the user's weights, which messages call `name`."""
    norm = float(np.linalg.norm(weights))
    if not norm:
        raise InputError(f"The weights in {name} are all 0. Check the file, and its column.")
    if vacuum is None and not math.isclose(norm, 1, rel_tol=_NORM_SLACK):
        raise InputError(
            f"The squares of the weights in {name} sum to {norm**2:.4g}, so it is unclear what vacuum_variance is the "
            "variance of. Give traces of the vacuum, or scale the weights so that their squares sum to 1."
        )
    weights = weights / norm
    pulse = None
    warnings = []
    if vacuum is not None:
        pulse, caught = _compared(weights, vacuum, light)
        if caught < _LEAST_CAUGHT:
            warnings.append(
                f"The temporal mode in {name} catches only {caught:.0%} of the signal that the best weights do, and "
                'the fit blames the rest on the box. Check its timing and its direction, or try temporal_mode = "auto".'
            )
    return Weighting(TemporalMode(weights, pulse, None), np.tile(weights, (FOLDS, 1)), np.zeros(FOLDS), warnings)


def found_weighting(vacuum: Source, light: Sequence[Source]) -> Weighting:
    """For temporal_mode = "auto"."""
    bins = _all_points(vacuum)
    survey = Survey(vacuum, light, bins.summed)
    if not _is_enough(survey):
        raise InputError(
            f'temporal_mode = "auto" needs at least {_FEWEST_TRACES} traces of the light and as many of the vacuum, '
            f"with noise in them. There are {survey.light_traces:,.0f} and {survey.vacuum_traces:,.0f}. "
            "Record more, or give the mode."
        )
    best = strongest(survey)
    warnings = list(_warnings_of_second_mode(survey, best))
    bins, survey, best = _zoomed_in(vacuum, light, bins, survey, best)

    mean = best.weights.mean(axis=0)
    pulse = _unit(bins.spread(best.pulse(survey.whole, mean)))
    upwards = float(pulse @ np.abs(pulse))
    scale = math.copysign(1 / np.linalg.norm(bins.spread(mean)), upwards)
    # Each fold is zeroed on its own vacuum, since the weights have followed the noise in the others' baseline.
    offsets = scale * np.array([w @ fold.baseline for w, fold in zip(best.weights, survey.held_out, strict=True)])
    is_clear = best.stands_out(survey)
    if is_clear:
        mode = TemporalMode(scale * bins.spread(mean), np.sign(scale) * pulse, best.mismatch(survey))
    else:
        mode = TemporalMode(scale * bins.spread(mean), None, mismatch=1.0)
    warnings += _warnings_of_found(mode, bins)
    weights = scale * np.array([bins.spread(of_fold) for of_fold in best.weights])
    return Weighting(mode, weights, offsets - offsets.mean(), warnings)


@coded("reference")
def warnings_of_references(mode: TemporalMode, vacuum: Source, references: Sequence[Source]) -> list[str]:
    """The box may delay or reshape a pulse. A reference in another mode would pass for a fainter probe."""
    _, caught = _compared(mode.weights, vacuum, references)
    if caught >= _LEAST_CAUGHT:
        return []
    return [
        f"The temporal mode catches only {caught:.0%} of the signal in the references, so the probes' amplitudes come "
        "out too small. If the box delays or reshapes the pulse, align the references' traces with the data, or give "
        "alpha."
    ]


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1)


def _all_points(source: Source) -> Bins:
    points = next(iter(source())).shape[1]
    return Bins(0, points, points)


def _is_enough(survey: Survey) -> bool:
    return min(survey.vacuum_traces, survey.light_traces) >= _FEWEST_TRACES and survey.whole.vacuum.trace() > 0


def _zoomed_in(
    vacuum: Source, light: Sequence[Source], bins: Bins, survey: Survey, best: Candidate
) -> tuple[Bins, Survey, Candidate]:
    """Search again in ever finer bins around the mode, for as long as that loses no signal."""
    while best.stands_out(survey):
        closer = _closer(bins, best)
        if closer is None:
            break
        finer = Survey(vacuum, light, closer.summed)
        rival = strongest(finer)
        if rival.signal.gain < best.signal.gain:  # the mode has a tail beyond the finer bins
            break
        bins, survey, best = closer, finer, rival
    return bins, survey, best


def _closer(bins: Bins, best: Candidate) -> Bins | None:
    """Bins that are at least twice as fine, around a mode that fills little of the trace."""
    running = np.concatenate([[0], (best.weights.mean(axis=0) ** 2).cumsum()])
    ends = np.searchsorted(running, running + _CORE * running[-1])  # of a core that starts at each bin
    lengths = np.where(ends < len(running), ends - np.arange(len(running)), len(running))
    first = int(lengths.argmin())
    start = bins.start + bins.size * first
    stop = bins.start + bins.size * int(ends[first])
    spare = max(_SPARE * (stop - start), (MOST_BINS // 2 - (stop - start)) // 2)
    closer = Bins(max(bins.start, start - spare), min(bins.stop, stop + spare), bins.points)
    return closer if 2 * closer.size <= bins.size else None


def _beginning(source: Source) -> Iterator[np.ndarray]:
    """As many of the first traces as a check needs."""
    left = _CHECKED_TRACES
    for chunk in source():
        yield chunk[:left]
        left -= len(chunk)
        if left <= 0:
            return


def _compared(weights: np.ndarray, vacuum: Source, light: Sequence[Source]) -> tuple[np.ndarray | None, float]:
    """The pulse in the light, and the share of it that the weights catch; or 1 unless they clearly miss some."""
    vacuum, *light = (functools.partial(_beginning, source) for source in (vacuum, *light))
    bins = _all_points(vacuum)
    survey = Survey(vacuum, light, bins.summed)
    if not _is_enough(survey):
        return None, 1.0
    best = strongest(survey)
    if not best.stands_out(survey):
        return None, 1.0
    pulse = _unit(bins.spread(best.pulse(survey.whole, best.weights.mean(axis=0))))
    own = Signal.held_out(Survey(vacuum, light, lambda traces: traces @ weights[:, None]), np.ones((FOLDS, 1)))
    # Each strength is a ratio of second moments, whose relative errors are √(2 / traces) at most.
    error = (1 + own.strength) * math.sqrt(2 / survey.vacuum_traces + 2 / survey.light_traces)
    misses = best.signal.strength - own.strength > _SIGMAS * error
    caught = own.strength / best.signal.strength if misses else 1.0
    return math.copysign(1, pulse @ weights) * pulse, caught


def _warnings_of_second_mode(survey: Survey, first: Candidate) -> Iterator[str]:
    if len(survey.whole.baseline) < 2 or not first.stands_out(survey):
        return
    second = strongest(survey, apart_from=first)
    share = second.signal.strength / first.signal.strength
    if second.stands_out(survey) and share > _SECOND_MODE:
        yield (
            f"The traces hold two temporal modes: the second has {share:.0%} of the first one's signal. Only the "
            "first is fitted, and light in the other counts as loss. Look for jitter of the trigger, a second pulse, "
            "a baseline that has moved since the vacuum was recorded, or another gain; or give the mode."
        )


def _warnings_of_found(mode: TemporalMode, bins: Bins) -> Iterator[str]:
    remedy = "Record more traces, of the vacuum too, or add a brighter probe; or give the mode."
    if mode.pulse is None:
        summed = f" Points were summed in bins of {bins.size}, which hides anything faster." if bins.size > 1 else ""
        yield (
            "The temporal mode is ill-defined: in no mode do the traces differ clearly from the vacuum's. The weights "
            f"follow noise, so the fit will find the vacuum whatever the light was.{summed} {remedy}"
        )
        return
    if (mode.mismatch or 0) > _MOST_MISMATCH:
        yield (
            f"The temporal mode is ill-defined: its noise costs about {mode.mismatch:.0%} of the efficiency, which "
            f"the fit blames on the box. {remedy}"
        )
    if mode.pulse @ np.abs(mode.pulse) < _LOPSIDED:
        yield (
            "The pulse swings about as far down as up, so the sign of the temporal mode is a guess. The other sign "
            "turns every output by 180°. Photon numbers do not depend on it. For phases, give the mode or references."
        )
