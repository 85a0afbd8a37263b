"""One p-value from those of several tests."""

import numpy as np
from numpy.typing import ArrayLike


def worst_of(p_values: ArrayLike) -> float:
    """Bonferroni's bound: the least, times their number. A test that could not be worked out counts as failed."""
    known = np.nan_to_num(p_values, nan=0.0)
    return min(1.0, known.size * float(known.min()))
