"""From the bytes of an experiment file to its keys, however an editor encoded it."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from csqpt_torch._io.experiment.folder import Folder
from csqpt_torch._io.tables.text.decoding import CODE_PAGES, detect_encoding
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import MAX_PROBES, MAX_TOML_BYTES, MAX_TOML_DEPTH, MAX_TOML_TEXT, MAX_TOML_WORD

# A comment, or text in any of the four kinds of quotes. Each matches even if it is not closed, so none is read twice.
_QUOTED = re.compile(
    r"#[^\n]*+"
    r'|"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?"
)
_LONG_WORD = re.compile(rf"(?<![\w.+-])[\w.+-]{{{MAX_TOML_WORD + 1}}}")
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_TOML_DEPTH}}}")
_QUOTED_LINE = 1000  # characters of a line that is not valid, in which a hint is looked for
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
    if path.stat().st_size > MAX_TOML_BYTES:
        raise InputError(
            f"It is too large for an experiment file, which may have {MAX_TOML_BYTES // 2**20} MiB. "
            "Give the TOML file that lists the data files."
        )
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
        notice = f"is not in the encoding UTF-8. It was read as {encoding}, which gives {key} = {text!r}"
        if key in _FILE_KEYS:
            raise InputError(f"It {notice}, and there is no such file. Save it as UTF-8.")
        folder.warnings.append(f"{path.name} {notice}. If that is garbled, save it as UTF-8.")
    return content


def _parsed(raw: bytes, encoding: str) -> dict[str, Any]:
    text = raw.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    _check_limits(text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else text.strip().rpartition("\n")[2]
        fitting = (hint for sign, hint in _HINTS.items() if re.search(sign, line[:_QUOTED_LINE]))
        hint = next(fitting, "Write key = value, with text in quotes.")
        raise InputError(f"It is not valid TOML: {error}: {line[:80]!r}. {hint}") from None


def _check_limits(text: str) -> None:
    """In one pass, before tomllib, which recurses into each bracket and takes a time n² for a key of n parts."""

    def blanked(match: re.Match[str]) -> str:
        """One letter for a text and none for a comment, on as many lines."""
        if match[0].startswith("#"):
            return ""
        if len(match[0]) > MAX_TOML_TEXT + len('""'):
            refuse(
                text,
                match.start(),
                f"a text of more than {MAX_TOML_TEXT:,} characters",
                "Close its quotes, or shorten it",
            )
        return "x" + "\n" * match[0].count("\n")

    def refuse(within: str, place: int, what: str, remedy: str) -> NoReturn:
        line = within.count("\n", 0, place) + 1
        raise InputError(f"Line {line:,} has {what}, which is the limit in an experiment file. {remedy}.")

    bare = _QUOTED.sub(blanked, text)
    codes = np.frombuffer(bare.encode("ascii", errors="replace"), np.uint8)
    brackets = np.flatnonzero(np.isin(codes, list(b"[]{}")))
    depths = np.where(np.isin(codes[brackets], list(b"[{")), 1, -1).cumsum()
    if (too_deep := brackets[depths > MAX_TOML_DEPTH]).size:
        refuse(bare, too_deep[0], f"brackets more than {MAX_TOML_DEPTH} deep", "Close or remove some")
    if key := _DEEP_KEY.search(bare):
        refuse(
            bare, key.start(), f"a key of more than {MAX_TOML_DEPTH} parts", "Write key = value, with text in quotes"
        )
    if word := _LONG_WORD.search(bare):
        refuse(bare, word.start(), f"a number or a key of more than {MAX_TOML_WORD:,} characters", "Shorten it")
    check_probe_count(len(re.findall(r"^[ \t]*+\[\[[ \t]*+probe\b", bare, re.MULTILINE)))


def check_probe_count(probes: int) -> None:
    """Refuse more than an experiment file may list."""
    if probes > MAX_PROBES:
        raise InputError(
            f"It lists {probes:,} probes, and the limit is {MAX_PROBES:,}. Join those of one state, with `files`."
        )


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
