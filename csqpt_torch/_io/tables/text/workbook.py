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


def read_workbook(spec: FileSpec) -> Table:
    """The table on the sheet that `spec` names, or on the only sheet with numbers."""
    with zipfile.ZipFile(spec.path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    require_memory(4 * unpacked, f"Reading {spec.name}", "Save the sheet as CSV.")
    sheets = _sheets(spec, results=False)
    if any(_is_formula(cell) for rows in sheets.values() for row in rows for cell in row):
        for title, results in _sheets(spec, results=True).items():
            sheets[title] = [
                tuple(
                    "#NULL!" if _is_formula(cell) and result is None else result
                    for cell, result in zip(*rows, strict=True)
                )
                for rows in zip(sheets[title], results, strict=True)
            ]
    sheets = {
        title: rows
        for title, rows in sheets.items()
        if any(re.fullmatch(r"[-+−]?\d[\d.,eE+-]*|#NULL!", str(cell).strip()) for row in rows for cell in row)
    }
    if len(sheets) > 1:
        raise InputError(
            f"{spec.name} has numbers on the sheets {', '.join(map(repr, sheets))}. Name one with `sheet`."
        )
    for title, rows in sheets.items():
        point, width = spec.decimal or ".", max(map(len, rows))
        lines = "".join(
            "\t".join(_text(cell, point) for cell in (*row, *[None] * (width - len(row)))) + "\n" for row in rows
        )
        name = f"{spec.name} (sheet {title!r})"
        if table := read_lines(io.StringIO(lines), replace(spec, name=name, delimiter="\t"), "row"):
            if "#NULL!" in table.first_faults.values():
                raise InputError(f"{name} has formulas with no saved results. Open it in a spreadsheet, and save it.")
            return replace(table, form=f"Excel workbook, {table.form.removeprefix('tabs, ')}")
    raise InputError(f"{spec.name} holds no rows of numbers. Check the file and `sheet`.")


def _sheets(spec: FileSpec, *, results: bool) -> dict[str, list[tuple[Any, ...]]]:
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
