"""What a column's values look like: a counter, a ramp, a slow sweep, a few settings, or noise."""

import math

import numpy as np

from csqpt_torch._detectors.doubts import thinned

MOST_SAMPLES = 20_000  # enough for any judgement here, and quick
FEWEST_ROWS = 10  # fewer have no shape: 0, 1, 2, 3 may well be radians
SHORTEST_SWEEP = 0.1  # radians; a time axis in seconds is shorter
_FEWEST_NOISE_ROWS = 32
_FEWEST_FOR_DISTRIBUTION = 200
# From one sample to the next, the brightest probe's quadrature moves by 0.08 of its spread. A sweep moves less.
_SMOOTH = 0.02
_NEARLY_ALL = 0.9  # of a ramp's steps; the others are where it starts again
_STRAIGHT = 0.02  # of its range: how far a ramp may stray from a line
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
    return bool(
        not (sample % 1).any()
        and (np.abs(_steps(values)) == 1).mean() > _NEARLY_ALL
        and np.ptp(sample) >= FEWEST_ROWS - 1
    )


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
    even = (np.abs(np.abs(steps) - usual) <= 0.05 * usual).mean() > _NEARLY_ALL
    turns = (np.diff(np.sign(np.diff(values[:MOST_SAMPLES]))) != 0).mean()
    return usual if even and turns < 0.25 else None  # two levels of an ADC step evenly too, but turn at random


def is_clock(values: np.ndarray) -> bool:
    """Whether a ramp is too short, or a counter too long, for phases in any unit."""
    span = np.ptp(some(values))
    return even_step(values) is not None and bool(span < SHORTEST_SWEEP or (is_counter(values) and span > 2 * 360))


def is_shuffled(values: np.ndarray) -> bool:
    """Whether neighbours differ about as much as any two values."""
    return bool(np.abs(_steps(values)).mean() > 0.5 * some(values).std())


def _kurtosis(sample: np.ndarray) -> float:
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
        return "counts the rows" if np.isfinite(values).all() and is_counter(values) else ""
    if not np.isfinite(some(values)).all() or not np.isfinite(_steps(values)).all():
        values = values[np.isfinite(values)]
        return why_not_samples(values) if len(values) else ""
    if even_step(values) is not None:
        return "counts the rows" if is_counter(values) else "rises in even steps, as a time axis or a ramp does"
    sample, steps = some(values), _steps(values)
    spread = np.subtract(*np.quantile(sample, [0.9, 0.1])) / 2.56  # a Gaussian's σ, whatever its outliers
    in_order = (steps >= 0).mean() > 0.95 and is_bell(sample)  # samples may have been sorted
    if np.abs(steps).mean() < _SMOOTH * spread and not in_order:
        return "has no noise from one row to the next, like a sweep or a setting"
    return ""


def looks_like_phases(values: np.ndarray) -> bool:
    """Whether values fill half a turn or a whole one evenly, in radians or degrees, and end sharply there."""
    sample = some(values.ravel())
    if len(sample) < _FEWEST_FOR_DISTRIBUTION or not np.isfinite(sample).all():
        return False
    # A single photon's quadratures leave a hole in the middle, and a bright probe's pile up near the ends.
    tenths = np.histogram(sample, 10)[0] * 10 / len(sample)
    if np.abs(tenths - 1).max() > 0.5 or _kurtosis(sample) < _PILED:
        return False
    ranges = [(low * half, high * half) for half in (math.pi, 180) for low, high in ((0, 1), (0, 2), (-1, 1))]
    slack = 0.002 + 8 / len(sample)
    ends = np.array([sample.min(), sample.max()])
    return any(np.abs(ends - bounds).max() < slack * (bounds[1] - bounds[0]) for bounds in ranges)
