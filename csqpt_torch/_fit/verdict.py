"""A result in words, for the terminal, the notebook and the report."""

from html import escape
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from csqpt_torch._analysis.fit_test import FIT_TEST_LEVEL
from csqpt_torch._console import printable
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
        Finding("Converged", f"{verdict}, {reach} ({steps})", result.converged),
        Finding("Model fits", f"{'yes' if fits else 'NO'}, {chance}", fits),
        Finding("Process", f"{', '.join(model)}; probes lose up to {max(result.lost_weight):.1g} of their weight"),
        Finding("Likelihood", f"ln L = {result.log_likelihood:.3f}"),
    ]
    if fidelity := result.fidelity:
        figures = f"process {fidelity.process_squared:.4f} (squared), worst case {fidelity.worst_case_root:.4f} (root)"
        lines.append(Finding("Fidelity", f"{figures}, to {settings['target']}, inputs up to {fidelity.n_max_in}"))
    return lines


def _trust(result: "Result", fits: bool) -> Finding:
    if (trusted := result.trusted_n_max) is None:
        return Finding("Trusted", "not assessed: ask for intervals. Rows that the probes barely reach are arbitrary")
    width = f"{result.settings['trusted_width']:g}{' of the success probability' * result.heralded}"
    if trusted < 0:
        return Finding("Trusted", f"no input: even the vacuum has a 95% interval wider than {width}", False)
    text = f"up to {trusted} input photon{'s' * (trusted != 1)}, where every 95% interval is narrower than {width}"
    return Finding("Trusted", text + ", but only if the model fitted" * (not fits), fits)


def untrusted_rows(result: "Result") -> np.ndarray:
    """For each input, whether it lies above the trusted cut-off."""
    photons = photon_numbers(result.process.n_max_in + 1, result.process.modes).sum(axis=0)
    return photons > (np.inf if result.trusted_n_max is None else result.trusted_n_max)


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
    cells += [[inputs[m] + "?" * int(doubtful[m]), *(f"{abs(table[m, k]):{form}}" for k in columns)] for m in rows]
    title = "P(m→k), from m photons to k" + ", in part" * (len(rows) * len(columns) < table.size)
    return title + "; ? marks an untrusted row" * bool(doubtful[rows].any()), cells


def as_text(result: "Result") -> str:
    """The verdict, the warnings and the transition table."""
    lines = [f"{finding.topic + ':':<12}{finding.text}" for finding in findings(result)]
    lines += [f"\nWARNING: {warning}" for warning in result.warnings]
    title, cells = _table(result)
    width = max(len(cell) for row in cells for cell in row) + 2
    rows = ["".join(cell.rjust(width) for cell in row) for row in cells]
    return printable("\n".join([*lines, "", title, *rows]))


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
    title, (head, *rows) = _table(result)
    body = "".join(f"<tr><th>{row[0]}</th>{''.join(f'<td>{cell}</td>' for cell in row[1:])}</tr>" for row in rows)
    table = f'<table class="numbers"><tr>{"".join(f"<th>{cell}</th>" for cell in head)}</tr>{body}</table>'
    return f"<table>{verdict}</table>{warnings or '<p>No warnings.</p>'}<p>{title}</p>{table}"
