"""How a text file separates its cells and writes its numbers."""

import csv
import itertools
import math
import re
from dataclasses import dataclass

from csqpt_torch._io.tables.table import FileSpec
from csqpt_torch._support.errors import InputError

DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
BOOLEANS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}  # read in a column that holds no numbers
_UNSIGNED = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?"
_REAL = re.compile(rf"[-+]?(?:{_UNSIGNED}|inf|infinity)")
_PLAIN_NUMBERS = {mark: re.compile(rf"[-+]?[0-9]+(?:[{mark}][0-9]+)?(?:[eE][-+]?[0-9]+)?") for mark in ".,"}
_COMPLEX = re.compile(rf"\(?(?:[-+]?{_UNSIGNED}(?=[-+]))?[-+]?{_UNSIGNED}(?:im|[ij])\)?")
_MISSING = re.compile(
    r"[-+]?nan|n/?a|null|none|indeterminate|-+|\?+|\*+|#(n/?a|nv|name\?|[a-z/0]+!)|-?1\.#[a-z]+0*", re.IGNORECASE
)
_SPACED_COMPLEX = re.compile(r"(?<=[\d.`]) +([-+]) +([-+]?)(?=[\d.][-+\d.,eE*^`]* ?(?:im|[ijI])\b)")
_DETACHED_I = re.compile(r"(?<=\d) ?([-+][\d.,]+(?:[eE][-+]?\d+)?) i\b")  # LabVIEW writes 1.5 +2.5 i
_PRECISION = re.compile(r"(?<=[\d.])`+[\d.]*")  # Mathematica writes 1.5`20 for twenty digits of precision
_FRACTION_OF_PI = re.compile(r"(-?)\(?(-?\d+(?:/\d+)?\*)?Pi\)?(?:/(\d+))?")  # and (3*Pi)/4 for an exact phase
_COMMENT = re.compile(r"(#|%|//|!)+\s*")
_PLAIN = str.maketrans("−–d０１２３４５６７８９．－＋", "--e0123456789.-+", "\ufeff\u200b")
_BLANK = re.compile(r'[\s,;|"\x1a\ufeff]*')
_RULE = re.compile(r"(?=.*([-=_])\1\1)[-=_\s,;|+]+|\s*-+([\s,;|]+-+)+[\s,;|]*")
_FIRST_LINES = 100  # in which a header is looked for
_SCORED_LINES = 150  # at most so many lines, evenly spread, score each dialect,
_SCORED_CHARACTERS = 2000  # each by its start
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # such as 1,234
LONG_TAIL = 64  # characters; so many separators at the end of a line are padding, and are not split into cells
_SEPARATORS = ',;|\t "\r\n'
_WIDEST_GAP = 256  # empty cells; words beyond so many are a note
_NOTE = re.compile(r"\"?[^\W\d][^,;|\t]*([,;|\t][^,;|\t]*){0,2}")
_QUOTED_LINE = 60  # the characters of a line that a message quotes


def quoted(line: str, *, end: bool = False) -> str:
    """The start of a line, or its `end`, as a message quotes it."""
    line = line.strip()
    return repr(line[-_QUOTED_LINE:] if end else line[:_QUOTED_LINE])


def comment_text(line: str) -> str | None:
    """What a comment line says; None for any other line, such as one that starts with a spreadsheet's #N/A."""
    line = line.lstrip(' \t"')
    marker = _COMMENT.match(line)
    return line[marker.end() :] if marker and not is_missing(re.split(r'[\s,;|"]', line)[0]) else None


def trimmed(cells: list[str]) -> list[str]:
    """The cells without the empty ones at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def split_tail(line: str) -> tuple[str, str]:
    """A line up to its last cell, and the separators after it. A note far to the right counts as none of its cells."""
    body = line.rstrip(_SEPARATORS)
    for gap in (mark * _WIDEST_GAP for mark in ",;|\t"):
        before, _, after = body.rpartition(gap)
        if after and not is_blank(before) and _NOTE.fullmatch(after) and not is_missing(after[:3]):
            line = before + gap
            body = line.rstrip(_SEPARATORS)
    end = len(body) + body.count('"') % 2  # the quote that closes the last cell
    return line[:end], line[end:]


def shortened(line: str) -> str:
    """A line with no more empty cells at its end than show that it is padded."""
    if len(line) <= LONG_TAIL:
        return line
    body, tail = split_tail(line)
    marks = [mark for mark in ",;|\t" if mark in tail]
    return body + marks[0] * LONG_TAIL + "\n" if len(tail) > LONG_TAIL and marks else line


def is_blank(line: str) -> bool:
    """Whether a line holds nothing but separators."""
    return bool(_BLANK.fullmatch(line))


def is_rule(line: str) -> bool:
    """Whether a line is drawn across a table, as under its header, or has a dash for each column's unit."""
    return bool(_RULE.fullmatch(line))


def is_missing(cell: str) -> bool:
    """Whether a cell stands where a number failed."""
    return bool(_MISSING.fullmatch(cell))


def _multiple_of_pi(cell: str) -> float | None:
    match = _FRACTION_OF_PI.fullmatch(cell)
    if not match:
        return None
    above, _, below = (match[2] or "1").rstrip("*").partition("/")
    divisor = float(below or 1) * float(match[3] or 1)
    sign = -1 if match[1] else 1
    return sign * float(above) * math.pi / divisor if divisor else None


def _joined_signs(signs: re.Match[str]) -> str:
    """The one sign that stands for the two of "1 + -2i"."""
    return "-" if signs.groups().count("-") == 1 else "+"


