"""The few figures that a summary and a report lead with, each with its interval and its budget."""

import math
from typing import NamedTuple

import numpy as np

from csqpt_torch._error_bars.budget import Budget
from csqpt_torch._error_bars.figures.gate import GateFigures
from csqpt_torch._error_bars.figures.state import StateFigures
from csqpt_torch._error_bars.interval import Interval, bounded, is_assessed
from csqpt_torch._physics.encoding.codes import read_words
from csqpt_torch._physics.encoding.text import label_of
from csqpt_torch._physics.fock import basis_labels
from csqpt_torch._results.fields import FitFields
from csqpt_torch._results.leading_figures import leading_figures
from csqpt_torch._results.model_fields import ModelFields

_MOST_PHOTON_ROWS = 6  # among the figures of a state
_LEAST_SHOWN = 0.01  # a photon number that is less likely than this gets no row


class Headline(NamedTuple):
    """One figure. If its interval takes up much of the `span` that the figure can have, its estimate is withheld."""

    name: str
    interval: Interval
    span: float = math.inf


class Block(NamedTuple):
    """Figures that belong under one title. If it is `unfinished`, a wide interval says nothing of the data."""

    title: str
    rows: list[Headline]
    unfinished: bool = False


def blocks(result: FitFields) -> list[Block]:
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


def of_a_model(fit: ModelFields) -> Block:
    """The block of a model's parameters."""
    return Block(f"As {fit.model}", [Headline(*each) for each in zip(fit.names, fit.parameters, strict=True)])


def _gate(result: FitFields, figures: GateFigures) -> Block:
    gate, code = (label_of(result.settings[name]) for name in ("gate", "code"))
    rows = [Headline("average gate fidelity", figures.fidelity, 1)]
    # A code that fills the cut-off cannot leak. That is an assumption, and no measurement.
    if len(read_words(result.settings["code"], result.process.modes)) < result.uncropped.dim_out:
        rows.append(Headline("leakage", figures.leakage, 1))
    return _given_success(f"As the gate {gate} on the code {code}", rows, figures.success)


def _state(result: FitFields, figures: StateFigures) -> Block:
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


def _given_success(title: str, rows: list[Headline], success: Interval | None) -> Block:
    if success is None:
        return Block(title, rows)
    return Block(f"{title}, given success", [*rows, Headline("probability of success", success)])


def _transitions(result: FitFields) -> list[Block]:
    figures = leading_figures(result)
    rows = [Headline(each.name, bounded(each.lower, each.estimate, each.upper, each.budget)) for each in figures]
    return [Block("The likeliest output for each input", rows)] if rows else []


def sources(rows: list[Headline]) -> list[str]:
    """The sources of error that any of these intervals includes, in the order of a budget."""
    budgets = [row.interval.budget for row in rows if row.interval.budget]
    return [name for name in Budget._fields if any(getattr(budget, name) for budget in budgets)]
