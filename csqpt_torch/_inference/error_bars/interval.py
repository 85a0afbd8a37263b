"""A figure with its error bar."""

import math
from typing import Any, NamedTuple

from csqpt_torch._inference.error_bars.budget import Budget


class _Ends(NamedTuple):
    lower: float
    estimate: float
    upper: float


class Interval(_Ends):
    """A confidence interval, and the result's own value: a tuple (lower, estimate, upper).

    The ends are NaN if they were not sought.

    Attributes:
        budget: Where its width comes from.
    """

    budget: Budget | None = None

    def _asdict(self) -> dict[str, Any]:
        return {**super()._asdict(), "budget": self.budget}


def bounded(lower: float, estimate: float, upper: float, budget: Budget | None) -> Interval:
    """With ends that hold the estimate, and a budget in these proportions that adds up to half the width."""
    interval = Interval(float(min(lower, estimate)), float(estimate), float(max(upper, estimate)))
    if budget is not None:
        half = (interval.upper - interval.lower) / 2
        total = math.hypot(*budget)
        interval.budget = Budget(*(half * part / total for part in budget)) if total else Budget(half, 0.0, 0.0, 0.0)
    return interval


def unassessed(estimate: float) -> Interval:
    """An estimate alone."""
    return Interval(math.nan, float(estimate), math.nan)


def stored_interval(plain: dict[str, Any]) -> Interval:
    """From `_asdict` as JSON holds it, with null for NaN."""
    interval = Interval(*(math.nan if plain[name] is None else float(plain[name]) for name in Interval._fields))
    interval.budget = plain["budget"] and Budget(**plain["budget"])
    return interval


def is_assessed(interval: Interval) -> bool:
    """Whether it has ends."""
    return not math.isnan(interval.lower)