@dataclass(frozen=True)
class Dialect:
    """A delimiter, where a space stands for any run of blanks, and a decimal mark."""

    delimiter: str
    decimal: str

    def cells(self, line: str) -> list[str]:
        """The cells of a line, without quotes, padding or a comment at its end."""
        remark = re.search(r"(?<=[\d\s])\s# ", line) if "#" in line else None
        if remark:
            line = line[: remark.start()]
        if " + " in line or " - " in line:
            line = _SPACED_COMPLEX.sub(_joined_signs, line)
        if " i" in line:
            line = _DETACHED_I.sub(r"\1i", line)
        if self.delimiter == " ":
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)] if '"' in line else line.split()
        if '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line.rstrip("\n")], delimiter=self.delimiter, skipinitialspace=True))
        else:
            cells = line.split(self.delimiter)
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | complex | None:
        """The value of a cell, if it is a number."""
        text = cell.lower()
        if "d" in text or not text.isascii():
            text = text.translate(_PLAIN)
        if "*" in text or "`" in text:
            text = _PRECISION.sub("", text).replace("*^", "e").replace("*i", "i")
        if self.decimal == ",":
            if "." in text or text.endswith(","):
                return None
            text = text.replace(",", ".")
        if _REAL.fullmatch(text):
            return float(text)
        if _COMPLEX.fullmatch(text):
            return complex(text.strip("()").replace("im", "j").replace("i", "j"))
        return _multiple_of_pi(cell) if "Pi" in cell else None

    def is_value(self, cell: str) -> bool:
        """Whether a cell is a number, or marks the lack of one."""
        plain = _PLAIN_NUMBERS[self.decimal].fullmatch(cell)  # by far the most common, and the quickest to tell
        return plain is not None or self.number(cell) is not None or is_missing(cell)

    def accounts_for(self, line: str) -> int:
        """How many of a line's characters it accounts for as numbers and delimiters."""
        line = line[:_SCORED_CHARACTERS]
        cells = self.cells(line)
        words = [cell for cell in cells if not self.is_value(cell)]
        return len(line) - sum(map(len, words)) if len(words) < len(cells) else 0


def detect_dialect(lines: list[str], spec: FileSpec) -> Dialect:
    """The dialect that explains most of these lines, which hold no comments and none of which is empty."""
    first_lines = lines[:_FIRST_LINES]
    lines = lines[:: math.ceil(len(lines) / _SCORED_LINES)]
    scores = {dialect: sum(map(dialect.accounts_for, lines)) for dialect in _candidates("".join(lines), spec)}
    best = max(scores, key=scores.__getitem__)
    tabs = Dialect("\t", best.decimal)
    if best.delimiter == " " and tabs in scores and _has_header_in(tabs, first_lines):
        best = tabs  # a blank inside a name or a date separates nothing
    if spec.decimal is None and best.decimal == ",":
        _refuse_thousands(best, lines, spec.name)
    single = Dialect(" ", ",")
    is_tied = best == Dialect(",", ".") and not spec.decimal and scores.get(single) == scores[best]
    return single if is_tied and _is_one_column(lines, spec.name) else best


def _candidates(text: str, spec: FileSpec) -> list[Dialect]:
    """The dialects that the keys allow and that this text could be in. Of two that score alike, the first wins."""
    decimals = spec.decimal or (".," if "," in text else ".")
    if spec.delimiter:
        return [Dialect(spec.delimiter, decimal) for decimal in decimals]
    candidates = []
    for decimal, delimiter in itertools.product(decimals, DELIMITERS):
        is_distinct = delimiter != decimal or '"' in text  # in quotes, a decimal comma separates nothing
        if delimiter == " " or (delimiter in text and is_distinct):
            candidates.append(Dialect(delimiter, decimal))
    return candidates


def _refuse_thousands(dialect: Dialect, lines: list[str], name: str) -> None:
    """Refuse decimal commas if every one of them could as well separate thousands."""
    marked = []
    for line in lines:
        marked += [cell for cell in dialect.cells(line) if "," in cell and dialect.is_value(cell)]
    if marked and all(map(_GROUPED.fullmatch, marked)):
        raise InputError(
            f"In {name}, the comma in {marked[0]!r} could mark decimals or thousands. "
            'Set decimal = "," for the first, or save the file without thousands separators.'
        )


def _has_header_in(dialect: Dialect, lines: list[str]) -> bool:
    """Whether this dialect gives a line of words as many cells as a row, and leaves no two numbers in one cell."""
    row = trimmed(dialect.cells(lines[-1]))
    merged = any(len(cell.split()) > 1 and all(map(dialect.is_value, cell.split())) for cell in row)
    headers = (trimmed(dialect.cells(line)) for line in lines)
    full = [cells for cells in headers if cells and len(cells) == len(row)]
    fits = any("\\" in cells[0] or not any(map(dialect.is_value, cells)) for cells in full)  # a corner: Re \ Im
    return len(row) > 1 and fits and not merged and any(map(dialect.is_value, row))


def _is_one_column(lines: list[str], name: str) -> bool:
    """Whether lines such as `3,25` hold one number or two."""
    pairs = [line.strip() for line in lines if re.fullmatch(r"\s*[-+−]?\d+,\d+`?(([eEdD]|\*\^)[-+]?\d+)?\s*", line)]
    has_plain_separator = any(re.search(r", |,[-+]", line) and not re.search(r"[^\W\d]", line) for line in lines)
    if not pairs or has_plain_separator:
        return False
    if any(re.search(r"^[-−]0,|,0\d", pair) for pair in pairs):  # no whole number is written as -0 or as 05
        return True
    if re.search(r"[^\W\d].*,.*[^\W\d]", lines[0]):  # a header with two names
        return False
    raise InputError(
        f"In {name}, a line such as {pairs[0]!r} could be one number with a decimal comma, or two whole numbers. "
        'Set decimal = "," for the first, or delimiter = "," for the second.'
    )
