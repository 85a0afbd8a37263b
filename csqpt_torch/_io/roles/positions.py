"""Roles that no values can tell apart, such as re and im. If they go by position, nothing may speak against it."""

import re
from collections.abc import Mapping

from csqpt_torch._io.roles.assignment import Choice, Grounds
from csqpt_torch._io.roles.remedies import columns_line
from csqpt_torch._io.tables.names import SYNONYMS, parse_name, word_list, words_in
from csqpt_torch._io.tables.table import Table

_SETTING = re.compile(r"\w+\s*=\s*[-+]?[\d.]+")  # such as "Q = 1e6", which names no column
_TWINS = (("re", "im"), ("even", "odd"))


def warnings_of_positions(table: Table, found: Mapping[str, Choice]) -> list[str]:
    """A warning if a comment seems to name such columns and is not understood, or has them in another order."""
    placed = {role: choice.index for role, choice in found.items() if choice.basis is Grounds.POSITION}
    hints = table.hints or []
    looks_like_names = any(re.search(r"[\W\d_]|^..?$", hint) for hint in hints)
    unclear = [role for role in ("re", "im") if role in placed]
    if looks_like_names and any(not words_in(hints[placed[role]]) & SYNONYMS[role] for role in unclear):
        notice = f"a comment seems to call the columns {', '.join(map(repr, hints))}"
    elif unclear and not hints and (line := _line_of_identifiers(table)):
        notice = f"the line {line!r} seems to name the columns"
    else:
        notice = "".join(_other_order(table.remarks, *twins) for twins in _TWINS if placed.keys() >= set(twins))
    if not notice and all(role in found and found[role].basis is Grounds.NAME for role in _TWINS[0]):
        return _warnings_of_rival_names(table, found)
    settled_by = columns_line(table, {role: choice.index for role, choice in found.items()})
    warning = f"{table.file}: {notice}, but they were read by position. If that is right, say so with {settled_by}."
    return [warning] if notice else []


def _line_of_identifiers(table: Table) -> str:
    """A remark with a name such as "dac2" or "volt_set" for each column. Empty if there is none."""
    for remark in table.remarks:
        names = re.split(r"[\s,;|]+", remark.replace('"', ""))
        are_words = len(names) == table.width and all(re.fullmatch(r"[^\W\d][\w.]*", name) for name in names)
        if are_words and sum(not name.isalpha() for name in names) > 1:
            return remark
    return ""


def _warnings_of_rival_names(table: Table, found: Mapping[str, Choice]) -> list[str]:
    """A warning if another line of the header calls the column of re im, and that of im re."""
    for remark in () if table.variables else table.remarks:
        names = [parse_name(name)[0] for name in re.split(r"[\s,;|]+", remark)]
        if len(names) == table.width and all(
            names[found[role].index] in SYNONYMS[other] for role, other in (("re", "im"), ("im", "re"))
        ):
            settled_by = columns_line(table, {role: choice.index for role, choice in found.items()})
            return [
                f"{table.file}: the line {remark!r} has re and im the other way round than the names that were used. "
                f"If those are right, say so with {settled_by}."
            ]
    return []


def _other_order(remarks: list[str], first: str, second: str) -> str:
    """In words, if the remarks speak of both roles, and of the second before the first."""
    words = [word for remark in remarks for word in word_list(_SETTING.sub("", remark))]
    meanings = {word: role for role in (first, second) for word in SYNONYMS[role]}
    if "p" in words and "i" not in words and first == "re":  # beside p, q is the real part
        meanings["q"] = "re"
    mentions = [word for word in words if word in meanings]
    rival = next((word for word in mentions if meanings[word] == first), None)
    if rival is None or meanings[mentions[0]] == first:
        return ""
    return f"its header speaks of {mentions[0]!r} before {rival!r}, as if the columns were {second}, {first}"
