"""Roles that no values can tell apart, such as re and im. If they go by position, nothing may speak against it."""

import re
from collections.abc import Mapping

from csqpt_torch._io.roles.assignment import Basis, Choice
from csqpt_torch._io.roles.remedies import columns_line
from csqpt_torch._io.tables.names import SYNONYMS, word_list, words_in
from csqpt_torch._io.tables.table import Table

_TWINS = (("re", "im"), ("even", "odd"))


def doubt_positions(table: Table, found: Mapping[str, Choice]) -> list[str]:
    """A warning if a comment seems to name such columns and is not understood, or has them in another order."""
    placed = {role: choice.index for role, choice in found.items() if choice.basis is Basis.POSITION}
    hints = table.hints or []
    looks_like_names = any(re.search(r"[\W\d_]|^..?$", hint) for hint in hints)
    unclear = [role for role in ("re", "im") if role in placed]
    if looks_like_names and any(not words_in(hints[placed[role]]) & SYNONYMS[role] for role in unclear):
        doubt = f"a comment seems to call the columns {', '.join(map(repr, hints))}"
    else:
        doubt = "".join(_other_order(table.remarks, *twins) for twins in _TWINS if placed.keys() >= set(twins))
    settled_by = columns_line(table, {role: choice.index for role, choice in found.items()})
    warning = f"{table.file}: {doubt}, but they were read by position. If that is right, say so with {settled_by}."
    return [warning] if doubt else []


def _other_order(remarks: list[str], first: str, second: str) -> str:
    """In words, if the remarks speak of both roles, and of the second before the first."""
    words = [word for remark in remarks for word in word_list(remark)]
    meanings = {word: role for role in (first, second) for word in SYNONYMS[role]}
    if "p" in words and "i" not in words and first == "re":  # beside p, q is the real part
        meanings["q"] = "re"
    mentions = [word for word in words if word in meanings]
    rival = next((word for word in mentions if meanings[word] == first), None)
    if rival is None or meanings[mentions[0]] == first:
        return ""
    return f"its header speaks of {mentions[0]!r} before {rival!r}, as if the columns were {second}, {first}"
