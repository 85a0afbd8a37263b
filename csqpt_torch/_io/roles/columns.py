"""Looking a column up, by the words of a role or by what `columns` calls it."""

from collections.abc import Collection

import numpy as np

from csqpt_torch._io.tables.arrays.selection import as_path
from csqpt_torch._io.tables.meanings import may_tally
from csqpt_torch._io.tables.names import SYNONYMS, parse_name
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._io.tables.units import folded
from csqpt_torch._support.errors import InputError

_MOSTLY = 0.5  # the share of rows at which a numbering goes up by one, at least


def named(table: Table, words: Collection[str]) -> list[int]:
    """The columns whose header is one of these words."""
    return [index for index in range(len(table.names or ())) if parse_name(table.name(index))[0] in words]


def has(table: Table, spec: FileSpec, role: str) -> bool:
    """Whether the header or the `columns` key gives this role a column."""
    if role in spec.columns:
        return True
    hits = set(named(table, SYNONYMS[role])) - {chosen(table, choice) for choice in spec.columns.values()}
    if table.nested and any(index not in table.nested for index in named(table, SYNONYMS["quadrature"])):
        hits -= table.nested
    return bool(hits)


def holds_tallies(table: Table, index: int) -> bool:
    """Whether a column may be counts by its name, as "number" may, and does not number the rows or the shots."""
    if not may_tally(table.name(index)):
        return False
    values = table.fetch(index).real.ravel()
    steps = np.diff(values)
    varies_widely = values.min() < values.max() / 2  # as the frequency of a cavity does not
    return bool(varies_widely and (steps < 0).any() and (steps == 1).mean() < _MOSTLY)


def chosen_columns(table: Table, spec: FileSpec) -> dict[str, int]:
    """The column of each role that `columns` names."""
    indices = {role: chosen(table, choice) for role, choice in spec.columns.items()}
    if len(set(indices.values())) < len(indices):
        raise InputError(f"`columns` gives one column of {table.file} two roles. Give each its own.")
    return indices


def chosen(table: Table, choice: str | int) -> int:
    """The column that an entry of `columns` means."""
    numbered = [index for index in range(table.width) if index + 1 == choice]
    hits = _called(table, choice) if isinstance(choice, str) else numbered
    if len(hits) != 1:
        raise InputError(
            f"`columns` asks for {choice!r}, and {table.file} has {len(hits) or 'no'} such column(s): "
            f"it has {table.listing()}. Give a name from the header, or a number counted from 1."
        )
    return hits[0]


def _called(table: Table, choice: str) -> list[int]:
    """The columns of this name: as it stands, else as the end of a path, else in any case and with any unit."""
    names = dict(enumerate(table.names or table.hints or ()))
    paths = (choice, choice.strip("/"), as_path(choice))
    if exact := [index for index, name in names.items() if name in paths]:
        return exact
    ends = tuple(f"/{folded(path)}" for path in paths)
    if alike := [index for index, name in names.items() if f"/{folded(name)}".endswith(ends) and table.variables]:
        return alike
    if alike := [index for index, name in names.items() if folded(name) == folded(choice)]:
        return alike
    word, unit = parse_name(choice)
    own = {index: table.name(index) or name for index, name in names.items()}
    return [index for index, name in own.items() if parse_name(name)[0] == word and unit in ("", table.unit(index))]
