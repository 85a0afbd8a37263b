"""Lists in braces, as Mathematica saves them. Their line breaks fall anywhere, so entries take the place of lines."""

import re

from csqpt_torch._errors import InputError

_COMMENT = re.compile(r"\(\*.*?\*\)", re.DOTALL)
_START = re.compile(r"\s*(?:\w+\s*=\s*)?(?=\{\s*[-{\d.])")


def is_list(head: str) -> bool:
    """Whether a text starts as a list of numbers, or of lists of them."""
    return bool(_START.match(_COMMENT.sub("", head.lstrip("\ufeff"))))


def list_rows(text: str, name: str) -> str:
    """A line for each entry of the list, with commas between the numbers of an entry."""
    text = _START.sub("", _COMMENT.sub("", text), count=1)
    text = re.sub(r"\\\n\s*", "", text)  # a long number goes on after a backslash
    text = "".join(text.split()).rstrip(";,")
    if text.count("{") != text.count("}") or not text.endswith("}"):
        raise InputError(f"The braces in {name} do not close, so it may be cut off. Restore it, or save it again.")
    if text.count("{") == 1:
        return text[1:-1].replace(",", "\n") + "\n"
    rows = text[2:-2] if text.startswith("{{") else text[1:-1]
    rows = re.sub(r"\},?\{", "\n", rows)
    if "{" in rows or "}" in rows:
        raise InputError(f"{name} holds lists nested more than two deep. Save a list of numbers, or a list of rows.")
    return rows + "\n"
