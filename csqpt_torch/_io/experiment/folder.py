"""The files of one experiment: finding them, telling their formats apart, and recording what was read."""

import difflib
import hashlib
import os
import unicodedata
import zipfile
from pathlib import Path

from csqpt_torch._errors import InputError
from csqpt_torch._io.tables.arrays import variables as arrays
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._io.tables.text.reader import read_text
from csqpt_torch._io.tables.text.workbook import read_workbook
from csqpt_torch._limits import MAX_FILE_BYTES

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx or CSV, with no password",
    b"\x1f\x8b": "compressed. Unpack it first",
    **{bytes([0x80, protocol]): "a pickle, which could run code. Save it with numpy.save" for protocol in range(2, 6)},
}
_BINARY_SUFFIXES = (".npy", ".npz", ".xlsx")


class Folder:
    """Reads files named relative to `root`, and keeps their hashes and the warnings about them."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.hashes: dict[str, str] = {}
        self.warnings: list[str] = []

    def locate(self, name: str) -> Path:
        """The path of a name, which may have been typed on another system."""
        typed = (name, name.replace("\\", "/"))
        spellings = (*typed, *(unicodedata.normalize(form, typed[1]) for form in ("NFC", "NFD")))
        paths = [self.root / os.path.expanduser(spelling) for spelling in spellings]
        return next(filter(os.path.exists, paths), paths[1])

    def read(self, spec: FileSpec) -> Table:
        """The table in a file. Its first bytes decide the format."""
        self.hashes[spec.name] = checked_hash(spec.path, spec.name)
        with arrays.naming_damage(spec):
            table = _read(spec)
        self.warnings += table.warnings
        return table


def checked_hash(path: Path, name: str) -> str:
    """The SHA-256 hash of a file that exists, can be read and is within the limit of size."""
    try:
        if not path.exists():
            near = difflib.get_close_matches(path.name, os.listdir(path.parent), 1) if path.parent.is_dir() else []
            hint = f"Did you mean {near[0]!r}?" if near else "Check the path."
            raise InputError(f"{name} does not exist (looked for {path.absolute()}). {hint}")
        if not path.is_file():
            raise InputError(f"{name} is not a file. Name a file, or several with a pattern such as 'run1/*.csv'.")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(
                f"{name} exceeds the limit of {MAX_FILE_BYTES / 2**30:g} GiB. Split it, or give a histogram."
            )
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}. Check the path and permissions.") from None


def _read(spec: FileSpec) -> Table:
    with spec.path.open("rb") as file:
        head = file.read(520)
    suffix = spec.path.suffix.lower()
    for mark, problem in _REFUSED.items():
        if head.startswith(mark):
            raise InputError(f"{spec.name} is {problem}.")
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(spec.path) as archive:
            members = archive.namelist()
        if "xl/workbook.xml" in members:
            _refuse(spec, "variable", "a workbook", "Use `sheet` and `columns`.")
            return read_workbook(spec)
        if not any(member.endswith(".npy") for member in members):
            raise InputError(f"{spec.name} is an archive, but not .npz or .xlsx. Save the data in one of those.")
    _refuse(spec, "sheet", "not a workbook", "Remove it.")
    if head.startswith(b"PK\x03\x04"):
        return arrays.read_npz(spec)
    if head.startswith(b"\x93NUMPY"):
        return arrays.read_npy(spec)
    if b"\x89HDF\r\n\x1a\n" in (head[:8], head[512:]) or suffix in (".h5", ".hdf5"):
        return arrays.read_hdf5(spec, matlab=head.startswith(b"MATLAB"))
    if head.startswith(b"MATLAB 5.0") or (suffix == ".mat" and b"\0" in head):
        return arrays.read_mat(spec)
    if suffix in _BINARY_SUFFIXES:
        raise InputError(f"{spec.name} is corrupt, or not a {suffix} file. Restore it, or correct its extension.")
    _refuse(spec, "variable", "text", "Use `columns`.")
    return read_text(spec)


def _refuse(spec: FileSpec, key: str, what: str, remedy: str) -> None:
    if getattr(spec, key) is not None:
        raise InputError(f"`{key}` does not apply to {spec.name}, which is {what}. {remedy}")
