"""The shape of a column that may be a phase: how far it reaches, and in what steps."""

import math
from dataclasses import dataclass

import numpy as np

from csqpt_torch._io.roles import shapes

TWO_TURNS = 2 * math.tau + 0.1  # radians, with some slack
_MOST_SETTINGS = 720  # half degrees
_LEAST_REPEATS = 3  # of each setting, on average
_RANDOM_GAPS = 10  # random values leave ten mean gaps once in 2,000 times
_ROUND_STEP = 1e-5  # the relative error up to which a step equals a number of two digits
_QUARTER_TURN_BELOW = 0.6 * math.pi  # a shorter span is compared with a quarter turn, and a longer one with half turns
_ALIKE = 0.01  # the relative difference up to which two ramps have one step, or one span
_COARSE_STEP = 0.15  # radians: with larger steps, any range ends near some multiple of π
_ROUNDING = 0.002  # of an angle, as when 2π is typed as 6.28
_JITTER = 0.05  # radians by which the ends of an uneven ramp may fall short,
_JITTER_STEPS = 5  # if that is no more than so many steps


@dataclass(frozen=True)
class Sweep:
    """The shape of a column, in the column's own unit."""

    sample: np.ndarray
    span: float
    step: float | None  # if it is a ramp
    gap: float  # between neighbouring values, which its span may lack of the range that it covers
    settings: bool  # whether a few values repeat
    counter: bool
    shuffled: bool

    @classmethod
    def of(cls, values: np.ndarray, sample: np.ndarray) -> "Sweep":
        """From a column, and a `sample` of it that has no placeholders."""
        step = shapes.even_step(values)
        levels = np.unique(sample)
        span = float(np.ptp(values if step else sample))
        settings = len(levels) == 1 or len(levels) <= min(_MOST_SETTINGS, len(sample) / _LEAST_REPEATS)
        if settings:
            gap = float(np.median(np.diff(levels))) if len(levels) > 1 else 0.0
        else:
            gap = step or _RANDOM_GAPS * span / len(sample)
        shuffled = step is None and len(sample) > 2 and shapes.is_shuffled(sample)
        return cls(sample, span, step, gap, settings, shapes.is_counter(values), shuffled)

    @property
    def round_step(self) -> bool:
        """Whether it steps by a number of two digits, as a time axis does."""
        return self.step is not None and math.isclose(self.step, float(f"{self.step:.2g}"), rel_tol=_ROUND_STEP)

    @property
    def is_noise(self) -> bool:
        """Whether it scatters about a centre, as a second channel would."""
        return self.shuffled and shapes.is_bell(self.sample) and len(np.unique(self.sample)) > shapes.FEWEST_ROWS

    def covers_an_angle(self, radians: float) -> bool:
        """Whether it covers a quarter turn or some half turns, if its unit is so many radians."""
        span, gap = self.span * radians, self.gap * radians
        if span > TWO_TURNS and (self.round_step or self.step is None):
            return False
        half_turns = max(1, round((span + gap / 2) / math.pi))
        angle = math.pi / 2 if span < _QUARTER_TURN_BELOW else half_turns * math.pi
        slack = _ROUNDING * min(angle, TWO_TURNS)
        if self.settings or (self.step and gap > _COARSE_STEP):  # these end on the angle, or one step before it
            return min(abs(span - angle), abs(span + gap - angle)) < slack
        if not self.round_step:
            gap = max(gap, min(_JITTER_STEPS * gap, _JITTER))
        return span - slack < angle < span + gap + slack

    def resembles(self, other: "Sweep") -> bool:
        """Whether the same apparatus could have made both."""
        if self.step is None or other.step is None:
            return self.step is None and other.step is None and not self.is_noise
        same_step = math.isclose(self.step, other.step, rel_tol=_ALIKE)
        return same_step or math.isclose(self.span, other.span, rel_tol=_ALIKE)
