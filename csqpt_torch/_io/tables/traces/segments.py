"""Traces that stand end to end in one column, as an oscilloscope's sequence mode saves them."""

from dataclasses import replace

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.tables.names import SYNONYMS, parse_name
from csqpt_torch._io.tables.segments import Segments, is_scaffolding
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._io.tables.traces.chunk import TRACE, Chunk, Side
from csqpt_torch._io.tables.traces.matrix import about_column, side_columns

MOST_COLUMNS = 7  # a counter, a time, a phase and four channels; a wider table has a trace in each row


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
        doubt = (
            f"{table.file} announces {segments.stated:,} segments, but holds {len(starts):,}. Check that it is whole."
        )
        about = replace(about, warnings=[*about.warnings, doubt])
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
