"""Estimates from outside the package, held against the certified maximum."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from csqpt_torch._core.evaluation import Evaluation
from csqpt_torch._experiment.experiment import Experiment, checked_experiment
from csqpt_torch._fit.assessment import Assessment, announced
from csqpt_torch._fit.log_likelihood import LogLikelihood
from csqpt_torch._fit.model import ChoiModel, model_for
from csqpt_torch._fit.run import Run
from csqpt_torch._fit.settings import Settings, checked_settings
from csqpt_torch._physics.channel import Channel
from csqpt_torch._physics.fock import levels_per_mode
from csqpt_torch._physics.hermitian import eigh, hermitian_part, spectral
from csqpt_torch._physics.process import Process, choi_of_kraus
from csqpt_torch._results.fields import EXTERNAL
from csqpt_torch._results.result import Result
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.machine.devices import checked_device
from csqpt_torch._support.notices import Notice, warn_caller
from csqpt_torch._support.validate import finite_array, whole_number

Estimator = Callable[[LogLikelihood], Iterator[Any]]
_FINER = 5  # the maximum that an estimate is held against is found to this much less than the tolerance
_ROUNDING = 1e-3  # a probability of success that is this near to 1 is meant to be 1
_ASYMMETRY = 1e-6  # of an element
_MOST_STEPS = 2000  # of an estimator, by default
_SPACING = 0.1  # an estimator is scored whenever its steps have grown by this share
_OF_A_SOLVER = ("method", "exact", "dilution", "rescale", "max_iterations", "intervals")


def assess(experiment: Experiment, process: Any, *, device: str | torch.device = "cpu", **settings: Any) -> Result:
    """The `Result` for an estimate from anywhere: its log-likelihood, its gap, the autograd checks and the test of fit.

    The maximum is found too, so the gap exceeds the true shortfall by only a fifth of the tolerance. The result has
    `converged` if that gap is within the tolerance, and else says that the estimate is not the optimum.

    Args:
        experiment: The data.
        process: A `Process` or a `ChoiModel`. Or Kraus operators (rank, dim_out, dim_in); or a Choi matrix, whose two
            cut-offs are the same unless `n_max_in` is given. Probability that it gains by rounding is taken off.
        device: As for `fit`.
        settings: The keywords of `fit` that say what is asked of the result, such as `target`, `code` and `tolerance`.
            With `phase_invariant`, its average over the phase is held against the phase-invariant processes.

    >>> import warnings
    >>> from csqpt_torch import channels, simulate
    >>> experiment = simulate("attenuation:0.5", [0, 0.4], samples=5000)
    >>> with warnings.catch_warnings(action="ignore"):
    ...     result = assess(experiment, channels.attenuation(0.9).process(4), phase_invariant=True)
    >>> result.converged, result.gap > 20, result.fit_p_value < 0.01
    (False, True, True)
    """
    experiment = checked_experiment(experiment)
    if refused := [name for name in _OF_A_SOLVER if name in settings]:
        raise InputError(f"assess takes the estimate as it stands, so it has no {refused[0]}. Give that to fit.")
    estimate = _as_tensor(process)
    cutoffs = _cutoffs(process, estimate, experiment.modes, settings.get("n_max_in"))
    if wrong := [name for name, own in cutoffs.items() if settings.get(name) not in (None, own)]:
        raise InputError(f"The estimate has {wrong[0]} = {cutoffs[wrong[0]]}. Leave that keyword out.")
    checked = checked_settings(experiment, **{**settings, **cutoffs})
    with torch.inference_mode(False):
        run = ExternalRun(experiment, checked, checked_device(device))
        run.take(estimate)
        if run.maximiser.gap > checked.tolerance:
            run.maximiser.take_bound(upper_bound(experiment, checked, run.device))
        run.end()
        if checked.phase_invariant and run.asymmetry > _ASYMMETRY:
            warn_caller(
                Notice("converted", "The estimate is not phase-invariant. Its average over the phase is scored.")
            )
        return announced(Assessment(experiment, run).result(run.conclude()))


def upper_bound(experiment: Experiment, settings: Settings, device: torch.device) -> float:
    """A certified bound on the log-likelihood of the samples, just above its maximum."""
    own: dict[str, Any] = {"method": "auto", "exact": True, "dilution": None, "max_iterations": None}
    settings = dataclasses.replace(settings, tolerance=settings.tolerance / _FINER, **own)
    run = Run(experiment, settings, model_for(experiment, settings, device).factor)
    run.finish("finding the maximum")
    return math.inf if run.binned else run.maximiser.upper_bound


class ExternalRun(Run):
    """A run whose points come from a user's estimator. Its point is the latest of those, and not the likeliest.

    Its seconds are the estimator's own: they leave out the scoring.

    Attributes:
        likelihood: What the estimator is given.
        asymmetry: The largest element that the average over the phase took from the latest estimate.
    """

    def __init__(self, experiment: Experiment, settings: Settings, device: torch.device) -> None:
        own: dict[str, Any] = {"exact": True, "dilution": 1.0, "intervals": False}
        steps = settings.max_iterations or _MOST_STEPS
        settings = dataclasses.replace(settings, method="rer-plain", max_iterations=steps, **own)  # no span, no bins
        super().__init__(experiment, settings, model_for(experiment, settings, device).factor)
        self.settings = dataclasses.replace(settings, method=EXTERNAL, dilution=None)
        shape: dict[str, Any] = {"n_max_in": settings.n_max_in, "phase_invariant": settings.phase_invariant}
        self.likelihood = LogLikelihood(experiment, settings.n_max, device=device, **shape)
        self.device, self.seconds, self.asymmetry = device, 0.0, 0.0
        self._has_ended = False

    def start(self, estimator: Estimator, bound: float, max_seconds: float) -> None:
        """Take the points from this estimator. Its gap is that to the `upper_bound`."""
        started = time.perf_counter()
        self._estimates, self._max_seconds = estimator(self.likelihood), max_seconds
        if not isinstance(self._estimates, Iterator):
            raise InputError("An estimator must be a generator, which yields its estimate after each step.")
        self.seconds = time.perf_counter() - started
        self.maximiser.take_bound(bound)

    @property
    def stop_reason(self) -> str | None:
        return self.maximiser.stop_reason or ("ended" if self._has_ended else None)

    def advance(self) -> None:
        """Run the estimator up to the next step that is scored."""
        maximiser, latest = self.maximiser, None
        due = min(maximiser.iterations + max(int(_SPACING * maximiser.iterations), 1), maximiser.max_iterations)
        started = time.perf_counter()
        for latest in self._estimates:
            maximiser.iterations += 1
            is_late = self.seconds + time.perf_counter() - started > self._max_seconds
            if maximiser.iterations >= due or is_late or (self.is_wanted and self.is_wanted(maximiser.iterations)):
                latest = _as_tensor(latest).cpu()  # which waits for a GPU's work
                break
        else:
            self._has_ended = True
        self.seconds += time.perf_counter() - started
        if latest is not None:
            self.take(_as_tensor(latest))
            self._record()
        elif maximiser.best is None:
            raise InputError("The estimator has yielded no estimate.")

    @torch.no_grad()
    def take(self, estimate: Tensor) -> None:
        """Make these Kraus operators, or this Choi matrix, the run's point."""
        estimate, layout, maximiser = estimate.to(self.device), self.layout, self.maximiser
        is_kraus = estimate.ndim == 3
        (self.likelihood.of_kraus if is_kraus else self.likelihood)(estimate)  # raises unless it can be scored
        estimate = estimate.to(torch.complex128)
        choi = choi_of_kraus(estimate) if is_kraus else hermitian_part(estimate)
        operator = layout.from_dense(choi) * layout.mask
        if layout.phase_invariant:
            self.asymmetry = float((layout.to_dense(operator) - choi).abs().max())
        if not is_kraus:
            operator = layout.square(layout.factorise(operator))  # without negative eigenvalues
        success, inputs = eigh(layout.partial_trace(operator))
        is_rounded = success > (1 if layout.heralded else 1 - _ROUNDING)
        scaling = layout.lift(spectral(torch.where(is_rounded, success.rsqrt(), 1.0), inputs) * layout.input_mask)
        self._operator = scaling @ operator @ scaling
        stored = layout.with_failure(self._operator / self.problem.ceiling)
        point = Evaluation(stored, stored, *self.unbinned.evaluate(stored))  # nothing here needs a factor
        maximiser.gain = 0.0 if maximiser.best is None else float(point.log_likelihood) - maximiser.log_likelihood
        maximiser.best = point
        if math.isinf(maximiser.upper_bound):
            maximiser.tighten()

    def end(self) -> None:
        """There will be no further estimate."""
        self._has_ended = True
        self._record()

    def process(self) -> Process:
        return self.layout.process(self._operator)

    def _update_weights(self) -> None:
        """The estimator holds its own."""


