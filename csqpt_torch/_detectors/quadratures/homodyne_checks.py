"""Doubts about homodyne data that need no fit: the unit of the phases, their coverage, and the scale."""

import math
from dataclasses import replace

import numpy as np

from csqpt_torch._detectors.checks import below_limit, listed, thinned
from csqpt_torch._detectors.imperfections import too_steady
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram, HomodyneSamples
from csqpt_torch._detectors.quadratures.phase_rows import DEGREE, FEWEST_FOR_HARMONICS, PhaseRows, histogram_rows
from csqpt_torch._detectors.recording.conventions import HUGE_PHASE
from csqpt_torch._support.notices import Notice, coded

_TWO_TURNS = 2 * math.tau + 0.1  # with a little to spare. Larger phases may be degrees.
_WIDEST_GAP = 65  # degrees: three evenly spread phases pass, and two do not
_STEADY = 0.005  # a variance 20 dB below the vacuum's
_FEWEST_SAMPLES = 50  # fewer random phases leave gaps by chance

# Placeholders for an unknown phase:
_MOST_PLACEHOLDERS = 5  # distinct values
_TAILS = 10  # the bulk of the phases leaves out one in so many at either end
_MARGIN_FOR_FEW = 500  # how far from the bulk they must lie where the samples are too few to show its range

# Degrees that were read as radians:
_FEWEST_FOR_MISFIT = 100  # samples, for the quadratures to have a say
_CLEAR_ADVANTAGE, _CLEAR_FOR_EACH = 30, 8  # in −2 ln L: the quadratures decide beyond this, plus so much for each mode
_LARGEST_DEGREES = 720
_HALF_TURN, _WHOLE_TURN = (0.47, 0.51), (0.95, 1.01)  # the ranges of a sweep in degrees, over 360
_OFF_RIGHT_ANGLE = 5  # such a sweep starts within so many degrees of a multiple of 90
_ROUND_DEGREES = 0.5  # phases that were set in degrees are multiples of this


def review(records: list[HomodyneSamples | HomodyneHistogram], labels: list[str], jitters: list[float]) -> list[str]:
    """Warnings for the records of one experiment. `jitters` has the declared phase noise of each mode."""
    warnings: list[str] = []
    modes: list[PhaseRows] = []
    differences: list[PhaseRows] = []
    for record, label in zip(records, labels, strict=True):
        if isinstance(record, HomodyneHistogram):
            modes.append(histogram_rows(record, label, jitters[0]))
            continue
        own, own_warnings = _sample_rows(record, label, jitters)
        modes += own
        warnings += own_warnings
        if len(own) == 2:
            differences.append(replace(own[0], label=f"{label}, phase1 − phase2", phase=own[0].phase - own[1].phase))
    # Of the doubts about the phases, and of those about the scale, only the first is given.
    warnings += _degrees(modes) or _radians(modes) or _coverage(modes + differences)
    warnings += _uncertainty(modes) or _constant(modes) or _jitter(modes)
    return warnings


def _sample_rows(record: HomodyneSamples, label: str, jitters: list[float]) -> tuple[list[PhaseRows], list[str]]:
    """Some samples of each mode, without those whose phase is a placeholder; and the warnings about those."""
    phases = np.atleast_2d(record.phase.T)
    names = [label] if record.modes == 1 else [f"{label}, mode {mode}" for mode in (1, 2)]
    chosen = thinned(len(record.phase))
    warnings: list[str] = []
    for phase, name in zip(phases, names, strict=True):
        placeholders = placeholder_phases(phase, phase[chosen])
        if placeholders is not None:
            warnings.append(Notice("placeholder-phase", _placeholder_warning(name, phase[placeholders]), about=label))
            chosen = chosen[~placeholders[chosen]]
    if not len(chosen):
        return [], warnings
    ones = np.ones(len(chosen))
    modes = zip(names, phases, record.channel_values(), jitters, strict=False)
    return [
        PhaseRows(name, phase[chosen], ones, x[chosen], jitter=jitter) for name, phase, x, jitter in modes
    ], warnings


def placeholder_phases(phase: np.ndarray, some: np.ndarray) -> np.ndarray | None:
    """Which samples have one of a few phases that lie far from all the rest. `some` is a thinned copy."""
    lowest, highest = phase.min(), phase.max()
    if highest - lowest <= _TWO_TURNS:
        return None
    ordinary = np.sort(some[np.abs(some) < HUGE_PHASE])
    if not len(ordinary):
        return None
    tail = len(ordinary) // _TAILS
    low, high = ordinary[tail], ordinary[-1 - tail]
    least_margin = math.tau if len(phase) >= 2 * _FEWEST_SAMPLES else _MARGIN_FOR_FEW
    margin = max(high - low, least_margin)
    far = (phase < low - margin) | (phase > high + margin)
    values = np.unique(phase[far])
    if not 0 < len(values) <= _MOST_PLACEHOLDERS:
        return None
    rest = phase[~far]
    distances = np.maximum(values - rest.max(), rest.min() - values)
    return far if distances.min() > margin else None


