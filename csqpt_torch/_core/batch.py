"""Problems of one shape, solved together: the experiments of `fit_many`, and replicas."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.certificate import simple_gap, tight_gap
from csqpt_torch._core.evaluation import Evaluation
from csqpt_torch._core.kernels.outcomes import Outcomes, Part, loaded
from csqpt_torch._core.likelihood import Heralds, Likelihood
from csqpt_torch._core.maximise import ROUNDING, Maximiser
from csqpt_torch._core.newton.problem import NewtonProblem
from csqpt_torch._core.probe_map import ProbeMap
from csqpt_torch._core.solvers.auto import Auto
from csqpt_torch._core.solvers.low_rank import suits_low_rank_factor
from csqpt_torch._core.solvers.newton import Newton
from csqpt_torch._core.solvers.rer import AcceleratedRer

_STRIDE = 40  # steps of RER between two looks at the certificates, where Newton does not take over
_MOST = {"cpu": 16, "cuda": 512}  # problems in one batch. More would gain a CPU nothing.
_LARGE_FOR_RER, _LARGE_FOR_NEWTON = 2**17, 2**21  # the numbers that one problem holds
_OPERATOR_VALUES = 8  # real numbers that RER holds for each entry of an operator
_NEAR = 100  # a bound is sought once a stride gains less than so many tolerances
_MOST_NEWTON_STEPS = 30
_SHRINK = 0.75  # a batch is rebuilt once no more than this share of it is still going


class Stacked(Likelihood):
    """The likelihoods of several experiments as one, with a leading axis. Their data need have nothing in common.

    The `parts` number the probes on from one experiment to the next. `events` is the mean over the experiments, which
    only steers the solvers.
    """

    def __init__(self, probe_map: ProbeMap, parts: Sequence[Part], events: np.ndarray, heralds: Heralds | None) -> None:
        super().__init__(probe_map, parts, events.mean(axis=0), heralds)
        self.shape = events.shape
        self._trials = self.layout.tensor(events)
        self._beyond_mean = self.layout.tensor((events.sum(axis=1) - self.events.sum()) * math.log(self.ceiling))
        if heralds:
            self._trials = (self._trials + heralds.failures) * self.ceiling
        if self.lift is not None:
            self.lift = self.layout.tensor(np.multiply.outer(events, np.eye(self.layout.dim_out).ravel()))

    def exposure(self) -> Tensor:
        return (self._trials[..., None, None] * self.probe_map.densities.mT).sum(-3) * self.layout.input_mask

    def event_slopes(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        self.evaluations += 1
        values = outputs.new_zeros(math.prod(self.shape))
        weights = outputs.new_zeros((len(values), self.coordinates))
        for part, states in self._with_states(outputs, self.parts):
            own_values, own_weights = part.slopes(states)
            values.index_add_(0, part.probes, own_values)
            weights.index_add_(0, part.probes, own_weights)
        return values.view(self.shape).sum(-1), weights.unflatten(0, self.shape)

    def curvature(self, outputs: Tensor, *, coarse: bool) -> Callable[[Tensor], Tensor]:
        product = super().curvature(outputs, coarse=coarse)
        return lambda directions: product(directions.flatten(0, 1)).unflatten(0, self.shape)

    def _herald_term(self, outputs: Tensor, heralds: Heralds) -> Tensor:
        """With each experiment's own events · ln(ceiling), so that its L is the same in any batch."""
        return super()._herald_term(outputs, heralds) + self._beyond_mean

    def _with_states(self, outputs: Tensor, parts: Sequence[Part]) -> Iterator[tuple[Outcomes, Tensor]]:
        states = self.without_failure_state(outputs).flatten(0, 1)
        return ((part, states.index_select(0, part.probes)) for part in loaded(parts))

    def _operations(self, parts: Sequence[Part]) -> float:
        """For one experiment."""
        return 2.0 * sum(part.operations for part in parts) / self.shape[0]


class Course(NamedTuple):
    """How one problem of a batch went.

    Attributes:
        history: For each look at its certificate: the steps, the best log-likelihood so far, and its gap.
    """

    history: list[tuple[int, float, float]]
    evaluations: int