def _as_tensor(estimate: Any) -> Tensor:
    """Kraus operators, with three axes, or a Choi matrix."""
    if isinstance(estimate, Process | ChoiModel):
        estimate = estimate.choi
    if not isinstance(estimate, Tensor):
        if isinstance(estimate, str | Channel):
            raise InputError("An estimate needs a cut-off. Give channel.process(n_max), or load_process(file).")
        is_list = isinstance(estimate, list | tuple) and all(isinstance(each, Tensor) for each in estimate) and estimate
        estimate = torch.stack(estimate) if is_list else torch.tensor(finite_array(estimate, "The estimate", complex))
    if estimate.ndim not in (2, 3):
        raise InputError(
            "An estimate is a Process, a Choi matrix, or Kraus operators of shape (rank, dim_out, dim_in). This has "
            f"the shape {tuple(estimate.shape)}."
        )
    return estimate.detach()


def _cutoffs(given: Any, estimate: Tensor, modes: int, n_max_in: int | None) -> dict[str, int]:
    """Those of an estimate."""
    if isinstance(given, Process | ChoiModel):
        process = given if isinstance(given, Process) else given.process()
        if process.modes != modes:
            raise InputError(f"The estimate is of {process.modes} mode(s), and the experiment of {modes}.")
        dim_out, dim_in = process.dim_out, process.dim_in
    elif estimate.ndim == 3:
        dim_out, dim_in = estimate.shape[1:]
    else:
        dim_in = math.isqrt(len(estimate)) if n_max_in is None else (whole_number(n_max_in, "n_max_in") + 1) ** modes
        dim_out = len(estimate) // max(dim_in, 1)
        if dim_in * dim_out != len(estimate):
            raise InputError(
                f"A Choi matrix of side {len(estimate)} needs its input's cut-off. Give the right n_max_in."
            )
    return {"n_max": levels_per_mode(dim_out, modes) - 1, "n_max_in": levels_per_mode(dim_in, modes) - 1}
