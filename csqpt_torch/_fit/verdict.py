"""A result in words, for the terminal, the notebook and the report."""

from html import escape
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from csqpt_torch._analysis.error_bars.budget import Budget
from csqpt_torch._analysis.error_bars.table import UNDETERMINED
from csqpt_torch._analysis.fit_test import FIT_TEST_LEVEL
from csqpt_torch._console import printable
from csqpt_torch._fit.leading_figures import leading_figures
from csqpt_torch._physics.fock import basis_labels, photon_numbers

if TYPE_CHECKING:
    from csqpt_torch._fit.result import Result

_MOST_ROWS, _MOST_COLUMNS = 10, 11


class Finding(NamedTuple):
    """One line of the verdict. `good` is None where there is nothing to judge."""

    topic: str
    text: str
    good: bool | None = None


def findings(result: "Result") -> list[Finding]:
    """The trusted cut-off first, then convergence, the test of fit, the model and any fidelity."""
    settings, fits = result.settings, result.fit_p_value >= FIT_TEST_LEVEL
    steps = f"{result.iterations:,} steps of {settings['method']}, {result.seconds:.2f} s"
    reach = f"within {result.gap:.2g} nats of the maximum likelihood{' of the binned data' * result.binned}"
    verdict = "yes" if result.converged else f"NO ({result.stop_reason.replace('_', ' ')})"
    model = [f"cut-off {settings['n_max']}", f"input cut-off {settings['n_max_in']}"]
    model += [f"cropped to {settings['keep']}"] * (settings["keep"] is not None)
    model += ["two modes"] * (result.process.modes == 2) + ["heralded"] * result.heralded
    model += ["phase-invariant" if settings["phase_invariant"] else "no symmetry"]
    chance = "p > 0.5" if result.fit_p_value > 0.5 else f"p = {result.fit_p_value:.2g}"  # it is an upper bound
    lines = [
        _trust(result, fits),
        *_errors(result),
        Finding("Converged", f"{verdict}, {reach} ({steps})", result.converged),
        Finding("Model fits", f"{'yes' if fits else 'NO'}, {chance}", fits),
        Finding("Process", f"{', '.join(model)}; probes lose up to {max(result.lost_weight):.1g} of their weight"),
        Finding("Likelihood", f"ln L = {result.log_likelihood:.3f}"),
    ]
    if result.sweeps:
        lines.append(_phase(result))
    if fidelity := result.fidelity:
        figures = f"process {fidelity.process_squared:.4f} (squared), worst case {fidelity.worst_case_root:.4f} (root)"
        if result.unreferenced_probes:
            figures += ", with the unmeasured phase shift taken as 0"
        lines.append(Finding("Fidelity", f"{figures}, to {settings['target']}, inputs up to {fidelity.n_max_in}"))
    return lines


def _phase(result: "Result") -> Finding:
    recovered = f"recovered to {max(sweep.error for sweep in result.sweeps):.2g} rad rms or better"
    if result.unreferenced_probes:
        unknown = "the box's phase shift and the sign of the phase are NOT measured"
        return Finding("Phase", f"{recovered}, with no reference beam: {unknown}", False)
    if not any(sweep.source for sweep in result.sweeps):
        return Finding("Phase", "not recorded, and spread evenly, since nothing depends on it")
    return Finding("Phase", f"{recovered} from the reference beam; its sign is that of each sweep's start, as declared")


def _trust(result: "Result", fits: bool) -> Finding:
    if (trusted := result.trusted_n_max) is None:
        return Finding("Trusted", "not assessed: ask for intervals. Without them, any row may be arbitrary")
    width = f"{result.settings['trusted_width']:g}{' of the success probability' * result.heralded}"
    if trusted < 0:
        return Finding("Trusted", f"no input: even the vacuum has a 95% interval wider than {width}", False)
    text = f"up to {trusted} input photon{'s' * (trusted != 1)}, where every 95% interval is narrower than {width}"
    return Finding("Trusted", text + ", but only if the model fitted" * (not fits), fits)


def _errors(result: "Result") -> list[Finding]:
    """What the intervals include, and what to improve first for the figure with one photon in."""
    intervals = result.intervals
    if intervals is None:
        return []
    if intervals.budgets is None:
        how = "To add the calibration's, declare [uncertainty] in the experiment file, or Uncertainty in Python"
        return [Finding("Error bars", f"statistical only. {how}")]
    included = [name for name, share in zip(Budget._fields, intervals.budgets.T, strict=True) if share.any()]
    text = f"include {', '.join(included)}"
    if len(included) < len(Budget._fields):
        text += "; the rest of the calibration is taken as exact, unless declared in [uncertainty]"
    if figures := [figure for figure in leading_figures(result.process, intervals) if figure.photons <= 1]:
        text += f". For {figures[-1].name}, first {figures[-1].budget.advice}"
    return [Finding("Error bars", text)]


