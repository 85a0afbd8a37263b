"""The report: one page of HTML that needs nothing else. The answer comes first, and the evidence after it."""

import base64
import re
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

from csqpt_torch._experiment.calibration import calibration_fingerprint, same_fingerprint
from csqpt_torch._experiment.experiment import Experiment, checked_experiment, event_word, probe_names
from csqpt_torch._inference.diagnosis.findings import Explanation
from csqpt_torch._report import evidence
from csqpt_torch._report.canvas import default_style, png
from csqpt_torch._report.method import method_paragraph
from csqpt_torch._results import verdict
from csqpt_torch._results.headlines import is_about_a_state
from csqpt_torch._results.rendering import PrintedTable, html_findings, html_table, html_warnings, tagged
from csqpt_torch._results.result import Result
from csqpt_torch._results.tables import figure_tables, transitions
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.storage import PathLike, atomic_write

_LONGEST_SETTING = 200  # characters; a state that was given as numbers can have thousands
_PIXELS_AN_INCH = 90  # on the page. The images have more, and three small panels or two large ones fill a row.
_WIDE_INCHES = 7  # a wider image would be illegible on a phone, so it scrolls
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1f2328; background: white; max-width: 62em; margin: 1.5em auto;
       padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.7em; margin-bottom: .5em }
