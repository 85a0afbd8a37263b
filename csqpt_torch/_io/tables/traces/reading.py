"""The traces in a file of any format."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from csqpt_torch._data.traces.moments import CHUNK_VALUES
from csqpt_torch._errors import InputError
from csqpt_torch._io.tables.arrays.contents import Contents
from csqpt_torch._io.tables.arrays.numpy_files import PickledObjects
from csqpt_torch._io.tables.arrays.selection import selected
from csqpt_torch._io.tables.failures import naming_cause
from csqpt_torch._io.tables.formats import is_text, read_contents, read_table
from csqpt_torch._io.tables.segments import find_segments
from csqpt_torch._io.tables.table import MARKER, FileSpec, Table
from csqpt_torch._io.tables.text.reader import read_text_parts
from csqpt_torch._io.tables.traces.arrays import array_chunks, is_matrix
from csqpt_torch._io.tables.traces.chunk import SAME_LENGTH, Chunk, is_axis
from csqpt_torch._io.tables.traces.matrix import matrix_chunks
from csqpt_torch._io.tables.traces.segments import MOST_COLUMNS, segment_chunk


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
