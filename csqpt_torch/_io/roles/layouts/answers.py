"""The layouts of detectors with two outcomes, parity and yes-or-no: counts of each, or one shot a row."""

from dataclasses import replace

import numpy as np

from csqpt_torch._io.roles.assignment import Grounds
from csqpt_torch._io.roles.auxiliary_columns import credit_names
from csqpt_torch._io.roles.columns import chosen, has, named
from csqpt_torch._io.roles.layouts.planes import read_displaced, rows_per_displacement
from csqpt_torch._io.roles.parsed_file import ParsedFile, Role
from csqpt_torch._io.roles.shapes import are_bits, is_counter
from csqpt_torch._io.tables.meanings import SHOT_WORDS, is_total
from csqpt_torch._io.tables.names import SYNONYMS
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._support.errors import InputError

_OPPOSITE = {"even": "odd", "odd": "even", "yes": "no", "no": "yes"}
_FEWEST_ROWS = 5  # among fewer, counts may agree with a total by chance


def read_parity(table: Table, spec: FileSpec) -> ParsedFile:
    """Counts of even and odd; or shots, as a parity of ±1, or as 1 and 0 under the name even or odd."""
    present = [role for role in ("even", "odd") if has(table, spec, role)]
    if len(present) == 1 and (parsed := _out_of_total(table, spec, (present[0],))):
        return parsed
    if len(present) == 1 and _holds_only_bits(table, spec, present[0]):
        parsed = read_displaced(table, spec, (present[0],))
        return _with_other(parsed, present[0])
    shots = _naming_shots(table, spec, "parity")
    if present or not (has(table, shots, "parity") or _has_one_answer(table, spec, settings=2)):
        return _both_counts(table, spec, ("even", "odd"))
    parsed = read_displaced(table, shots, ("parity",))
    parity = parsed.values.pop("parity")
    wrong = np.abs(parity) != 1
    if wrong.any():
        remedy = 'For averages, give the counts of even and odd, or set kind = "wigner".'
        if np.isin(parity, (0, 1)).all():
            remedy = "Say what a 1 stands for: call the column even or odd, in its header or in `columns`."
        raise _not_a_shot(parsed, "parity", parity, wrong, "+1 or -1", remedy)
    parsed.values["even"] = (1 + parity) / 2
    return _with_other(parsed, "even")


def read_yes_no(table: Table, spec: FileSpec) -> ParsedFile:
    """Counts of yes and no, or shots with 1 for yes. The photon number is a column, or the key `photons`."""
    if spec.photons is None and table.names is not None and not has(table, spec, "photons"):
        raise _which_photons(table)
    asked = ("photons",) if spec.photons is None else ()
    if not (has(table, spec, "yes") or has(table, spec, "no")):
        spec = _naming_shots(table, spec, "yes")
    answers = _answers(table, spec, 2 + len(asked))
    roles = (*asked, *answers)
    if len(answers) == 1:
        parsed = _out_of_total(table, spec, roles) or _yes_no_shots(table, spec, roles)
    else:
        parsed = _both_counts(table, spec, roles)
    _check_photons(parsed, spec)
    if spec.photons is not None:
        parsed.values["photons"] = np.full(len(parsed.values["yes"]), float(spec.photons))
        parsed.roles["photons"] = Role(f"`photons` = {spec.photons}", Grounds.GIVEN)
    return parsed


def _yes_no_shots(table: Table, spec: FileSpec, roles: tuple[str, ...]) -> ParsedFile:
    parsed = read_displaced(table, spec, roles)
    role = roles[-1]
    shots = parsed.values[role]
    wrong = ~np.isin(shots, (0, 1))
    if wrong.any():
        remedy = (
            "For counts, give the columns yes and no, or yes and total, and say which n was asked with a column or "
            "key photons."
        )
        raise _not_a_shot(parsed, role, shots, wrong, "1 or 0", remedy)
    if (
        "photons" in roles
        and table.names is None
        and (parsed.values["photons"] + shots == 1).all()
        and not spec.columns
    ):
        raise _which_photons(table)  # they may as well be the columns yes and no of single shots
    return _with_other(parsed, role)


def _check_photons(parsed: ParsedFile, spec: FileSpec) -> None:
    """The photon number must be given once, and must not be mixed up with the number of shots or with an answer."""
    table = parsed.table
    yes, no = parsed.values["yes"], parsed.values["no"]
    shots = yes + no
    is_unnamed = "no" in parsed.roles and parsed.roles["no"].basis is Grounds.POSITION

    def counts_shots(column: np.ndarray) -> bool:
        return bool(shots.max() > 1 and column.size in (1, shots.size) and (column.ravel() == shots).all())

    if spec.photons is None:
        role = parsed.roles["photons"]
        if counts_shots(parsed.values["photons"]) and role.basis is not Grounds.KEY:
            raise InputError(
                f"{table.file}: {role.source} equals yes + no, so it seems to count the shots. Say which photon "
                "number was asked about beside the file's name, as in photons = 0. With no header, also name re, im, "
                "yes and no in `columns`."
            )
    elif has(table, spec, "photons"):
        if not all(counts_shots(table.fetch(index)) for index in named(table, SYNONYMS["photons"])):
            raise InputError(f"{table.file} has its own photon numbers, and `photons` gives another. Remove the key.")
    elif is_unnamed and len(no) >= _FEWEST_ROWS and are_bits(no) and np.ptp(shots):
        raise InputError(
            f"{table.file} has no header, and its last column holds only 0 and 1. If it has the photon number and "
            "the answer of single shots, remove the key `photons`. If it has counts, set "
            "columns = { re = 1, im = 2, yes = 3, no = 4 }."
        )


