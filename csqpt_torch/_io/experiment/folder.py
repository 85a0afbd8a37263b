"""The files of one experiment: finding them, and recording what was read."""

import difflib
import glob
import hashlib
import os
import re
import unicodedata
from pathlib import Path

from csqpt_torch._io.tables.failures import naming_cause
from csqpt_torch._io.tables.formats import read_table
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import MAX_FILE_BYTES


class Folder:
    """Reads files named relative to `root`, and keeps their hashes and the warnings about them."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.hashes: dict[str, str] = {}
        self.warnings: list[str] = []

    def locate(self, name: str) -> Path:
        """The path of a name, which may have been typed on another system."""
        with_slashes = name.replace("\\", "/")
        composed = unicodedata.normalize("NFC", with_slashes)
        decomposed = unicodedata.normalize("NFD", with_slashes)
        for spelling in (name, with_slashes, composed, decomposed):
            path = self.root / os.path.expanduser(spelling)
            if os.path.exists(path):
                return path
        return self.root / os.path.expanduser(with_slashes)

    def finds(self, pattern: str) -> bool:
        """Whether any file has this name, or one that fits it."""
        search = pattern.replace("\\", "/").replace("[", "[[]").replace("{phase}", "*")
        return os.path.exists(self.locate(pattern)) or bool(glob.glob(search, root_dir=self.root))

    def read(self, spec: FileSpec) -> Table:
        """The table in a file."""
        self.register(spec)
        return self.take(read_table(spec))

    def register(self, spec: FileSpec) -> None:
        """Check that a file can be read, and keep its hash."""
        if spec.name not in self.hashes:
            self.hashes[spec.name] = checked_hash(spec.path, spec.name)

    def take(self, table: Table) -> Table:
        """Keep a table's warnings, and the hashes of the files that it links to."""
        for path in dict.fromkeys(table.linked):
            name = os.path.relpath(path, self.root) if path.is_relative_to(self.root) else str(path)
            self.hashes[name] = checked_hash(path, name)
        self.warnings += table.warnings
        return table


def checked_hash(path: Path, name: str) -> str:
    """The SHA-256 hash of a file that exists, can be read and is within the limit of size."""
    with naming_cause(name):
        if path.is_symlink() and not path.exists():
            raise InputError(
                f"{name} is a link to {path.readlink()}, which is not there. Restore that, or mount its disk."
            )
        if not path.exists():
            raise _not_found(path, name)
        if not path.is_file():
            raise InputError(f"{name} is not a file. Name a file, or several with a pattern such as 'run1/*.csv'.")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(
                f"{name} exceeds the limit of {MAX_FILE_BYTES / 2**30:g} GiB. Split it, or give a histogram."
            )
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()


def _not_found(path: Path, name: str) -> InputError:
    if re.match(r"[A-Za-z]:[\\/]", name) and os.name != "nt":
        return InputError(f"{name} is a path on a Windows drive. Give it relative to the experiment file.")
    beside = {each.casefold(): each for each in os.listdir(path.parent)} if path.parent.is_dir() else {}
    near = difflib.get_close_matches(path.name.casefold(), beside, 1)
    hint = f"Did you mean {beside[near[0]]!r}?" if near else "Check the path."
    return InputError(f"{name} does not exist (looked for {path.absolute()}). {hint}")
