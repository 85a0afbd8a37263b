"""A result in words, for the terminal, the notebook and the report."""

import math
from html import escape
from typing import NamedTuple

import numpy as np

from csqpt_torch._analysis.goodness.p_value import FIT_TEST_LEVEL
from csqpt_torch._console import printable
from csqpt_torch._error_bars.budget import Budget
from csqpt_torch._error_bars.table import UNDETERMINED
from csqpt_torch._physics.fock import basis_labels, photon_numbers
from csqpt_torch._results.fields import FitFields
from csqpt_torch._results.headlines import Block, blocks, cells, chief_figure, is_about_a_state, sources
from csqpt_torch._results.model_fields import ModelFields
from csqpt_torch._results.model_words import outcome

_MOST_ROWS, _MOST_COLUMNS = 10, 11
STATISTICAL = (
    "statistical only. To add the calibration's, declare [uncertainty] in the experiment file, or Uncertainty in Python"
)


class Finding(NamedTuple):
    """One line of the verdict. `good` is None where there is nothing to judge."""

    topic: str
    text: str
    good: bool | None = None


class Table(NamedTuple):
    """Its first row and its first column are headings."""

    title: str
    cells: list[list[str]]


def verdict(result: FitFields) -> list[Finding]:
    """What can be trusted, whether the fit converged, and whether the model fits."""
    fits = result.fit_p_value >= FIT_TEST_LEVEL
    steps = f"{result.iterations:,} steps of {result.settings['method']}, {result.seconds:.2f} s"
    reach = f"within {result.gap:.2g} nats of the maximum likelihood"
    if result.binned:
        reach += " of the binned data"
    converged = "yes" if result.converged else f"NO ({result.stop_reason.replace('_', ' ')})"
    chance = "p > 0.5" if result.fit_p_value > 0.5 else f"p = {result.fit_p_value:.2g}"  # it is an upper bound
    lines = []
    if result.gate is not None:
        lines.append(_determined("Gate", result.gate.spread, result))
    if result.output is not None:
        lines.append(_determined("State" if is_about_a_state(result) else "Output", result.output.spread, result))
    if not is_about_a_state(result):
        lines = [line for line in lines if line.good is not None] + [_trust(result)]  # one "not assessed" is enough
    if not fits:
        lines = [_only_if_it_fitted(line) if line.good else line for line in lines]
    if result.sweeps:
        lines.append(_phase(result))
    return [
        *lines,
        Finding("Converged", f"{converged}, {reach} ({steps})", result.converged),
        Finding("Model fits", f"{'yes' if fits else 'NO'}, {chance}", fits),
        *([] if result.model is None else [enough(result.model)]),
    ]


def enough(fit: ModelFields) -> Finding:
    """Whether a named model describes the data as well as any process does."""
    return Finding("Enough", outcome(fit), None if math.isnan(fit.p_value) else fit.p_value >= FIT_TEST_LEVEL)


def _only_if_it_fitted(line: Finding) -> Finding:
    return Finding(line.topic, f"{line.text}, but only if the model fitted", False)


def _determined(topic: str, spread: float, result: FitFields) -> Finding:
    width = result.settings["trusted_width"]
    if math.isnan(spread):
        return Finding(topic, "not assessed: ask for intervals. Without them, its figures may be arbitrary")
    if spread < width:
        return Finding(topic, f"determined by the data, to better than {width:g} in probability at 95%", True)
    return Finding(topic, f"NOT determined by the data to {width:g} in probability at 95%", False)


def _phase(result: FitFields) -> Finding:
    recovered = f"recovered to {max(sweep.error for sweep in result.sweeps):.2g} rad rms or better"
    if result.unreferenced_probes:
        unknown = "the box's phase shift and the sign of the phase are NOT measured"
        return Finding("Phase", f"{recovered}, with no reference beam: {unknown}", False)
    if not any(sweep.source for sweep in result.sweeps):
        return Finding("Phase", "not recorded, and spread evenly, since nothing depends on it")
    return Finding("Phase", f"{recovered} from the reference beam; its sign is that of each sweep's start, as declared")


