"""Points that separate thousands, as in the 1.079 that stands among 998 and 871 in a German export."""

import re

import numpy as np

from csqpt_torch._io.tables.text.dialect import Dialect

_HEAD_ROWS = 200  # show whether a column is one of whole numbers
_FEWEST_LEVELS = 10  # of whole numbers; a list of phases in degrees has fewer beside its fractions
_LARGEST_GROUPED = 100  # a converter's counts stay below so many thousands
_LEAST_WHOLE = 300  # numbers that pass 999 also come near it
_ROUNDING = 1e-6
_PLAIN_DECIMAL = re.compile(r"[-+]?\d*\.(\d{1,2}|\d{4,})")  # a group of thousands has three digits


def grouped_cells(values: np.ndarray, lines: list[str], dialect: Dialect) -> dict[int, float]:
    """By column, the first value whose point may separate thousands, if no other reading of the column is likely.

    `lines` are the first rows, as they are written.
    """
    head = values[:_HEAD_ROWS].real
    with np.errstate(invalid="ignore"):
        is_whole = head == np.rint(head)
    found = {}
    for index in np.flatnonzero(is_whole.sum(axis=0) >= _FEWEST_LEVELS).tolist():
        if len(np.unique(head[is_whole[:, index], index])) < _FEWEST_LEVELS:
            continue
        column = values[:, index].real
        column = column[np.isfinite(column)]
        has_point = column != np.rint(column)
        if has_point.any() and _are_thousands(np.abs(column[has_point]), np.abs(column[~has_point])):
            cells = (cell for line in lines for cell in dialect.cells(line)[index : index + 1])
            if not any(map(_PLAIN_DECIMAL.fullmatch, cells)):
                found[index] = float(column[has_point][0])
    return found


def _are_thousands(with_point: np.ndarray, whole: np.ndarray) -> bool:
    if with_point.min() < 1 or with_point.max() >= _LARGEST_GROUPED or not _LEAST_WHOLE <= whole.max(initial=0) < 1000:
        return False
    thousandths = 1000 * with_point
    return bool(np.abs(thousandths - np.rint(thousandths)).max() < _ROUNDING)
