"""The values of a result as JSON holds them."""

import math
from typing import Any

import numpy as np


def json_value(value: Any) -> Any:
    """A named tuple becomes a dict, a complex number [re, im], and a number that is not finite null."""
    if hasattr(value, "_asdict"):
        return {name: json_value(item) for name, item in value._asdict().items()}
    if isinstance(value, list | np.ndarray):
        return [json_value(item) for item in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
