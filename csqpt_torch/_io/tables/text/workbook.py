"""Excel workbooks. A sheet's rows go through the text reader, so titles and headers work alike."""

import contextlib
import io
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._io.tables.text.dialect import LONG_TAIL
from csqpt_torch._io.tables.text.reader import read_lines
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import require_memory

_NO_RESULT = "#NULL!"  # takes the place of a formula that was saved without its result
_RECALCULATE = "Open it in a spreadsheet, recalculate all its formulas, and save it."
_NUMBER = re.compile(rf"[-+−]?\d[\d.,eE+-]*|{_NO_RESULT}")
_COPIES = 4  # the memory that reading takes, in sizes of the unpacked file
_WIDEST_GAP = 256  # empty columns; a wider gap is closed to one, so that it costs nothing
# In a sheet's XML. A cell or a row that does not give its own place follows the one before it.
_EMPTY_CELL = re.compile(rb"<(?:\w+:)?c\s[^>]*(?:/>|></(?:\w+:)?c>)")
_EMPTY_ROW = re.compile(rb"<(?:\w+:)?row\s[^>]*(?:/>|></(?:\w+:)?row>)")
_UNPLACED = re.compile(rb"<(?:\w+:)?(?:c|row)(?=[\s/>])(?![^>]*\sr=)")
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")

Place = tuple[int, int]  # a row and a column, from 1


@dataclass
class _Sheet:
    """The cells that hold something."""

    cells: dict[Place, Any]
    lacking: set[Place] = field(default_factory=set)  # formulas with no result
    doubtful: set[Place] = field(default_factory=set)  # formulas whose 0 may be none


def read_workbook(spec: FileSpec) -> Table:
    """The table on the sheet that `spec` names, or on the only sheet with numbers."""
    sheets = {title: sheet for title, sheet in _sheets(spec).items() if _has_numbers(sheet)}
    if len(sheets) > 1:
        raise InputError(
            f"{spec.name} has numbers on the sheets {', '.join(map(repr, sheets))}. Name one with `sheet`."
        )
    for title, sheet in sheets.items():
        if table := _table(sheet, replace(spec, name=f"{spec.name} (sheet {title!r})", delimiter="\t")):
            return table
    raise InputError(f"{spec.name} holds no rows of numbers. Check the file and `sheet`.")


def _has_numbers(sheet: _Sheet) -> bool:
    return any(_NUMBER.fullmatch(str(cell).strip()) for cell in sheet.cells.values())


def _table(sheet: _Sheet, spec: FileSpec) -> Table | None:
    no_results = f"{spec.name} has formulas with no saved results. {_RECALCULATE}"
    positions = _positions({column for _, column in sheet.cells})
    try:
        table = read_lines(io.StringIO(_as_text(sheet, positions, spec.decimal or ".")), spec, "row")
    except InputError as error:
        raise InputError(f"{error} Also, {no_results}" if sheet.lacking else str(error)) from None
    if table is None or table.lines is None:
        return None
    rows = set(table.lines.tolist())
    lacking, doubtful = (
        {positions[column] - table.margin for row, column in places if row in rows} & set(range(table.width))
        for places in (sheet.lacking, sheet.doubtful)
    )
    if not all(map(table.name, lacking)):  # only its name can show that a column is not needed
        raise InputError(no_results)
    table.refusals |= dict.fromkeys(lacking, no_results)
    for index in doubtful:
        table.notices[index] = (
            f"{spec.name}: {table.title(index)} has formulas whose saved result is 0, which some programs write in "
            f"place of a result. It was used. If it is wrong: {_RECALCULATE}"
        )
    blanks = table.blanks and table.blanks._replace(below=math.inf, right=math.inf)
    return replace(table, form=f"Excel workbook, {table.form.removeprefix('tabs, ')}", blanks=blanks)


def _positions(columns: set[int]) -> dict[int, int]:
    """Where each column that is in use stands in a line of text, from 0."""
    ordered = sorted(columns)
    steps = (after - before for before, after in itertools.pairwise([1, *ordered]))
    return dict(zip(ordered, itertools.accumulate(2 if step > _WIDEST_GAP else step for step in steps), strict=True))


