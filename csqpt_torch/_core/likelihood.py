"""The log-likelihood of the data, with its gradient R and its curvature."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.evaluation import Evaluation, Linearisation
from csqpt_torch._core.kernels.outcomes import TINY, Deviates, Outcomes, Part, Recount, loaded
from csqpt_torch._core.probe_map import ProbeMap
from csqpt_torch._physics.hermitian import from_coordinates, hermitian_part, to_coordinates

_HIGHEST_MEAN_SUCCESS = 0.99  # solvers start at the mean success rate, and the failure state must have some weight
_CERTAIN_SUCCESS = 1 - 2e-16  # the most that a probability of success counts as, so that ln p(∅) stays finite


@dataclasses.dataclass
class Heralds:
    """Failed attempts. The stored operator is the true one divided by `ceiling`: the paper's rescaling."""

    failures: Tensor  # (..., probes)
    ceiling: float


class Likelihood:
    """L(E) = Σ ln p(sample) + Σ failures · ln p(∅), in nats: Eqs. (2) and (19) of the paper.

    `parts` may be one rank's share of the data. `reduce` then sums a tensor over the ranks in place.
    Operators and counts may have leading batch axes.

    Attributes:
        events: For each probe, the events that were counted, or that its averaged readings are worth.
        lift: For readings with Gaussian noise, events · I for each probe; else None. Their slope has both signs, and
            the multiplicative update needs a positive one. So L has the further term events · (Tr σ − 1), which is 0
            for every process. Its slope is this, and R is then near the exposure ⊗ I, as it is for counts.
        coarse: The same data in coarse bins, where that saves time. They only ever steer a step.
        theta: The error of the calibration. It has no entries here, where the calibration is taken as exact.
        coordinates: How many numbers the parts are given for each probe: see `seen`.
    """

    usual_trials: np.ndarray | None = None  # of a batch of replicas: those of the data, whichever are in the batch
    sources: tuple[str, ...] = ()  # what each θ is an error of
    notices: tuple[str, ...] = ()  # warnings, if the θ reach further than L can follow them accurately

    def __init__(
        self,
        probe_map: ProbeMap,
        parts: Sequence[Part],
        events: np.ndarray,
        heralds: Heralds | None = None,
        reduce: Callable[[Tensor], object] | None = None,
    ) -> None:
        self.probe_map, self.layout = probe_map, probe_map.layout
        self.parts, self.events, self.heralds = parts, events, heralds
        self.reduce = reduce
        self.ceiling = heralds.ceiling if heralds else 1.0
        self.coarse: Sequence[Part] | None = None
        self.evaluations = 0
        self.theta = self.layout.tensor(np.zeros(0))
        self.coordinates = self.layout.dim_out**2
        self.lift: Tensor | None = None
        if not all(part.has_positive_slopes for part in parts):
            self.lift = self.layout.tensor(np.outer(events, np.eye(self.layout.dim_out)))
        entries = np.arange(self.layout.outputs**2).reshape(self.layout.outputs, -1)
        without_failure = entries[: self.layout.dim_out, : self.layout.dim_out]
        self._real = self.layout.tensor(without_failure.ravel(), torch.int64)

    @property
    def trials(self) -> np.ndarray:
        """The attempts behind each probe, as the rescaled problem sees them."""
        if self.usual_trials is not None:
            return self.usual_trials
        if self.heralds is None:
            return self.events
        failures = self.heralds.failures.reshape(-1, len(self.events)).mean(0).cpu().numpy()
        return (self.events + failures) * self.ceiling

    @property
    def success_rate(self) -> float:
        """The mean over all trials, as the rescaled problem sees it, kept below 1."""
        return min(_HIGHEST_MEAN_SUCCESS, float(self.events.sum() / self.trials.sum()))

    @functools.cached_property
    def operations(self) -> float:
        """Roughly the floating-point operations of a pass over the data, on all ranks together."""
        return self._operations(self.parts)

    @functools.cached_property
    def coarse_operations(self) -> float:
        """The same, for the parts that give the coarse curvature."""
        return self._operations(self.parts if self.coarse is None else self.coarse)

    def exposure(self) -> Tensor:
        """Σₚ trialsₚ ρₚᵀ, masked: how often the probes visit each input. A perfect fit has this λ."""
        trials = self.layout.tensor(self.trials)[:, None, None]
        return (trials * self.probe_map.densities.mT).sum(-3) * self.layout.input_mask

    def at(self, factor: Tensor) -> Evaluation:
        """Evaluate at E = AA†."""
        operator = self.layout.square(factor)
        return Evaluation(factor, operator, *self.evaluate(operator))

    def evaluate(self, operator: Tensor) -> tuple[Tensor, Tensor]:
        """L, and the R = Σ (count / p) ρᵀ ⊗ Π of Eqs. (15) and (20), in one pass over the data."""
        total, weights = self.slopes(self.probe_map.forward(operator))
        return total, self.probe_map.adjoint(weights)

    def linearised(self, operator: Tensor) -> Linearisation:
        """As `evaluate`, with all that a Newton step needs."""
        outputs = self.probe_map.forward(operator)
        value, weights = self.slopes(outputs)
        return Linearisation(outputs, value, self.probe_map.adjoint(weights), None)

    def push(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """L and RA at E = AA†. With no symmetry, neither E nor R is formed.

        A probe ψ has the output σ = BB†, with B = (ψᵀ ⊗ I) A. And RA = Σ ψ* ⊗ (∂L/∂σ) B.
        """
        if self.layout.phase_invariant:
            point = self.at(factor)
            return point.log_likelihood, self.layout.multiply(point.gradient, factor)
        branches = self.branches(factor)
        total, weights = self.slopes(to_coordinates((branches @ branches.mH).sum(1)))
        return total, self.pushed(branches, weights)

    def branches(self, factor: Tensor) -> Tensor:
        """B for each ket of each probe."""
        return (self.probe_map.kets @ factor).unflatten(-1, (self.layout.outputs, -1))

    def pushed(self, branches: Tensor, weights: Tensor) -> Tensor:
        """RA, from the `branches` and the `slopes`."""
        pushed = from_coordinates(weights, self.layout.outputs).unsqueeze(1) @ branches
        return self.probe_map.kets.flatten(0, 1).mH @ pushed.flatten(-2).flatten(0, 1)

    def slopes(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """L, and ∂L/∂σₚ = Σ (count / p) Π, from the coordinates of each probe's output state σₚ."""
        return self.whole_slopes(outputs, *self.event_slopes(outputs))

    def event_slopes(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The recorded events' share of L, and its derivative by the `seen` states."""
        self.evaluations += 1
        terms = ((part.probes, *part.slopes(states)) for part, states in self._with_states(outputs, self.parts))
        if self._is_whole(self.parts):
            _, values, weights = next(terms)
            total = values.sum(-1)
        else:
            total = outputs.new_zeros(outputs.shape[:-2])
            weights = outputs.new_zeros((*outputs.shape[:-1], self.coordinates))
            for probes, values, own_weights in terms:
                weights.index_add_(-2, probes, own_weights)
                total += values.sum(-1)
        if self.reduce:
            packed = self._summed(torch.cat([weights.flatten(-2), total.unsqueeze(-1)], -1))
            total, weights = packed[..., -1], packed[..., :-1].unflatten(-1, weights.shape[-2:])
        return total, weights

    def whole_slopes(self, outputs: Tensor, total: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The `slopes`, from the `event_slopes`."""
        weights = self.seen_adjoint(weights.unsqueeze(-2)).squeeze(-2)
        if self.lift is not None:
            total, weights = total + self._lift_term(outputs), weights + self.lift
        if self.heralds:
            total = total + self._herald_term(outputs, self.heralds)
            weights = self.with_failure_state(weights)
            weights[..., -1] = self.heralds.failures * self._failure_slope(outputs)
        return total, weights

    def value(self, operator: Tensor) -> float:
        """L alone, at about half the cost."""
        outputs = self.probe_map.forward(operator)
        terms = (part.log_likelihood(states).sum() for part, states in self._with_states(outputs, self.parts))
        total = self._summed(sum(terms, outputs.new_zeros(1))) + self._lift_term(outputs)
        if self.heralds:
            total = total + self._herald_term(outputs, self.heralds)
        return float(total)

    def differentiable(self, outputs: Tensor, weight: float = 1.0) -> Tensor:
        """L from the outputs, in plain tensor operations: autograd may differentiate it any number of times.

        `weight` multiplies the recorded events' share. The `lift`, which is 0 for every process, is left out.
        """
        states, total = self.without_failure_state(outputs), outputs.new_zeros(outputs.shape[:-2])
        for part in self.parts:
            total = total + weight * part.differentiable(states.index_select(-2, part.probes)).sum(-1)
        return total + self._herald_term(outputs, self.heralds) if self.heralds else total

    def autograd_gradient(self, operator: Tensor) -> Tensor:
        """∂L/∂E by autograd through the probabilities alone. No hand-written adjoint takes part."""
        with torch.inference_mode(False), torch.enable_grad():
            leaf = operator.detach().clone().requires_grad_()
            outputs = self.probe_map.forward(leaf)
            states = outputs.detach().requires_grad_()
            slope = torch.zeros_like(states)
            for part, own in self._with_states(states, self.parts):  # one part's graph at a time
                slope += torch.autograd.grad(part.log_likelihood(own).sum(), states, retain_graph=True)[0]
            slope = self._summed(slope)
            if self.lift is not None:
                slope += self.lift
            if self.heralds:
                slope += torch.autograd.grad(self._herald_term(states, self.heralds).sum(), states)[0]
            (gradient,) = torch.autograd.grad(outputs, leaf, slope)
        return hermitian_part(gradient)

    def curvature(self, outputs: Tensor, *, coarse: bool) -> Callable[[Tensor], Tensor]:
        """The recorded events' −∂²L in the `seen` states, as a function of directions with the same shape as those."""
        parts = self.coarse if coarse and self.coarse is not None else self.parts
        weights = [part.stiffness(states) for part, states in self._with_states(outputs, parts)]

        def product(directions: Tensor) -> Tensor:
            total = torch.zeros_like(directions)
            for part, own in zip(loaded(parts), weights, strict=True):
                bent = part.curvature_within(self.layout.memory, own, directions.index_select(-3, part.probes))
                total.index_add_(-3, part.probes, bent)
            return self._summed(total)

        return product

    def failure_curvature(self, outputs: Tensor) -> Tensor:
        """−∂²L/∂p(∅)² for each probe of a heralded process."""
        assert self.heralds is not None
        return self.heralds.failures * self._failure_slope(outputs).square()

    def seen(self, states: Tensor) -> Tensor:
        """What the parts are given for outputs of shape (..., probes, count, dim_out²). Here, just those."""
        return states

    def seen_adjoint(self, weights: Tensor) -> Tensor:
        """The adjoint of `seen`."""
        return weights

    def without_failure_state(self, coordinates: Tensor) -> Tensor:
        """From (..., outputs²) to (..., dim_out²)."""
        return coordinates.index_select(-1, self._real) if self.heralds else coordinates

    def with_failure_state(self, coordinates: Tensor) -> Tensor:
        """The reverse, with zeros for the failure state, whose own coordinate is the last."""
        if not self.heralds:
            return coordinates
        padded = coordinates.new_zeros((*coordinates.shape[:-1], self.layout.outputs**2))
        return padded.index_copy_(-1, self._real, coordinates)

    def recalibrated(self, theta: Tensor) -> Self:
        """The same data at another calibration, or at a batch of them."""
        return self

    def held_at(self, theta: Tensor) -> "Likelihood":
        """As `recalibrated`, but that calibration is then taken as exact."""
        return self

    def is_possible(self, theta: np.ndarray) -> bool:
        """Whether that calibration keeps every efficiency within 1."""
        return True

    def with_probes(self, probe_map: ProbeMap, basis: Tensor) -> Self:
        """The same data, with the probes written in the basis that these columns are."""
        other = copy.copy(self)
        other.probe_map, other.layout = probe_map, probe_map.layout
        return other

    def perturbed(self, recount: Recount, deviates: Deviates) -> Self:
        """With noise of their own size added to the data. Counts go through `recount`, and averages get `deviates`."""
        parts = [part.perturbed(recount, deviates) for part in self.parts]
        other = self._with_data(parts, recount(self.heralds.failures) if self.heralds else None)
        if self.lift is None:
            other.events = np.zeros_like(self.events)
            for part in parts:
                np.add.at(other.events, part.probes.tolist(), part.counts.sum((-2, -1)).tolist())
        return other

    def batched(self, replicas: Sequence["Likelihood"]) -> "Likelihood":
        """Perturbed or recalibrated copies of this likelihood as one, with a leading axis. Each θ is held."""
        parts = [alike[0].batched(alike) for alike in zip(*(each.parts for each in replicas), strict=True)]
        failures = [each.heralds.failures for each in replicas if each.heralds]
        together = self._with_data(parts, torch.stack(failures) if failures else None)
        held = together.held_at(torch.stack([each.theta for each in replicas]))
        held.usual_trials = self.trials
        return held

    def _with_data(self, parts: Sequence[Part], failures: Tensor | None) -> Self:
        other = copy.copy(self)
        other.parts, other.coarse = parts, None
        other.heralds = None if failures is None else Heralds(failures, self.ceiling)
        return other

    def _with_states(self, outputs: Tensor, parts: Sequence[Part]) -> Iterator[tuple[Outcomes, Tensor]]:
        states = self.seen(self.without_failure_state(outputs).unsqueeze(-2)).squeeze(-2)
        for part in loaded(parts):
            yield part, states if self._is_whole(parts) else states.index_select(-2, part.probes)

    def _is_whole(self, parts: Sequence[Part]) -> bool:
        """Whether one part has all the probes, so that there is nothing to pick out or to add up."""
        return len(parts) == 1 and len(parts[0].probes) == len(self.events)

    def _operations(self, parts: Sequence[Part]) -> float:
        return float(self._summed(self.layout.tensor(2.0 * sum(part.operations for part in parts))))

    def _summed(self, values: Tensor) -> Tensor:
        if self.reduce:
            self.reduce(values)
        return values

    def _lift_term(self, outputs: Tensor) -> Tensor | float:
        """Only rounding makes it differ from 0. It is kept, so that the certificate sees the slope of the value."""
        if self.lift is None:
            return 0.0
        events = self.lift[..., 0].sum(-1)
        return (self.lift * outputs).sum((-2, -1)) - events

    def _herald_term(self, outputs: Tensor, heralds: Heralds) -> Tensor:
        """Σ failures · ln(1 − success), and the events · ln(ceiling) that the rescaling takes from the samples."""
        minus_success = ((outputs[..., -1] - 1) * heralds.ceiling).clamp_min(-_CERTAIN_SUCCESS)
        term = torch.linalg.vecdot(heralds.failures, minus_success.log1p())
        return term if heralds.ceiling == 1 else term + float(self.events.sum()) * math.log(heralds.ceiling)

    def _failure_slope(self, outputs: Tensor) -> Tensor:
        """∂/∂q of ln(1 − ceiling · (1 − q)), where q is the stored operator's probability of failure."""
        return (outputs[..., -1] + (1 / self.ceiling - 1)).clamp_min(TINY).reciprocal()
