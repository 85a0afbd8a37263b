"""From the files of a grid to its record. They take another way than samples and counts do."""

import os
from dataclasses import replace

import numpy as np

from csqpt_torch._detectors.grids.detector import GridDetector, new_plane
from csqpt_torch._detectors.grids.record import Grid, Plane, joined_planes
from csqpt_torch._io.experiment.folder import Folder
from csqpt_torch._io.experiment.keys import READING_KEYS
from csqpt_torch._io.experiment.reading.files import DataFiles
from csqpt_torch._io.experiment.requests import Keys
from csqpt_torch._io.grids.layouts import AXES, GRID_ROLES, ParsedGrid, read_grid
from csqpt_torch._io.records.damage import check_damage
from csqpt_torch._io.tables.failures import within
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._support.errors import InputError

_CONVENTIONS = ("phase_sign", "offset", "displacement_scale")
_USUAL_SUFFIXES = (".npy", ".npz", ".csv", ".txt", ".dat", ".tsv", ".mat", ".h5", ".xlsx")


def with_vacuum_grid(detector: GridDetector, files: DataFiles) -> GridDetector:
    """The detector, with the grid in its vacuum_file if it has one. That is read as the data's grids are."""
    if "vacuum_file" not in files.keys:
        return detector
    with within("vacuum_file"):
        spec = files.requests.side_file(files.keys, "vacuum_file", inherited=READING_KEYS)
        vacuum = read_grids(detector, files, [spec], "vacuum_file")
        return replace(detector, full_scale=None, background=None, vacuum=vacuum)


def read_grids(detector: GridDetector, files: DataFiles, specs: list[FileSpec], use: str) -> Grid:
    """The grids in these files as one."""
    if not specs:
        raise InputError("A grid needs a file. Name one, or remove the probe.")
    is_vacuum = use == "vacuum_file"
    by_file = [_pieces(detector, files.folder, spec, is_vacuum=is_vacuum) for spec in specs]
    for parsed_files in by_file:
        if is_vacuum:
            files.uses.take_vacuum(parsed_files[0])
        elif files.is_lit:
            files.uses.warnings_of_light(parsed_files[0])
        for parsed in parsed_files:
            files.plane_units.take(parsed, is_vacuum=is_vacuum)
    grid = _joined(detector, [parsed for parsed_files in by_file for parsed in parsed_files], files.keys)
    for parsed_files, spec in zip(by_file, specs, strict=True):
        files.note(_as_one(parsed_files), use)
        if not is_vacuum:  # a probe with α = 0 may well be the vacuum's grid
            files.uses.take_samples(parsed_files[0], spec, files.probe, use)
    return grid


def _pieces(detector: GridDetector, folder: Folder, spec: FileSpec, *, is_vacuum: bool) -> list[ParsedGrid]:
    """The arrays of each plane in one file. In `columns`, an axis may be the name of a file of its own."""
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
    parsed_files = read_grid(detector, table, spec, axes, is_vacuum=is_vacuum)
    for parsed in parsed_files:
        check_damage(parsed)
    return parsed_files


def _as_one(parsed_files: list[ParsedGrid]) -> ParsedGrid:
    """How their file was understood, with the values of each under the name of its column."""
    roles = {
        parsed.plane if name == "value" else name: role
        for parsed in parsed_files
        for name, role in parsed.roles.items()
    }
    notes = dict.fromkeys(note for parsed in parsed_files for note in parsed.notes)
    warnings = dict.fromkeys(warning for parsed in parsed_files for warning in parsed.warnings)
    return replace(parsed_files[0], roles=roles, notes=list(notes), warnings=list(warnings))


def _axis_spec(folder: Folder, name: str, spec: FileSpec) -> FileSpec:
    return FileSpec(name, folder.locate(name), delimiter=spec.delimiter, decimal=spec.decimal, encoding=spec.encoding)


def _is_file(folder: Folder, choice: str | int) -> bool:
    """A name with a suffix such as .npy is taken for a file even if it is not there, so that the message fits."""
    suffix = os.path.splitext(str(choice))[1].lower()
    return suffix in _USUAL_SUFFIXES or (bool(suffix) and os.path.isfile(folder.locate(str(choice))))


def _is_bare_matrix(table: Table) -> bool:
    """Whether it is too large, either way up, to hold a column for each role."""
    return table.names is None and min(table.width, table.rows) > len(GRID_ROLES)


def _joined(detector: GridDetector, parsed_files: list[ParsedGrid], keys: Keys) -> Grid:
    """The planes in one probe's files as one grid. `keys` are those of [detector]."""
    if len({"sigma" in parsed.values for parsed in parsed_files}) > 1:
        raise InputError("Some of its files have a sigma and some have none. Give it in all of them, or in none.")
    stated = {"detector_phase_unit": keys.get("phase_unit", "rad"), "has_vacuum_file": "vacuum_file" in keys}
    planes = []
    for column in detector.symbols:
        if own := [_plane(detector, parsed, keys) for parsed in parsed_files if parsed.plane == column]:
            planes.append(joined_planes(own))
            planes[-1].stated = planes[-1].stated._replace(**stated)
    return detector.record_types[0].of_planes(planes)


def _plane(detector: GridDetector, parsed: ParsedGrid, keys: Keys) -> Plane:
    arguments = {**parsed.values, **{key: keys[key] for key in _CONVENTIONS if key in keys}}
    try:
        grid = new_plane(detector, parsed.plane, **arguments, transpose=parsed.transpose)
    except InputError as error:
        raise InputError(f"{parsed.table.file}: {error}") from None
    if grid.stated.transposed is not None:
        shape = " × ".join(map(str, np.shape(parsed.values["value"])))
        parsed.notes.insert(0, f"a matrix of {shape}, whose rows run along {'re' if parsed.transpose else 'im'}")
    if grid.missing:
        parsed.notes.append(f"{grid.missing:,} missing point(s) left out")
    parsed.notes += [f"left out: {finding}" for finding in grid.aborted]
    return grid
