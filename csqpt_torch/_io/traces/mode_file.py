"""The file of a temporal mode: a column or a row of weights, perhaps beside a time axis."""

import numpy as np

from csqpt_torch._io.roles.assignment import Grounds
from csqpt_torch._io.roles.columns import chosen, named
from csqpt_torch._io.roles.parsed_file import ParsedFile, Role
from csqpt_torch._io.tables.names import is_bookkeeping
from csqpt_torch._io.tables.table import FileSpec, Table, in_toml
from csqpt_torch._io.traces.chunk import is_axis
from csqpt_torch._support.errors import InputError

WEIGHT = "weight"
_WORDS = ("weight", "weights", "mode", "temporalmode", "modefunction")


def read_mode(table: Table, spec: FileSpec) -> ParsedFile:
    """The weights, in the order of the points."""
    is_lying = table.names is None and table.rows <= 2 < table.width
    if spec.wants_turning(is_lying):
        table = table.transposed()
    index, basis = _column(table, spec)
    weights = table.column(index)
    if weights.ndim != 1:
        raise InputError(f"{table.file}: {table.title(index)} is a matrix. A temporal mode is one row of weights.")
    return ParsedFile(table, {WEIGHT: weights}, {WEIGHT: Role(table.title(index), basis)}, table.place)


def _column(table: Table, spec: FileSpec) -> tuple[int, Grounds]:
    if extra := spec.columns.keys() - {WEIGHT}:
        raise InputError(f"`columns` names {extra.pop()!r}, but {table.file} is read as {WEIGHT}. Remove it.")
    if spec.columns:
        return chosen(table, spec.columns[WEIGHT]), Grounds.KEY
    by_name = named(table, _WORDS)
    if len(by_name) == 1:
        return by_name[0], Grounds.NAME
    others = [index for index in range(table.width) if not _is_time(table, index)]
    if len(others) == 1:
        return others[0], Grounds.POSITION if table.width == 1 else Grounds.LAST
    raise InputError(
        f"{table.file} has {table.listing()}, so it is unclear which are the weights of the temporal mode. Say so: "
        f"temporal_mode = {{ file = {in_toml(spec.name)}, columns = {{ {WEIGHT} = <column> }} }}."
    )


def _is_time(table: Table, index: int) -> bool:
    is_named_so = table.names is not None and is_bookkeeping(table.name(index))
    return is_named_so or is_axis(np.ravel(table.fetch(index).real))
