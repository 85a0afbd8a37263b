"""The traces in a file of arrays: one matrix, and perhaps a variable of phases."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from csqpt_torch._io.tables.arrays import attributes
from csqpt_torch._io.tables.arrays.contents import Contents, Variable
from csqpt_torch._io.tables.arrays.selection import Variables, as_path, selected
from csqpt_torch._io.tables.arrays.variables import describe, dimensions_of, with_stated_fills
from csqpt_torch._io.tables.names import SYNONYMS, parse_name
from csqpt_torch._io.tables.table import Dimension, FileSpec, Table, are_exchanged, axis_along, in_words
from csqpt_torch._io.traces.chunk import SAME_LENGTH, SIDE_ROLES, TRACE, Chunk, Side
from csqpt_torch._io.traces.matrix import matrix_chunks
from csqpt_torch._preprocess.traces.moments import CHUNK_VALUES
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import require_memory

_TRACE_WORDS = SYNONYMS[TRACE] | {"trace", "traces", "waveform", "waveforms", "data"}
_TIME_WORDS = ("time", "times", "t", "point", "points")  # of the dimension along a trace,
_SHOT_WORD = re.compile(r"(trace|shot|pulse|segment|frame|record|event|rep|repetition|waveform)s?")  # and across
_MOST_LISTED = 6  # variables in a message,
_MOST_LISTED_UNREAD = 3  # and things that were left out
_BYTES_PER_VALUE = 16


def array_chunks(spec: FileSpec, contents: Contents) -> Iterator[Chunk]:
    """`columns` names variables, or numbers columns of the matrix."""
    variables = selected(spec, with_stated_fills(contents.variables)) if contents.variables else {}
    name = _trace_variable(spec, variables, contents)
    numbered = {role: choice for role, choice in spec.columns.items() if isinstance(choice, int)}
    beside = _side_variables(spec, variables, name)
    dimensions = dimensions_of(name, variables[name])
    by_columns = _has_traces_in_columns(dimensions, [dimensions_of(side, variables[side]) for side in beside.values()])
    warnings = []
    if spec.transpose is None:
        spec = replace(spec, transpose=by_columns)
    elif by_columns not in (None, spec.transpose):
        warnings.append(
            f"By {in_words(dimensions)}, {spec.name} has a trace in each {'column' if by_columns else 'row'}, but it "
            "was read the other way round, as `transpose` says. Remove that key, unless the file is wrong."
        )
    count, points = _shape(spec, variables[name])
    step = max(1, CHUNK_VALUES // points)
    blocks = {}
    for role, side in beside.items():
        is_turned = bool(spec.transpose) != are_exchanged(dimensions, dimensions_of(side, variables[side]))
        blocks[role] = _side_blocks(replace(spec, transpose=is_turned), side, variables[side], count, step)
    for chunk in matrix_chunks(_tables(spec, contents, name, variables[name], step), replace(spec, columns=numbered)):
        for role, side in beside.items():
            leaf = side.rpartition("/")[2]
            unit = "".join(attributes.units(variables[side].attributes)[:1])
            chunk.sides[role] = Side(
                next(blocks[role]), leaf, f"variable {side!r}", unit, _about(spec, side, variables[side])
            )
        if name:
            chunk.title += f" of variable {name!r}"
        chunk.about.warnings = [*chunk.about.warnings, *warnings]
        yield chunk


def _has_traces_in_columns(matrix: tuple[Dimension, ...], beside: list[tuple[Dimension, ...]]) -> bool | None:
    """By the dimension that the phases lie on, or else by the dimensions' names. None if the file does not say."""
    axes = {axis_along(side, matrix) for side in beside} - {None}
    words = [[parse_name(name)[0] for name in names] for names in matrix]
    for axis in () if axes else (0, 1):
        if any(map(_SHOT_WORD.fullmatch, words[axis])) and any(word in _TIME_WORDS for word in words[1 - axis]):
            axes.add(axis)
    return axes.pop() == 1 if len(axes) == 1 else None


def _about(spec: FileSpec, name: str, variable: Variable) -> Table:
    """A table with no numbers, whose one column is described by this variable's attributes."""
    about = Table(spec.name, "", 1, np.zeros, [name], variables=True)
    describe(about, [0], name, variable)
    return about


def _word(name: str) -> str:
    return parse_name(name.rpartition("/")[2])[0]


def is_matrix(variable: Variable) -> bool:
    """Whether exactly two of its axes are longer than 1."""
    return sum(length > 1 for length in variable.shape) == 2


def _called(spec: FileSpec, variables: Variables, choice: str) -> str:
    paths = (choice.strip("/"), as_path(choice))
    hits = [name for name in variables if name in paths]
    hits = hits or [name for name in variables if name.endswith(tuple(f"/{path}" for path in paths))]
    if len(hits) != 1:
        raise InputError(
            f"`columns` asks for {choice!r}, and {spec.name} has {len(hits) or 'no'} such variable(s): "
            f"it holds {_listing(variables)}."
        )
    return hits[0]


