"""Excel workbooks. A sheet's rows go through the text reader, so titles and headers work alike."""

import contextlib
import io
import re
import warnings
import zipfile
from dataclasses import replace
from typing import Any

from csqpt_torch._errors import InputError
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._io.tables.text.reader import read_lines
from csqpt_torch._limits import require_memory

_NO_RESULT = "#NULL!"  # takes the place of a formula that was saved without its result
_NUMBER = re.compile(rf"[-+−]?\d[\d.,eE+-]*|{_NO_RESULT}")
_COPIES = 4  # the memory that reading takes, in sizes of the unpacked file

Sheet = list[tuple[Any, ...]]  # the cells of each row


def read_workbook(spec: FileSpec) -> Table:
    """The table on the sheet that `spec` names, or on the only sheet with numbers."""
    with zipfile.ZipFile(spec.path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    require_memory(_COPIES * unpacked, f"Reading {spec.name}", "Save the sheet as CSV.")
    sheets = _sheets(spec, results=False)
    if any(map(_has_formulas, sheets.values())):
        for title, results in _sheets(spec, results=True).items():
            sheets[title] = _with_results(sheets[title], results)
    sheets = {title: rows for title, rows in sheets.items() if _has_numbers(rows)}
    if len(sheets) > 1:
        raise InputError(
            f"{spec.name} has numbers on the sheets {', '.join(map(repr, sheets))}. Name one with `sheet`."
        )
    for title, rows in sheets.items():
        lines = _as_text(rows, spec.decimal or ".")
        name = f"{spec.name} (sheet {title!r})"
        if table := read_lines(io.StringIO(lines), replace(spec, name=name, delimiter="\t"), "row"):
            if _NO_RESULT in table.first_faults.values():
                raise InputError(f"{name} has formulas with no saved results. Open it in a spreadsheet, and save it.")
            return replace(table, form=f"Excel workbook, {table.form.removeprefix('tabs, ')}")
    raise InputError(f"{spec.name} holds no rows of numbers. Check the file and `sheet`.")


def _has_formulas(sheet: Sheet) -> bool:
    return any(_is_formula(cell) for row in sheet for cell in row)


def _has_numbers(sheet: Sheet) -> bool:
    return any(_NUMBER.fullmatch(str(cell).strip()) for row in sheet for cell in row)


def _with_results(formulas: Sheet, results: Sheet) -> Sheet:
    """The results, with a mark for each formula that has none."""
    rows = []
    for formula_row, result_row in zip(formulas, results, strict=True):
        pairs = zip(formula_row, result_row, strict=True)
        rows.append(tuple(_NO_RESULT if _is_formula(cell) and result is None else result for cell, result in pairs))
    return rows


def _as_text(sheet: Sheet, decimal: str) -> str:
    """Lines of equally many cells, with tabs between them."""
    width = max(map(len, sheet))
    lines = []
    for row in sheet:
        cells = [_text(cell, decimal) for cell in row] + [""] * (width - len(row))
        lines.append("\t".join(cells) + "\n")
    return "".join(lines)


def _sheets(spec: FileSpec, *, results: bool) -> dict[str, Sheet]:
    """The cells of each sheet in question: formulas, or their saved `results`."""
    import openpyxl

    with (
        spec.path.open("rb") as file,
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
            sheet.reset_dimensions()  # some programs record too small a size, which would hide rows
        return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in sheets}


def _is_formula(cell: Any) -> bool:
    return (isinstance(cell, str) and cell.startswith("=")) or type(cell).__name__ == "ArrayFormula"


def _text(cell: Any, point: str) -> str:
    if isinstance(cell, float):
        return repr(cell).replace(".", point)
    return "" if cell is None else " ".join(str(cell).replace('"', "").split())
