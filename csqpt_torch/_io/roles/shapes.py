"""What a column's values look like: a counter, a ramp, a slow sweep, a few settings, or noise."""

import math

import numpy as np

from csqpt_torch._detectors.checks import thinned

MOST_SAMPLES = 20_000  # enough for any judgement here, and quick
FEWEST_ROWS = 10  # fewer have no shape: 0, 1, 2, 3 may well be radians
SHORTEST_SWEEP = 0.1  # radians; a time axis in seconds is shorter
COUNTS_ROWS = "counts the rows"
_FEWEST_NOISE_ROWS = 32  # among fewer, only a counter is told from noise
_FEWEST_FOR_DISTRIBUTION = 200  # values, for their kurtosis or their histogram to be judged
# From one sample to the next, the brightest probe's quadrature moves by 0.08 of its spread. A sweep moves less.
_SMOOTH = 0.02
_NEARLY_ALL = 0.9  # of a ramp's steps; the others are where it starts again
_STRAIGHT = 0.02  # of its range: how far a ramp may stray from a line
_EVEN = 0.05  # of the usual step: how far a step may stray from it
_MOST_TURNS = 0.25  # of a ramp's steps reverse its direction
_MOST_DEGREES = 720  # two turns; a longer counter is no phase
_SHUFFLED = 0.5  # of the standard deviation: the least mean step. For independent Gaussian values it is 1.13.
_DECILES_APART = 2.56  # a Gaussian's first and last deciles, in σ
_SORTED = 0.95  # of the steps go upwards in samples that were sorted
_PHASE_BINS = 10  # of the histogram that shows whether values are spread evenly,
_MOST_UNEVEN = 0.5  # and how far each may differ from their mean, as a share of it
_END_ROUNDING = 0.002  # of their range, by which phases may miss its ends,
_END_GAPS = 8  # and so many mean gaps between them besides
_PILED, _FLAT, _BELL = 1.65, 2.1, 2.4  # kurtosis: 1.5 for a sinusoid, 1.8 for an even distribution, 3 for a Gaussian


def some(values: np.ndarray) -> np.ndarray:
    """Values from the whole column, in their order."""
    return values[thinned(len(values), MOST_SAMPLES)]


def _steps(values: np.ndarray) -> np.ndarray:
    """Differences between neighbours, from the whole column."""
    rows = thinned(len(values) - 1, MOST_SAMPLES)
    return values[rows + 1] - values[rows]


def is_counter(values: np.ndarray) -> bool:
    """Whether whole numbers go up by one, from any start, and perhaps start again."""
    if len(values) < FEWEST_ROWS:
        return False
    sample = some(values)
    are_whole = not (sample % 1).any()
    steps_by_one = (np.abs(_steps(values)) == 1).mean() > _NEARLY_ALL
    return bool(are_whole and steps_by_one and np.ptp(sample) >= FEWEST_ROWS - 1)


def even_step(values: np.ndarray) -> float | None:
    """The step of a ramp, a sawtooth or a triangle. None for any other column."""
    if len(values) < FEWEST_ROWS:
        return None
    steps = _steps(values)
    if (steps != 0).mean() < 0.5:
        return None
    if (steps >= 0).all() or (steps <= 0).all():  # the steps may be rounded or jitter, as those of time stamps do
        rows = thinned(len(values), MOST_SAMPLES)
        step = (values[-1] - values[0]) / (len(values) - 1)
        if np.abs(values[0] + step * rows - values[rows]).max() < _STRAIGHT * abs(values[-1] - values[0]):
            return abs(float(step))
    usual = float(np.median(np.abs(steps)))
    is_even = (np.abs(np.abs(steps) - usual) <= _EVEN * usual).mean() > _NEARLY_ALL
    directions = np.sign(np.diff(values[:MOST_SAMPLES]))
    turns = (np.diff(directions) != 0).mean()
    return (
        usual if is_even and turns < _MOST_TURNS else None
    )  # two levels of an ADC step evenly too, but turn at random


def is_clock(values: np.ndarray) -> bool:
    """Whether a ramp is too short, or a counter too long, for phases in any unit."""
    span = np.ptp(some(values))
    if even_step(values) is None:
        return False
    return bool(span < SHORTEST_SWEEP or (is_counter(values) and span > _MOST_DEGREES))


def is_shuffled(values: np.ndarray) -> bool:
    """Whether neighbours differ about as much as any two values."""
    return bool(np.abs(_steps(values)).mean() > _SHUFFLED * some(values).std())


def _kurtosis(sample: np.ndarray) -> float:
    """⟨x⁴⟩ / ⟨x²⟩² about the mean, or 0 for a constant."""
    centred = (sample - sample.mean()) / (np.ptp(sample) or 1.0)
    return float((centred**4).mean() / ((centred**2).mean() ** 2 or math.inf))


def is_flat(sample: np.ndarray) -> bool:
    """Whether values fill their range evenly, as phases do."""
    return _kurtosis(sample) < _FLAT


def is_bell(sample: np.ndarray) -> bool:
    """Whether values thin out towards both ends, as noise does."""
    return len(sample) >= _FEWEST_FOR_DISTRIBUTION and _kurtosis(sample) > _BELL


def why_not_samples(values: np.ndarray) -> str:
    """What a column does that samples of light cannot. Empty if there is nothing."""
    values = values.real.ravel(order="F")
    if len(values) < _FEWEST_NOISE_ROWS:
        return COUNTS_ROWS if np.isfinite(values).all() and is_counter(values) else ""
    if not np.isfinite(some(values)).all() or not np.isfinite(_steps(values)).all():
        values = values[np.isfinite(values)]
        return why_not_samples(values) if len(values) else ""
    if even_step(values) is not None:
        return COUNTS_ROWS if is_counter(values) else "rises in even steps, as a time axis or a ramp does"
    sample = some(values)
    steps = _steps(values)
    low, high = np.quantile(sample, [0.1, 0.9])
    spread = (high - low) / _DECILES_APART  # a Gaussian's σ, whatever its outliers
    in_order = (steps >= 0).mean() > _SORTED and is_bell(sample)  # samples may have been sorted
    if np.abs(steps).mean() < _SMOOTH * spread and not in_order:
        return "has no noise from one row to the next, like a sweep or a setting"
    return ""


def looks_like_phases(values: np.ndarray) -> bool:
    """Whether values fill half a turn or a whole one evenly, in radians or degrees, and end sharply there."""
    sample = some(values.ravel())
    if len(sample) < _FEWEST_FOR_DISTRIBUTION or not np.isfinite(sample).all():
        return False
    # A single photon's quadratures leave a hole in the middle, and a bright probe's pile up near the ends.
    density = np.histogram(sample, _PHASE_BINS)[0] * _PHASE_BINS / len(sample)
    if np.abs(density - 1).max() > _MOST_UNEVEN or _kurtosis(sample) < _PILED:
        return False
    slack = _END_ROUNDING + _END_GAPS / len(sample)
    for half_turn in (math.pi, 180):
        for low, high in ((0, half_turn), (0, 2 * half_turn), (-half_turn, half_turn)):
            miss = max(abs(sample.min() - low), abs(sample.max() - high))
            if miss < slack * (high - low):
                return True
    return False


def are_bits(values: np.ndarray) -> bool:
    """Whether a column holds only 0 and 1."""
    return bool(((values == 0) | (values == 1)).all())
