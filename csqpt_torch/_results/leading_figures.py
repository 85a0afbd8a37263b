"""The few transition probabilities that a result shows with their intervals and their error budgets."""

from typing import NamedTuple

import numpy as np

from csqpt_torch._error_bars.budget import Budget
from csqpt_torch._error_bars.table import UNDETERMINED
from csqpt_torch._physics.fock import basis_labels, photon_numbers
from csqpt_torch._results.fields import FitFields

_MOST_FIGURES = 6  # inputs that get a figure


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
