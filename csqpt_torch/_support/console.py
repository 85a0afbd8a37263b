"""Text that any console can show.

Python on Windows encodes piped output, and files from `open`, in a code page such as cp1252. That has no α or →.
"""

import contextlib
import locale
import re
import sys
import unicodedata
from typing import Any

_SPELLINGS = {
    **{"→": "->", "←": "<-", "↦": "->", "≈": "~", "≤": "<=", "≥": ">=", "±": "+/-", "−": "-", "–": "-"},
    **{"×": "x", "·": "*", "⊗": "(x)", "√": "sqrt ", "½": "1/2", "†": "^dagger", "⟨": "<", "⟩": ">", "‖": "||"},
    **{"°": " deg", "…": "...", "′": "'", "λ": "lambda", "Λ": "Lambda"},  # Unicode names the last two "lamda"
}
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺ⁿᵀ"
_SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉₋₊ᵢₗₘₙₚ"
_SYMBOL = re.compile(f"[{_SUPERSCRIPTS}]+|[{_SUBSCRIPTS}]+|[^\\x00-\\x7f]")
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


def spelled(text: str) -> str:
    """The text, with each symbol that this machine cannot print spelled out: "α → 10⁻⁶" as "alpha -> 10^-6".

    What has no spelling, such as a file's name in another script, stays as it is.
    """
    if text.isascii():
        return text
    encodings = _encodings()
    return _SYMBOL.sub(lambda match: match[0] if _fits(match[0], encodings) else _spelling(match[0]), text)


def spelled_rows(rows: list[Any]) -> list[Any]:
    """Named tuples, with each of their texts `spelled`."""
    texts = "".join(value for row in rows for value in row if isinstance(value, str))
    if _fits(texts, _encodings()):
        return list(rows)
    return [type(row)(*(spelled(value) if isinstance(value, str) else value for value in row)) for row in rows]


def printable(text: str) -> str:
    """`spelled`, with an escape for each character that still cannot be printed."""
    text = spelled(text)
    for encoding in _encodings():
        text = text.encode(encoding, "backslashreplace").decode(encoding)
    return text


def tell(text: str) -> None:
    """Print a line on stderr. If that is closed, or on a full disk, the work goes on without it."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(printable(text), file=sys.stderr, flush=True)


def _encodings() -> list[str]:
    """Those that the text may meet: of `print`, and of a file or a log that was opened without naming one."""
    names = [getattr(sys.stdout, "encoding", None), locale.getpreferredencoding(False)]
    return [name for name in names if isinstance(name, str) and _fits("a", [name])]


def _fits(text: str, encodings: list[str]) -> bool:
    try:
        for encoding in encodings:
            text.encode(encoding)
    except (UnicodeEncodeError, LookupError):
        return False
    return True


def _spelling(symbol: str) -> str:
    if symbol in _SPELLINGS:
        return _SPELLINGS[symbol]
    if symbol[0] in _SUPERSCRIPTS + _SUBSCRIPTS:
        mark = "^" if symbol[0] in _SUPERSCRIPTS else "_"
        return mark + unicodedata.normalize("NFKC", symbol).replace("−", "-")
    if greek := _GREEK.fullmatch(unicodedata.name(symbol, "")):
        case, name = greek.groups()
        return name.lower() if case == "SMALL" else name.capitalize()
    return symbol
