"""Findings, warnings and tables, laid out as text or as HTML. Nothing from the user becomes markup."""

from html import escape
from typing import NamedTuple

from csqpt_torch._support.console import printable

RED = "#c62828"  # of all that is doubtful, in pictures too
_TOPIC_COLOURS = {True: "#1a7f37", False: RED, None: "inherit"}
_TOPIC_WIDTH = 12  # characters
_GAP = "  "  # before each column of a table


class Finding(NamedTuple):
    """One line of the verdict. `good` is None where there is nothing to judge."""

    topic: str
    text: str
    good: bool | None = None


class PrintedTable(NamedTuple):
    """Its first row and its first column are headings."""

    title: str
    cells: list[list[str]]


class Summary(NamedTuple):
    """All that is shown when a result is printed."""

    findings: list[Finding]
    warnings: list[str]
    tables: list[PrintedTable]


def as_text(summary: Summary) -> str:
    """The summary for any console."""
    lines = [f"{finding.topic}:".ljust(_TOPIC_WIDTH) + finding.text for finding in summary.findings]
    lines += [f"\nWARNING: {warning}" for warning in summary.warnings]
    for table in summary.tables:
        lines += ["", table.title, *_aligned_rows(table)]
    return printable("\n".join(lines))


def _aligned_rows(table: PrintedTable) -> list[str]:
    rows = [[printable(cell) for cell in row] for row in table.cells]  # a symbol that is spelled out takes more room
    heading_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = []
    for heading, *cells in rows:
        numbers = "".join(_GAP + cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
        lines.append(_GAP + heading.ljust(heading_width) + numbers.rstrip())
    return lines


def as_html(summary: Summary) -> str:
    """The summary as a fragment of HTML, for a notebook."""
    tables = "".join(f"<p>{escape(table.title)}</p>{html_table(table)}" for table in summary.tables)
    return html_findings(summary.findings) + html_warnings(summary.warnings) + tables


def html_findings(findings: list[Finding]) -> str:
    """A table with a row for each finding. Its styles are inline, since a notebook has no sheet of ours."""
    rows = "".join(
        f'<tr><th style="text-align:left;color:{_TOPIC_COLOURS[finding.good]}">{finding.topic}</th>'
        f'<td style="text-align:left">{escape(finding.text)}</td></tr>'
        for finding in findings
    )
    return f'<table class="findings">{rows}</table>'


def html_warnings(warnings: list[str]) -> str:
    """A paragraph for each warning."""
    if not warnings:
        return "<p>No warnings.</p>"
    return "".join(
        f'<p style="border-left:4px solid {RED};padding:.3em .8em"><b>Warning.</b> {escape(warning)}</p>'
        for warning in warnings
    )


def html_table(table: PrintedTable) -> str:
    """The table without its title."""
    head, *rows = ([escape(cell) for cell in row] for row in table.cells)
    body = "".join(f"<tr><th>{heading}</th>{tagged('td', cells)}</tr>" for heading, *cells in rows)
    return f'<table class="numbers"><tr>{tagged("th", head)}</tr>{body}</table>'


def tagged(tag: str, contents: list[str]) -> str:
    """Each piece of HTML in an element of its own."""
    return "".join(f"<{tag}>{content}</{tag}>" for content in contents)


def joined(names: list[str]) -> str:
    """As in a sentence."""
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
