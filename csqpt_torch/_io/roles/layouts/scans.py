"""The layout of a sweep with no recorded phase: a series of quadratures, and perhaps one of a reference beam."""

from csqpt_torch._io.roles.columns import has
from csqpt_torch._io.roles.parsed_file import ParsedFile, by_roles
from csqpt_torch._io.roles.shapes import even_step
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._support.errors import InputError

_ADVICE = (
    " If a second channel is the reference beam, name both: columns = { quadrature = <column>, reference = <column> }."
)


def read_scan(table: Table, spec: FileSpec, modes: int | None) -> ParsedFile:
    """A reference may be a bright beam's smooth fringe, so it need not scatter as samples do."""
    if modes == 2:
        raise InputError('phase = "scan" is for one mode. For two, record the phases.')
    if spec.layout not in (None, "samples") or spec.phase_width is not None or has(table, spec, "count"):
        raise InputError(
            f'phase = "scan" needs single samples in time order, which a histogram or a column for each phase has '
            f"lost. Give the samples behind {table.file}, and remove `layout` and `phase_width`."
        )
    if "phase" in spec.columns or (has(table, spec, "phase") and not spec.columns):
        raise InputError(
            f'{table.file} has its own phases, and phase = "scan" says that none were recorded. Remove that, or name '
            "only the quadrature and any reference in `columns`."
        )
    # `columns` has the last word, so that a reference can be left out.
    has_reference = "reference" in spec.columns if "quadrature" in spec.columns else has(table, spec, "reference")
    roles = ("quadrature", "reference") if has_reference else ("quadrature",)
    parsed = by_roles(table, spec, roles, "" if has_reference else _ADVICE, sampled=("quadrature",), aligned=False)
    _as_series(parsed)
    if has_reference:
        _check_reference(parsed)
    parsed.notes.append("a sweep in time order")
    return parsed


def _as_series(parsed: ParsedFile) -> None:
    for role, values in parsed.values.items():
        if values.size != max(values.shape, default=1):
            raise InputError(
                f"In {parsed.table.file}, {parsed.roles[role].source} has the shape {values.shape}, but a sweep is one "
                "series in time. Save it as one, or each recording as a file of its own."
            )
        parsed.values[role] = values.ravel()


def _check_reference(parsed: ParsedFile) -> None:
    file = parsed.table.file
    role = parsed.roles["reference"]
    reference = parsed.values["reference"]
    if len(reference) != len(parsed.values["quadrature"]):
        raise InputError(
            f"{file} has {len(parsed.values['quadrature']):,} quadratures and {len(reference):,} values of the "
            "reference. Give one for each, taken at the same moment, and check `columns`."
        )
    if even_step(reference) is not None:
        raise InputError(
            f"In {file}, the reference, {role.source}, moves in even steps, as a time axis or a piezo's voltage does. "
            "It must be the homodyne signal of the unprocessed probe. Check `columns`, or leave the reference out."
        )