def _trust(result: FitFields) -> Finding:
    if (trusted := result.trusted_n_max) is None:
        if result.settings["intervals"]:
            return Finding("Trusted", "the transition table was not assessed, as that is slow at this size")
        return Finding("Trusted", "not assessed: ask for intervals. Without them, any row may be arbitrary")
    width = f"{result.settings['trusted_width']:g}"
    if result.heralded:
        width += " of the success probability"
    if trusted < 0:
        return Finding("Trusted", f"no input: even the vacuum has a 95% interval wider than {width}", False)
    photons = "1 input photon" if trusted == 1 else f"{trusted} input photons"
    return Finding("Trusted", f"up to {photons}, where every 95% interval is narrower than {width}", True)


def notes(result: FitFields) -> list[Finding]:
    """What goes with the figures: any fidelity to a target process, and what the intervals include."""
    lines = []
    if fidelity := result.fidelity:
        figures = f"process {fidelity.process_squared:.4f} (squared), worst case {fidelity.worst_case_root:.4f} (root)"
        if result.unreferenced_probes:
            figures += ", with the unmeasured phase shift taken as 0"
        scope = f"to {result.settings['target']}, inputs up to {fidelity.n_max_in}"
        lines.append(Finding("Fidelity", f"{figures}, {scope}"))
    return lines + _errors(result)


def error_sources(result: FitFields) -> list[str]:
    """Those that its intervals include. None at all, if it has no intervals."""
    included = set(sources([row for block in blocks(result) for row in block.rows]))
    if (intervals := result.intervals) is not None:
        included.add("statistics")
        if intervals.budgets is not None:
            included |= {name for name, share in zip(Budget._fields, intervals.budgets.T, strict=True) if share.any()}
    return [name for name in Budget._fields if name in included]


def _errors(result: FitFields) -> list[Finding]:
    """What the intervals include, and what to improve first for the figure that matters most."""
    included = error_sources(result)
    if not included:
        return []
    if included == ["statistics"]:
        return [Finding("Error bars", STATISTICAL)]
    text = f"include {', '.join(included)}"
    if len(included) < len(Budget._fields):
        text += "; the rest of the calibration is taken as exact, unless declared in [uncertainty]"
    if (chief := chief_figure(result)) and chief.interval.budget:
        text += f". For {chief.name}, first {chief.interval.budget.advice}"
    return [Finding("Error bars", text)]


def _particulars(result: FitFields) -> list[Finding]:
    """The model and its likelihood. A report has them in its paragraph on the method."""
    settings, of_state = result.settings, is_about_a_state(result)
    model = [f"cut-off {settings['n_max']}"]
    if not of_state:
        model.append(f"input cut-off {settings['n_max_in']}")
    if settings["keep"] is not None:
        model.append(f"cropped to {settings['keep']}")
    if result.process.modes == 2:
        model.append("two modes")
    if result.heralded:
        model.append("heralded")
    model.append("phase-invariant" if settings["phase_invariant"] else "no symmetry")
    likelihood = Finding("Likelihood", f"ln L = {result.log_likelihood:.3f}")
    if of_state:
        return [Finding("Model", ", ".join(model)), likelihood]
    lost = f"probes lose up to {max(result.lost_weight):.1g} of their weight"
    return [Finding("Process", f"{', '.join(model)}; {lost}"), likelihood]


def untrusted_rows(result: FitFields) -> np.ndarray:
    """For each input, whether it lies above the trusted cut-off. Without intervals, every one does."""
    photons = photon_numbers(result.process.n_max_in + 1, result.process.modes).sum(axis=0)
    return photons > (-1 if result.trusted_n_max is None else result.trusted_n_max)


def figure_tables(result: FitFields) -> list[Table]:
    """One for each block of figures."""
    return [figure_table(block, result.settings["trusted_width"]) for block in blocks(result)]


def figure_table(block: Block, trusted_width: float) -> Table:
    """With a title that explains its columns."""
    rows, title = cells(block, trusted_width), block.title
    if "improve" in rows[0]:
        title += "; the sources of error add in quadrature to half the interval"
    if any(row[1] == "?" for row in rows):
        title += "; ? stands for a value that the data leave open"
    return Table(title, rows)


def _tables(result: FitFields) -> list[Table]:
    """A state has no transitions."""
    return figure_tables(result) + ([] if is_about_a_state(result) else [transitions(result)])


