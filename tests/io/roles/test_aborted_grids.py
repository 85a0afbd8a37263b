"""Whatever an aborted scan leaves behind, each measured value keeps its own displacement."""

import h5py
import numpy as np
import openpyxl
import pytest

import csqpt_torch as cq
from csqpt_torch._io.grids.layouts import read_grid
from csqpt_torch._io.tables.formats import read_table
from csqpt_torch._io.tables.table import FileSpec

X, Y = np.linspace(-2.1, 2.3, 12).round(2), np.linspace(2.2, -1.8, 9).round(2)
W = np.random.default_rng(0).normal(np.exp(-2 * abs(X + 1j * Y[:, None] - 0.6 + 0.3j) ** 2), 0.02).round(5)
UNMEASURED = {
    "top": np.s_[:2],
    "bottom": np.s_[7:],
    "left": np.s_[:, :3],
    "right": np.s_[:, 9:],
    "most rows": np.s_[3:],
    "most columns": np.s_[:, 5:],
    "within a row": np.unravel_index(np.arange(75, W.size), W.shape),
    "within a column": np.unravel_index(np.arange(75, W.size), W.shape, order="F"),
}


def aborted(edge):
    values = W.copy()
    values[UNMEASURED[edge]] = np.nan
    return values


def listed(values):
    return np.column_stack([*(axis.ravel() for axis in np.meshgrid(X, Y)), values.ravel()])


def bordered(values):
    return np.block([[np.nan, X], [Y[:, None], values]])


def unlabelled(values):
    """The margins too were written only as the scan went on."""
    cells = bordered(values)
    cells[0, 1:][np.isnan(values).all(axis=0)] = cells[1:, 0][np.isnan(values).all(axis=1)] = np.nan
    return cells


def unplaced(values):
    return np.where(np.isnan(values).reshape(-1, 1), np.nan, listed(values))


def text(separator=",", gap="", form="{}", end=lambda line: line):
    def write(folder, cells, header):
        rows = [[gap if np.isnan(cell) else form.format(cell) for cell in row] for row in cells]
        if header and len(header) == 1:
            rows[0][0] = header[0].rjust(len(gap))
        elif header:
            rows.insert(0, [name.rjust(len(gap)) for name in header])
        (folder / "a.txt").write_text("".join(end(separator.join(row)) + "\n" for row in rows))
        return folder / "a.txt"

    return write


def workbook(folder, cells, header):
    rows = [[None if np.isnan(cell) else cell for cell in row] for row in cells.tolist()]
    if header and len(header) == 1:
        rows[0][0] = header[0]
    elif header:
        rows.insert(0, header)
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(folder / "a.xlsx")
    return folder / "a.xlsx"


WRITERS = {
    "empty cells": text(),
    "tabs": text("\t"),
    "NaN": text(" ", "nan"),
    "fixed width": text("", " " * 10, "{:10.5f}"),
    "short rows": text(end=lambda line: line.rstrip(",")),
    "padded rows": text(";", end=lambda line: line + ";" * 300),
    "workbook": workbook,
}
LAYOUTS = {
    "list": (listed, ["re", "im", "value"]),
    "bare list": (listed, None),
    "list with no displacements": (unplaced, ["re", "im", "value"]),
    "margins": (bordered, None),
    "margins with a corner": (bordered, ["im\\re"]),
    "margins that end too": (unlabelled, ["im\\re"]),
    "matrix": (np.array, None),
}


# A bare matrix is then just too small for its axes.
LEAVES_NO_TRACE = {
    "short rows": UNMEASURED.keys() - {"left"},
    "fixed width": {"left", "right", "most columns", "within a column"},
}


def points(path, *, with_axes=False):
    axes = {}
    for role, axis in (("re", X), ("im", Y)) if with_axes else ():
        np.save(path.parent / f"{role}.npy", axis)
        axes[role] = read_table(FileSpec(role, path.parent / f"{role}.npy"))
    spec = FileSpec(path.name, path, has_gaps=True)
    (parsed,) = read_grid(cq.Wigner(), read_table(spec), spec, axes)
    grid = cq.WignerGrid(**parsed.values, transpose=parsed.transpose)
    return dict(zip(grid.displacement, grid.value, strict=True))


def measured(values):
    return {complex(re, im): value for re, im, value in listed(values) if not np.isnan(value)}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("writer", WRITERS)
def test_each_edge_in_each_layout(tmp_path, writer, layout):
    arrange, header = LAYOUTS[layout]
    for edge in UNMEASURED if writer != "workbook" or layout == "matrix" else ("top", "right"):  # which are slow
        path = WRITERS[writer](tmp_path, arrange(aborted(edge)), header)
        if layout == "matrix" and edge in LEAVES_NO_TRACE.get(writer, ()):
            with pytest.raises(cq.InputError, match="aborted, write NaN"):
                points(path, with_axes=True)
        else:
            assert points(path, with_axes=layout == "matrix") == measured(aborted(edge)), edge


@pytest.mark.parametrize("edge", ["top", "bottom", "left", "right"])
def test_axes_that_hold_the_fill_value_too(tmp_path, edge):
    cells = np.nan_to_num(unlabelled(aborted(edge)), nan=-99)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, array in (("re", cells[0, 1:]), ("im", cells[1:, 0]), ("wigner", cells[1:, 1:])):
            file.create_dataset(name, data=array, fillvalue=-99)
    assert points(tmp_path / "a.h5") == measured(aborted(edge))


def test_a_file_that_ends_within_a_number(tmp_path):
    path = text()(tmp_path, bordered(W), None)
    *whole, last = path.read_text().splitlines()
    path.write_text("\n".join([*whole, ",".join(last.split(",")[:5])[:-2]]))
    values = W.copy()
    values[-1, 3:] = np.nan
    assert points(path) == measured(values)


def test_a_lost_cell_and_a_value_with_no_displacement_are_refused(tmp_path):
    path = text()(tmp_path, bordered(W), None)
    path.write_text(path.read_text().replace(f",{W[3, 4]}", ""))
    with pytest.raises(cq.InputError, match=r"line 5: .*has 12 cell"):
        points(path)
    cells = listed(W)
    cells[20, 1] = np.nan
    with pytest.raises(cq.InputError, match=r"line 22: .*has no displacement"):
        points(text()(tmp_path, cells, ["re", "im", "value"]))


@pytest.mark.parametrize("edge", ["top", "bottom"])
def test_a_list_with_time_stamps(tmp_path, edge):
    path = WRITERS["short rows"](tmp_path, listed(aborted(edge)), None)
    rows = "".join(f"2024-03-05 10:00:00,{row}\n" for row in path.read_text().splitlines())
    path.write_text("time,re,im,value\n" + rows)
    assert points(path) == measured(aborted(edge))


def test_a_lying_list_with_a_value_that_has_no_displacement(tmp_path):
    cells = listed(W).T
    cells[0, 50] = np.nan
    with pytest.raises(cq.InputError, match="has no displacement"):
        points(text()(tmp_path, cells, None))


def test_margins_away_from_the_first_column(tmp_path):
    path = text(end=lambda line: ",," + line)(tmp_path, bordered(aborted("left")), ["im\\re"])
    assert points(path) == measured(aborted("left"))
