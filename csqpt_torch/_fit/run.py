"""One fit in progress. The plain loop and Lightning drive the same `advance`."""

import time
from typing import Any

import torch

from csqpt_torch._data.experiment import Experiment, input_states, records_of
from csqpt_torch._detectors.base import Record
from csqpt_torch._errors import InputError
from csqpt_torch._estimation.build import (
    binned_records,
    build_likelihood,
    coarse_parts,
    guiding_records,
    success_ceiling,
)
from csqpt_torch._estimation.climb import OTHER_DATA, Climb
from csqpt_torch._estimation.diagnostics import Diagnostics, diagnose
from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._estimation.model import ChoiModel
from csqpt_torch._estimation.solvers import GUIDED_METHODS, NEWTON_METHODS, make_guided_solver, make_solver
from csqpt_torch._estimation.span import Span, probed_basis
from csqpt_torch._fit.settings import Settings
from csqpt_torch._machine.devices import ALONE, Ranks
from csqpt_torch._machine.shortage import explaining_shortage
from csqpt_torch._machine.threads import threads_for
from csqpt_torch._physics.process import Process

_GUIDE_TOLERANCE = 1.0  # nats; the optimum of coarse bins is about as far from that of the samples
_RANKS_AGREE = 1e-7  # the most by which an element of one rank's operator may differ from the mean of all


