"""Delimited text. Clean blocks go through NumPy's parser, and any other is read cell by cell."""

import contextlib
import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._io.tables.text.block import Shape, find_shape, trimmed
from csqpt_torch._io.tables.text.decoding import detect_encoding
from csqpt_torch._io.tables.text.dialect import DELIMITERS, Dialect, comment_text, detect_dialect
from csqpt_torch._limits import require_memory

_HEAD_LINES, _HEAD_CHARACTERS = 1000, 2**18
_BLOCK_CHARACTERS = 2**20
_EMPTY = re.compile(r'[\s,;|"\x1a\ufeff]*')


def read_text(spec: FileSpec) -> Table:
    """The table in a text file."""
    with spec.path.open("rb") as raw:
        head = raw.read(2**16)
        encoding = detect_encoding(head, spec.name, spec.encoding)
        cells = spec.path.stat().st_size / max(1, len(head)) * len(re.findall(rb"[^,;|\s]+", head))
        require_memory(32 * cells, f"Reading {spec.name}", "Give a histogram instead.")
        raw.seek(0)
        table = read_lines(io.TextIOWrapper(raw, encoding, errors="replace"), spec)
    if table is None:
        raise InputError(
            f"{spec.name} holds no rows of numbers. Check the file, and `delimiter`, `decimal` and `skip_lines`. "
            "For a heralded probe that never succeeded, write files = []."
        )
    return replace(table, form=f"text in {encoding.removesuffix('-sig')}, {table.form}")


def read_lines(stream: IO[str], spec: FileSpec, line_word: str = "line") -> Table | None:
    """The table in a stream of lines, or None if it holds no numbers."""
    for _ in itertools.islice(stream, spec.skip_lines):
        pass
    head = stream.readlines(_HEAD_CHARACTERS)
    while not (filled := _filled(head)) or len(head) < 20:
        if not (more := stream.readlines(_HEAD_CHARACTERS)):
            break
        head += more
    if not filled:
        return None
    dialect = detect_dialect([head[index] for index in filled], spec)
    shape = find_shape(head[: filled[-1] + 1], dialect, f"{spec.name}, {line_word}", spec.skip_lines)
    if shape is None:
        return None
    body = _Body(dialect, shape, f"{spec.name}, {line_word}", spec.skip_lines + shape.start + 1)
    for block in itertools.chain([head[shape.start :]], iter(lambda: stream.readlines(_BLOCK_CHARACTERS), [])):
        body.add(block)

    values = np.concatenate(body.blocks)
    blank = [k for k in body.first_faults if k not in body.spoilt and np.isnan(values[:, k]).all()]
    margin = 0  # a table need not start in the first column
    while margin in blank and not (shape.names and shape.names[margin]):
        margin += 1
    form = [DELIMITERS.get(dialect.delimiter, repr(dialect.delimiter))] if shape.width > 1 else []
    form += ["decimal commas"] * (dialect.decimal == ",")
    form += [f"numbers from {line_word} {spec.skip_lines + shape.start + 1}"]
    form += [f"{body.comments} comment {line_word}(s) among them"] * bool(body.comments)
    return replace(
        Table.of(spec.name, ", ".join(form), values[:, margin:], shape.names and shape.names[margin:]),
        lines=np.concatenate(body.lines),
        line_word=line_word,
        first_faults={k - margin: text for k, text in body.first_faults.items()},
        spoilt={k - margin for k in body.spoilt},
        warnings=list(body.doubts()),
    )


def _filled(lines: list[str]) -> list[int]:
    """The indices of the first lines that are neither empty nor comments."""
    filled = (i for i, line in enumerate(lines) if not _EMPTY.fullmatch(line) and comment_text(line) is None)
    return list(itertools.islice(filled, _HEAD_LINES))


class _Body:
    """The rows below the header, gathered block by block."""

    def __init__(self, dialect: Dialect, shape: Shape, places: str, next_line: int) -> None:
        self.dialect, self.shape, self.places, self.next_line = dialect, shape, places, next_line
        self.blocks: list[np.ndarray] = []
        self.lines: list[np.ndarray] = []
        self.first_faults: dict[int, str] = {}
        self.spoilt: set[int] = set()
        self.comments = 0
        self.tail: list[str] = []

    def add(self, block: list[str]) -> None:
        numbers = np.arange(self.next_line, self.next_line + len(block))
        values = self._at_once(block)
        if values is None:
            values, kept = self._cell_by_cell(block)
            numbers = numbers[kept]
        elif len(values) < len(block):
            numbers = numbers[[bool(line.strip(f" \t\n{self.dialect.delimiter}")) for line in block]]
        self.blocks.append(values)
        self.lines.append(numbers)
        self.next_line += len(block)
        self.tail = (self.tail + block[-200:])[-200:]

    def _at_once(self, block: list[str]) -> np.ndarray | None:
        """The block's numbers, if it holds nothing else."""
        delimiter = self.dialect.delimiter
        if self.dialect.decimal == ",":
            text = "".join(block)
            if delimiter == "," or "." in text:
                return None
            block = text.replace(",", ".").split("\n")
        if block[0].rstrip("\n").endswith(delimiter):
            block = [line.rstrip(f"\n{delimiter}") for line in block]
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore", category=UserWarning):
            values = np.loadtxt(block, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
            if values.shape[1] == self.shape.width and not np.isnan(values).any():
                return values
        return None

    def _cell_by_cell(self, block: list[str]) -> tuple[np.ndarray, list[int]]:
        rows, kept = [], []
        for index, line in enumerate(block):
            if _EMPTY.fullmatch(line) or line.strip().lstrip("\ufeff") == self.shape.header_line:
                continue
            if comment_text(line) is not None:
                self.comments += 1
                continue
            cells = self.dialect.cells(line.rstrip("\x1a\n"))
            if len(cells) < self.shape.needed or len(trimmed(cells)) > self.shape.width:
                cause = "It may be cut off. " if len(cells) < self.shape.needed else ""
                raise InputError(
                    f"{self.places} {self.next_line + index}: {line.strip()[:60]!r} has {len(trimmed(cells))} cell(s), "
                    f"where the other rows have {self.shape.needed}. {cause}Correct it, remove it, or start it with #."
                )
            cells = (cells + [""] * self.shape.width)[: self.shape.width]
            rows.append([self._value(cell, column) for column, cell in enumerate(cells)])
            kept.append(index)
        return np.array(rows).reshape(-1, self.shape.width), kept

    def _value(self, cell: str, column: int) -> float | complex:
        if (value := self.dialect.number(cell)) is not None:
            return value
        self.first_faults.setdefault(column, cell)
        if cell:
            self.spoilt.add(column)
        return math.nan

    def doubts(self) -> Iterator[str]:
        """A warning if the file seems to stop in the middle of a number."""
        ends = [(self.dialect.cells(line) or [""])[-1].lstrip("+-") for line in self.tail]
        lengths = [len(cell) for cell in ends[:-1] if self.dialect.number(cell) is not None]
        if self.tail[-1].endswith("\n") or len(lengths) < 5 or self.dialect.number(ends[-1]) is None:
            return
        if len(ends[-1]) < min(lengths) - (min(lengths) < max(lengths)):
            yield (
                f"{self.places} {self.next_line - 1}: the last line, {self.tail[-1].strip()[-60:]!r}, may be cut off: "
                "it has no line end, and its last number is shorter than those above. It was kept. "
                "Remove it if it is incomplete, or else end it with a line break."
            )
