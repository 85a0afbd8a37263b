"""The files beside the data: a trace of noise, a list of phases, a density matrix."""

from dataclasses import replace

import numpy as np

from csqpt_torch._io.roles import shapes
from csqpt_torch._io.roles.assignment import Grounds
from csqpt_torch._io.roles.auxiliary_columns import credit_names, doubtful_vacua, naming_auxiliaries
from csqpt_torch._io.roles.columns import has
from csqpt_torch._io.roles.layouts.homodyne import PAIR_QUADRATURES, PAIR_ROLES, read_homodyne
from csqpt_torch._io.roles.layouts.planes import read_heterodyne
from csqpt_torch._io.roles.parsed_file import ParsedFile, Role, by_roles
from csqpt_torch._io.tables.names import header_phase, is_bookkeeping
from csqpt_torch._io.tables.table import FileSpec, Table, in_toml
from csqpt_torch._io.tables.units import TIMES
from csqpt_torch._support.errors import InputError


def read_phases(table: Table, spec: FileSpec) -> ParsedFile:
    """A column or a row of phases."""
    parsed = by_roles(table, replace(spec, transpose=table.names is None and table.rows == 1), ("phase",))
    if parsed.roles["phase"].basis is Grounds.POSITION:
        parsed.roles["phase"].support = "`phase_file` names a file with no other column"
    return parsed


def read_density(table: Table, spec: FileSpec) -> ParsedFile:
    """A matrix as it stands, real or complex."""
    if table.variables and table.width > 1:
        names = ", ".join(map(repr, table.names or ()))
        raise InputError(
            f"{table.file} holds {names}. Name one, as in "
            f'rho_file = {{ file = {in_toml(spec.name)}, variable = "rho" }}.'
        )
    table = table.transposed() if spec.transpose else table
    rho = table.matrix(range(table.width), real=False)
    roles = {"rho": Role("the whole table", Grounds.GIVEN)}
    return ParsedFile(table, {"rho": rho}, roles, lambda entry: table.place(entry // table.width))


def signal_roles(kind: str, modes: int | None) -> list[tuple[str, ...]]:
    """The sets of roles that can hold the light's samples."""
    if kind == "heterodyne":
        return [("re", "im"), ("beta",)]
    return [PAIR_QUADRATURES] if modes == 2 else [("quadrature",)]


def read_noise(table: Table, spec: FileSpec, kind: str, modes: int | None, key: str, *, is_data: bool) -> ParsedFile:
    """The vacuum_file or dark_file. It needs no phases, but may have any layout of the data."""
    is_own_file = key == "vacuum_file" and kind == "homodyne" and not is_data
    rivals = doubtful_vacua(table, spec) if is_own_file else []
    named = spec if rivals else naming_auxiliaries(table, spec, key, signal_roles(kind, modes))
    parsed = read_heterodyne(table, named) if kind == "heterodyne" else _homodyne_trace(table, named, modes, key)
    credit_names(parsed, named, spec)
    if rivals and "quadrature" in parsed.roles:
        parsed.warnings.append(
            f"{table.file}: {parsed.roles['quadrature'].source} was taken as the vacuum, and not "
            f"{table.title(rivals[0])}. Say which it is: {key} = {{ file = {in_toml(spec.name)}, columns = "
            "{ quadrature = <column> } }."
        )
    for role in [role for role in parsed.values if role.startswith("phase")]:
        del parsed.values[role]
        parsed.roles.pop(role, None)
    return parsed


def _homodyne_trace(table: Table, spec: FileSpec, modes: int | None, key: str) -> ParsedFile:
    if spec.layout == "samples" or (spec.layout is None and not has(table, spec, "count")):
        if has(table, spec, "quadrature2") or (modes == 2 and table.names is None and table.width == 2):
            if "phase1" in spec.columns:
                return read_homodyne(table, spec, 2)
            return by_roles(table, spec, PAIR_QUADRATURES, sampled=PAIR_QUADRATURES)
        if modes == 2 and table.width != len(PAIR_ROLES):
            raise InputError(
                f"Two modes need a {key.removesuffix('_file')} trace each: "
                f"give {table.file} the columns quadrature1, quadrature2."
            )
        if modes != 2 and "phase" not in spec.columns and _has_no_phases(table, spec):
            return by_roles(table, spec, ("quadrature",), sampled=("quadrature",))
    if table.names is not None and has(table, spec, "count") and not has(table, spec, "phase"):
        spec = replace(spec, phase=np.zeros(1))  # a histogram needs a phase, and any will do
    parsed = read_homodyne(table, spec, modes)
    if (
        "phase" in parsed.roles
        and parsed.roles["phase"].basis is Grounds.POSITION
        and _is_channel(parsed.values["phase"])
    ):
        raise InputError(
            f"{table.file} has no header, and both its columns hold noise. Say which is meant: "
            f"{key} = {{ file = {in_toml(spec.name)}, columns = {{ quadrature = <column> }} }}."
        )
    return parsed


def _has_no_phases(table: Table, spec: FileSpec) -> bool:
    """Whether only the quadratures are to be looked for, as in a single column or an oscilloscope's export."""
    if table.width == 1 or has(table, spec, "quadrature"):
        return True
    if table.names is None:
        return table.rows == 1 or bool(table.spoilt) or bool(table.hints and is_bookkeeping(table.hints[0]))
    phases_in_header = all(map(header_phase, table.names[-2:])) and table.unit(0) not in TIMES
    return not phases_in_header and not has(table, spec, "phase")


def _is_channel(values: np.ndarray) -> bool:
    return len(values) > 2 and shapes.is_shuffled(values) and shapes.is_bell(shapes.some(values))
