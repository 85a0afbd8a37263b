"""The causes of a misfit, as a table in the report."""

import re
from collections.abc import Sequence
from html import escape

from csqpt_torch._analysis.diagnosis.findings import Explanation
from csqpt_torch._results.rendering import tagged

_MOST_ROWS = 6  # causes that are shown
_HEADINGS = ["cause", "gain in nats", "parameters", "explains it", "remedy"]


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