def _placeholder_warning(label: str, values: np.ndarray) -> str:
    return (
        f"{label} has {len(values)} sample(s) with a phase far from all the others, of size "
        f"{np.abs(values).max():.6g} rad. That looks like a placeholder for an unknown phase. "
        "The samples are kept, with that phase. If it was not measured, remove those rows."
    )


@coded("phases")
def _degrees(modes: list[PhaseRows]) -> list[str]:
    """Unwrapped radians are large too, so ask in which unit the quadratures follow the phases."""
    large = [rows for rows in modes if np.abs(rows.phase).max() > _TWO_TURNS]
    if not large:
        return []
    judged = [rows for rows in large if rows.count.sum() >= _FEWEST_FOR_MISFIT]
    advantage = sum(rows.misfit(1.0) - rows.misfit(DEGREE) for rows in judged)
    phases = np.concatenate([rows.phase for rows in large])
    is_clear = abs(advantage) > _CLEAR_ADVANTAGE + _CLEAR_FOR_EACH * len(large)
    suspect = advantage > 0 if is_clear else _look_like_degrees(phases)
    if not suspect:
        return []
    return [
        f"The phases of {listed([rows.label for rows in large])} reach {np.abs(phases).max():.4g} and look like "
        'degrees, but were read as radians. Set phase_unit = "deg".'
    ]


def _look_like_degrees(phases: np.ndarray) -> bool:
    """Whether the numbers alone suggest it: they are round, or they sweep 180 or 360 from a right angle."""
    if np.abs(phases).max() > _LARGEST_DEGREES:
        return False
    turns = np.ptp(phases) / 360
    has_usual_range = any(low < turns < high for low, high in (_HALF_TURN, _WHOLE_TURN))
    starts_at_right_angle = abs(math.remainder(phases.min(), 90)) < _OFF_RIGHT_ANGLE
    are_round = not (phases % _ROUND_DEGREES).any()
    return (has_usual_range and starts_at_right_angle) or are_round


@coded("phases")
def _radians(modes: list[PhaseRows]) -> list[str]:
    """Radians that were read as degrees all lie within a few degrees of 0."""
    if not modes:
        return []
    phases = np.concatenate([rows.phase for rows in modes])
    if np.abs(phases).max() > _TWO_TURNS * DEGREE or np.ptp(phases) < DEGREE:
        return []
    if any(rows.width is not None and rows.width.max() > _TWO_TURNS * DEGREE for rows in modes):
        return []
    return [
        f"All the phases lie within {np.ptp(phases) / DEGREE:.2g}° of each other, as radians do when they are "
        'read as degrees. Set phase_unit = "rad", or else measure at phases spread over 180°.'
    ]


@coded("phases")
def _coverage(modes: list[PhaseRows]) -> list[str]:
    judged = [rows for rows in modes if rows.width is not None or len(rows.phase) >= _FEWEST_SAMPLES]
    poor = [rows for rows in judged if rows.gap() > _WIDEST_GAP]
    if not poor:
        return []
    widest = max(rows.gap() for rows in poor)
    return [
        f"The phases of {listed([rows.label for rows in poor])} leave a gap of up to {widest:.0f}° "
        "in the 180° that determine a state. That is enough only if other probes fill the gap: the same state "
        "at other phases, or, for a phase-invariant process fitted as one, amplitudes with other complex phases. "
        "Otherwise measure at more phases, or check phase_unit."
    ]


def _uncertainty(modes: list[PhaseRows]) -> list[str]:
    ratios, errors = np.array([rows.variance_ratio() for rows in modes]).reshape(-1, 2).T
    return below_limit([rows.label for rows in modes], ratios, errors, "the uncertainty limit", "")


@coded("scale")
def _constant(modes: list[PhaseRows]) -> list[str]:
    """A steady level is far from any sinusoid, so it passes for a large variance."""
    steady = [
        rows.label
        for rows in modes
        if len(rows.mean) >= _FEWEST_SAMPLES and rows.width is None and rows.mean.var() < _STEADY
    ]
    if not steady:
        return []
    return [
        f"The quadratures of {listed(steady)} hardly vary, as no light's do. Check that they are not a monitor's "
        "reading, and name the right column in `columns`; or else set vacuum_variance."
    ]


def _jitter(modes: list[PhaseRows]) -> list[str]:
    jittering = [rows for rows in modes if rows.jitter and rows.count.sum() >= FEWEST_FOR_HARMONICS]
    judged = [rows for rows in jittering if rows.gap() <= _WIDEST_GAP]
    ratios, errors = np.array([rows.jitter_ratio() for rows in judged]).reshape(-1, 2).T
    return too_steady([rows.label for rows in judged], ratios, errors)
