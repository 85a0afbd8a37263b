"""From files of traces to tables of quadratures, which then go the way of any other data."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from csqpt_torch._io.experiment.folder import Folder
from csqpt_torch._io.tables.segments import states_segments
from csqpt_torch._io.tables.table import FileSpec, Table, in_toml
from csqpt_torch._io.tables.units import VOLTS, folded
from csqpt_torch._io.traces.chunk import TRACE, Chunk
from csqpt_torch._io.traces.damage import TraceDamage
from csqpt_torch._io.traces.reading import read_traces
from csqpt_torch._preprocess.traces.mode import Weighting
from csqpt_torch._preprocess.traces.moments import Source
from csqpt_torch._support.errors import InputError

_KEPT_VALUES = 2**24  # 128 MB of traces stay in memory, so that small files are parsed only once


@dataclass
class _WeightedTable(Table):
    """Its columns are named as they stand in the file."""

    titles: list[str] = field(default_factory=list)

    def title(self, index: int) -> str:
        return self.titles[index]

    def listing(self) -> str:
        return " and ".join(self.titles)


class TraceFiles:
    """The trace files of one experiment. All must be like the first that is read, which is the vacuum's if any is."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._kept: dict[str, list[Chunk]] = {}
        self._room = _KEPT_VALUES
        self._length: tuple[int, str] | None = None  # the points of a trace, and what says so
        self._first: tuple[FileSpec, Table] | None = None

    def expect(self, points: int, origin: str) -> None:
        """Every trace must have so many points, for a reason that `origin` puts in words."""
        self._length = (points, origin)

    def source(self, spec: FileSpec) -> Source:
        """A file's traces, to be read as often as needed."""
        self._folder.register(spec)
        return functools.partial(self._traces, spec)

    def weighted(self, spec: FileSpec, weighting: Weighting) -> tuple[Table, FileSpec]:
        """A table with one quadrature for each trace, and the request by which to read that table."""
        if spec.layout not in (None, "samples"):
            raise InputError(f"{spec.name} holds one trace a row, so the layout {spec.layout!r} does not apply.")
        self._folder.register(spec)
        damage = TraceDamage(weighting.mode.weights)
        parts = []
        lines = []
        start = 0
        for chunk in self._chunks(spec):
            damage.add(chunk.traces)
            columns = [chunk.traces, *(side.values for side in chunk.sides.values())]
            parts.append([weighting.quadratures(each, start) if each.ndim == 2 else each.copy() for each in columns])
            lines.append(chunk.lines)
            start += len(chunk.traces)
        table = _table(chunk, np.concatenate(parts, axis=1), np.concatenate(lines))
        self._folder.take(replace(table, warnings=[*table.warnings, *damage.warnings(table.place)]))
        positions = {role: number for number, role in enumerate([TRACE, *chunk.sides], 1) if role in spec.columns}
        if spec.columns and spec.phase is None and not spec.is_scan and "phase" not in chunk.sides:
            positions = {}  # so that the message about the missing phases does not count columns
        return table, replace(spec, columns=positions, transpose=None, layout=None)

    def _traces(self, spec: FileSpec) -> Iterator[np.ndarray]:
        return (chunk.traces for chunk in self._chunks(spec))

    def _chunks(self, spec: FileSpec) -> Iterator[Chunk]:
        key = repr(replace(spec, phase=None))
        if key in self._kept:
            yield from self._kept[key]
            return
        kept: list[Chunk] = []
        values = 0
        for chunk in read_traces(spec):
            self._check_length(chunk, spec)
            chunk = self._in_common_units(chunk, spec)
            values += chunk.traces.size + sum(side.values.size for side in chunk.sides.values())
            kept = [*kept, chunk] if values <= self._room else []
            yield chunk
        if kept:
            self._kept[key] = kept
            self._room -= values

    def _check_length(self, chunk: Chunk, spec: FileSpec) -> None:
        count, points = chunk.traces.shape
        self._length = self._length or (points, f"those in {spec.name} have {points:,}")
        expected, origin = self._length
        if any(side.values.shape[1:] not in ((), (points,)) for side in chunk.sides.values()):
            raise InputError(f"{spec.name} holds two sets of traces of unequal length. Crop them alike.")
        if points == expected:
            return
        remedy = "The mode and all traces must have the same length, and the same timing."
        if count == expected:
            line, setting = ("row", "false") if spec.transpose else ("column", "true")
            entry = f"{{ file = {in_toml(spec.name)}, transpose = {setting} }}"
            remedy += f" If each {line} is a trace, change `transpose`: {entry}."
        elif points == expected + 1:
            remedy += " If one column is the phase, name it: columns = { phase = <column> }."
        raise InputError(f"The traces in {spec.name} have {points:,} points ({chunk.title}), but {origin}. {remedy}")

    def _in_common_units(self, chunk: Chunk, spec: FileSpec) -> Chunk:
        """The mode is found from all files together, so their units cannot wait until each is weighted."""
        about = chunk.about
        traces = chunk.traces
        packing = about.packings.get(0)
        if packing and spec.apply_scale is False:
            traces = (traces - packing.offset) / packing.scale
            about = replace(about, packings={}, units={})
        self._first = self._first or (spec, about)
        first_spec, first = self._first
        own_volts = _volts(about)
        common_volts = _volts(first)
        if own_volts and common_volts:
            if own_volts != common_volts:
                traces = traces * (own_volts / common_volts)
            about = replace(about, units=first.units)
        elif bool(about.packings) != bool(first.packings):
            packed, plain = (spec, first_spec) if about.packings else (first_spec, spec)
            if packed.apply_scale is None:
                raise InputError(
                    f"{packed.name} has {(about.packings or first.packings)[0]}, and {plain.name} has none. Beside "
                    "the name of the first, set apply_scale = true if the second is in the units of the result, or "
                    "false if it is in those of the stored numbers."
                )
        return replace(chunk, traces=traces, about=about)


def _volts(about: Table) -> float | None:
    """The unit of the traces in volts, if it is a voltage."""
    return VOLTS.get(folded(about.units.get(0, "")))


def _table(last: Chunk, columns: np.ndarray, lines: np.ndarray) -> Table:
    """The table of a file's quadratures and side columns, described as its `last` chunk is."""
    about = last.about
    sides = last.sides.values()
    units = [about.units.get(0), *(side.unit for side in sides)]
    table = _WeightedTable(
        about.file,
        f"{about.form}; {len(lines):,} traces of {last.traces.shape[1]:,} points",
        len(columns),
        columns.__getitem__,
        [TRACE, *(side.name or role for role, side in last.sides.items())],
        units={index: unit for index, unit in enumerate(units) if unit},
        remarks=[remark for remark in about.remarks if not states_segments(remark)],  # each is one row now
        filled=set(range(len(columns))) if about.filled else set(),
        notices=dict(about.notices),
        linked=about.linked,
        lines=lines,
        line_word=about.line_word,
        warnings=about.warnings,
        titles=[f"the traces in {last.title}", *(side.title for side in sides)],
    )
    for index, side in enumerate(sides, 1):
        if side.about:
            _describe_as(table, index, side.about)
    return table


def _describe_as(table: Table, index: int, about: Table) -> None:
    """Give a column what is said of the one column of `about`."""
    table.descriptions[index] = about.descriptions[0]
    if about.packings:
        table.packings[index] = about.packings[0]
    if about.notices:
        table.notices[index] = about.notices[0]
    if about.filled:
        table.filled.add(index)
