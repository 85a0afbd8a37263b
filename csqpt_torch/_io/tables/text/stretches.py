"""The quick way through a text file: NumPy's parser, for a stretch of lines that are all alike."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csqpt_torch._io.tables.text.alignment import aligned_cells
from csqpt_torch._io.tables.text.block import Block, is_summary_word
from csqpt_torch._io.tables.text.dialect import BOOLEANS, is_blank

_COMMENT_MARKS = ("#", "%", "!", "//")
_LABEL_LETTERS = 8  # of a cell of text, NumPy keeps this many: enough to tell a row from a setting or a footer
_PROBE_LETTERS = 64  # and this many of one that may name a probe


class Stretch(NamedTuple):
    """The rows of some lines, at the block's width."""

    values: np.ndarray
    faults: list[tuple[int, str]]  # each column that lacks a number somewhere, with what stands there
    labels: dict[int, set[str]]  # the texts in the columns that may mark probes


def parse_stretch(text: str, lines: list[str], block: Block) -> Stretch | None:
    """The rows in a text, which has these lines. None if they must be read cell by cell."""
    dialect = block.dialect
    first_line = next((line for line in lines if not is_blank(line)), "")
    first = dialect.cells(first_line)
    words = [k for k, cell in enumerate(first) if k not in block.numeric and not dialect.is_value(cell)]
    if len(first) < block.needed or any(first[block.width :]) or aligned_cells(first_line, block.full_row):
        return None
    if words and any(mark in text for mark in _COMMENT_MARKS) and any(map(_is_comment, lines)):
        return None
    if dialect.decimal == ",":
        if dialect.delimiter == ",":
            return None
        text = text.replace(".", "~").replace(",", ".")  # a point may stand in a date, but not in a number
        lines = text.split("\n")
    for rewritten, nan_is_empty in _spellings(text, lines, dialect.delimiter, has_words=bool(words)):
        parsed = _parsed(rewritten, block, len(first), words)
        if parsed is not None:
            values, labels = parsed
            return _accepted(values, labels, first, block, nan_is_empty)
    return None


def _is_comment(text: str) -> bool:
    return text.lstrip(' \t"').startswith(_COMMENT_MARKS)


def _spellings(text: str, lines: list[str], delimiter: str, *, has_words: bool) -> Iterator[tuple[list[str], bool]]:
    """The lines as they are, then as NumPy wants them spelt, each with whether NaN stands for an empty cell."""
    yield lines, False
    if not has_words and ("D" in text or "*^" in text):  # the exponents of Fortran and of Mathematica
        yield text.replace("D", "e").replace("*^", "e").split("\n"), False
    if delimiter != " " and "nan" not in text.lower():
        text = f"\n{text}\n"
        text = text.replace(f"\n{delimiter}", f"\nnan{delimiter}")
        text = text.replace(f"{delimiter}\n", f"{delimiter}nan\n")
        for _ in range(2):  # twice, because the matches in a run of empty cells overlap
            text = text.replace(2 * delimiter, f"{delimiter}nan{delimiter}")
        yield text.split("\n"), True


def _accepted(
    values: np.ndarray, labels: dict[int, np.ndarray], first: list[str], block: Block, nan_is_empty: bool
) -> Stretch | None:
    """The parsed values, unless the cells of text need a closer look. `first` are the cells of the first row."""
    width = block.width
    filled = {k: cells for k, cells in labels.items() if ((cells != "") & (cells != "nan")).any()}
    if any(k >= width or not first[k] for k in filled):
        return None
    if 0 in filled and not _are_row_labels(filled[0], block):
        return None
    texts = {k: set(np.char.strip(filled[k]).tolist()) - {"", "nan"} for k in block.label_columns & filled.keys()}
    for k in [k for k in filled if first[k].lower() in BOOLEANS]:
        words, which = np.unique(labels.pop(k), return_inverse=True)
        meanings = [BOOLEANS.get(word.strip().lower()) for word in words]
        if None in meanings:
            return None
        values[:, k] = np.array(meanings)[which]
    if nan_is_empty:
        values = values[~np.isnan(values).all(axis=1)]
    values = values[:, :width]
    gaps = np.isnan(values)
    faults = []
    if gaps.any():
        gap = "" if nan_is_empty else "NaN"
        faults = [(k, first[k] if k in labels else gap) for k in np.flatnonzero(gaps.any(axis=0)).tolist()]
    if len(first) < width:
        faults += [(k, "") for k in range(len(first), width)]
        values = np.pad(values, ((0, 0), (0, width - len(first))), constant_values=math.nan)
    return Stretch(values, faults, texts)


def _are_row_labels(starts: np.ndarray, block: Block) -> bool:
    """Whether each first cell is what rows have there, such as a date, and none belongs to a heading or footer."""
    if not block.labelled:
        return bool((starts.astype("U1") <= "9").all())  # no letter comes first
    return block.summary_labels or not any(map(is_summary_word, set(starts.tolist())))


def _parsed(
    lines: list[str], block: Block, count: int, words: list[int]
) -> tuple[np.ndarray, dict[int, np.ndarray]] | None:
    """The numbers in lines of `count` cells, and the start of each cell in the columns of `words`."""
    letters = {k: _PROBE_LETTERS if k in block.label_columns else _LABEL_LETTERS for k in words}
    kinds = [(str(k), f"U{letters[k]}" if k in words else float) for k in range(count)]
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            parsed: np.ndarray = np.loadtxt(
                lines,
                np.dtype(kinds if words else float),
                delimiter=block.dialect.delimiter.strip(" ") or None,
                comments=None,
                quotechar='"',
                ndmin=1 if words else 2,
            )
    except ValueError:
        return None
    if not words:
        return (parsed, {}) if parsed.shape[1] == count else None
    values = np.full((len(parsed), count), math.nan)
    for k in set(range(count)) - set(words):
        values[:, k] = parsed[str(k)]
    return values, {k: parsed[str(k)] for k in words}