class Run:
    """Climbs the likelihood, and keeps the best point in `model`. It holds only this rank's share of the data.

    An unbinned fit by `auto` or `rer` first climbs a binned likelihood, whose optimum is a close start.
    With several ranks, every rank must make the same calls to `advance`, `diagnostics` and `conclude`.

    A `narrow` run works on the span of the probes, and on a thin factor, where those save time. The paper's own
    iteration does not, and nor do runs from checkpoints of format 1. To continue a `saved` run, give its state here
    and then to `load_state_dict`.

    Attributes:
        layout: Of the problem that is solved, whose inputs may be those of the span.
    """

    @explaining_shortage("while setting up the fit")
    def __init__(
        self,
        experiment: Experiment,
        settings: Settings,
        model: ChoiModel,
        ranks: Ranks = ALONE,
        saved: dict[str, Any] | None = None,
    ) -> None:
        started = time.perf_counter()
        self.settings = settings
        self.model = model
        self.ranks = ranks
        if saved:
            settings.check_resumes(saved["settings"])
        self.narrow = saved["narrow"] if saved else settings.method != "rer-plain"
        with threads_for(0):
            self.span = self._span(experiment, saved)
            self.layout = self.span.layout
            self.unbinned, first = self._likelihoods(experiment)
            self.climb = self._first_climb(first)
        self.history: list[tuple[int, float, float, float]] = []  # steps, seconds, log-likelihood, gap
        self.seconds = time.perf_counter() - started

    @property
    def binned(self) -> bool:
        """Whether the likelihood now being climbed is of binned samples."""
        return self.climb.likelihood is not self.unbinned

    @property
    def warming_up(self) -> bool:
        """Whether the unbinned climb is still to come."""
        return self._ends_unbinned and self.binned

    @property
    def stop_reason(self) -> str | None:
        """Why the fit is over, or None while it is not."""
        reason = self.climb.stop_reason
        return None if self.warming_up and reason != "max_iterations" else reason

    @explaining_shortage("in a step of the fit", "Lower the cut-off, or use the method 'rer', which needs the least.")
    def advance(self) -> None:
        """Take one stride of steps."""
        started = time.perf_counter()
        if self.warming_up and self.climb.stop_reason:
            self._leave_bins(self.climb.point.factor)
        self.climb.advance()
        self._update_model()
        self.seconds += time.perf_counter() - started
        self.history.append((self.climb.iterations, self.seconds, self.climb.log_likelihood, self.climb.gap))

    @explaining_shortage("while writing out the process")
    def process(self) -> Process:
        """The best point so far, at the true scale."""
        layout = self.span.whole
        operator = layout.square(self.span.extended(self.climb.point.factor))
        choi = layout.to_dense_on_host(operator) * self.unbinned.ceiling
        return Process(choi, layout.dim_in, layout.dim_out, modes=layout.modes)

    @explaining_shortage("in the autograd checks")
    def diagnostics(self) -> Diagnostics:
        """The autograd checks at the best point."""
        return diagnose(self.climb.likelihood, self.climb.point.operator, self.climb.point.gradient)

    @explaining_shortage("in the last checks of the fit")
    @torch.no_grad()
    def conclude(self) -> dict[str, Any]:
        """The fields of the result that need all ranks."""
        with threads_for(self.climb.operations):
            return self._conclusion()

    def _conclusion(self) -> dict[str, Any]:
        started = time.perf_counter()
        climb = self.climb
        if self.warming_up:  # stopped early: the binned gap says nothing of the likelihood that was asked for
            climb = Climb(make_solver("rer", self.unbinned, self.settings.tolerance))
            climb.best = self.unbinned.at(self.climb.point.factor)
            climb.iterations = self.climb.iterations
        if climb.stop_reason is None:
            climb.tighten()
        operator = climb.point.operator
        self._check_agreement(operator)
        binned = climb.likelihood is not self.unbinned
        return {
            "log_likelihood": self.unbinned.value(operator) if binned else climb.log_likelihood,
            "converged": climb.stop_reason == "converged",
            "stop_reason": climb.stop_reason or self.stop_reason or "interrupted",
            "gap": climb.gap,
            "binned": binned,
            "trace_violation": float(self.layout.trace_violation(operator)),
            "iterations": climb.iterations,
            "evaluations": climb.likelihood.evaluations,
            "seconds": self.seconds + time.perf_counter() - started,
            "diagnostics": self.diagnostics(),
        }

    @explaining_shortage("while making a checkpoint")
    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, from which the run continues exactly."""
        progress = {
            "narrow": self.narrow,
            "basis": self.span.probed,
            "binned": self.binned,
            "seconds": self.seconds,
            "history": list(self.history),
        }
        return {"settings": self.settings.plain(), "climb": self.climb.state_dict(), **progress}

    @explaining_shortage("while resuming the fit")
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue a run of the same settings on the same data."""
        self.settings.check_resumes(state["settings"])
        if self.warming_up and not state["binned"]:
            self._leave_bins(self.layout.unbiased_factor())
        self.climb.load_state_dict(state["climb"])
        self.seconds = state["seconds"]
        self.history = list(state["history"])
        if self.climb.best is not None:
            self._update_model()

    def _check_agreement(self, operator: torch.Tensor) -> None:
        """Every rank repeats the same update. The certificate would be void if rounding had driven them apart."""
        if self.ranks.reduce:
            total = torch.view_as_real(operator).clone()
            self.ranks.reduce(total)
            if (total / self.ranks.count - torch.view_as_real(operator)).abs().max() > _RANKS_AGREE:
                raise InputError("The ranks reached different processes. Use devices of one kind, or a single rank.")

    def _span(self, experiment: Experiment, saved: dict[str, Any] | None) -> Span:
        """A resumed run keeps its own basis, since another machine may choose other phases for the same vectors."""
        device = self.model.factor.device
        whole = self.settings.layout(experiment, device)
        whole.memory = self.ranks.least(whole.memory, device)  # it shapes the steps, which all ranks take together
        states, _ = input_states(experiment, whole.levels_in)
        if saved is None:
            return Span(whole, states, probed_basis(whole, states) if self.narrow else None)
        if saved["basis"] and len(saved["basis"][0]) != whole.dim_in:
            raise InputError(OTHER_DATA)
        return Span(whole, states, saved["basis"])

    def _likelihoods(self, experiment: Experiment) -> tuple[Likelihood, Likelihood]:
        """That of the data as they stand, and the one to climb first."""
        settings, layout, whole = self.settings, self.layout, self.span.whole
        ceiling = success_ceiling(experiment, settings.rescale)
        records = None if settings.exact else binned_records(experiment, whole)
        self._ends_unbinned = records is None
        if records is None and settings.method in GUIDED_METHODS:
            records = guiding_records(experiment, whole)

        def likelihood_of(data: dict[int, Record]) -> Likelihood:
            return build_likelihood(experiment, layout, data, ceiling, self.ranks, self.span.states)

        unbinned = likelihood_of(records_of(experiment))
        first = unbinned if records is None else likelihood_of(records)
        if settings.method in NEWTON_METHODS:
            coarse = coarse_parts(experiment, layout, records or records_of(experiment), self.ranks)
            first.coarse = unbinned.coarse = coarse
        return unbinned, first

    def _first_climb(self, likelihood: Likelihood) -> Climb:
        settings = self.settings
        tolerance = settings.tolerance
        if settings.method == "auto" and self._ends_unbinned and likelihood is not self.unbinned:
            tolerance = max(tolerance, _GUIDE_TOLERANCE)
        solver = make_solver(settings.method, likelihood, tolerance, dilution=settings.dilution, narrow=self.narrow)
        return Climb(solver, settings.max_iterations)

    def _leave_bins(self, start: torch.Tensor) -> None:
        before, settings = self.climb, self.settings
        with threads_for(0):
            solver = make_guided_solver(
                settings.method, self.unbinned, settings.tolerance, start, before.likelihood, narrow=self.narrow
            )
        self.climb = Climb(solver, settings.max_iterations)
        self.climb.iterations = before.iterations

    @torch.no_grad()
    def _update_model(self) -> None:
        self.model.factor.copy_(torch.view_as_real(self.span.extended(self.climb.point.factor).resolve_conj()))
