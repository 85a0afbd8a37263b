"""A user's own function from parameters to Kraus operators, as a chain of one stage."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._models.chains.chain import Chain, ModelStage
from csqpt_torch._physics.actions import as_matrices, by_modes, resized
from csqpt_torch._physics.fock import levels_per_mode
from csqpt_torch._physics.parameter import Parameter
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import is_pair, real_number

KrausFunction = Callable[..., Any]
_STEP = 1e-6  # of a parameter's range, in the check of its derivative
_DERIVATIVE_TOLERANCE = 1e-3  # of the change over that step, by which autograd may differ from it
_ROUNDING = 1e-12  # of the fingerprint itself, by which it may differ too
_SAME = 1e-9  # two fingerprints that differ by less than this share are of one process
_TRIAL_RANGE = (0.3, 0.7)  # the function is tried out at random within this part of each range


def custom_chain(
    function: KrausFunction, bounds: Any, experiment: Experiment, device: torch.device
) -> tuple[Chain, int]:
    """The chain, and the levels of the input that its operators cover. The function is tried out first."""
    modes = experiment.modes
    if not isinstance(bounds, Mapping) or not bounds:
        raise InputError('A function needs the range of each of its arguments, as in bounds={"angle": (-3.2, 3.2)}.')
    ranges = {name: _checked_range(name, pair) for name, pair in bounds.items()}
    try:
        inspect.signature(function).bind(**ranges)
    except TypeError as error:
        raise InputError(f"bounds must name the function's arguments, and do not: {error}.") from None
    kraus = functools.partial(_operators, function, tuple(ranges))
    low, high = np.array(list(ranges.values())).T
    shares = np.random.default_rng(0).uniform(*_TRIAL_RANGE, len(low))
    point = torch.as_tensor(low + (high - low) * shares, device=device)
    dims = kraus(*point).shape[1:]
    if any(levels_per_mode(dim, modes) ** modes != dim for dim in dims):
        raise InputError(f"Operators on two modes need dimensions (n_max + 1)², got {tuple(dims)}.")
    fingerprint = functools.partial(_fingerprint, kraus)
    parameters = []
    for index, (name, span) in enumerate(ranges.items()):
        width = span[1] - span[0]
        _check_derivative(fingerprint, point, index, name, _STEP * width)
        ends = [fingerprint(_with(point, index, value)) for value in span]
        periodic = math.isclose(*ends, rel_tol=_SAME) and _repeats(fingerprint, point, index, width)
        parameters.append(
            Parameter(name, span, span, periodic=periodic, ripples=1 / len(ranges), arbitrary=(not periodic,) * 2)
        )
    act = functools.partial(kraus_action, kraus, modes)
    stage = ModelStage(getattr(function, "__name__", "function"), act, tuple(parameters), (None,) * len(ranges), modes)
    return Chain((stage,), modes, tuple(experiment.unreferenced_probes)), levels_per_mode(dims[1], modes)


def _checked_range(name: Any, pair: Any) -> tuple[float, float]:
    if not isinstance(name, str) or not is_pair(pair):
        raise InputError(f"bounds must give each argument's name a pair (lowest, highest), got {name!r}: {pair!r}.")
    low = real_number(pair[0], f"The lower bound of {name}")
    return low, real_number(pair[1], f"The upper bound of {name}", low, above=True)


def _operators(function: KrausFunction, names: tuple[str, ...], *values: Tensor) -> Tensor:
    """Shape (count, dim_out, dim_in)."""
    given = function(**dict(zip(names, values, strict=True)))
    if isinstance(given, list | tuple) and all(isinstance(each, Tensor) for each in given):
        if len({each.shape for each in given}) != 1:
            raise InputError("The function must return at least one Kraus operator, and all of one shape.")
        given = torch.stack(list(given))
    if not isinstance(given, Tensor) or given.ndim not in (2, 3) or not given.numel():
        got = f"shape {tuple(given.shape)}" if isinstance(given, Tensor) else type(given).__name__
        raise InputError(f"The function must return torch tensors of shape (count, dim_out, dim_in), got {got}.")
    if given.dtype not in (torch.float64, torch.complex128):
        raise InputError(f"The function returns {given.dtype}, which is too coarse. Use float64 or complex128.")
    return given.to(values[0].device, torch.complex128).reshape(-1, *given.shape[-2:])


def kraus_action(kraus: Callable[..., Tensor], modes: int, states: Tensor, most: int, *values: Tensor) -> Tensor:
    """Σ KρK†, for each of the states."""
    operators = kraus(*values)
    inputs = as_matrices(resized(states, levels_per_mode(operators.shape[-1], modes), modes))
    halves = torch.einsum("ajm,pmn->pjan", operators, inputs)
    return by_modes(torch.einsum("pjan,akn->pjk", halves, operators.conj()), modes)


def _fingerprint(kraus: Callable[..., Tensor], point: Tensor) -> Tensor:
    """⟨φ|𝓔(ψ)|φ⟩ for two kets at random: one number that changes whenever the process does."""
    operators = kraus(*point)
    rng = np.random.default_rng(1)
    bra, ket = (rng.normal(size=(size, 2)) @ [1, 1j] for size in operators.shape[1:])
    amplitudes = (operators @ torch.as_tensor(ket, device=point.device)) @ torch.as_tensor(bra, device=point.device)
    return torch.view_as_real(amplitudes).square().sum()


def _with(point: Tensor, index: int, value: float) -> Tensor:
    moved = point.clone()
    moved[index] = value
    return moved


def _repeats(fingerprint: Callable[[Tensor], Tensor], point: Tensor, index: int, period: float) -> bool:
    """Equal ends are not enough: a parameter that is squared has them too."""
    try:
        beyond = fingerprint(_with(point, index, float(point[index]) + period))
    except (ValueError, AssertionError):  # the function guards its range
        return False
    return math.isclose(beyond, fingerprint(point), rel_tol=_SAME)


def _check_derivative(
    fingerprint: Callable[[Tensor], Tensor], point: Tensor, index: int, name: str, step: float
) -> None:
    """A detour through float, math or NumPy hides a parameter from autograd, and the fit would silently stop short."""
    above, below = (float(fingerprint(_with(point, index, float(point[index]) + shift))) for shift in (step, -step))
    if not math.isfinite(above + below):
        raise InputError(f"The function's operators are not finite at {point.tolist()}. Narrow the bounds.")
    leaf = point.clone().requires_grad_()
    advice = f"Compute with torch alone, and never turn {name} into a float or an array."
    try:
        value = fingerprint(leaf)
        with_gradient = float(torch.autograd.grad(value, leaf)[0][index]) if value.requires_grad else 0.0
    except RuntimeError as error:
        raise InputError(f"Autograd cannot follow the function ({error}). {advice}") from None
    change = above - below
    if not abs(2 * step * with_gradient - change) <= _DERIVATIVE_TOLERANCE * abs(change) + _ROUNDING * abs(above):
        raise InputError(f"Autograd's derivative by {name} is not that of the function's values. {advice}")