def _listing(variables: Variables) -> str:
    shown = [f"{name or 'an array'!r} of shape {each.shape}" for name, each in list(variables.items())[:_MOST_LISTED]]
    return ", ".join(shown) or "no numeric arrays"


def _trace_variable(spec: FileSpec, variables: Variables, contents: Contents) -> str:
    choice = spec.columns.get(TRACE)
    if isinstance(choice, int):
        raise InputError(f"{spec.name} holds one trace a row. Give the quadrature a variable's name, not a column.")
    asked = {role: _called(spec, variables, each) for role, each in spec.columns.items() if isinstance(each, str)}
    eligible = [asked[TRACE]] if choice else [name for name in variables if name not in asked.values()]
    matrices = [name for name in eligible if is_matrix(variables[name])]
    if len(matrices) > 1:
        matrices = [name for name in matrices if _word(name) in _TRACE_WORDS] or matrices
    if len(matrices) > 1:
        raise InputError(
            f"{spec.name} holds {_listing(variables)}, so it is unclear which are the traces. Name them, as in "
            f"columns = {{ quadrature = '{matrices[0]}' }}."
        )
    if not matrices:
        left_out = list(contents.left_out.items())[:_MOST_LISTED_UNREAD]
        unread = "".join(f" Not read: {name!r} ({what})." for name, what in left_out)
        raise InputError(
            f"{spec.name} holds {_listing(variables)}, but temporal_mode needs a matrix.{unread} {SAME_LENGTH}"
        )
    return matrices[0]


def _side_variables(spec: FileSpec, variables: Variables, traces: str) -> dict[str, str]:
    found = {
        role: _called(spec, variables, choice)
        for role, choice in spec.columns.items()
        if isinstance(choice, str) and role != TRACE
    }
    for role in SIDE_ROLES:
        if role in spec.columns:
            continue
        hits = [name for name in variables if _word(name) in SYNONYMS[role] and name not in (traces, *found.values())]
        if len(hits) > 1:
            raise InputError(f"In {spec.name}, {hits[0]!r} and {hits[1]!r} could both be the {role}. Use `columns`.")
        if hits:
            found[role] = hits[0]
    return found


def _shape(spec: FileSpec, variable: Variable) -> tuple[int, int]:
    """(traces, points)."""
    rows, columns = (length for length in variable.shape if length > 1)
    return (columns, rows) if spec.transpose else (rows, columns)


def _blocks(spec: FileSpec, name: str, variable: Variable, step: int) -> Iterator[np.ndarray]:
    """A matrix in blocks of `step` traces. It is loaded whole only if its format offers nothing else."""
    stored = None
    if variable.blocks and len(variable.shape) == 2:
        trace_axis = 1 if spec.transpose else 0
        stored = variable.blocks(trace_axis, step)
    if stored is None:
        remedy = "Save the traces as .npy or HDF5, which are read in chunks."
        require_memory(_BYTES_PER_VALUE * math.prod(variable.shape), f"Reading {spec.name}", remedy)
        whole = np.asarray(variable.load()).squeeze()
        whole = whole.T if spec.transpose else whole
        stored = (whole[start : start + step] for start in range(0, len(whole), step))
    for block in stored:
        yield attributes.unpacked(block, variable.attributes, f"{name!r} in {spec.name}")


def _side_blocks(spec: FileSpec, name: str, variable: Variable, count: int, step: int) -> Iterator[np.ndarray]:
    if is_matrix(variable) and _word(name) not in SYNONYMS["phase"] and _shape(spec, variable)[0] == count:
        return _blocks(spec, name, variable, step)
    if math.prod(variable.shape) not in (1, count):
        raise InputError(
            f"{spec.name} has {count:,} traces, but {name!r} has the shape {variable.shape}. Give one value for each "
            "trace, or one for all. If each column is a trace, set transpose = true."
        )
    values = attributes.unpacked(np.asarray(variable.load()), variable.attributes, f"{name!r} in {spec.name}")
    values = np.broadcast_to(values.ravel(), count)
    return (values[start : start + step] for start in range(0, count, step))


def _tables(spec: FileSpec, contents: Contents, name: str, variable: Variable, step: int) -> Iterator[Table]:
    form = f"{contents.form}, shape {' × '.join(map(str, variable.shape))}"
    names = attributes.column_names(variable.attributes)
    for number, block in enumerate(_blocks(spec, name, variable, step)):
        table = Table.of(spec.name, form, block, names if len(names) == block.shape[1] else None)
        describe(table, list(range(table.width)), name, variable)
        table.lines = number * step + np.arange(1, len(block) + 1)
        table.line_word = "column" if spec.transpose else "row"
        table.remarks = contents.remarks
        table.linked = contents.linked
        yield table
