"""The layouts of a Wigner grid: columns, variables, or a matrix with its axes in its margins or in other files."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.roles.assignment import Basis, columns_line
from csqpt_torch._io.roles.columns import chosen, named
from csqpt_torch._io.roles.piece import Piece, Role
from csqpt_torch._io.tables.names import GRID_WORDS, is_bookkeeping, words_in
from csqpt_torch._io.tables.table import FileSpec, Table

AXES = ("re", "im")
_ROLES = (*AXES, "value", "sigma")
_NAME_THE_AXES = (
    'If it is a matrix, name the files of its axes, as in columns = { re = "x.npy", im = "y.npy" }. '
    "Otherwise say which column is which, as in columns = { re = 1, im = 2, value = 3 }."
)

Found = dict[str, tuple[np.ndarray, Role]]


def read_grid(table: Table, spec: FileSpec, axes: Mapping[str, Table], *, is_vacuum: bool = False) -> Piece:
    """re, im, value and perhaps sigma, each in its own shape. `axes` are the tables of those that have a file."""
    if spec.layout is not None:
        raise InputError("A Wigner grid shows its layout by its shape. Remove `layout`.")
    if extra := [role for role in spec.columns if role not in (*_ROLES, "beta")]:
        raise InputError(f"`columns` names {extra[0]!r}, but {table.file} is read as {', '.join(_ROLES)}. Remove it.")
    found: Found = {role: (_axis(own), Role(own.file, Basis.KEY)) for role, own in axes.items()}
    piece = Piece(table, {}, {}, lambda index: table.file)
    if len(axes) == len(AXES) and not table.variables and not _are_columns_chosen(table, spec):
        found["value"] = _matrix(table, 0), Role("the whole matrix", Basis.LAYOUT)
    elif not axes and not spec.columns and (margins := _margins(table)):
        found = _bordered(*margins, transpose=bool(spec.transpose))
    else:
        found |= _by_columns(piece, spec, [role for role in _ROLES if role not in axes], is_vacuum)
    piece.values = {role: found[role][0] for role in _ROLES if role in found}
    piece.roles = {role: found[role][1] for role in piece.values}
    return piece


def _are_columns_chosen(table: Table, spec: FileSpec) -> bool:
    return table.names is not None or any(isinstance(choice, int) for choice in spec.columns.values())


def _axis(table: Table) -> np.ndarray:
    if table.variables and table.width > 1:
        raise InputError(f"{table.file} should hold one axis, but has {table.listing()}. Save each axis on its own.")
    return table.matrix(range(table.width)).squeeze()


def _readings(table: Table, index: int) -> np.ndarray:
    """A column in which NaN, an empty cell, or a mark such as N/A stands for a missing point."""
    if index in table.garbled:
        line, text = table.garbled[index]
        raise InputError(
            f"{table.file}, {table.line_word} {line}: {table.title(index)} holds {text[:40]!r}, which is not a number. "
            "Correct it, or write NaN for a missing point. If it is a number, set `decimal` and `delimiter`."
        )
    return replace(table, filled={index}, first_faults={}).column(index, gaps=True)


def _matrix(table: Table, first: int) -> np.ndarray:
    return np.stack([_readings(table, index) for index in range(first, table.width)], axis=1)


def _margins(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The first row, the first column and the rest, if the two are axes. The corner may hold a label, 0 or a count."""
    if table.variables or table.width <= len(_ROLES):
        return None
    if table.names is not None:
        try:
            top = np.array([float(name.replace(",", ".").replace("−", "-")) for name in table.names[1:]])
        except ValueError:
            return None
        side, matrix = table.column(0), _matrix(table, 1)
    else:
        (corner, *top_row), side = table.head(1)[0], table.fetch(0)[1:].real
        if corner not in (0, table.width - 1) and not np.isnan(corner):
            return None
        top, matrix = np.array(top_row), _matrix(table, 1)[1:]
    if not all(len(axis) > 1 and abs(np.sign(np.diff(axis)).sum()) == len(axis) - 1 for axis in (top, side)):
        return None
    if all(np.array_equal(axis - axis[0], np.arange(len(axis))) and axis[0] in (0, 1) for axis in (top, side)):
        raise InputError(
            f"The margins of {table.file} only number its rows and columns. Write the displacements there, or save "
            "the matrix without margins and name the files of its axes in `columns`."
        )
    return top, side, matrix


