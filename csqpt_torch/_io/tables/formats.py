"""Which reader a file gets. Its first bytes decide, and its extension only where they say nothing."""

import zipfile
from collections.abc import Callable

from csqpt_torch._io.tables.arrays.contents import Contents
from csqpt_torch._io.tables.arrays.hdf5 import read_hdf5, read_netcdf3
from csqpt_torch._io.tables.arrays.matlab import read_mat
from csqpt_torch._io.tables.arrays.numpy_files import read_npy, read_npz
from csqpt_torch._io.tables.arrays.variables import as_table
from csqpt_torch._io.tables.failures import naming_cause
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._io.tables.text.reader import read_text
from csqpt_torch._io.tables.text.workbook import read_workbook
from csqpt_torch._support.errors import InputError

Reader = Callable[[FileSpec], Table | Contents]
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx or CSV, with no password",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"TDSm": "a TDMS file, which is not read. Save it as a LabVIEW measurement file (.lvm), or as HDF5",
    b"PAR1": "a Parquet file, which is not read. Save it as CSV or HDF5",
    b"CDF\x05": "in the CDF-5 format, which is not read. Save it as netCDF-4",
    b"version https://git-lfs": "a Git LFS pointer, and not the data. Fetch them with git lfs pull",
    **{bytes([0x80, protocol]): "a pickle, which could run code. Save it with numpy.save" for protocol in range(2, 6)},
}
_BINARY_SUFFIXES = (".npy", ".npz", ".xlsx", ".h5", ".hdf5")
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, *(2**power for power in range(9, 17)))  # a user's block of such a size may come first
_MAT_HEAD = 520  # bytes; a .mat file with no zero among so many is text


def read_table(spec: FileSpec) -> Table:
    """The table in a file of any format."""
    reader = _checked_reader(spec)
    with naming_cause(spec.name, binary=reader is not read_text):
        found = reader(spec)
        return as_table(spec, found) if isinstance(found, Contents) else found


def read_contents(spec: FileSpec) -> Contents | None:
    """What a file of arrays holds. None for text and for a workbook."""
    reader = _checked_reader(spec)
    with naming_cause(spec.name):
        found = None if reader in (read_text, read_workbook) else reader(spec)
    return found if isinstance(found, Contents) else None


def is_text(spec: FileSpec) -> bool:
    """Whether a file is text."""
    return _checked_reader(spec) is read_text


def _checked_reader(spec: FileSpec) -> Reader:
    with naming_cause(spec.name):
        reader = _reader(spec)
        if spec.sheet is not None and reader is not read_workbook:
            raise InputError(f"`sheet` does not apply to {spec.name}, which is not a workbook. Remove it.")
        if spec.variable is not None and reader is read_workbook:
            raise InputError(
                f"`variable` does not apply to {spec.name}, which is a workbook. Use `sheet` and `columns`."
            )
        if spec.variable is not None and reader is read_text:
            raise InputError(f"`variable` does not apply to {spec.name}, which is text. Use `columns`.")
    return reader


def _reader(spec: FileSpec) -> Reader:
    with spec.path.open("rb") as file:
        head = file.read(_HDF5_OFFSETS[-1] + len(_HDF5_MARK))
    suffix = spec.path.suffix.lower()
    if not head:
        raise InputError(
            f"{spec.name} is empty. Check that it was saved. "
            "For a heralded probe that never succeeded, write files = []."
        )
    for mark, problem in _REFUSED.items():
        if head.startswith(mark):
            raise InputError(f"{spec.name} is {problem}.")
    if head.startswith(b"PK\x03\x04"):
        return _archive_reader(spec)
    if head.startswith(b"\x93NUMPY"):
        return read_npy
    if any(head.startswith(_HDF5_MARK, offset) for offset in _HDF5_OFFSETS):
        return read_hdf5
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return read_netcdf3
    if head.startswith(b"MATLAB 5.0") or (suffix == ".mat" and b"\0" in head[:_MAT_HEAD]):
        return read_mat
    if suffix in _BINARY_SUFFIXES and b"\0" in head:
        raise InputError(f"{spec.name} is corrupt, or not a {suffix} file. Restore it, or correct its extension.")
    if suffix in _BINARY_SUFFIXES:
        raise InputError(f"{spec.name} does not start as a {suffix} file does. If it is text, correct its extension.")
    return read_text


def _archive_reader(spec: FileSpec) -> Reader:
    with zipfile.ZipFile(spec.path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return read_workbook
    if any(member.endswith(".npy") for member in members):
        return read_npz
    raise InputError(f"{spec.name} is an archive, but not .npz or .xlsx. Save the data in one of those.")