def transitions(result: FitFields) -> Table:
    """The transition table's corner with the fewest photons."""
    process, table = result.process, result.process.transition_table().numpy()
    rows, columns = (
        np.argsort(photon_numbers(n_max + 1, process.modes).sum(axis=0), kind="stable")[:most]
        for n_max, most in ((process.n_max_in, _MOST_ROWS), (process.n_max, _MOST_COLUMNS))
    )
    inputs, outputs = (basis_labels(n_max + 1, process.modes) for n_max in (process.n_max_in, process.n_max))
    form = ".3f" if np.median(table[rows].sum(axis=1)) > 0.03 else ".1e"
    doubtful = untrusted_rows(result)
    grid = [["m \\ k", *(outputs[k] for k in columns)]]
    for m in rows:
        mark = "?" if doubtful[m] else ""
        grid.append([inputs[m] + mark, *(_cell(result, m, k, f"{abs(table[m, k]):{form}}") for k in columns)])
    title = "P(m→k), from m photons to k"
    if len(rows) * len(columns) < table.size:
        title += ", in part"
    if result.intervals is None:
        title += "; ? marks a row that has not been assessed"
    elif doubtful[rows].any():
        title += "; ? marks an untrusted row, and stands for a value that the data leave open"
    return Table(title, grid)


def _cell(result: FitFields, m: int, k: int, number: str) -> str:
    intervals = result.intervals
    if intervals is None:
        return number
    widest = max(UNDETERMINED, result.settings["trusted_width"]) * intervals.scale[m]
    return "?" if intervals.upper[m, k] - intervals.lower[m, k] >= widest else number


def _findings(result: FitFields) -> list[Finding]:
    return verdict(result) + notes(result) + _particulars(result)


def as_text(result: FitFields) -> str:
    """The verdict, the warnings, the figures and the transition table."""
    return text_of(_findings(result), result.warnings, _tables(result))


def text_of(findings: list[Finding], warnings: list[str], tables: list[Table]) -> str:
    """For any console."""
    lines = [f"{finding.topic + ':':<12}{finding.text}" for finding in findings]
    lines += [f"\nWARNING: {warning}" for warning in warnings]
    for title, rows in tables:
        rows = [[printable(cell) for cell in row] for row in rows]  # a symbol that is spelled out takes more room
        first, *others = (max(map(len, column)) + 2 for column in zip(*rows, strict=True))
        lines += ["", title]
        lines += ["  " + name.ljust(first - 2) + "".join(map(str.rjust, rest, others)).rstrip() for name, *rest in rows]
    return printable("\n".join(lines))


def as_html(result: FitFields) -> str:
    """`as_text`, as a fragment of HTML in which nothing from the user is markup."""
    tables = "".join(f"<p>{escape(table.title)}</p>{html_table(table)}" for table in _tables(result))
    return html_findings(_findings(result)) + html_warnings(result) + tables


def html_findings(findings: list[Finding]) -> str:
    """Its styles are inline, since a notebook has no sheet of ours."""
    colours = {True: "#1a7f37", False: "#c62828", None: "inherit"}
    rows = "".join(
        f'<tr><th style="text-align:left;color:{colours[finding.good]}">{finding.topic}</th>'
        f'<td style="text-align:left">{escape(finding.text)}</td></tr>'
        for finding in findings
    )
    return f'<table class="findings">{rows}</table>'


def html_warnings(result: FitFields | ModelFields) -> str:
    """A paragraph for each."""
    warnings = "".join(
        f'<p style="border-left:4px solid #c62828;padding:.3em .8em"><b>Warning.</b> {escape(warning)}</p>'
        for warning in result.warnings
    )
    return warnings or "<p>No warnings.</p>"


def html_table(table: Table) -> str:
    """Without its title."""
    head, *rows = ([escape(cell) for cell in row] for row in table.cells)
    body = "".join(f"<tr><th>{row[0]}</th>{''.join(f'<td>{cell}</td>' for cell in row[1:])}</tr>" for row in rows)
    return f'<table class="numbers"><tr>{"".join(f"<th>{cell}</th>" for cell in head)}</tr>{body}</table>'