def _bordered(top: np.ndarray, side: np.ndarray, matrix: np.ndarray, *, transpose: bool) -> Found:
    along_top, along_side = AXES[::-1] if transpose else AXES
    return {
        along_top: (top, Role("the first row", Basis.LAYOUT)),
        along_side: (side, Role("the first column", Basis.LAYOUT)),
        "value": (matrix, Role("the matrix within them", Basis.LAYOUT)),
    }


def _by_columns(piece: Piece, spec: FileSpec, roles: list[str], is_vacuum: bool) -> Found:
    table = piece.table
    if table.hints and any(words_in(hint) & words for hint in table.hints for words in GRID_WORDS.values()):
        table = replace(table, names=table.hints, hints=None)
    if table.names is None and table.rows in (3, 4) and table.width > len(_ROLES):  # a row for each role
        table = Table.of(table.file, table.form, _matrix(table, 0).T)
    choices = _choices(table, spec, roles, is_vacuum)
    found: Found = {}
    for role, (index, basis) in choices.items():
        source = Role(table.title(index), basis, table.unit(index))
        if role == "beta":
            beta = table.column(index, real=False)
            found |= {"re": (beta.real, source), "im": (beta.imag, source)}
        else:
            found[role] = (table.column(index) if role in AXES else _readings(table, index)), source
    used = {index for index, _ in choices.values()}
    if unused := [table.title(index) for index in range(table.width) if index not in used]:
        piece.notes.append(f"not used: {', '.join([*unused[:6], '…'] if len(unused) > 6 else unused)}")
    piece.warnings += [table.doubts[index] for index in sorted(used) if index in table.doubts]
    for index in set(named(table, {"probe", "alpha", "α", "state"})) - used - table.nested:
        if not table.variables and len(np.unique(table.fetch(index))) > 1:
            raise InputError(f"{table.file}: {table.title(index)} varies. Give each probe's grid a file of its own.")
    return found


def _choices(table: Table, spec: FileSpec, roles: list[str], is_vacuum: bool) -> dict[str, tuple[int, Basis]]:
    """By `columns`, then by name, and then by position or as the only one left."""
    choices = {role: (chosen(table, choice), Basis.KEY) for role, choice in spec.columns.items()}
    if len({index for index, _ in choices.values()}) < len(choices):
        raise InputError(f"`columns` gives one column of {table.file} two roles. Give each its own.")

    def free(indices: list[int] | range) -> list[int]:
        return [index for index in indices if all(index != taken for taken, _ in choices.values())]

    def by_name(role: str, *ranks: frozenset[str]) -> None:
        hits = next((hits for words in ranks if (hits := free(named(table, words)))), [])
        if role not in choices and len(hits) > 1:
            clash = " and ".join(map(table.title, hits[:2]))
            raise InputError(f"In {table.file}, {clash} could both be the {role}. Name one in `columns`.")
        if role not in choices and hits:
            choices[role] = hits[0], Basis.NAME

    if is_vacuum:
        by_name("value", GRID_WORDS["vacuum"])
    for role in roles:
        if role not in AXES or "beta" not in choices:
            by_name(role, frozenset({role}), GRID_WORDS[role])
    if not choices.keys() & {*AXES} and set(AXES) <= {*roles}:
        by_name("beta", GRID_WORDS["beta"])
    if "beta" in choices and "beta" not in spec.columns and not np.iscomplexobj(table.fetch(choices["beta"][0])):
        del choices["beta"]  # a real one may be an axis, or a size

    missing = [role for role in roles if role not in (*choices, "sigma", *(AXES if "beta" in choices else ()))]
    left = [i for i in free(range(table.width)) if not table.names or not is_bookkeeping(table.name(i))]
    left = [index for index in left if not table.sizes or table.sizes[index] > 1]
    if table.names is None and not choices and len(roles) - 1 <= table.width <= len(roles):
        return {role: (index, Basis.POSITION) for index, role in enumerate(roles[: table.width])}
    if missing == ["value"] and len(left) == 1:
        choices["value"] = left[0], Basis.LAST
    elif missing:
        example = columns_line(table, dict(zip(_ROLES[:3], range(3), strict=True)))
        remedy = _NAME_THE_AXES if table.names is None else f"Say which is which by name or number, as in {example}."
        raise InputError(
            f"{table.file} has {table.listing()}, so it is unclear where to find {', '.join(missing)}. {remedy}"
        )
    return choices
