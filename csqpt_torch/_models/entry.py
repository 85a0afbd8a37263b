"""The entry function for processes with a few parameters."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import torch

from csqpt_torch._experiment.experiment import Experiment, checked_experiment
from csqpt_torch._fit.settings import checked_settings
from csqpt_torch._inference.cutoffs import choose_cutoffs, probe_overflow_warnings
from csqpt_torch._models.chains.chain import Chain
from csqpt_torch._models.chains.custom import custom_chain
from csqpt_torch._models.chains.named import named_chain
from csqpt_torch._models.fitting import REPLICAS, Request, fitted_model
from csqpt_torch._results.model_fit import ModelFit
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.machine.devices import checked_device
from csqpt_torch._support.notices import warn_caller
from csqpt_torch._support.validate import whole_number


def fit_model(
    experiment: Experiment,
    model: str | os.PathLike[str] | Callable[..., Any],
    *,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    n_max: int | None = None,
    n_max_in: int | None = None,
    phase_invariant: bool = False,
    exact: bool = False,
    replicas: int = REPLICAS,
    seed: int = 0,
    device: str | torch.device = "cpu",
) -> ModelFit:
    """Find the likeliest parameters of a model, with their 95% intervals, and test it against all physical processes.

    It needs no starting values, and writes no files. Every doubt is in `warnings`, and is issued as a
    `TomographyWarning`.

    Args:
        experiment: The probes, their data and the detector. The intervals include any declared uncertainty.
        model: Named processes with `free` for each unknown, as in "attenuation:free,kerr:free". Or a function that
            takes torch scalars by name, and returns Kraus operators of shape (count, dim_out, dim_in).
        bounds: For a function, the (lowest, highest) of each argument, in the order in which they are reported.
        n_max: The photon-number cut-off, and `n_max_in` another for the input. Both are as for `fit`.
        phase_invariant: Test against the phase-invariant processes only. That is keener, if the box is one of them.
            A model that is not among them is tested against all processes even so.
        exact: Use every sample as it is for the parameters. By default, many samples are finely binned.
        replicas: The most simulated experiments that calibrate the test. Each costs a general fit. 0 skips the test.
        seed: Of those experiments.
        device: "cpu", "cuda" or "cuda:1".

    >>> from csqpt_torch import simulate
    >>> experiment = simulate("attenuation:0.5,phase-shift:2", [0, 0.5], samples=5000)
    >>> transmission, phase = fit_model(experiment, "attenuation:free,phase-shift:free", replicas=0).parameters
    >>> transmission.lower < 0.5 < transmission.upper, round(phase.estimate)
    (True, 2)
    """
    experiment = checked_experiment(experiment)
    device = checked_device(device)
    model = os.fspath(model) if isinstance(model, os.PathLike) else model
    replicas = whole_number(replicas, "replicas")
    seed = whole_number(seed, "seed")
    with torch.inference_mode(False), torch.enable_grad():
        chain, known_levels = _chain(experiment, model, bounds, device)
        is_open = n_max is None
        if known_levels is not None and n_max_in is None:
            n_max, n_max_in = _cutoffs_within(experiment, n_max, known_levels - 1)
        settings = checked_settings(
            experiment, n_max=n_max, n_max_in=n_max_in, phase_invariant=phase_invariant, exact=exact
        )
        if known_levels is not None:
            _check_covered(experiment, known_levels - 1, settings.n_max_in)
        name = model if isinstance(model, str) else chain.stages[0].name
        found = fitted_model(experiment, Request(name, chain, settings, is_open, device, replicas, seed))
    for notice in found.notices:
        warn_caller(notice)
    return found


def _chain(experiment: Experiment, model: Any, bounds: Any, device: torch.device) -> tuple[Chain, int | None]:
    """With the levels of the input on which it is defined, if they are finite."""
    if callable(model):
        return custom_chain(model, bounds, experiment, device)
    if not isinstance(model, str):
        raise InputError(
            f'The model must be text such as "attenuation:free,kerr:0.1", or a function; got {type(model).__name__}.'
        )
    if bounds is not None:
        raise InputError("bounds are for a function of your own. Named processes have their own: leave them out.")
    return named_chain(model, experiment), None


def _cutoffs_within(experiment: Experiment, n_max: int | None, covered: int) -> tuple[int, int]:
    """n_max and n_max_in, with the latter no higher than the function's operators reach."""
    if n_max is None:
        n_max, n_max_in = choose_cutoffs(experiment, None)
    else:
        n_max_in = whole_number(n_max, "n_max")
    return n_max, min(n_max_in, covered)


def _check_covered(experiment: Experiment, covered: int, n_max_in: int) -> None:
    if n_max_in > covered or (n_max_in == covered and probe_overflow_warnings(experiment, covered)):
        raise InputError(
            f"The function's operators cover inputs up to {covered} photons, but the probes or n_max_in reach further. "
            "Build them on a larger space."
        )
