"""The `nn.Module` that holds the Jamiolkowski operator."""

import time
from collections.abc import Callable
from typing import Any, Self
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from csqpt_torch._core.certificate import best_gap
from csqpt_torch._core.diagnostics import Diagnostics, diagnose
from csqpt_torch._core.layout import Layout, make_layout
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.update import diluted_update
from csqpt_torch._experiment.experiment import Experiment, checked_experiment
from csqpt_torch._experiment.problem import Problem, check_possible
from csqpt_torch._experiment.snapshot import Snapshot
from csqpt_torch._fit.assessment import Assessment, announced
from csqpt_torch._fit.run import Run
from csqpt_torch._fit.settings import Settings, checked_settings
from csqpt_torch._physics.hermitian import eigvalsh
from csqpt_torch._physics.process import Process, checked_process
from csqpt_torch._results.result import Result
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import MAX_CUTOFF
from csqpt_torch._support.machine.devices import checked_device
from csqpt_torch._support.notices import Notice, warn_caller
from csqpt_torch._support.validate import flag, real_number, whole_number

_ROUNDING = 1e-6  # of an element of a process that a model starts from


class ChoiModel(nn.Module):
    """A process E = AA† that is physical for every value of its one parameter, `factor`.

    It starts as the paper's unbiased process. `fit` takes it from its present weights to the certified maximum.
    `step` applies one multiplicative RER update, and any `torch.optim` optimiser can maximise `log_likelihood` instead.
    A `heralded` model has a failure state, which its outputs leave out. `factor` holds real and imaginary parts side
    by side in float64; casts to a lower precision are refused.

    >>> from csqpt_torch import simulate
    >>> experiment = simulate("attenuation:0.5", [0, 0.3, 0.6], samples=1000)
    >>> model = ChoiModel(4, phase_invariant=True)
    >>> model.step(experiment) < model.step(experiment)
    True
    """

    def __init__(
        self,
        n_max: int,
        *,
        n_max_in: int | None = None,
        modes: int = 1,
        phase_invariant: bool = False,
        heralded: bool = False,
        device: str | torch.device = "cpu",
    ) -> None:
        super().__init__()
        modes = whole_number(modes, "modes", 1, 2)
        n_max = whole_number(n_max, "n_max", 0, MAX_CUTOFF[modes])
        n_max_in = n_max if n_max_in is None else whole_number(n_max_in, "n_max_in", 0, MAX_CUTOFF[modes])
        self._shape = (n_max, n_max_in, modes, flag(phase_invariant, "phase_invariant"), flag(heralded, "heralded"))
        self._last_layout: Layout | None = None
        self._last_data: WeakKeyDictionary[Experiment, tuple[Snapshot, Likelihood]] = WeakKeyDictionary()
        start = self._layout_on(checked_device(device)).unbiased_factor()
        self.factor = nn.Parameter(torch.view_as_real(start).clone())

    @classmethod
    def from_process(
        cls,
        process: Process,
        phase_invariant: bool = False,
        *,
        heralded: bool | None = None,
        device: str | torch.device = "cpu",
    ) -> Self:
        """A model that starts at this process, with its cut-offs.

        With `phase_invariant`, the process is averaged over the phase. By default the model is `heralded` if some
        input may fail. A channel whose outputs overflow its cut-off looks the same: give heralded=False for that, and
        each output is renormalised.
        """
        process = checked_process(process)
        if heralded is None:
            heralded = float(process.transition_table().sum(1).min()) < 1 - _ROUNDING
        shape: dict[str, Any] = {"n_max_in": process.n_max_in, "modes": process.modes, "heralded": heralded}
        model = cls(process.n_max, phase_invariant=phase_invariant, device=device, **shape)
        ChoiModel._start_at(model, process)
        return model

    @property
    def choi(self) -> Tensor:
        """E on input ⊗ output, on the model's device. Differentiable."""
        operator = self._operator()
        with torch.inference_mode(False):  # the layout keeps the indices that it makes here, and autograd may see them
            return self._layout.to_dense(operator)

    def process(self) -> Process:
        """A copy of the present operator, on the CPU."""
        layout = self._layout
        return Process(self.choi.detach(), layout.dim_in, layout.dim_out, modes=layout.modes)

    def forward(self, rho: Tensor) -> Tensor:
        """The outputs for density matrices of shape (..., dim_in, dim_in). Their traces are the success rates."""
        layout = self._layout
        if not isinstance(rho, Tensor) or rho.shape[-2:] != (layout.dim_in,) * 2:
            got = f"shape {tuple(rho.shape)}" if isinstance(rho, Tensor) else type(rho).__name__
            raise InputError(f"Give density matrices as a tensor (..., {layout.dim_in}, {layout.dim_in}); got {got}.")
        parts = self.choi.view((layout.dim_in, layout.dim_out) * 2)
        return torch.einsum("...mn,mjnk->...jk", rho.to(parts.dtype), parts)

    def log_likelihood(self, experiment: Experiment) -> Tensor:
        """In nats, of the data as they stand: samples are not binned. Differentiable any number of times."""
        likelihood = self._likelihood(experiment)
        return likelihood.differentiable(likelihood.probe_map.forward(self._operator()))

    def fit(self, experiment: Experiment, **settings: Any) -> Result:
        """Fit from the present weights, in place. It takes the keywords of `fit` that the model's shape does not fix.

        Afterwards the model holds `result.uncropped`, and that is never less likely than the start. A start that is
        certified as it stands takes no step.
        """
        started = time.perf_counter()
        n_max, n_max_in, _, phase_invariant, _ = self._shape
        shape: dict[str, Any] = {"n_max": n_max, "n_max_in": n_max_in, "phase_invariant": phase_invariant}
        if fixed := [name for name in (*shape, "device") if name in settings]:
            raise InputError(f"The model fixes {fixed[0]}. Leave it out here, and give it to ChoiModel instead.")
        checked = checked_settings(self._suited(checked_experiment(experiment)), **shape, **settings)
        self._rescale(checked.rescale)
        try:
            return announced(fit_in_place(self, experiment, checked, started))
        finally:
            self._rescale(1 / checked.rescale)

    @torch.no_grad()
    def gap(self, experiment: Experiment) -> float:
        """The duality gap: no process has a `log_likelihood` more than so many nats above the present operator's.

        It is of the samples as they stand. So it can exceed the gap of a fit that binned them.
        """
        likelihood = self._likelihood(experiment)
        return best_gap(likelihood, likelihood.at(self._normalised()))

    @torch.no_grad()
    def step(self, experiment: Experiment, dilution: float = 1.0) -> float:
        """Apply the paper's Eq. (16), E ← Λ⁻¹RERΛ⁻¹, in place, and return the log-likelihood before it.

        `dilution` is the paper's μ: μR + (1 − μ)I takes the place of R, once R is scaled to Tr[RE] = Tr E.
        """
        dilution = real_number(dilution, "dilution", 0, 2, above=True)
        point = self._likelihood(experiment).at(self._normalised())
        self._hold(diluted_update(self._layout, point, dilution))
        return float(point.log_likelihood)

    @torch.no_grad()
    def diagnostics(self, experiment: Experiment) -> Diagnostics:
        """Check R against autograd, and the present operator against the extremal equation."""
        likelihood = self._likelihood(experiment)
        point = likelihood.at(self._normalised())
        return diagnose(likelihood, point.operator, point.gradient)

    def extra_repr(self) -> str:
        return "n_max={}, n_max_in={}, modes={}, phase_invariant={}, heralded={}".format(*self._shape)

    def get_extra_state(self) -> dict[str, Any]:
        return {"format_version": 1, "shape": list(self._shape)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state != self.get_extra_state():
            raise InputError(f"The saved state {state} is not that of a ChoiModel({self.extra_repr()}).")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        sample = fn(self.factor.new_zeros(1))
        if sample.dtype not in (torch.float64, torch.complex128):
            raise InputError(
                f"A ChoiModel cannot be cast to {sample.dtype}: likelihoods near 10⁶ must be right to 0.1. "
                "Move it with .to(device) alone, and leave Lightning's precision at its default."
            )
        if sample.is_complex():  # `factor` already stands for complex128, and stays real
            return super()._apply(lambda tensor: tensor.to(sample.device), recurse)
        return super()._apply(fn, recurse)

    @property
    def _layout(self) -> Layout:
        return self._layout_on(self.factor.device)

    def _layout_on(self, device: torch.device) -> Layout:
        if self._last_layout is None or self._last_layout.device != device:
            self._last_data.clear()
            with torch.inference_mode(False):  # autograd may see these tables later
                self._last_layout = make_layout(*self._shape, device)
        return self._last_layout

    def _normalised(self) -> Tensor:
        return self._layout.normalise_smoothly(torch.view_as_complex(self.factor))

    def _operator(self) -> Tensor:
        return self._layout.square(self._normalised())

    @torch.no_grad()
    def _hold(self, factor: Tensor) -> None:
        self.factor.copy_(torch.view_as_real(factor.resolve_conj()))

    @torch.no_grad()
    def _start_at(self, process: Process) -> None:
        layout = self._layout
        operator = layout.operator_of(process)
        success = eigvalsh(layout.partial_trace(operator * layout.succeeded.unsqueeze(-1)))
        if success.max() > 1 + _ROUNDING:
            raise InputError(
                f"The process succeeds with probability {success.max():.4g} for some input, so no model can hold it. "
                "Lower its strength, or its input cut-off."
            )
        if success.min() < _ROUNDING and not layout.heralded:
            raise InputError("Some input of the process has no output. Give heralded=True, or lower its input cut-off.")
        if (layout.to_dense_on_host(operator) - process.choi).abs().max() > _ROUNDING:
            warn_caller(
                Notice(
                    "converted", "The process is not phase-invariant. The model starts at its average over the phase."
                )
            )
        self._hold(layout.normalise(layout.factorise(operator)))

    @torch.no_grad()
    def _rescale(self, factor: float) -> None:
        """A run works on the paper's rescaled operator. The unbiased process stands for no start, and stays."""
        layout = self._layout
        if factor != 1 and not torch.equal(torch.view_as_complex(self.factor), layout.unbiased_factor()):
            self._hold(layout.factorise(layout.rescaled(self._operator(), factor)))

    def _suited(self, experiment: Experiment) -> Experiment:
        if (experiment.modes, experiment.heralded) != (self._layout.modes, self._layout.heralded):
            raise InputError(
                f"This experiment needs a ChoiModel with modes={experiment.modes}, heralded={experiment.heralded}."
            )
        return experiment

    def _likelihood(self, experiment: Experiment) -> Likelihood:
        """That of the last experiment is kept, for as long as the experiment lives and is not changed."""
        layout, kept = self._layout, self._last_data.get(checked_experiment(experiment))
        if kept is not None and kept[0].matches(experiment):
            return kept[1]
        self._last_data.clear()
        checked = self._suited(Experiment(experiment.probes, experiment.detector))  # its parts may have been changed
        check_possible(checked, layout.levels_out - 1)
        with torch.inference_mode(False):
            likelihood = Problem(checked, layout).likelihood()
        self._last_data[experiment] = Snapshot(experiment), likelihood
        return likelihood

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_last_layout": None, "_last_data": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The tables are built again where `factor` has landed, also if an earlier release saved its own."""
        super().__setstate__({**state, "_last_layout": None, "_last_data": WeakKeyDictionary()})


def model_for(experiment: Experiment, settings: Settings, device: str | torch.device) -> ChoiModel:
    """A new model of the shape that the settings fix."""
    return ChoiModel(
        settings.n_max,
        n_max_in=settings.n_max_in,
        modes=experiment.modes,
        phase_invariant=settings.phase_invariant,
        heralded=experiment.heralded,
        device=device,
    )


def fit_in_place(
    model: ChoiModel, experiment: Experiment, settings: Settings, started: float, among: int = 1
) -> Result:
    """Take the model from its weights to the maximum, and assess it. Its time counts from `started`."""
    with torch.inference_mode(False):  # autograd checks the result
        run = Run(experiment, settings, model.factor)
        run.seconds = time.perf_counter() - started
        assessment = Assessment(experiment, run, among)
        run.finish(settings.method)
        return assessment.result(run.conclude())
