"""From the files of a Wigner grid to its record. They take another way than samples and counts do."""

import os
from dataclasses import replace

import numpy as np

from csqpt_torch._detectors.grids.detector import Wigner
from csqpt_torch._detectors.grids.record import WignerGrid, joined_grids
from csqpt_torch._errors import InputError
from csqpt_torch._io.experiment.folder import Folder
from csqpt_torch._io.experiment.keys import READING_KEYS
from csqpt_torch._io.experiment.reading.files import DataFiles
from csqpt_torch._io.experiment.requests import Keys
from csqpt_torch._io.records.damage import check_damage
from csqpt_torch._io.roles.layouts.grids import AXES, GRID_ROLES, GridPiece, read_grid
from csqpt_torch._io.tables.failures import within
from csqpt_torch._io.tables.table import FileSpec, Table

_CONVENTIONS = ("phase_sign", "offset", "displacement_scale")
_USUAL_SUFFIXES = (".npy", ".npz", ".csv", ".txt", ".dat", ".tsv", ".mat", ".h5", ".xlsx")


def with_vacuum_grid(detector: Wigner, files: DataFiles) -> Wigner:
    """The detector, with the grid in its vacuum_file if it has one. That is read as the data's grids are."""
    if "vacuum_file" not in files.keys:
        return detector
    with within("vacuum_file"):
        spec = files.requests.side_file(files.keys, "vacuum_file", inherited=READING_KEYS)
        vacuum = read_grids(files, [spec], "vacuum_file")
        return replace(detector, full_scale=None, background=None, vacuum=vacuum)


def read_grids(files: DataFiles, specs: list[FileSpec], use: str) -> WignerGrid:
    """The grids in these files as one."""
    is_vacuum = use == "vacuum_file"
    pieces = [_piece(files.folder, spec, is_vacuum=is_vacuum) for spec in specs]
    for piece in pieces:
        if is_vacuum:
            files.uses.take_vacuum(piece)
        elif files.is_lit:
            files.uses.doubt_light(piece)
        files.plane_units.take(piece, is_vacuum=is_vacuum)
    grid = _joined(pieces, files.keys)
    for piece, spec in zip(pieces, specs, strict=True):
        files.note(piece, use)
        if not is_vacuum:  # a probe with α = 0 may well be the vacuum's grid
            files.uses.take_samples(piece, spec, files.probe, use)
    return grid


def _piece(folder: Folder, spec: FileSpec, *, is_vacuum: bool) -> GridPiece:
    """The arrays in one file. In `columns`, an axis may be the name of a file of its own."""
    files = {role: name for role, name in spec.columns.items() if role in AXES and _is_file(folder, name)}
    axes = {role: folder.read(_axis_spec(folder, str(name), spec)) for role, name in files.items()}
    spec = replace(spec, columns={role: choice for role, choice in spec.columns.items() if role not in files})
    table = folder.read(replace(spec, transpose=None, has_gaps=True))
    if spec.variable and not axes and _is_bare_matrix(table):  # its axes are beside it in the file
        beside = replace(spec, variable=None, columns={**spec.columns, "value": spec.variable})
        whole = folder.read(beside)
        if whole.variables:
            table = whole
            spec = beside
    piece = read_grid(table, spec, axes, is_vacuum=is_vacuum)
    check_damage(piece)
    return piece


def _axis_spec(folder: Folder, name: str, spec: FileSpec) -> FileSpec:
    return FileSpec(name, folder.locate(name), delimiter=spec.delimiter, decimal=spec.decimal, encoding=spec.encoding)


def _is_file(folder: Folder, choice: str | int) -> bool:
    """A name with a suffix such as .npy is taken for a file even if it is not there, so that the message fits."""
    suffix = os.path.splitext(str(choice))[1].lower()
    return suffix in _USUAL_SUFFIXES or (bool(suffix) and os.path.isfile(folder.locate(str(choice))))


def _is_bare_matrix(table: Table) -> bool:
    """Whether it is too large, either way up, to hold a column for each role."""
    return table.names is None and min(table.width, table.rows) > len(GRID_ROLES)


def _joined(pieces: list[GridPiece], keys: Keys) -> WignerGrid:
    """The grids of one probe's files as one. `keys` are those of [detector]."""
    if not pieces:
        raise InputError("A Wigner grid needs a file. Name one, or remove the probe.")
    if len({"sigma" in piece.values for piece in pieces}) > 1:
        raise InputError("Some of its files have a sigma and some have none. Give it in all of them, or in none.")
    grid = joined_grids([_grid(piece, keys) for piece in pieces])
    unit = keys.get("phase_unit", "rad")
    grid.stated = grid.stated._replace(detector_phase_unit=unit, has_vacuum_file="vacuum_file" in keys)
    return grid


def _grid(piece: GridPiece, keys: Keys) -> WignerGrid:
    arguments = {**piece.values, **{key: keys[key] for key in _CONVENTIONS if key in keys}}
    try:
        grid = WignerGrid(**arguments, transpose=piece.transpose)
    except InputError as error:
        raise InputError(f"{piece.table.file}: {error}") from None
    if grid.stated.transposed is not None:
        shape = " × ".join(map(str, np.shape(piece.values["value"])))
        piece.notes.insert(0, f"a matrix of {shape}, whose rows run along {'re' if piece.transpose else 'im'}")
    if grid.missing:
        piece.notes.append(f"{grid.missing:,} missing point(s) left out")
    piece.notes += [f"left out: {finding}" for finding in grid.aborted]
    return grid
