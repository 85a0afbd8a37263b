"""The tables of a result: which numbers they show, with how many digits, and which they withhold."""

import math

import numpy as np

from csqpt_torch._inference.error_bars.interval import Interval, is_assessed
from csqpt_torch._inference.error_bars.table import UNDETERMINED
from csqpt_torch._physics.fock import basis_labels, photon_numbers
from csqpt_torch._results.fields import FitFields
from csqpt_torch._results.headlines import Headline, HeadlineGroup, blocks, sources
from csqpt_torch._results.rendering import PrintedTable

_MOST_ROWS, _MOST_COLUMNS = 10, 11  # of the transition table
_RARE = 0.03  # if the median row adds up to no more, the transition table is printed with exponents
_FEWEST_DECIMALS, _MOST_DECIMALS = 3, 6  # of a figure
_TINY = 1e-3  # a figure that stays below this is printed with an exponent


def figure_tables(result: FitFields) -> list[PrintedTable]:
    """A table for each block of figures."""
    return [figure_table(block, result.settings["trusted_width"]) for block in blocks(result)]


def figure_table(block: HeadlineGroup, trusted_width: float) -> PrintedTable:
    """A row for each figure. A budget has columns only if the calibration has a part in it."""
    title = block.title
    head = ["", "estimate", "95% interval"]
    parts = sources(block.rows)
    has_budgets = any(part != "statistics" for part in parts)
    if has_budgets:
        head += [*parts, "improve"]
        title += "; the sources of error add in quadrature to half the interval"
    rows = []
    for figure in block.rows:
        row = _figure_cells(figure, math.inf if block.unfinished else trusted_width)
        if has_budgets:
            row += _budget_cells(figure, parts)
        rows.append(row)
    if any(row[1] == "?" for row in rows):
        title += "; ? stands for a value that the data leave open"
    if block.unfinished:
        title += "; not all of these intervals were reached"
    return PrintedTable(title, [head, *rows])


def _figure_cells(figure: Headline, trusted_width: float) -> list[str]:
    name, interval, span = figure
    form = _form(interval, span)
    is_open = span > 0 and interval.upper - interval.lower >= max(UNDETERMINED, trusted_width) * span
    estimate = "?" if is_open else f"{interval.estimate:{form}}"
    ends = f"{interval.lower:{form}} to {interval.upper:{form}}" if is_assessed(interval) else "not assessed"
    return [name, estimate, ends]


def _budget_cells(figure: Headline, parts: list[str]) -> list[str]:
    budget = figure.interval.budget
    if budget is None:
        return [""] * (len(parts) + 1)
    form = _form(figure.interval, figure.span)
    return [*(f"{getattr(budget, part):{form}}" for part in parts), budget.largest]


def _form(interval: Interval, span: float) -> str:
    """Enough digits to show two of the interval's width. A figure with no span, such as a rate, may be tiny."""
    if math.isinf(span) and 0 < np.nanmax(np.abs(interval)) < _TINY:
        return ".2e"
    width = interval.upper - interval.lower
    decimals = 1 - math.floor(math.log10(width)) if width > 0 else _FEWEST_DECIMALS
    return f"z.{min(max(decimals, _FEWEST_DECIMALS), _MOST_DECIMALS)}f"


def untrusted_rows(result: FitFields) -> np.ndarray:
    """For each input, whether it lies above the trusted cut-off. Without intervals, every one does."""
    photons = photon_numbers(result.process.n_max_in + 1, result.process.modes).sum(axis=0)
    return photons > (-1 if result.trusted_n_max is None else result.trusted_n_max)


def transitions(result: FitFields) -> PrintedTable:
    """The transition table's corner with the fewest photons."""
    process = result.process
    table = process.transition_table().numpy()
    rows = _by_photons(process.n_max_in, process.modes)[:_MOST_ROWS]
    columns = _by_photons(process.n_max, process.modes)[:_MOST_COLUMNS]
    inputs = basis_labels(process.n_max_in + 1, process.modes)
    outputs = basis_labels(process.n_max + 1, process.modes)
    form = ".3f" if np.median(table[rows].sum(axis=1)) > _RARE else ".1e"
    doubtful = untrusted_rows(result)
    grid = [["m \\ k", *(outputs[k] for k in columns)]]
    for m in rows:
        heading = f"{inputs[m]}?" if doubtful[m] else inputs[m]
        cells = ["?" if _is_open(result, m, k) else f"{abs(table[m, k]):{form}}" for k in columns]
        grid.append([heading, *cells])
    title = "P(m→k), from m photons to k"
    if len(rows) * len(columns) < table.size:
        title += ", in part"
    if result.intervals is None:
        title += "; ? marks a row that has not been assessed"
    elif doubtful[rows].any():
        row = "an untrusted row" if result.intervals.unfinished is None else "a row that is untrusted or unfinished"
        title += f"; ? marks {row}, and stands for a value that the data leave open"
    return PrintedTable(title, grid)


def _by_photons(n_max: int, modes: int) -> np.ndarray:
    """The indices of the basis, in the order of their total photon number."""
    return np.argsort(photon_numbers(n_max + 1, modes).sum(axis=0), kind="stable")


def _is_open(result: FitFields, m: int, k: int) -> bool:
    """Whether the interval on P(m→k) is so wide that its estimate is withheld."""
    intervals = result.intervals
    if intervals is None or (intervals.unfinished is not None and intervals.unfinished[m, k]):
        return False
    widest = max(UNDETERMINED, result.settings["trusted_width"]) * intervals.scale[m]
    return bool(intervals.upper[m, k] - intervals.lower[m, k] >= widest)