def _both_counts(table: Table, spec: FileSpec, roles: tuple[str, ...]) -> ParsedFile:
    """The last two roles count the two outcomes. A column that is not named so may be their total."""
    advice = " A column with the number of all shots may stand for one count: name it total."
    parsed = read_displaced(table, spec, roles, advice)
    for role in roles[-2:]:
        counts = parsed.values[role]
        others = parsed.values[_OPPOSITE[role]]
        # Two counts trade against each other, so that their sum is the steadier. A total is steadier than that sum.
        is_like_total = (others <= counts).all() and counts.std() < (counts + others).std()
        if is_like_total and len(counts) >= _FEWEST_ROWS and parsed.roles[role].basis is not Grounds.NAME:
            parsed.warnings.append(
                f"{table.file}: {parsed.roles[role].source} was taken as {role}, but is never below {_OPPOSITE[role]}, "
                f"like the number of shots. If it is that, name it total in `columns`, beside re, im and "
                f"{_OPPOSITE[role]}."
            )
    return parsed


def _out_of_total(table: Table, spec: FileSpec, roles: tuple[str, ...]) -> ParsedFile | None:
    """The counts of the last role, out of a total. None if the file has no total, or holds single shots."""
    completed = spec
    if "total" not in spec.columns:
        taken = {chosen(table, choice) for choice in spec.columns.values()}
        hits = [index for index in range(table.width) if index not in taken and is_total(table.name(index))]
        if len(hits) != 1:
            return None
        completed = replace(spec, columns={**spec.columns, "total": hits[0] + 1})
    parsed = read_displaced(table, completed, (*roles, "total"))
    credit_names(parsed, completed, spec)
    role = roles[-1]
    counts = parsed.values[role]
    total = parsed.values.pop("total")
    if completed is not spec and are_bits(counts) and (rows_per_displacement(parsed) > 1 or is_counter(total)):
        return None
    wrong = (counts > total) | (counts % 1 != 0)
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{parsed.place(row)}: {parsed.roles[role].source} holds {counts[row]:g}, which is no count out of the "
            f"{total[row]:g} in {parsed.roles['total'].source}. Give whole counts, or name even and odd, or yes and "
            "no, in `columns`."
        )
    parsed.values[_OPPOSITE[role]] = total - counts
    parsed.notes.append(f"{_OPPOSITE[role]} is the total less {role}")
    return parsed


def _answers(table: Table, spec: FileSpec, settings: int) -> tuple[str, ...]:
    """Both roles for counts, and one for shots. So many columns come before them."""
    if has(table, spec, "yes"):
        numbers_rows = "no" not in spec.columns and any(is_counter(table.fetch(k)) for k in named(table, {"no"}))
        return ("yes", "no") if has(table, spec, "no") and not numbers_rows else ("yes",)
    if has(table, spec, "no"):
        return ("no",)
    return ("yes",) if _has_one_answer(table, spec, settings) else ("yes", "no")


def _has_one_answer(table: Table, spec: FileSpec, settings: int) -> bool:
    """Whether a table has no header, and one column after its settings rather than two. It may lie on its side."""
    if table.names is not None:
        return False
    if table.upright(spec, settings + 2).width == settings + 2:
        return False
    return table.upright(spec, settings + 1).width == settings + 1


def _naming_shots(table: Table, spec: FileSpec, role: str) -> FileSpec:
    """A column such as "outcome" plays this role. The word is too common to mean that in any other file."""
    hits = named(table, SHOT_WORDS)
    if len(hits) != 1 or has(table, spec, role):
        return spec
    return replace(spec, columns={**spec.columns, role: hits[0] + 1})


def _holds_only_bits(table: Table, spec: FileSpec, role: str) -> bool:
    """Counts may have one name that is known and one that is not, so a lone name does not show that rows are shots."""
    try:
        values = read_displaced(table, spec, (role,)).values[role]
    except InputError:
        return False
    return are_bits(values)


def _with_other(parsed: ParsedFile, role: str) -> ParsedFile:
    parsed.values[_OPPOSITE[role]] = 1 - parsed.values[role]
    parsed.notes.append(f"single shots, {parsed.values[role].mean():.1%} of them {role}")
    return parsed


def _not_a_shot(
    parsed: ParsedFile, role: str, values: np.ndarray, wrong: np.ndarray, right: str, remedy: str
) -> InputError:
    row = int(wrong.argmax())
    return InputError(
        f"{parsed.place(row)}: {parsed.roles[role].source} holds {values[row]:g}, but a single shot is {right}. "
        f"{remedy}"
    )


def _which_photons(table: Table) -> InputError:
    return InputError(
        f"{table.file} has {table.listing()}, so it is unclear which photon number was asked about. Set it beside "
        "the file's name, as in photons = 0, or give the file a column called photons."
    )
