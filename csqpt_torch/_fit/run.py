"""One fit in progress. The plain loop and Lightning drive the same `advance`."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from csqpt_torch._core.diagnostics import Diagnostics, diagnose
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.maximise import OTHER_DATA, Certified, maximise
from csqpt_torch._core.solvers import METHODS
from csqpt_torch._core.solvers.base import Options, make_solver, unfollowed
from csqpt_torch._core.span import Span
from csqpt_torch._experiment.bins import binned_records, guiding_records
from csqpt_torch._experiment.experiment import Experiment, records_of
from csqpt_torch._experiment.problem import Problem
from csqpt_torch._fit.fitted import Fitted
from csqpt_torch._fit.settings import Settings
from csqpt_torch._physics.process import Process
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.machine.devices import ALONE, Ranks
from csqpt_torch._support.machine.shortage import explaining_shortage
from csqpt_torch._support.machine.threads import threads_for
from csqpt_torch._support.progress import Progress

_GUIDE_TOLERANCE = 1.0  # nats; the optimum of coarse bins is about as far from that of the samples
_ROUNDING, _TRACE_ERROR = 1e-14, 1e-8  # allowed in a weight, and in Tr_out E of a start
_RANKS_AGREE = 1e-7  # the most by which an element of one rank's operator may differ from the mean of all


class Run(Fitted):
    """Maximises the likelihood from the `weights` of a `ChoiModel`, and keeps the best point in them.

    It holds only this rank's share of the data. From the unbiased process, an unbinned fit by `auto` or `rer` first
    maximises a binned likelihood, whose optimum is a close start.
    With several ranks, every rank must make the same calls to `advance`, `diagnostics` and `conclude`.

    A `narrow` run works on the span of the probes, and on a low-rank factor, where those save time. The paper's own
    iteration does not, and nor do runs from checkpoints of format 1. To continue a `saved` run, give its state here
    and then to `load_state_dict`.

    Attributes:
        layout: Of the problem that is solved, whose inputs may be those of the span.
        is_wanted: Says after which numbers of steps a log wants to see the point.
        passed: Those points within the last stride: the steps, the seconds and the factor.
    """

    @explaining_shortage("while setting up the fit")
    def __init__(
        self,
        experiment: Experiment,
        settings: Settings,
        weights: nn.Parameter,
        ranks: Ranks = ALONE,
        saved: dict[str, Any] | None = None,
    ) -> None:
        started = time.perf_counter()
        self.weights = weights
        if saved:
            settings.check_resumes(saved["settings"])
        self.narrow = saved["narrow"] if saved else settings.method != "rer-plain"
        self.is_wanted: Callable[[int], bool] | None = None
        self.passed: list[tuple[int, float, Tensor]] = []
        with threads_for(0):
            problem = Problem.of(experiment, settings.plain(), weights.device)
            super().__init__(problem, settings, ranks)
            self.span = self._span(problem, saved)
            self.layout = self.span.layout
            self.unbinned, self._first = self._likelihoods(problem)
            self._begin(None if saved else self._start_in_weights())
        if ranks.rank > 0:  # it assesses nothing, and is to hold only its share of the data
            del self.problem
        self.seconds = time.perf_counter() - started
        if self.maximiser.best is not None:
            self._record()

    @torch.no_grad()
    def has_left(self, weights: Tensor) -> bool:
        """Whether these weights are somebody's choice: neither this run's best point, nor the unbiased process."""
        return not self._is_unbiased(weights) and not torch.allclose(weights, self.weights, rtol=0, atol=_TRACE_ERROR)

    def _is_unbiased(self, weights: Tensor) -> bool:
        return torch.allclose(torch.view_as_complex(weights), self.span.whole.unbiased_factor(), rtol=0, atol=_ROUNDING)

    @torch.no_grad()
    def _start_in_weights(self) -> Tensor | None:
        """The model's process, as a factor on the span. None if it is the unbiased one, which each solver knows."""
        if self._is_unbiased(self.weights):
            return None
        if not self.weights.isfinite().all():
            raise InputError("The model's weights are not all finite, so no fit can start from them. Make a new model.")
        whole, factor = self.span.whole, torch.view_as_complex(self.weights)
        operator = whole.square(whole.normalise_smoothly(factor))
        if not whole.trace_violation(operator) < _TRACE_ERROR:
            raise InputError("The model's weights give some input no output, so they are no process. Make a new model.")
        return self.layout.normalise(self.layout.factorise(self.span.within(operator)))

    @property
    def operations(self) -> float:
        return self.maximiser.operations

    @property
    def binned(self) -> bool:
        """Whether the likelihood now being maximised is of binned samples."""
        return self.maximiser.likelihood is not self.unbinned

    @property
    def warming_up(self) -> bool:
        """Whether the unbinned fit is still to come."""
        return self._ends_unbinned and self.binned

    @property
    def stop_reason(self) -> str | None:
        """Why the fit is over, or None while it is not."""
        reason = self.maximiser.stop_reason
        return None if self.warming_up and reason != "max_iterations" else reason

    @explaining_shortage("in a step of the fit", "Lower the cut-off, or use the method 'rer', which needs the least.")
    def advance(self) -> None:
        """Take one stride of steps."""
        started = time.perf_counter()
        if self.warming_up and self.maximiser.stop_reason:
            self._leave_bins(self.maximiser.point.factor)
        steps, self.passed = itertools.count(self.maximiser.iterations + 1), []

        def passing(factor: Tensor) -> None:
            if self.is_wanted and self.is_wanted(step := next(steps)):
                self.passed.append((step, self.seconds + time.perf_counter() - started, factor.clone()))

        self.maximiser.solver.follow(passing if self.is_wanted else unfollowed)
        maximise(self.maximiser, strides=1)
        self.maximiser.solver.follow(unfollowed)
        self.seconds += time.perf_counter() - started
        self._record()

    def finish(self, title: str) -> None:
        """Take all the strides that are left, and show their progress."""
        with Progress(title, "steps") as progress:
            while self.stop_reason is None:
                self.advance()
                progress.show(self.maximiser.iterations)

    @explaining_shortage("while writing out the process")
    def process(self) -> Process:
        """The best point so far, at the true scale."""
        return self.span.whole.process(self.span.whole_operator(self.maximiser.point.factor), self.unbinned.ceiling)

    @explaining_shortage("in the autograd checks")
    def diagnostics(self) -> Diagnostics:
        """The autograd checks at the best point."""
        return diagnose(self.maximiser.likelihood, self.maximiser.point.operator, self.maximiser.point.gradient)

    @explaining_shortage("in the last checks of the fit")
    @torch.no_grad()
    def conclude(self) -> dict[str, Any]:
        """The fields of the result that need all ranks."""
        with threads_for(self.maximiser.operations):
            return self._conclusion()

    def _conclusion(self) -> dict[str, Any]:
        started = time.perf_counter()
        maximiser = self.maximiser
        if self.warming_up:  # stopped early: the binned gap says nothing of the likelihood that was asked for
            maximiser = Certified(make_solver("rer", self.unbinned, Options(self.settings.tolerance)))
            maximiser.best = self.unbinned.at(self.maximiser.point.factor)
            maximiser.iterations = self.maximiser.iterations
        if maximiser.stop_reason is None:
            maximiser.tighten()
        operator = maximiser.point.operator
        self._check_agreement(operator)
        binned = maximiser.likelihood is not self.unbinned
        return {
            "log_likelihood": self.unbinned.value(operator) if binned else maximiser.log_likelihood,
            "converged": maximiser.stop_reason == "converged",
            "stop_reason": maximiser.stop_reason or self.stop_reason or "interrupted",
            "gap": maximiser.gap,
            "binned": binned,
            "trace_violation": float(self.layout.trace_violation(operator)),
            "iterations": maximiser.iterations,
            "evaluations": maximiser.likelihood.evaluations,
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
        return {"settings": self.settings.plain(), "climb": self.maximiser.state_dict(), **progress}

    @explaining_shortage("while resuming the fit")
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue a run of the same settings on the same data."""
        self.settings.check_resumes(state["settings"])
        if self.warming_up and not state["binned"]:
            self._leave_bins(self.layout.unbiased_factor())
        self.maximiser.load_state_dict(state["climb"])
        self.seconds = state["seconds"]
        self.history = list(state["history"])
        if self.maximiser.best is not None:
            self._update_weights()

    def _check_agreement(self, operator: torch.Tensor) -> None:
        """Every rank repeats the same update. The certificate would be void if rounding had driven them apart."""
        if self.ranks.reduce:
            total = torch.view_as_real(operator).clone()
            self.ranks.reduce(total)
            if (total / self.ranks.count - torch.view_as_real(operator)).abs().max() > _RANKS_AGREE:
                raise InputError("The ranks reached different processes. Use devices of one kind, or a single rank.")

    def _span(self, problem: Problem, saved: dict[str, Any] | None) -> Span:
        """A resumed run keeps its own basis, since another machine may choose other phases for the same vectors."""
        whole = problem.layout
        whole.memory = self.ranks.least(whole.memory, whole.device)  # it shapes the steps, which ranks take together
        if saved is None:
            return problem.probed_inputs if self.narrow else problem.all_inputs
        if saved["basis"] and len(saved["basis"][0]) != whole.dim_in:
            raise InputError(OTHER_DATA)
        return Span(whole, problem.states, saved["basis"])

    def _likelihoods(self, problem: Problem) -> tuple[Likelihood, Likelihood]:
        """That of the data as they stand, and the one to maximise first."""
        experiment, method = problem.experiment, METHODS[self.settings.method]
        records = None if problem.exact else binned_records(experiment, problem.layout)
        self._ends_unbinned = records is None
        if records is None and method.is_guided:
            records = guiding_records(experiment, problem.layout)
        unbinned = problem.likelihood(None, self.span, self.ranks)
        first = unbinned if records is None else problem.likelihood(records, self.span, self.ranks)
        if method.takes_newton_steps:
            first.coarse = unbinned.coarse = problem.coarse_parts(records or records_of(experiment), self.ranks)
        return unbinned, first

    def _begin(self, start: Tensor | None) -> None:
        """A start other than the unbiased process is the best point so far, and may be certified as it stands."""
        settings = self.settings
        options = Options(settings.tolerance, start, narrow=self.narrow, dilution=settings.dilution)
        likelihood = self._first
        if self._ends_unbinned and likelihood is not self.unbinned:
            if start is not None:
                likelihood, options = self.unbinned, options._replace(guide=likelihood)
            elif settings.method == "auto":
                options = options._replace(tolerance=max(settings.tolerance, _GUIDE_TOLERANCE))
        self.maximiser = Certified(make_solver(settings.method, likelihood, options), settings.max_iterations)
        if start is not None:
            self.maximiser.begin_at(likelihood.at(start))
            self.maximiser.tighten(settings.tolerance)

    def _leave_bins(self, start: Tensor) -> None:
        settings, iterations = self.settings, self.maximiser.iterations
        options = Options(settings.tolerance, start, is_inside=True, narrow=self.narrow, guide=self._first)
        with threads_for(0):
            self.maximiser = Certified(make_solver(settings.method, self.unbinned, options), settings.max_iterations)
        self.maximiser.iterations = iterations

    def _record(self) -> None:
        self._update_weights()
        self.history.append(
            (self.maximiser.iterations, self.seconds, self.maximiser.log_likelihood, self.maximiser.gap)
        )

    @torch.no_grad()
    def _update_weights(self) -> None:
        self.weights.copy_(torch.view_as_real(self.span.extended(self.maximiser.point.factor).resolve_conj()))
