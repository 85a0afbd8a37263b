"""Conversion of what users pass, with errors that name the argument."""

import difflib
import math
import numbers
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch

from csqpt_torch._support.errors import InputError
from csqpt_torch._support.notices import callers_level

PerMode = float | tuple[float, float]  # one value for both modes, or one for each
_NO_GRADIENT = (
    "A tensor that requires a gradient was taken as plain numbers, so no gradient flows back to it. To optimise an "
    "operator, score it with LogLikelihood. If its value is all that you want, pass tensor.detach()."
)
_MOST_BITS = 1000  # a longer integer counts as infinite, since a float overflows at 2¹⁰²⁴


def finite_array(value: Any, name: str, dtype: type = float, *, unbounded: bool = False) -> np.ndarray:
    """Convert a list, array, tensor or QuTiP object to a contiguous NumPy array, finite unless `unbounded`.

    These are bare numbers. A state, an operator or a process goes through `_physics/foreign.py`, which reads its dims.
    """
    if isinstance(value, torch.Tensor):
        if value.requires_grad and torch.is_grad_enabled():
            warnings.warn(_NO_GRADIENT, stacklevel=callers_level())
        wide = torch.complex128 if value.is_complex() else torch.float64
        value = value.detach().cpu().to_dense().to(wide).resolve_conj().resolve_neg().numpy()
    elif is_qobj(value):
        value = value.full()
    elif hasattr(value, "toarray"):  # SciPy's sparse matrices
        value = value.toarray()
    value = with_masks(value, name)
    if np.ma.is_masked(value):
        raise InputError(
            f"{name} has masked entries or fill values. Remove them first, for example with .compressed()."
        )
    try:
        array = np.asarray(value)
        drops_imaginary = dtype is float and np.iscomplexobj(array)
        array = np.asarray(array.real if drops_imaginary else array, dtype=dtype, order="C")
    except (TypeError, ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"{name} must be numbers in a regular array: {error}.") from None
    if drops_imaginary and np.any(np.imag(value)):
        raise InputError(f"{name} must be real, but has imaginary parts.")
    bad = np.flatnonzero(np.isnan(array) if unbounded else ~np.isfinite(array))
    if bad.size:
        raise InputError(
            f"{name} has {bad.size} non-finite value(s), the first at index {bad[0]}. Remove or correct them."
        )
    return array


def with_masks(value: Any, name: str) -> Any:
    """A masked array, if it is a list of such or if xarray's attributes name a fill value. Else the value itself."""
    if isinstance(value, list | tuple) and any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, value))):
        try:
            return np.ma.stack(value)
        except ValueError as error:
            raise InputError(f"{name} must be numbers in a regular array: {error}.") from None
    attributes = value.attrs if hasattr(value, "coords") and isinstance(getattr(value, "attrs", None), dict) else {}
    if attributes.get("scale_factor", 1) != 1 or attributes.get("add_offset", 0) != 0:
        raise InputError(f"{name} is still packed, with a scale_factor or an add_offset. Apply xarray.decode_cf first.")
    fills = [fill for key in ("_FillValue", "missing_value") for fill in np.ravel(attributes.get(key, []))]
    return np.ma.masked_where(np.isin(value, fills), np.asarray(value)) if fills else value


def is_qobj(value: Any) -> bool:
    """Whether it is a QuTiP object."""
    return hasattr(value, "full") and isinstance(getattr(value, "dims", None), list)


def count_array(value: Any, name: str) -> np.ndarray:
    """Convert to non-negative weights. They need not be whole: exact marginals are not."""
    array = finite_array(value, name)
    if (array < 0).any():
        raise InputError(f"{name} cannot be negative, got {array.min():g}.")
    return array


def is_pair(value: Any) -> bool:
    """Whether a setting was given as two values."""
    if isinstance(value, list | tuple):
        return len(value) == 2
    return getattr(value, "shape", None) == (2,)


def per_mode(value: Any, name: str, check: Callable[[Any, str], float]) -> PerMode:
    """Check one number, or each of a pair."""
    return (check(value[0], name), check(value[1], name)) if is_pair(value) else check(value, name)


def for_modes(value: PerMode, modes: int) -> np.ndarray:
    """A value for each mode."""
    return np.full(modes, value, dtype=float)


def real_number(value: Any, name: str, low: float = -math.inf, high: float = math.inf, *, above: bool = False) -> float:
    """Check a finite number in [low, high], or in (low, high] if `above`."""
    if isinstance(value, np.ndarray | torch.Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        is_huge = isinstance(value, int) and value.bit_length() >= _MOST_BITS
        number = math.inf if is_huge else float(value)
        clears_low = number > low if above else number >= low
        if math.isfinite(number) and clears_low and number <= high:
            return number
    opening = "(" if above or low == -math.inf else "["
    closing = "]" if high < math.inf else ")"
    raise InputError(f"{name} must be a finite number in {opening}{low:g}, {high:g}{closing}, got {value!r}.")


def whole_number(value: Any, name: str, low: int = 0, high: float = math.inf) -> int:
    """Check a whole number in [low, high]. Floats such as 1e5 pass."""
    number = real_number(value, name, low, high)
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, got {value!r}.")
    return int(number)


def flag(value: Any, name: str) -> bool:
    """Check a truth value. Text such as "false" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, got {value!r}.")
    return bool(value)


def one_of(value: Any, name: str, choices: Iterable[str]) -> str:
    """Check a name against the known ones, and suggest the nearest."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    near = difflib.get_close_matches(str(value).lower(), known, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(known)}.")