def _as_text(sheet: _Sheet, positions: dict[int, int], decimal: str) -> str:
    """A line for each row down to the last that is in use, with tabs between the cells."""
    width = max(positions.values()) + 1
    lines = []
    last_row = 0
    for row, places in itertools.groupby(sorted(sheet.cells), key=lambda place: place[0]):
        texts = {positions[column]: _text(sheet.cells[row, column], decimal) for _, column in places}
        cells = [texts.get(position, "") for position in range(min(width, max(texts) + 1 + LONG_TAIL))]
        lines += ["\t\n" * (row - last_row - 1), "\t".join(cells) + "\n"]
        last_row = row
    return "".join(lines)


def _text(cell: Any, point: str) -> str:
    if isinstance(cell, float):
        return repr(cell).replace(".", point)
    return " ".join(str(cell).replace('"', "").split())


def _sheets(spec: FileSpec) -> dict[str, _Sheet]:
    """Each sheet in question, with the saved result in place of each formula."""
    book, is_uncalculated = _without_empty_cells(spec)
    sheets: dict[str, _Sheet] = {}
    formulas: dict[str, set[Place]] = {}
    for title, cell in _cells(book, spec, results=False):
        sheet = sheets.setdefault(title, _Sheet({}))
        if cell.data_type == "f":
            formulas.setdefault(title, set()).add((cell.row, cell.column))
        elif cell.value is not None and str(cell.value).strip():
            sheet.cells[cell.row, cell.column] = cell.value
    for title, cell in _cells(book, spec, results=True) if formulas else ():
        if (place := (cell.row, cell.column)) in formulas.get(title, ()):
            if cell.value is None and cell.data_type != "str":  # an empty text, as from IF(…, ""), is a result
                sheets[title].lacking.add(place)
            elif cell.value is not None:
                sheets[title].cells[place] = cell.value
    for title, places in formulas.items():
        _warnings_of_zeros(sheets[title], places, is_uncalculated)
        sheets[title].cells |= dict.fromkeys(sheets[title].lacking, _NO_RESULT)
    return sheets


def _warnings_of_zeros(sheet: _Sheet, formulas: set[Place], is_uncalculated: bool) -> None:
    """Programs that cannot calculate save 0 for each formula, and ask the spreadsheet to calculate on opening."""
    zeros = {place for place in formulas if sheet.cells.get(place) == 0}
    with_results = {column for _, column in formulas - zeros - sheet.lacking}
    if is_uncalculated:
        sheet.lacking |= {place for place in zeros if place[1] not in with_results}
    if is_uncalculated or not with_results:  # another program may have kept the zeros and dropped the request
        sheet.doubtful = zeros - sheet.lacking


def _without_empty_cells(spec: FileSpec) -> tuple[io.BytesIO, bool]:
    """The workbook, less the cells and rows that only have a format; and whether it has never been calculated.

    openpyxl would build each of them, and all the cells to their left.
    """
    book = io.BytesIO()
    name, remedy = f"Reading {spec.name}", "Save the sheet as CSV."
    with zipfile.ZipFile(spec.path) as given, zipfile.ZipFile(book, "w") as lean:
        for member in {member.filename: member for member in given.infolist()}.values():
            require_memory(2 * member.file_size, name, remedy)
            content = given.read(member)
            if member.filename.startswith("xl/worksheets/") and not _UNPLACED.search(content):
                content = _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", content))
            lean.writestr(member.filename, content)
            require_memory(_COPIES * book.tell(), name, remedy)
        return book, bool(_NEVER_CALCULATED.search(given.read("xl/workbook.xml")))


def _cells(file: io.BytesIO, spec: FileSpec, *, results: bool) -> Iterator[tuple[str, Any]]:
    """Each cell of the sheets in question, with its sheet's title. It holds a formula, or else its saved result."""
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL

    with (
        warnings.catch_warnings(action="ignore", category=UserWarning),  # about styles and extensions
        contextlib.closing(openpyxl.load_workbook(file, read_only=True, data_only=results)) as book,
    ):
        sheets = book.worksheets
        if spec.sheet is not None:
            wanted = spec.sheet.casefold() if isinstance(spec.sheet, str) else spec.sheet
            sheets = [sheet for number, sheet in enumerate(sheets, 1) if wanted in (number, sheet.title.casefold())]
            if not sheets:
                titles = ", ".join(map(repr, book.sheetnames))
                raise InputError(f"{spec.name} has no sheet {spec.sheet!r}. Choose from: {titles}.")
        for sheet in sheets:
            sheet.reset_dimensions()  # the size that a sheet states may be too small, or far too large
            for row in sheet.iter_rows():
                yield from ((sheet.title, cell) for cell in row if cell is not EMPTY_CELL)
