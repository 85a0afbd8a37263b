"""Which columns of a table hold the trace, and which stand beside it."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from csqpt_torch._io.tables.names import SYNONYMS, parse_name
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._io.tables.units import TIMES, folded
from csqpt_torch._io.traces.chunk import SAME_LENGTH, SIDE_ROLES, TRACE, Chunk, Side, is_axis, trace_columns
from csqpt_torch._support.errors import InputError

_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")
_FEWEST_COUNTED = 10  # rows, for a column to show that it counts them


def matrix_chunks(parts: Iterable[Table], spec: FileSpec) -> Iterator[Chunk]:
    """The traces in the successive parts of a table. The first part settles which column is which."""
    if TRACE in spec.columns:
        raise InputError(
            f"{spec.name} holds one trace a row, so `columns` cannot give the quadrature one column. Name only the "
            "columns beside the trace, as in columns = { phase = 1 }."
        )
    roles: dict[str, int] = {}
    points = None
    for table in parts:
        if points is None:
            roles = side_columns(table, spec)
            points = trace_columns(table.file, table.width, {*roles.values(), *_unused(table, roles.values())})
        yield _chunk(table, roles, points)


def side_columns(table: Table, spec: FileSpec) -> dict[str, int]:
    """The column of each role that `columns` or a name gives one."""
    names = table.names or []
    roles = {}
    for role, choice in spec.columns.items():
        if isinstance(choice, int):
            hits = [choice - 1] if choice <= table.width else []
        else:
            hits = [k for k, name in enumerate(names) if folded(choice) in (folded(name), parse_name(name)[0])]
        if len(hits) != 1:
            raise InputError(
                f"`columns` asks for {choice!r}, and {table.file} has {len(hits) or 'no'} such column(s): "
                f"it has {table.listing()}. Give a name from the header, or a number counted from 1."
            )
        roles[role] = hits[0]
    for role in SIDE_ROLES:
        if role in roles:
            continue
        hits = [k for k, name in enumerate(names) if parse_name(name)[0] in SYNONYMS[role] and k not in roles.values()]
        if len(hits) > 1:
            raise InputError(f"In {table.file}, several columns could be the {role}. Name one with `columns`.")
        if hits:
            roles[role] = hits[0]
    return roles


def _unused(table: Table, taken: Iterable[int]) -> set[int]:
    """Counters, time stamps and labels. The points of a trace have names that differ only in a number, or none."""
    free = sorted(set(range(table.width)) - set(taken))
    unused = set()
    if table.names and free:
        patterns = {index: _NUMBER.sub("#", table.names[index]) for index in free}
        usual, count = Counter(patterns.values()).most_common(1)[0]
        if 2 * count > len(free):
            unused = {index for index in free if patterns[index] != usual}
    for inwards in (free, free[::-1]):
        for index in inwards:
            if index not in unused and not _is_margin(table, index):
                break
            unused.add(index)
    return unused


def _is_margin(table: Table, index: int) -> bool:
    values = table.fetch(index).real[1:]  # the first row may be a time axis
    if len(values) < _FEWEST_COUNTED or index in table.refusals:
        return False
    is_text = index in table.spoilt and np.isnan(values).all()
    return bool(is_text or is_axis(values) or (np.diff(values) > 0).all())


def _chunk(table: Table, roles: dict[str, int], points: slice) -> Chunk:
    indices = range(table.width)[points]
    if len(indices) != points.stop - points.start:
        raise InputError(f"{table.place(0)}: from here, the rows have fewer columns. {SAME_LENGTH}")
    traces = np.stack([table.fetch(index) for index in indices]).T
    for index in table.refusals.keys() & indices:
        if np.isnan(table.fetch(index)).any():
            raise InputError(table.refusals[index])
    if not np.isfinite(traces).all() or np.iscomplexobj(traces):
        _refuse_short(table, traces)
        traces = np.stack([table.column(index, gaps=True) for index in indices]).T
    sides = {
        role: Side(table.column(index, gaps=True), table.name(index), table.title(index), table.unit(index))
        for role, index in roles.items()
    }
    lines = np.arange(1, len(traces) + 1) if table.lines is None else table.lines
    return Chunk(traces, lines, f"columns {indices[0] + 1} to {points.stop}", about_column(table, indices[0]), sides)


def about_column(table: Table, index: int) -> Table:
    """The table with no numbers, and with what it says of one column as of its column 0."""
    unit = table.units.get(index, "") or table.unit(index)
    return replace(
        table,
        fetch=np.zeros,  # so that the numbers are not kept alive
        units={} if unit in TIMES else {0: unit},  # a point may be named by its time
        packings={0: table.packings[index]} if index in table.packings else {},
        notices={0: table.notices[index]} if index in table.notices else {},
    )


def _refuse_short(table: Table, traces: np.ndarray) -> None:
    """Programs pad a short trace with empty cells or with NaN."""
    if table.filled:
        return
    padding = (~np.isnan(traces[:, ::-1])).argmax(axis=1)
    lengths = traces.shape[1] - padding
    if np.ptp(lengths):
        odd = int((lengths != np.median(lengths).round()).argmax())
        other = next(length for length in lengths if length != lengths[odd])
        raise InputError(
            f"{table.place(odd)}: the trace has {lengths[odd]} points, where others have {other}. {SAME_LENGTH} "
            "Remove it, or crop all to one length."
        )