def untrusted_rows(result: "Result") -> np.ndarray:
    """For each input, whether it lies above the trusted cut-off. Without intervals, every one does."""
    photons = photon_numbers(result.process.n_max_in + 1, result.process.modes).sum(axis=0)
    return photons > (-1 if result.trusted_n_max is None else result.trusted_n_max)


def _tables(result: "Result") -> list[tuple[str, list[list[str]]]]:
    """The title and the cells of each."""
    figures = [] if result.intervals is None else leading_figures(result.process, result.intervals)
    if result.intervals is None or not figures:
        return [_table(result)]
    form = ".3f" if max(figure.estimate for figure in figures) > 0.03 else ".2e"
    title = "The likeliest output for each input"
    cells = [["", "estimate", "95% from", "to"]]
    cells += [
        [each.name, *(f"{value:{form}}" for value in (each.estimate, each.lower, each.upper))] for each in figures
    ]
    if result.intervals.budgets is not None:
        title += ", and what each source adds to half its interval, in quadrature"
        cells[0] += [*Budget._fields, "improve"]
        for row, figure in zip(cells[1:], figures, strict=True):
            row += [*(f"{value:{form}}" for value in figure.budget), figure.budget.largest]
    return [(title, cells), _table(result)]


def _table(result: "Result") -> tuple[str, list[list[str]]]:
    """A title, and the cells of the table's corner with the fewest photons."""
    process, table = result.process, result.process.transition_table().numpy()
    rows, columns = (
        np.argsort(photon_numbers(n_max + 1, process.modes).sum(axis=0), kind="stable")[:most]
        for n_max, most in ((process.n_max_in, _MOST_ROWS), (process.n_max, _MOST_COLUMNS))
    )
    inputs, outputs = (basis_labels(n_max + 1, process.modes) for n_max in (process.n_max_in, process.n_max))
    form = ".3f" if np.median(table[rows].sum(axis=1)) > 0.03 else ".1e"
    doubtful = untrusted_rows(result)
    cells = [["m \\ k", *(outputs[k] for k in columns)]]
    for m in rows:
        mark = "?" if doubtful[m] else ""
        cells.append([inputs[m] + mark, *(_cell(result, m, k, f"{abs(table[m, k]):{form}}") for k in columns)])
    title = "P(m→k), from m photons to k"
    if len(rows) * len(columns) < table.size:
        title += ", in part"
    if result.intervals is None:
        title += "; ? marks a row that has not been assessed"
    elif doubtful[rows].any():
        title += "; ? marks an untrusted row, and stands for a value that the data leave open"
    return title, cells


def _cell(result: "Result", m: int, k: int, number: str) -> str:
    intervals = result.intervals
    if intervals is None:
        return number
    widest = max(UNDETERMINED, result.settings["trusted_width"]) * intervals.scale[m]
    return "?" if intervals.upper[m, k] - intervals.lower[m, k] >= widest else number


def as_text(result: "Result") -> str:
    """The verdict, the warnings and the transition table."""
    lines = [f"{finding.topic + ':':<12}{finding.text}" for finding in findings(result)]
    lines += [f"\nWARNING: {warning}" for warning in result.warnings]
    for title, cells in _tables(result):
        width = max(len(cell) for row in cells for cell in row) + 2
        lines += ["", title, *("".join(cell.rjust(width) for cell in row) for row in cells)]
    return printable("\n".join(lines))


def as_html(result: "Result") -> str:
    """`as_text`, as a fragment of HTML in which nothing from the user is markup."""
    colours = {True: "#1a7f37", False: "#c62828", None: "inherit"}
    verdict = "".join(
        f'<tr><th style="text-align:left;color:{colours[finding.good]}">{finding.topic}</th>'
        f'<td style="text-align:left">{escape(finding.text)}</td></tr>'
        for finding in findings(result)
    )
    warnings = "".join(
        f'<p style="border-left:4px solid #c62828;padding:.3em .8em"><b>Warning.</b> {escape(warning)}</p>'
        for warning in result.warnings
    )
    tables = "".join(_html_table(title, cells) for title, cells in _tables(result))
    return f"<table>{verdict}</table>{warnings or '<p>No warnings.</p>'}{tables}"


def _html_table(title: str, cells: list[list[str]]) -> str:
    head, *rows = cells
    body = "".join(f"<tr><th>{row[0]}</th>{''.join(f'<td>{cell}</td>' for cell in row[1:])}</tr>" for row in rows)
    return f'<p>{title}</p><table class="numbers"><tr>{"".join(f"<th>{cell}</th>" for cell in head)}</tr>{body}</table>'
