"""Numbers as CSV and as TOML, with every digit."""

import json
from typing import IO, Any

import numpy as np

_BLOCK_ROWS = 2**16  # are turned into text at a time
_LARGEST_WHOLE = 2**53  # up to here, a float holds every whole number


def write_csv(file: IO[bytes], columns: dict[str, np.ndarray]) -> None:
    """Write a header and the rows. Whole numbers get no decimal point."""
    file.write(f"{','.join(columns)}\n".encode())
    table = np.stack(list(columns.values()), axis=1)
    row_template = ",".join(["%r"] * len(columns)) + "\n"
    for start in range(0, len(table), _BLOCK_ROWS):
        block = table[start : start + _BLOCK_ROWS]
        template = row_template * len(block)
        text = template % tuple(block.ravel().tolist())
        file.write(text.replace(".0,", ",").replace(".0\n", "\n").encode())


def toml_section(title: str, keys: dict[str, Any]) -> str:
    """A table of TOML, without the keys that are None."""
    lines = [f"{key} = {_toml(value)}\n" for key, value in keys.items() if value is not None]
    return f"{title}\n" + "".join(lines)


def _toml(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        pairs = ", ".join(f"{key} = {_toml(item)}" for key, item in value.items())
        return f"{{ {pairs} }}"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")  # TOML escapes DEL, and JSON does not
    if isinstance(value, complex):
        return f'"{value.real!r}{value.imag:+}j"' if value.imag else repr(value.real)
    if isinstance(value, int):
        return repr(value)
    if float(value).is_integer() and 1 < value < _LARGEST_WHOLE:
        return str(int(value))
    return repr(float(value))