h2 { font-size: 1.3em; border-bottom: 1px solid #d0d7de; margin-top: 1.8em }
h3 { font-size: 1em; margin: 1.2em 0 .3em }
table { border-collapse: collapse }
th, td { padding: .2em 1em .2em 0; text-align: left; vertical-align: top }
.findings th { white-space: nowrap; width: 5.5em }
.listing th, .listing td { overflow-wrap: anywhere; min-width: 7em }
.scroll { overflow-x: auto; max-width: 100% }
.numbers td, .numbers tr:first-child th { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap }
.numbers tr:first-child th { color: #57606a; font-weight: normal }
.answer { background: #f3f6fa; border-radius: 8px; padding: .1em 1em .8em; margin: 1em 0 }
.answer .numbers { margin-bottom: .6em }
.answer .numbers tr + tr { border-top: 1px solid #d8dee4 }
.answer .numbers th { font-weight: normal } .answer .numbers th:first-child { min-width: 7.5em }
.answer .numbers td:nth-child(2) { font-weight: bold; font-size: 1.15em; padding-top: .1em }
.answer .findings { font-size: .9em; color: #57606a; margin-top: .6em }
figure { margin: 1.5em 0 } figcaption { color: #57606a }
.panels { display: flex; flex-wrap: wrap; align-items: flex-start }
.panels img { max-width: 100% } .panels .scroll img { min-width: 40em }
summary { cursor: pointer; font-weight: bold; margin: .5em 0 }
@media (max-width: 30em) { body { font-size: 14px; padding: 0 .7em } th, td { padding-right: .6em }
                           .answer { padding: .1em .6em .6em } }
"""
_MOST_ROWS = 6  # causes that are shown
_HEADINGS = ["cause", "gain in nats", "parameters", "explains it", "remedy"]


@default_style()
def write_report(experiment: Experiment, result: Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the verdict, the figures, the plots, and what it takes to repeat the run, as one self-contained page."""
    if not isinstance(result, Result) or len(checked_experiment(experiment).probes) != len(result.lost_weight):
        raise InputError("Give an experiment, and then the result that was fitted to it.")
    included = result.calibration_fingerprint
    if included is not None and not same_fingerprint(included, calibration_fingerprint(experiment)):
        raise InputError(
            "The result's intervals were found with another uncertainty than this experiment declares, so the report "
            "would misstate them. Give the experiment that was fitted, or fit again."
        )
    of_state = is_about_a_state(result)
    title = "State tomography report" if of_state else "Process tomography report"
    sections: dict[str, evidence.Section] = {
        "The named model": evidence.of_the_model,
        "The gate": evidence.of_the_gate,
        "The state in pictures" if of_state else "The output": evidence.of_the_state,
        "The process": evidence.of_the_process,
        "The fit": evidence.of_the_fit,
        "From the raw data": evidence.of_the_raw_data,
    }
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        html_findings(verdict.verdict(result)),
        html_warnings(result.warnings),
        _answer(result),
        diagnosis_table(result.diagnosis),
        *(_section(heading, list(pictures(experiment, result))) for heading, pictures in sections.items()),
        f"<h2>Method, to adapt for a paper</h2><p>{escape(method_paragraph(experiment, result))}</p>",
        "<h2>To repeat this run</h2>",
        *_records(experiment, result),
        "</body></html>",
    ]
    with atomic_write(path, overwrite=overwrite) as file:
        file.write("\n".join(parts).encode(errors="replace"))


def _answer(result: Result) -> str:
    """The figures that matter. `headlines.blocks` says which they are."""
    parts = [f"<h3>{escape(table.title)}</h3>{_scrolling(table)}" for table in figure_tables(result)]
    if notes := verdict.notes(result):
        parts.append(html_findings(notes))
    return f'<div class="answer">{"".join(parts)}</div>' if parts else ""


def _scrolling(table: PrintedTable) -> str:
    return f'<div class="scroll">{html_table(table)}</div>'


def _section(heading: str, pictures: list[evidence.Picture]) -> str:
    figures = "".join(
        f'<figure><div class="panels">{"".join(map(_image, panels))}</div>'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
        for panels, caption in pictures
    )
    return f"<h2>{heading}</h2>{figures}" if pictures else ""


def _image(figure: Figure) -> str:
    data = base64.b64encode(png(figure)).decode()
    name = escape(figure.axes[0].get_title())
    width = round(figure.get_figwidth() * _PIXELS_AN_INCH)
    image = f'<img alt="{name}" width="{width}" src="data:image/png;base64,{data}">'
    return f'<div class="scroll">{image}</div>' if figure.get_figwidth() > _WIDE_INCHES else image


def _records(experiment: Experiment, result: Result) -> list[str]:
    """Folded away, since few readers need them."""
    probes = {}
    for name, probe, lost in zip(probe_names(experiment), experiment.probes, result.lost_weight, strict=True):
        trials = "" if probe.trials is None else f" in {probe.trials:,.0f} trials"
        events = f"{probe.data.events:,.0f} {event_word(experiment)}"
        probes[name] = f"{probe.sent.name}; {events}{trials}; {lost:.1g} above the cut-off"
    checks = {**result.diagnostics._asdict(), "trace_violation": result.trace_violation}
    numbers = {"ln L": f"{result.log_likelihood:.3f}", **{name: f"{value:.2g}" for name, value in checks.items()}}
    records = [
        _listing("Settings", {name: _shortened(str(value)) for name, value in result.settings.items()}),
        _listing("Experiment", {"Detector": experiment.detector, **probes}),
        _listing("Input files, with their SHA-256 hashes", result.sources or {"none": "the data were made in Python"}),
    ]
    if result.roles:
        records.append(_listing("How the files were read", _roles(result)))
    records += [_listing("Versions", result.versions), _listing("Numerical checks", numbers)]
    if not is_about_a_state(result):
        table = transitions(result)
        records.append(_folded("The transition table, to copy", f"<p>{escape(table.title)}</p>{_scrolling(table)}"))
    return records


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_SETTING else f"{text[:_LONGEST_SETTING]}… (whole in summary.json)"


def _roles(result: Result) -> dict[str, str]:
    """Each file's roles, with their evidence."""
    return {
        reading["file"]: "; ".join(
            f"{name}: {role['source']} ({role['evidence']})" for name, role in reading["roles"].items()
        )
        for reading in result.roles
    }


def _listing(title: str, entries: Mapping[str, Any]) -> str:
    rows = "".join(f"<tr><th>{escape(name)}</th><td>{escape(str(value))}</td></tr>" for name, value in entries.items())
    return _folded(title, f'<table class="listing">{rows}</table>')


def _folded(title: str, content: str) -> str:
    return f"<details><summary>{title}</summary>{content}</details>"


def diagnosis_table(diagnosis: Sequence[Explanation]) -> str:
    """A section of HTML, or nothing if there is no diagnosis."""
    if not diagnosis:
        return ""
    head = tagged("th", _HEADINGS)
    rows = tagged("tr", [tagged("td", _cells(each)) for each in diagnosis[:_MOST_ROWS]])
    return (
        "<h2>Why the model does not fit</h2>"
        "<p>The fit was repeated under each cause. Nothing on this page has been corrected.</p>"
        f'<div class="scroll"><table><tr>{head}</tr>{rows}</table></div>'
    )


def _cells(each: Explanation) -> list[str]:
    verdict = "yes" if each.explains else "no"
    if each.allowed_for:
        verdict += "; the intervals allow for it"
    remedy = re.sub(r"`([^`]*)`", r"<code>\1</code>", escape(each.remedy))
    gain = f"{each.gain:,.0f}" if each.gain else ""  # other evidence may speak for a cause
    return [escape(each.finding), gain, f"{each.parameters:.0f}", verdict, remedy]
