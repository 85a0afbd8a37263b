"""The text that stands for a state, a code or a gate: a name with parameters, or the numbers themselves.

Commas part the numbers of a row, and semicolons part the rows: "0,1;1,0". A label may come first: "mine = 0,1;1,0".
Settings hold this text, so that a checkpoint or a result needs no other file.
"""

import inspect
import re
from collections.abc import Callable, Mapping

import numpy as np

from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import finite_array, one_of

Builders = Mapping[str, Callable[..., np.ndarray]]

_AFTER_LABEL = " = "
_FILE_SUFFIX = re.compile(r"\.[A-Za-z]\w+$")


def as_numbers(label: str, array: np.ndarray) -> str:
    """Text from which `read_text` gives a vector or a matrix back exactly, as rows."""
    rows = (",".join(map(_number, row)) for row in np.atleast_2d(array).tolist())
    return label + _AFTER_LABEL + ";".join(rows)


def label_of(text: str) -> str:
    """What to call it: its label, or else the text itself."""
    return text.rpartition(_AFTER_LABEL)[0] or text


def is_name_or_numbers(text: str) -> bool:
    """Other text is the name of a file, which ends in a suffix such as .npy."""
    return not _FILE_SUFFIX.search(text)


def name_of(text: str) -> str | None:
    """The name without its parameters, or None for numbers."""
    if "," in text or _AFTER_LABEL in text:
        return None
    return text.split(":")[0].strip().lower().replace("_", "-")


def read_text(text: str, what: str, builders: Builders) -> np.ndarray:
    """The array of a name such as "cat:1.5", or the rows that the text spells out."""
    if not is_name_or_numbers(text):
        raise InputError(f"Only the commands and fit read a {what} from a file. Load {text}, and give the array.")
    if name_of(text) is None:
        return _rows(text, what)
    name = one_of(name_of(text), what, builders)
    words = text.split(":")[1:]
    signature = inspect.signature(builders[name])
    try:
        values = read_parameters(words)
        signature.bind(*values)
    except (ValueError, TypeError):
        form = ":".join([name, *signature.parameters])
        raise InputError(f"Cannot read the {what} {text!r}. Write {form}, with numbers for any parameters.") from None
    return builders[name](*values)


def read_parameters(words: list[str]) -> list[complex | float]:
    """The numbers after a name. Each is real unless it has a j. Raises a ValueError for any other word."""
    return [complex(word) if "j" in word else float(word) for word in words]


def _rows(text: str, what: str) -> np.ndarray:
    """Short rows are padded with zeros."""
    numbers = text.rpartition(_AFTER_LABEL)[2].replace(" ", "")
    try:
        rows = [[complex(word) for word in row.split(",")] for row in numbers.split(";")]
    except ValueError:
        raise InputError(
            f"Cannot read the {what} {text!r}. Give a name, or numbers such as 0.6,0.8j with semicolons between rows."
        ) from None
    width = max(map(len, rows))
    return finite_array([row + [0] * (width - len(row)) for row in rows], f"The {what}", complex)


def _number(value: complex) -> str:
    return repr(value).strip("()") if value.imag else repr(value.real)
