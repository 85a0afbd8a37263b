"""From the bytes of an experiment file to its keys, however an editor encoded it."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from csqpt_torch._errors import InputError
from csqpt_torch._io.experiment.folder import Folder
from csqpt_torch._io.tables.text.decoding import CODE_PAGES, detect_encoding

_LARGEST_FILE = 2**24  # bytes; a larger file is taken for data that were named by mistake
# For a pattern in a line that is not valid TOML, the advice.
_HINTS = {
    r"\\": "In double quotes, TOML takes a backslash as an escape. Write paths with / or in single quotes.",
    "\u00a0": "Replace the non-breaking space in it with a plain one.",
    "[“”‘’„]": "Use straight quotes.",
    r"=\s*-?\d+,\d": "Write decimals with a point.",
    r"=[^\"']*\d[ij]": 'Put complex numbers in quotes, as in "0.3+0.1j".',
    r"^\[probe\]": "Start each probe with [[probe]].",
}
_FILE_KEYS = ("file", "files", "vacuum_file", "phase_file", "rho_file", "dark_file", "reference_file")


def read_toml(path: Path, folder: Folder) -> dict[str, Any]:
    """The content of an experiment file. A warning about its encoding goes to the `folder`."""
    if path.stat().st_size > _LARGEST_FILE:
        raise InputError("It is too large for an experiment file. Give the TOML file that lists the data files.")
    raw = path.read_bytes()
    encoding = detect_encoding(raw, "It")
    if encoding not in CODE_PAGES:
        return _parsed(raw, encoding)
    # TOML is UTF-8. Nothing in a file says which code page it is in instead, but the names of real files can.
    for page in CODE_PAGES:
        try:
            content = _parsed(raw, page)
        except InputError:
            continue
        files = [text for key, text in _accented(content) if key in _FILE_KEYS]
        if files and all(folder.finds(name) for name in files):
            return content
    try:
        content = _parsed(raw, encoding)
    except InputError as error:
        raise InputError(f"{error} It is also not in the encoding UTF-8: save it as that.") from None
    accented = next(_accented(content), None)
    if accented:
        key, text = accented
        doubt = f"is not in the encoding UTF-8. It was read as {encoding}, which gives {key} = {text!r}"
        if key in _FILE_KEYS:
            raise InputError(f"It {doubt}, and there is no such file. Save it as UTF-8.")
        folder.warnings.append(f"{path.name} {doubt}. If that is garbled, save it as UTF-8.")
    return content


def _parsed(raw: bytes, encoding: str) -> dict[str, Any]:
    text = raw.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else text.strip().rpartition("\n")[2]
        fitting = (hint for sign, hint in _HINTS.items() if re.search(sign, line))
        hint = next(fitting, "Write key = value, with text in quotes.")
        raise InputError(f"It is not valid TOML: {error}: {line[:80]!r}. {hint}") from None


def _accented(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Each text that depends on the encoding, with its key."""
    if isinstance(value, dict):
        for inner, item in value.items():
            yield from _accented(item, inner)
    elif isinstance(value, list):
        for item in value:
            yield from _accented(item, key)
    elif isinstance(value, str) and not value.isascii():
        yield key, value
