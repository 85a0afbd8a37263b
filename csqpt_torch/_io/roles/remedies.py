"""What to tell the user where a role has no column. A column that no evidence speaks for is never suggested."""

from collections.abc import Mapping, Sequence

import numpy as np

from csqpt_torch._io.roles.columns import named
from csqpt_torch._io.tables.meanings import is_polar
from csqpt_torch._io.tables.names import SYNONYMS, is_known
from csqpt_torch._io.tables.table import Table, in_toml

PLACEHOLDER = "<column>"
_FEWEST_TRACE_POINTS = 8  # a table with so many columns of unknown meaning may hold a trace in each row
POLAR_ADVICE = " Magnitudes r and angles θ are not read: save re = r cos θ and im = r sin θ."


def columns_line(table: Table, indices: Mapping[str, int | None]) -> str:
    """The line of TOML that gives these roles these columns. A role with None gets a placeholder."""

    def spelt(index: int | None) -> str:
        if index is None:
            return PLACEHOLDER
        name = table.names[index] if table.names and table.variables else ""
        return in_toml(name, "'") if name else str(index + 1)

    return f"columns = {{ {', '.join(f'{role} = {spelt(index)}' for role, index in indices.items())} }}"


def say_which(table: Table, indices: Mapping[str, int | None]) -> str:
    """How to name the columns that are missing, or that the file has too few of them."""
    if table.width < len(indices):
        return f"It is read as {', '.join(indices)}, and has too few {'variables' if table.variables else 'columns'}."
    return f"Say which is which by name, or by number from 1: {columns_line(table, indices)}."


def other_reading(table: Table, roles: Sequence[str]) -> str:
    """What else the file looks like, with the key that would read it so. Empty if nothing."""

    def names_any(role: str) -> bool:
        return bool(named(table, SYNONYMS[role] - {"x", "y", "n", "no"}))

    if "even" not in roles and (names_any("even") or names_any("odd")):
        return ' It looks like parity data, which need kind = "parity" in [detector].'
    if "yes" not in roles and names_any("yes"):
        return ' It looks like answers of yes or no, which need kind = "yes-no" in [detector].'
    if "re" in roles and any(is_polar(table.name(index)) for index in range(table.width)):
        return f'{POLAR_ADVICE} For a phase and a quadrature, set kind = "homodyne" in [detector].'
    if "quadrature" not in roles:
        return ""
    is_complex = not table.variables and np.iscomplexobj(table.fetch(0))
    if is_complex or (names_any("re") and names_any("im")):
        return ' It looks like heterodyne data, which need kind = "heterodyne" in [detector].'
    unknown = sum(not is_known(table.name(index)) for index in range(table.width))
    if not table.variables and unknown >= _FEWEST_TRACE_POINTS:
        return " If each row is a raw trace, set `temporal_mode` in [detector], and choose no single column."
    return ""
