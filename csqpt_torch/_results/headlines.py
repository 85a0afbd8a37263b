"""The few figures that a summary and a report lead with, each with its interval and its budget."""

import math
from typing import NamedTuple

import numpy as np

from csqpt_torch._inference.error_bars.budget import Budget
from csqpt_torch._inference.error_bars.figures.gate import GateFigures
from csqpt_torch._inference.error_bars.figures.state import StateFigures
from csqpt_torch._inference.error_bars.interval import Interval, bounded, is_assessed
from csqpt_torch._inference.error_bars.table import UNDETERMINED
from csqpt_torch._physics.encoding.codes import read_words
from csqpt_torch._physics.encoding.text import label_of
from csqpt_torch._physics.fock import basis_labels, photon_numbers
from csqpt_torch._results.fields import FitFields
from csqpt_torch._results.model_fields import ModelFields

_MOST_PHOTON_ROWS = 6  # among the figures of a state
_LEAST_SHOWN = 0.01  # a photon number that is less likely than this gets no row
_MOST_FIGURES = 6  # inputs that get a figure


class Headline(NamedTuple):
    """One figure. If its interval takes up much of the `span` that the figure can have, its estimate is withheld."""

    name: str
    interval: Interval
    span: float = math.inf


class HeadlineGroup(NamedTuple):
    """Figures that belong under one title. If it is `unfinished`, a wide interval says nothing of the data."""

    title: str
    rows: list[Headline]
    unfinished: bool = False


def blocks(result: FitFields) -> list[HeadlineGroup]:
    """What the user asked for comes first. Failing that, the likeliest transitions."""
    asked = []
    if result.model is not None and result.model.names:
        asked.append(of_a_model(result.model))
    if result.gate is not None:
        asked.append(_gate(result, result.gate)._replace(unfinished="gate" in result.unfinished))
    if result.output is not None:
        asked.append(_state(result, result.output)._replace(unfinished="output" in result.unfinished))
    return asked or _transitions(result)


def chief_figure(result: FitFields) -> Headline | None:
    """The first that was asked for, or else the likeliest transition of one photon."""
    rows = [row for block in blocks(result) for row in block.rows if is_assessed(row.interval)]
    if not rows:
        return None
    if result.gate or result.output or (result.model and result.model.names):
        return rows[0]
    return rows[1] if len(rows) > 1 else rows[0]  # the first row is the vacuum's


def is_about_a_state(result: FitFields) -> bool:
    """Whether it is state tomography, with its figures. A result of the first release has none."""
    return result.output is not None and result.settings["input_state"] is None


def of_a_model(fit: ModelFields) -> HeadlineGroup:
    """The block of a model's parameters."""
    return HeadlineGroup(f"As {fit.model}", [Headline(*each) for each in zip(fit.names, fit.parameters, strict=True)])


def _gate(result: FitFields, figures: GateFigures) -> HeadlineGroup:
    gate, code = (label_of(result.settings[name]) for name in ("gate", "code"))
    rows = [Headline("average gate fidelity", figures.fidelity, 1)]
    # A code that fills the cut-off cannot leak. That is an assumption, and no measurement.
    if len(read_words(result.settings["code"], result.process.modes)) < result.uncropped.dim_out:
        rows.append(Headline("leakage", figures.leakage, 1))
    return _given_success(f"As the gate {gate} on the code {code}", rows, figures.success)


def _state(result: FitFields, figures: StateFigures) -> HeadlineGroup:
    modes, settings = result.process.modes, result.settings
    rows = [
        Headline("mean photon number", figures.mean_photons, modes * result.uncropped.n_max),
        Headline("purity", figures.purity, 1),
        Headline("W at the origin", figures.wigner_origin, 2 / math.pi**modes),
    ]
    if figures.fidelity is not None:
        rows.insert(0, Headline(f"fidelity to {label_of(settings['target_state'])}", figures.fidelity, 1))
    labels = basis_labels(result.uncropped.n_max + 1, modes)
    likeliest = np.argsort([-each.estimate for each in figures.photons], kind="stable")[:_MOST_PHOTON_ROWS]
    shown = [n for n in sorted(likeliest) if figures.photons[n].estimate >= _LEAST_SHOWN]
    rows += [Headline(f"P(n = {labels[n]})", figures.photons[n], 1) for n in shown]
    title = "The state" if is_about_a_state(result) else f"The output for {label_of(settings['input_state'])}"
    return _given_success(title, rows, figures.success)


def _given_success(title: str, rows: list[Headline], success: Interval | None) -> HeadlineGroup:
    if success is None:
        return HeadlineGroup(title, rows)
    return HeadlineGroup(f"{title}, given success", [*rows, Headline("probability of success", success)])


def _transitions(result: FitFields) -> list[HeadlineGroup]:
    figures = leading_figures(result)
    rows = [Headline(each.name, bounded(each.lower, each.estimate, each.upper, each.budget)) for each in figures]
    return [HeadlineGroup("The likeliest output for each input", rows)] if rows else []


def sources(rows: list[Headline]) -> list[str]:
    """The sources of error that any of these intervals includes, in the order of a budget."""
    budgets = [row.interval.budget for row in rows if row.interval.budget]
    return [name for name in Budget._fields if any(getattr(budget, name) for budget in budgets)]


class LeadingFigure(NamedTuple):
    """The probability of the likeliest output for one input."""

    name: str
    photons: int  # in the input
    lower: float
    estimate: float
    upper: float
    budget: Budget


def uncropped_rows(result: FitFields) -> np.ndarray:
    """P(m→k) for the inputs of `result.process`, with every output up to the cut-off."""
    whole, kept = result.uncropped, result.process
    is_kept = photon_numbers(whole.n_max_in + 1, whole.modes).max(axis=0) <= kept.n_max_in
    return whole.transition_table().numpy().clip(0)[is_kept]


def leading_figures(result: FitFields) -> list[LeadingFigure]:
    """One for each input, from the vacuum up, as long as the data say something of it.

    An input has none if `keep` has cropped its likeliest output away.
    """
    process, intervals = result.process, result.intervals
    if intervals is None:
        return []
    table = process.transition_table().numpy().clip(0)
    is_cropped_away = table.max(axis=1) < uncropped_rows(result).max(axis=1)
    photons = photon_numbers(process.n_max_in + 1, process.modes).sum(axis=0)
    inputs, outputs = (basis_labels(n_max + 1, process.modes) for n_max in (process.n_max_in, process.n_max))
    figures = []
    for m in np.argsort(photons, kind="stable")[:_MOST_FIGURES]:
        if is_cropped_away[m]:
            continue
        k = table[m].argmax()
        lower, upper = float(intervals.lower[m, k]), float(intervals.upper[m, k])
        is_unfinished = intervals.unfinished is not None and intervals.unfinished[m, k]
        if is_unfinished or upper - lower >= UNDETERMINED * intervals.scale[m]:
            break
        name = f"P({inputs[m]}→{outputs[k]})"
        figures.append(LeadingFigure(name, int(photons[m]), lower, float(table[m, k]), upper, intervals.budget(m, k)))
    return figures
