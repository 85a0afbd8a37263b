"""A model's fit in words, for the terminal, the notebook and the report."""

import math
from html import escape
from typing import TYPE_CHECKING

from csqpt_torch._analysis.error_bars.budget import Budget
from csqpt_torch._analysis.error_bars.interval import Interval
from csqpt_torch._analysis.fit_test import FIT_TEST_LEVEL

if TYPE_CHECKING:
    from csqpt_torch._fit.models.result import ModelFit

_SMALLEST_P = 1e-6  # the test's tail is not to be trusted further
_MOSTLY = 0.5  # of the shortfall beyond chance
_MENDED = 3.0  # a remedy is enough if it leaves √(2 · shortfall) no more than this above chance
_MOST_REMEDIES = 3


def joined(names: list[str]) -> str:
    """As in a sentence."""
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def verdict(fit: "ModelFit") -> str:
    """Whether the model is enough."""
    if math.isnan(fit.p_value):
        return "not tested"
    rivals = "phase-invariant" if fit.settings["phase_invariant"] else "physical"
    return (
        f"{'yes' if fit.p_value >= FIT_TEST_LEVEL else 'NO'}, {_chance(fit.p_value)}: the best of all {rivals} "
        f"processes gains {max(fit.shortfall, 0):,.1f} nats on it, and chance gives {max(fit.chance, 0):,.1f}"
    )


def rejection(fit: "ModelFit") -> str:
    """Where the data depart from a model that fails its test, and what would mend it."""
    excess = [each.shortfall - each.chance for each in fit.departures]
    worst = fit.departures[excess.index(max(excess))]
    share = "most of" if max(excess) > _MOSTLY * (fit.shortfall - fit.chance) else "the largest share of"
    miss = math.hypot(*(abs(own - other) for own, other in zip(worst.field, worst.model_field, strict=True)))
    where = (
        f"{worst.name} has {share} the misfit: its mean field is {miss:.2g} from the model's, and the "
        f"photons beyond that field are {worst.noise:.2g}, where the model has {max(round(worst.model_noise, 4), 0):.2g}."
    )
    return (
        f"The model {fit.model} is not enough ({_chance(fit.p_value)}), so its parameters describe only the nearest "
        f"process of its kind, and their intervals do not hold. {where} {_remedies(fit)}"
    )


def table(fit: "ModelFit") -> list[list[str]]:
    """The parameters' cells, with a heading. Each is given to a tenth of its error, or better."""
    has_budget = bool(fit.calibration)
    cells = [["", "estimate", "95% from", "to", *((*Budget._fields, "improve") if has_budget else ())]]
    for name, interval in zip(fit.names, fit.parameters, strict=True):
        numbers = [interval.estimate, interval.lower, interval.upper]
        if has_budget and interval.budget:
            numbers += interval.budget
        advice = [interval.budget.largest] if has_budget and interval.budget else []
        cells.append([name, *(f"{number:z.{_decimals(interval)}f}" for number in numbers), *advice])
    return cells


def summary(fit: "ModelFit") -> list[tuple[str, str]]:
    """The topic and the text of each line above the table."""
    errors = "statistical only. To add the calibration's, declare its uncertainty"
    if fit.calibration:
        errors = f"include {joined(['statistics', *fit.calibration])}. Each source's share adds in quadrature"
    lines = [("Model", fit.model), ("Enough", verdict(fit))]
    return [*lines, ("Error bars", errors)] if fit.names else lines


def as_text(fit: "ModelFit", warnings: list[str]) -> str:
    """The verdict, the parameters and these warnings."""
    lines = [f"{topic + ':':<12}{text}" for topic, text in summary(fit)]
    if fit.names:
        cells = table(fit)
        first, *widths = (max(map(len, column)) + 2 for column in zip(*cells, strict=True))
        lines += ["", *(name.ljust(first) + "".join(map(str.rjust, row, widths)) for name, *row in cells)]
    return "\n".join(lines + [f"\nWARNING: {warning}" for warning in warnings])


def as_html(fit: "ModelFit", warnings: list[str]) -> str:
    """`as_text`, as a fragment of HTML in which nothing from the user is markup."""
    left = 'style="text-align:left"'
    lines = "".join(f"<tr><th {left}>{topic}</th><td {left}>{escape(text)}</td></tr>" for topic, text in summary(fit))
    head, *rows = ([escape(cell) for cell in row] for row in table(fit))
    body = "".join(f"<tr><th {left}>{name}</th><td>{'</td><td>'.join(row)}</td></tr>" for name, *row in rows)
    numbers = f'<table class="numbers"><tr><th>{"</th><th>".join(head)}</th></tr>{body}</table>' if rows else ""
    marked = 'style="border-left:4px solid #c62828;padding:.3em .8em"'
    doubts = "".join(f"<p {marked}><b>Warning.</b> {escape(warning)}</p>" for warning in warnings)
    return f"<table>{lines}</table>{numbers}{doubts}"


def _chance(p_value: float) -> str:
    return f"p < {_SMALLEST_P:g}" if p_value < _SMALLEST_P else f"p = {p_value:.2g}"


def _remedies(fit: "ModelFit") -> str:
    if not fit.remedies:
        return "No further named process helps. Look at the general fit, and write a function of your own."
    best, *others = fit.remedies[:_MOST_REMEDIES]
    left = math.sqrt(2 * max(fit.shortfall - best.gain, 0)) - math.sqrt(2 * max(fit.chance, 0))
    outcome = "which would be enough" if left < _MENDED else "but that alone would not be enough"
    also = "".join(f"; {each.change} gains {each.gain:,.0f}" for each in others)
    return f"Try {best.change}: it gains {best.gain:,.0f} nats, {outcome}{also}."


def _decimals(interval: Interval) -> int:
    half = (interval.upper - interval.lower) / 2
    return min(max(1 - math.floor(math.log10(half)), 0), 18) if half > 0 else 6
