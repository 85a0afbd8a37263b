"""A model's fit on its own, for the terminal and the notebook."""

from html import escape

from csqpt_torch._results import verdict
from csqpt_torch._results.headlines import of_a_model
from csqpt_torch._results.model_fields import ModelFields
from csqpt_torch._results.model_words import joined


def as_text(fit: ModelFields) -> str:
    """The verdict, the warnings and the parameters."""
    return verdict.text_of(_findings(fit), fit.warnings, _tables(fit))


def as_html(fit: ModelFields) -> str:
    """`as_text`, as a fragment of HTML in which nothing from the user is markup."""
    tables = "".join(f"<p>{escape(table.title)}</p>{verdict.html_table(table)}" for table in _tables(fit))
    return verdict.html_findings(_findings(fit)) + verdict.html_warnings(fit) + tables


def _findings(fit: ModelFields) -> list[verdict.Finding]:
    errors = verdict.STATISTICAL
    if fit.calibration:
        errors = f"include {joined(['statistics', *fit.calibration])}"
    return [verdict.enough(fit), *([verdict.Finding("Error bars", errors)] if fit.names else [])]


def _tables(fit: ModelFields) -> list[verdict.Table]:
    return [verdict.figure_table(of_a_model(fit), trusted_width=1)] if fit.names else []
