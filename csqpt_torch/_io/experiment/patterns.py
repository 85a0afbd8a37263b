"""Names that stand for many files, with the phase in each name."""

import fnmatch
import glob
import os
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from csqpt_torch._detectors.checks import listed
from csqpt_torch._io.experiment.folder import Folder
from csqpt_torch._support.errors import InputError

_NUMBER = r"([-+−]?[0-9]+(?:[.,p][0-9]+)?)"
_PARTS = {"{phase}": _NUMBER, "*": "[^/]*?", "?": "[^/]"}
_UNIT = re.compile(r"\{phase\}[ _-]?(deg|°|π|(?:mrad|rad|radians?|pi|turns?)(?![a-z]))", re.IGNORECASE)
_FLOAT_SLACK = 1 + 1e-9  # so that a phase just half a digit away still matches


@dataclass
class Match:
    """A file, with the phase in its name if the pattern marks one."""

    name: str
    phase: float | None = None
    rounding: float = 0.0  # one unit of the phase's last digit
    unit: str = ""


def expand(pattern: str, folder: Folder) -> list[Match]:
    """The files that a name stands for, with numbers in their names counted upwards."""
    if not any(part in pattern for part in _PARTS) or os.path.exists(folder.locate(pattern)):
        return [Match(pattern)]
    if pattern.count("{phase}") > 1 or re.search(r"[*?]\{phase\}|\{phase\}[*?]", pattern):
        raise InputError(
            f"In {pattern!r} it is unclear where the phase starts or ends. Use {{phase}} once, with fixed text "
            "on both sides, as in 'quad_{phase}deg.npy'."
        )
    parts = re.split(r"(\{phase\}|\*+|\?)", _composed(os.path.expanduser(pattern.replace("\\", "/"))))
    parts = ["*" if part.startswith("*") else part for part in parts]
    strict = "".join(_PARTS.get(part, re.escape(part)) for part in parts)
    unit = _UNIT.search(pattern)
    matches: list[Match] = []
    passed_over: dict[str, list[str]] = {}
    for name in _candidates(parts, folder):
        path = folder.root / name
        found = re.fullmatch(strict, _composed(name), re.IGNORECASE)
        if not found:
            if re.fullmatch(strict.replace(_NUMBER, "[^/]*"), _composed(name), re.IGNORECASE):
                passed_over.setdefault("have no number in the place of {phase}", []).append(name)
        elif not path.is_file():
            passed_over.setdefault("are links to files that are not there", []).append(name)
        elif not re.fullmatch(strict, _composed(name)) and not _ignores_case(path):
            passed_over.setdefault("differ from it in upper and lower case", []).append(name)
        elif found.groups():
            matches.append(_with_phase(name, found[1], unit[1].lower() if unit else ""))
        else:
            matches.append(Match(name))
    remarks = [
        f"{len(names)} file(s) resemble {pattern!r} but {reason}, and were left out: {listed(names)}."
        for reason, names in passed_over.items()
    ]
    if not matches:
        raise InputError(
            " ".join([f"No file matches {pattern!r} in {folder.root.absolute()}.", *remarks, "Check the pattern."])
        )
    folder.warnings += [f"{remark} If they hold data, list them in `files`." for remark in remarks]
    return matches


def _with_phase(name: str, digits: str, unit: str) -> Match:
    """A file whose name has these digits in the place of {phase}. Its decimal mark may be a comma or a p."""
    number = re.sub("[,pP]", ".", digits).replace("−", "-")
    decimals = len(number.partition(".")[2])
    return Match(name, float(number), 10.0**-decimals, unit)


def _candidates(parts: list[str], folder: Folder) -> list[str]:
    """The names that may fit, in any case. Accents are spelt in two ways on disk, so the search is loose about them."""

    def loose(text: str) -> str:
        text = re.sub(r"[^\0-\x7f]+", "*", glob.escape(text))
        return re.sub(r"[A-Za-z]", lambda letter: f"[{letter[0].lower()}{letter[0].upper()}]", text)

    fixed, slash, rest = parts[0].rpartition("/")  # the folders before any wildcard are looked up, not searched
    start = glob.escape(fixed) if fixed.isascii() else loose(fixed)
    search = start + slash + "".join("*" if part in _PARTS else loose(part) for part in (rest, *parts[1:]))
    names = [name.replace(os.sep, "/") for name in glob.glob(re.sub(r"\*+", "*", search), root_dir=folder.root)]
    files = [name for name in names if not (folder.root / name).is_dir()]
    return sorted((name for name in files if not os.path.basename(name).startswith("~$")), key=_natural)


def _ignores_case(path: Path) -> bool:
    """Whether the platform, or the file system that holds this file, takes A and a for one name."""
    other = path.with_name(path.name.swapcase())
    return bool(fnmatch.filter(["A"], "a")) or (other != path and other.exists() and other.samefile(path))


def exact_phase(match: Match, phases: np.ndarray) -> float:
    """The one entry of `phases` that the number in a file's name rounds."""
    distance = np.abs(phases - (match.phase or 0.0))
    for reach in (0.5, 1.0):  # rounded, or else truncated
        near = np.unique(phases[distance <= reach * match.rounding * _FLOAT_SLACK])
        if len(near) == 1:
            return float(near[0])
    raise InputError(
        f"The phase {match.phase:g} in the name {match.name} matches {len(near)} of the given phases, not one. "
        "Check that they have the same unit. If the number only counts the files, write * in place of {phase}."
    )


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _natural(name: str) -> list[str | float]:
    """Sorts run2 before run10, and 0.45 before 0.9."""
    parts = re.split(r"((?:(?<![^\W_])-)?[0-9]+(?:\.[0-9]+)?)", name)
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]