class AllCertified(Maximiser):
    """RER on a batch, finished by Newton steps where those are quicker, until each problem's own gap is certified.

    They start cold, as a fit does: from an estimate, rows that the data leave open would not move. The steps of a
    batch are as many tensor operations as those of one problem. One that a failed Newton step, or the limit on steps,
    leaves uncertified is for the caller to fit alone.

    Args:
        joined: From the places of some problems, their likelihoods as one.
        events: The total of each problem.
        newton: Whether Newton may take over. Its steps share some choices, so each answer then depends on the rest of
            its batch, within its certificate. With RER alone it does not.

    Attributes:
        factors: Of each problem's best point.
    """

    def __init__(
        self,
        joined: Callable[[list[int]], Likelihood],
        events: Sequence[float],
        tolerance: float,
        max_iterations: int | None,
        *,
        newton: bool = True,
    ) -> None:
        self.joined, self.events, self.tolerance = joined, events, tolerance
        self.rows = list(range(len(events)))  # the places of the problems that the solver holds
        self.whole = likelihood = joined(self.rows)
        start = likelihood.layout.unbiased_factor(likelihood.success_rate)
        self.factors = start.expand(len(events), -1, -1).clone()
        rer = AcceleratedRer(likelihood, tolerance, self.factors.clone())
        self.takes_newton_steps = newton and Auto(rer).handover == 1
        if not self.takes_newton_steps:
            rer.stride = _STRIDE
        super().__init__(rer, max_iterations)
        self.values, self.bounds = np.full(len(events), -np.inf), np.full(len(events), np.inf)
        self.courses = [Course([], 0) for _ in events]
        self._evaluations = self._newton_steps = 0

    @property
    def operations(self) -> float:
        return len(self.rows) * self.solver.operations

    @property
    def certified(self) -> np.ndarray:
        """For each problem, whether its gap is within the tolerance."""
        return self.bounds - self.values <= self.tolerance

    def look(self, first: Tensor, point: Evaluation) -> None:
        layout, rows = self.solver.layout, np.array(self.rows)
        values = point.log_likelihood.cpu().numpy()
        if not np.isfinite(values).all():
            self.solver.stalled = True
            return
        going, gains = ~self.certified[rows], values - self.values[rows]
        better = np.flatnonzero(going & (gains > 0))
        self.values[rows[better]] = values[better]
        better_rows, places = layout.tensor(np.stack([better, rows[better]]), torch.int64)
        self.factors = self.factors.index_copy(0, places, point.factor.index_select(0, better_rows))
        self._bound(point, values, going & (np.abs(gains) < _NEAR * self.tolerance), np.abs(gains) < self.tolerance)
        evaluations = self._evaluations + self.solver.likelihood.evaluations
        for place in rows[going]:
            entry = self.iterations, float(self.values[place]), max(float(self.bounds[place] - self.values[place]), 0.0)
            self.courses[place] = Course([*self.courses[place].history, entry], evaluations)
        self.converged = bool(self.certified.all())
        if not self.converged:
            self._go_on(point, np.flatnonzero(~self.certified[rows]))

    def _bound(self, point: Evaluation, values: np.ndarray, is_near: np.ndarray, is_level: np.ndarray) -> None:
        """Every bound may be its problem's last, so it is sought only near the end, and on the host."""
        solver, rows = self.solver, np.array(self.rows)
        if not is_near.any():
            return
        gaps = simple_gap(solver.layout, point, solver.multiplier, on_host=True).cpu().numpy()
        is_soon = solver.multiplier is not None and self._newton_steps < _MOST_NEWTON_STEPS / 2  # its own λ will do
        for row in np.flatnonzero(is_near & is_level & (gaps > self.tolerance) & (not is_soon)):
            alone = copy.copy(solver.likelihood)  # the best λ is sought for each on its own
            alone.events = np.array([self.events[rows[row]]])
            own = Evaluation(*(part[row] for part in point))
            gaps[row] = min(gaps[row], tight_gap(alone, own, self.tolerance, on_host=True))
        bounds = values + gaps.clip(0) + ROUNDING * np.abs(values)
        self.bounds[rows[is_near]] = np.fmin(self.bounds[rows], bounds)[is_near]

    def _go_on(self, point: Evaluation, kept: np.ndarray) -> None:
        """Hand over to Newton after the first stride, and drop the problems that are done once that saves time."""
        solver = self.solver
        self._newton_steps += isinstance(solver, Newton)
        solver.stalled |= self._newton_steps >= _MOST_NEWTON_STEPS
        if self.takes_newton_steps and not isinstance(solver, Newton):
            self.solver = Newton(solver.likelihood, self.tolerance, point)
        elif len(kept) <= _SHRINK * len(self.rows) and not solver.stalled:
            self.rows = [self.rows[row] for row in kept]
            self._evaluations += solver.likelihood.evaluations
            index, likelihood = solver.layout.tensor(kept, torch.int64), self.joined(self.rows)
            state = {name: _rows_of(value, index) for name, value in solver.state_dict().items()}
            solver.use(likelihood)
            solver.load_state_dict(state)


def _rows_of(value: Any, index: Tensor) -> Any:
    return [_rows_of(each, index) for each in value] if isinstance(value, list) else value.index_select(0, index)


def batch_size(likelihood: Likelihood, *, newton: bool = True) -> int:
    """How many problems like this one to solve together. It is 0 for a large one, which is quicker alone."""
    layout = likelihood.layout
    if suits_low_rank_factor(layout):
        return 0
    values: float = sum(part.counts.numel() for part in likelihood.parts) + _OPERATOR_VALUES * layout.mask.numel()
    is_large = values > _LARGE_FOR_RER
    if newton and Auto(AcceleratedRer(likelihood, 1.0)).handover == 1:
        values += 2 * NewtonProblem(likelihood).values
        is_large = values > _LARGE_FOR_NEWTON
    return 0 if is_large else affordable_batch(likelihood, values, _MOST[layout.device.type])


def evenly(items: Sequence[int], most: int) -> list[list[int]]:
    """The items in as few batches of about one size as will hold them."""
    return [batch.tolist() for batch in np.array_split(items, math.ceil(len(items) / most))] if len(items) else []


def affordable_batch(likelihood: Likelihood, values: float, wanted: int) -> int:
    """How many of the `wanted` problems there is room to solve together.

    Each holds so many `values` of its own, and more while it passes over the data. `eigh` keeps cuSOLVER's workspace
    within what is left.
    """
    each = math.ceil(values) + max((part.working_values for part in likelihood.parts), default=0)
    return max(likelihood.layout.affordable(wanted * each) // each, 1)
