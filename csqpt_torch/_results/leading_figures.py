"""The few transition probabilities that a result shows with their intervals and their error budgets."""

from typing import NamedTuple

import numpy as np

from csqpt_torch._error_bars.budget import Budget
from csqpt_torch._error_bars.table import UNDETERMINED, TableIntervals
from csqpt_torch._physics.fock import basis_labels, photon_numbers
from csqpt_torch._physics.process import Process

_MOST_FIGURES = 6  # inputs that get a figure


class LeadingFigure(NamedTuple):
    """The probability of the likeliest output for one input."""

    name: str
    photons: int  # in the input
    lower: float
    estimate: float
    upper: float
    budget: Budget


def leading_figures(process: Process, intervals: TableIntervals) -> list[LeadingFigure]:
    """One for each input, from the vacuum up, as long as the data say something of it."""
    table = process.transition_table().numpy().clip(0)
    photons = photon_numbers(process.n_max_in + 1, process.modes).sum(axis=0)
    inputs, outputs = (basis_labels(n_max + 1, process.modes) for n_max in (process.n_max_in, process.n_max))
    figures = []
    for m in np.argsort(photons, kind="stable")[:_MOST_FIGURES]:
        k = table[m].argmax()
        lower, upper = float(intervals.lower[m, k]), float(intervals.upper[m, k])
        if upper - lower >= UNDETERMINED * intervals.scale[m]:
            break
        name = f"P({inputs[m]}→{outputs[k]})"
        figures.append(LeadingFigure(name, int(photons[m]), lower, float(table[m, k]), upper, intervals.budget(m, k)))
    return figures
