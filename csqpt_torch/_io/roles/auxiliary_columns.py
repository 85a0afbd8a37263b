"""One file may hold the signal together with its vacuum, its dark noise or its reference, as `x, x_vac`."""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from csqpt_torch._io.roles import shapes
from csqpt_torch._io.roles.assignment import Grounds
from csqpt_torch._io.roles.columns import named
from csqpt_torch._io.roles.parsed_file import ParsedFile
from csqpt_torch._io.tables.names import GRID_WORDS, SYNONYMS, is_channel, parse_name
from csqpt_torch._io.tables.table import FileSpec, Table, in_toml
from csqpt_torch._support.errors import InputError

_MARKS = {
    "vacuum_file": "vacuum|vac|shotnoise",
    "dark_file": "darknoise|dark|electronicnoise|electronic|elec",
    "reference_file": "reference|ref|bypass",
}
_WORDS = {**SYNONYMS, "value": GRID_WORDS["value"]}
_WHOLE_SIGNALS = ("quadrature", "beta", "value")  # the roles that a column called just "vacuum" can have
_PRESSURES = ("mbar", "bar", "pa", "hpa", "torr", "mtorr")  # of another kind of vacuum
_FEWEST_LEVELS = 4  # a column with fewer is a flag or a setting


def naming_auxiliaries(table: Table, spec: FileSpec, key: str, choices: Iterable[Collection[str]]) -> FileSpec:
    """The request, with the columns that are named after `key`. Of `choices`, the first set of roles that fits wins."""
    for roles in choices:
        if any(role in spec.columns for role in roles):
            return spec
    for roles in choices:
        found = {role: _auxiliary(table, spec, key, role) for role in roles}
        numbers = {role: index + 1 for role, index in found.items() if index is not None}
        if len(numbers) == len(roles):
            return replace(spec, columns={**spec.columns, **numbers})
    return spec


def credit_names(parsed: ParsedFile, completed: FileSpec, spec: FileSpec) -> None:
    """The roles that the reader has added to `columns` have their names as evidence."""
    for role in (completed.columns.keys() - spec.columns.keys()) & parsed.roles.keys():
        parsed.roles[role].basis = Grounds.NAME


def doubtful_vacua(table: Table, spec: FileSpec) -> list[int]:
    """Columns called just "vacuum" or "shot noise", beside a named quadrature. They may be monitors."""
    if "quadrature" in spec.columns or not named(table, SYNONYMS["quadrature"]):
        return []
    hits = [index for index in range(table.width) if _is_auxiliary(table, index, "vacuum_file", "quadrature")]
    is_bare = [re.fullmatch(rf"({_MARKS['vacuum_file']})\d*", parse_name(table.name(index))[0]) for index in hits]
    return hits if all(is_bare) else []


def _auxiliary(table: Table, spec: FileSpec, key: str, role: str) -> int | None:
    hits = [index for index in range(len(table.names or ())) if _is_auxiliary(table, index, key, role)]
    if len(hits) > 1:
        raise InputError(
            f"In {table.file}, {table.title(hits[0])} and {table.title(hits[1])} could both be the {role} of the "
            f"{key}. Say which: {key} = {{ file = {in_toml(spec.name)}, columns = {{ {role} = <column> }} }}."
        )
    return hits[0] if hits else None


def _is_auxiliary(table: Table, index: int, key: str, role: str) -> bool:
    """Whether a column has the key's mark before or after a name of the role. A variable's group counts as a part."""
    own_name = table.name(index)
    groups = (table.names or [])[index].split("/")[:-1] if table.variables else []
    rest, marks = re.subn(f"^({_MARKS[key]})|({_MARKS[key]})$", "", parse_name(own_name)[0])
    if not marks and not (groups and re.fullmatch(_MARKS[key], parse_name(groups[-1])[0])):
        return False
    if rest not in _WORDS[role] and not (role in _WHOLE_SIGNALS and (rest == "noise" or is_channel(rest))):
        return False
    if table.unit(index) in _PRESSURES:
        return False
    values = table.fetch(index)
    if role.startswith("phase"):
        return True
    if role == "beta" and not values.imag.any():
        return False
    varies = len(np.unique(shapes.some(values.ravel()))) >= _FEWEST_LEVELS
    return varies and (role == "value" or not shapes.why_not_samples(values))
