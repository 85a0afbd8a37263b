"""Names that stand for many files, with the phase in each name."""

import glob
import os
import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.experiment.folder import Folder

_NUMBER = r"([-+−]?[0-9]+(?:[.,p][0-9]+)?)"
_PARTS = {"{phase}": _NUMBER, "*": "[^/]*?", "?": "[^/]"}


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
    # Accents are spelt in two ways on disk, so the search is loose about them, and the expressions below are not.
    search = "".join("*" if part in _PARTS else re.sub(r"[^\0-\x7f]+", "*", glob.escape(part)) for part in parts)
    strict = "".join(_PARTS.get(part, re.escape(part)) for part in parts)
    unit = re.search(r"\{phase\}[ _-]?(deg|°|mrad|rad(?![a-z]))", pattern, re.IGNORECASE)
    names = [name.replace(os.sep, "/") for name in glob.glob(re.sub(r"\*+", "*", search), root_dir=folder.root)]
    matches, unmatched = [], []
    for name in sorted(names, key=_natural):
        if os.path.basename(name).startswith("~$") or not (folder.root / name).is_file():
            continue
        if (found := re.fullmatch(strict, _composed(name))) and found.groups():
            number = re.sub("[,p]", ".", found[1]).replace("−", "-")
            rounding = 10.0 ** -len(number.partition(".")[2])
            matches.append(Match(name, float(number), rounding, unit[1].lower() if unit else ""))
        elif found:
            matches.append(Match(name))
        elif re.fullmatch(strict.replace(_NUMBER, "[^/]*"), _composed(name)):
            unmatched.append(name)
    if not matches:
        raise InputError(f"No file matches {pattern!r} in {folder.root.absolute()}. Check the pattern.")
    if unmatched:
        folder.warnings.append(
            f"{len(unmatched)} file(s), such as {unmatched[0]}, resemble {pattern!r} but have no number in the place "
            "of {phase}, and were left out. If they hold data, list them in `files`."
        )
    return matches


def exact_phase(match: Match, phases: np.ndarray) -> float:
    """The one entry of `phases` that the number in a file's name rounds."""
    distance = np.abs(phases - (match.phase or 0.0))
    for reach in (0.5, 1.0):  # rounded, or else truncated
        if len(near := np.unique(phases[distance <= reach * match.rounding * (1 + 1e-9)])) == 1:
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
