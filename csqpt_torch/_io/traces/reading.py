"""The traces in a file of any format."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from csqpt_torch._io.tables.arrays.contents import Contents
from csqpt_torch._io.tables.arrays.numpy_files import PickledObjects
from csqpt_torch._io.tables.arrays.selection import selected
from csqpt_torch._io.tables.failures import naming_cause
from csqpt_torch._io.tables.formats import is_text, read_contents, read_table
from csqpt_torch._io.tables.names import SYNONYMS, parse_name
from csqpt_torch._io.tables.segments import Segments, find_segments, is_scaffolding
from csqpt_torch._io.tables.table import MARKER, FileSpec, Table
from csqpt_torch._io.tables.text.reader import read_text_parts
from csqpt_torch._io.traces.arrays import array_chunks, is_matrix
from csqpt_torch._io.traces.chunk import SAME_LENGTH, TRACE, Chunk, Side, is_axis
from csqpt_torch._io.traces.matrix import about_column, matrix_chunks, side_columns
from csqpt_torch._preprocess.traces.moments import CHUNK_VALUES
from csqpt_torch._support.errors import InputError

MOST_COLUMNS = 7  # a counter, a time, a phase and four channels; a wider table has a trace in each row


def read_traces(spec: FileSpec) -> Iterator[Chunk]:
    """The file's traces, in chunks that are not empty. A first row that is their time axis is left out."""
    try:
        contents = read_contents(spec)
    except PickledObjects as error:  # which is how NumPy saves rows of unequal length
        raise InputError(f"{error} {SAME_LENGTH}") from None
    with naming_cause(spec.name, binary=contents is not None):
        chunks = _table_chunks(spec) if contents is None else _array_chunks(spec, contents)
        for number, chunk in enumerate(chunks):
            if number == 0 and len(chunk.traces) > 1 and is_axis(chunk.traces[0]):
                chunk = chunk.rows(slice(1, None))
            _refuse_markers(chunk)
            yield chunk


def _table_chunks(spec: FileSpec) -> Iterator[Chunk]:
    parts = _parts(spec)
    first = next(parts)
    if first.width <= MOST_COLUMNS and not spec.transpose and find_segments(first):
        whole = first if next(parts, None) is None else read_table(spec)
        if segments := find_segments(whole):
            return iter([segment_chunk(whole, segments, spec)])
        return matrix_chunks([whole], spec)
    return matrix_chunks(itertools.chain(iter([first]), parts), spec)


def _array_chunks(spec: FileSpec, contents: Contents) -> Iterator[Chunk]:
    if contents.variables and not any(map(is_matrix, selected(spec, contents.variables).values())):
        table = read_table(spec)
        if segments := find_segments(table):
            return iter([segment_chunk(table, segments, spec)])
    return array_chunks(spec, contents)


def _parts(spec: FileSpec) -> Iterator[Table]:
    try:
        if spec.transpose:
            yield _turned(read_table(spec))
        elif is_text(spec):
            yield from read_text_parts(spec, CHUNK_VALUES)
        else:
            yield read_table(spec)
    except InputError as error:
        raise InputError(f"{error} {SAME_LENGTH}") from None


def _turned(table: Table) -> Table:
    """One trace a column. Their names say nothing that is needed, and a short one ends in empty cells."""
    for index in range(table.width):
        if index in table.refusals and np.isnan(table.fetch(index)).any():
            raise InputError(table.refusals[index])
    turned = Table.of(table.file, f"{table.form}, transposed", np.stack([table.fetch(k) for k in range(table.width)]))
    return replace(
        turned,
        units=dict.fromkeys(range(turned.width), table.unit(table.width - 1)),
        remarks=table.remarks,
        filled=set(range(turned.width)) if table.filled else set(),
        warnings=table.warnings,
        lines=np.arange(1, table.width + 1),
        line_word="column",
    )


def _refuse_markers(chunk: Chunk) -> None:
    marked = (np.abs(chunk.traces) >= MARKER).any(axis=1)
    if marked.any():
        raise InputError(
            f"{chunk.place(int(marked.argmax()))}: the trace holds a value above {MARKER:g}, which marks an overload "
            "or a missing value. Remove such traces, or record again with a wider range."
        )


def segment_chunk(table: Table, segments: Segments, spec: FileSpec) -> Chunk:
    """One trace for each segment."""
    roles = side_columns(table, spec)
    channel = roles.pop(TRACE) if TRACE in roles else _channel(table, set(roles.values()))
    values = table.column(channel, gaps=True)
    starts = segments.starts
    lengths = np.diff([*starts, len(values)])
    if np.ptp(lengths):
        odd = int((lengths != lengths[0]).argmax())
        raise InputError(
            f"{table.place(starts[odd])}: by {segments.evidence}, the segment that starts here has {lengths[odd]:,} "
            f"points, and the first has {lengths[0]:,}. The file may be cut off. Remove the incomplete segment."
        )
    sides = {
        role: Side(_per_segment(table, index, role, starts), table.name(index), table.title(index), table.unit(index))
        for role, index in roles.items()
    }
    about = about_column(table, channel)
    if segments.stated not in (None, len(starts)):
        notice = (
            f"{table.file} announces {segments.stated:,} segments, but holds {len(starts):,}. Check that it is whole."
        )
        about = replace(about, warnings=[*about.warnings, notice])
    lines = starts + 1 if table.lines is None else table.lines[starts]
    return Chunk(values.reshape(len(starts), -1), lines, f"the segments of {table.title(channel)}", about, sides)


def _channel(table: Table, taken: set[int]) -> int:
    free = [index for index in range(table.width) if index not in taken and not is_scaffolding(table, index)]
    free = [index for index in free if table.fetch(index).size > 1]
    named = [index for index in free if parse_name(table.name(index))[0] in SYNONYMS[TRACE]]
    if len(named or free) != 1:
        raise InputError(
            f"{table.file} holds segments, and has {table.listing()}, so it is unclear which is the signal. Say so: "
            "columns = { quadrature = <column> }."
        )
    return (named or free)[0]


def _per_segment(table: Table, index: int, role: str, starts: np.ndarray) -> np.ndarray:
    """A phase for each segment, or the traces of a second channel."""
    values = table.column(index, gaps=True)
    if values.size in (1, len(starts)):
        return np.broadcast_to(values, len(starts))
    if values.size != len(starts) * starts[1] or (
        role == "phase" and np.ptp(values.reshape(len(starts), -1), axis=1).any()
    ):
        raise InputError(
            f"In {table.file}, {table.title(index)} does not give each of the {len(starts):,} segments one {role}. "
            "Save one for each, or remove it."
        )
    return values[starts] if role == "phase" else values.reshape(len(starts), -1)
