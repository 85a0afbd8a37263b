"""The layouts of detectors with two outcomes, parity and yes-or-no: counts of each, or one shot a row."""

from dataclasses import replace

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.roles.assignment import Basis
from csqpt_torch._io.roles.columns import has, named
from csqpt_torch._io.roles.layouts.planes import read_displaced
from csqpt_torch._io.roles.piece import Piece, Role
from csqpt_torch._io.roles.shapes import is_counter
from csqpt_torch._io.tables.table import FileSpec, Table

_SHOT_WORDS = ("outcome", "outcomes", "answer", "answers", "result", "results")


def read_parity(table: Table, spec: FileSpec) -> Piece:
    """Counts of even and odd; or shots, as a parity of ±1, or as 1 and 0 under the name even or odd."""
    present = [role for role in ("even", "odd") if has(table, spec, role)]
    if len(present) == 1 and _holds_only_bits(table, spec, present[0]):
        piece = read_displaced(table, spec, (present[0],))
        return _with_other(piece, present[0], "odd" if present == ["even"] else "even")
    shots = _naming_shots(table, spec, "parity")
    if present:
        return read_displaced(table, spec, ("even", "odd"))
    if not has(table, shots, "parity") and not _has_one_answer(table, spec, settings=2):
        return read_displaced(table, spec, ("even", "odd"))
    piece = read_displaced(table, shots, ("parity",))
    parity = piece.values.pop("parity")
    wrong = np.abs(parity) != 1
    if wrong.any():
        remedy = 'For averages, give the counts of even and odd, or set kind = "wigner".'
        if np.isin(parity, (0, 1)).all():
            remedy = "Say what a 1 stands for: call the column even or odd, in its header or in `columns`."
        raise _not_a_shot(piece, "parity", parity, wrong, "+1 or -1", remedy)
    piece.values["even"] = (1 + parity) / 2
    return _with_other(piece, "even", "odd")


def read_yes_no(table: Table, spec: FileSpec) -> Piece:
    """Counts of yes and no, or shots with 1 for yes. The photon number is a column, or the key `photons`."""
    if spec.photons is not None and has(table, spec, "photons"):
        raise InputError(f"{table.file} has its own photon numbers, and `photons` gives another. Remove the key.")
    if spec.photons is None and table.names is not None and not has(table, spec, "photons"):
        raise _which_photons(table)
    asked = ("photons",) if spec.photons is None else ()
    if not (has(table, spec, "yes") or has(table, spec, "no")):
        spec = _naming_shots(table, spec, "yes")
    answers = _answers(table, spec, 2 + len(asked))
    piece = read_displaced(table, spec, (*asked, *answers))
    if len(answers) == 1:
        role = answers[0]
        shots = piece.values[role]
        wrong = ~np.isin(shots, (0, 1))
        if wrong.any():
            remedy = "For counts, give the columns yes and no, and say which n was asked with a column or key photons."
            raise _not_a_shot(piece, role, shots, wrong, "1 or 0", remedy)
        if asked and table.names is None and (piece.values["photons"] + shots == 1).all() and not spec.columns:
            raise _which_photons(table)  # they may as well be the columns yes and no of single shots
        piece = _with_other(piece, role, "no" if role == "yes" else "yes")
    if spec.photons is not None:
        piece.values["photons"] = np.full(len(piece.values["yes"]), float(spec.photons))
        piece.roles["photons"] = Role(f"`photons` = {spec.photons}", Basis.GIVEN)
    return piece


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
    hits = named(table, _SHOT_WORDS)
    if len(hits) != 1 or has(table, spec, role):
        return spec
    return replace(spec, columns={**spec.columns, role: hits[0] + 1})


def _holds_only_bits(table: Table, spec: FileSpec, role: str) -> bool:
    """Counts may have one name that is known and one that is not, so a lone name does not show that rows are shots."""
    try:
        values = read_displaced(table, spec, (role,)).values[role]
    except InputError:
        return False
    return bool(np.isin(values, (0, 1)).all())


def _with_other(piece: Piece, role: str, other: str) -> Piece:
    piece.values[other] = 1 - piece.values[role]
    piece.notes.append(f"single shots, {piece.values[role].mean():.1%} of them {role}")
    return piece


def _not_a_shot(piece: Piece, role: str, values: np.ndarray, wrong: np.ndarray, right: str, remedy: str) -> InputError:
    row = int(wrong.argmax())
    return InputError(
        f"{piece.place(row)}: {piece.roles[role].source} holds {values[row]:g}, but a single shot is {right}. {remedy}"
    )


def _which_photons(table: Table) -> InputError:
    return InputError(
        f"{table.file} has {table.listing()}, so it is unclear which photon number was asked about. Set it beside "
        "the file's name, as in photons = 0, or give the file a column called photons."
    )
