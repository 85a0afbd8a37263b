"""Rough fits that start from one another. They have no certificate, so each value is a lower bound on its maximum."""

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._analysis.diagnosis.budget import choice_cost, factor_cost, fit_test_cost, likelihood_cost, step_cost
from csqpt_torch._analysis.diagnosis.model import Model
from csqpt_torch._analysis.diagnosis.terms import likelihood_of, shaken
from csqpt_torch._analysis.goodness.p_value import goodness_of_fit
from csqpt_torch._analysis.levels.cutoffs import choose_cutoffs
from csqpt_torch._data.experiment import input_states
from csqpt_torch._estimation.build import make_layout
from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._estimation.probe_map import ProbeMap
from csqpt_torch._estimation.solvers.rer import AcceleratedRer
from csqpt_torch._estimation.solvers.thin import ThinRer
from csqpt_torch._estimation.solvers.thin_factor import suits_thin_factor, thin_start
from csqpt_torch._estimation.span import Span, probed_basis
from csqpt_torch._physics.fock import resize
from csqpt_torch._physics.process import Process

MOST_STEPS = 300  # of one refit
_TOLERANCE = 0.3  # nats; it sets the solver's barrier
_STRIDE = 15  # steps between two looks at the progress
_LEVEL = 0.1  # nats: a stride that gains less is level
_LEVEL_SHARE = 0.003  # so is one that gains less than this share of the lead over the fit that it is compared with
_LEVEL_STRIDES = 2  # so many level strides in a row end a climb
_SEED = 1e-4  # of the unbiased process in a new start, since the update cannot grow a weight from nothing


class Frame:
    """The span and the layout on which one kind of process is fitted."""

    def __init__(self, model: Model, device: torch.device) -> None:
        self.shape = self.shape_of(model)
        whole = make_layout(*self.shape, device)
        self.states, _ = input_states(model.experiment, whole.levels_in)
        self.span = Span(whole, self.states, probed_basis(whole, self.states))
        self.layout = self.span.layout
        self._probe_map = ProbeMap(self.layout, self.span.states)

    @staticmethod
    def shape_of(model: Model) -> tuple[int, int, int, bool, bool]:
        experiment = model.experiment
        heralded = experiment.heralded or model.conditional
        return model.n_max, model.n_max_in, experiment.modes, model.phase_invariant, heralded

    def likelihood(self, model: Model) -> Likelihood:
        states, _ = input_states(model.experiment, self.layout.levels_in)
        is_same = np.array_equal(states, self.states)
        likelihood = likelihood_of(
            model, self._probe_map if is_same else ProbeMap(self.layout, self._span(states).states)
        )
        model.budget.spend(likelihood_cost(likelihood, [each.record for each in model.stretches] or model.records))
        return likelihood

    def process(self, model: Model, factor: Tensor) -> Process:
        states, _ = input_states(model.experiment, self.layout.levels_in)
        span, whole = self._span(states), self.span.whole
        choi = whole.to_dense(whole.square(span.extended(factor))) * model.ceiling
        return Process(choi, whole.dim_in, whole.dim_out, modes=whole.modes)

    def factor_near(self, process: Process, model: Model, likelihood: Likelihood) -> Tensor:
        """A start like this process, whose cut-offs may be lower."""
        layout, whole = self.layout, self.span.whole
        model.budget.spend(factor_cost(layout))
        tensor = resize(process.tensor().numpy() / model.ceiling, whole.levels_in, whole.modes, (0, 1))
        tensor = resize(tensor, whole.levels_out, whole.modes, (2, 3))
        if self.span.probed is not None:
            basis, count = self.span.probed
            inside = basis[:, :count].cpu().numpy()
            tensor = np.einsum("ma,nb,mnjk->abjk", inside, inside.conj(), tensor, optimize=True)
        if model.conditional:
            tensor = tensor * likelihood.success_rate
        choi = tensor.transpose(0, 2, 1, 3).reshape(layout.dim_in * layout.dim_out, -1)
        operator = layout.from_dense(layout.tensor(choi, torch.complex128)) * layout.mask
        if layout.heralded:
            operator = layout.with_failure(operator)
        if not suits_thin_factor(layout):
            seed = layout.square(layout.unbiased_factor(likelihood.success_rate))
            return layout.normalise(layout.factorise(operator + _SEED * seed))
        return self._thin(operator, likelihood)

    def _thin(self, operator: Tensor, likelihood: Likelihood) -> Tensor:
        """The Kraus operators that the probes meet most often, and faint ones at random beside them."""
        layout = self.layout
        seed = thin_start(likelihood)
        columns = layout.as_blocks(layout.factorise(operator))[0]
        visits = columns.mH @ layout.lift(likelihood.exposure())[0] @ columns
        kept = seed.shape[-1] // layout.outputs
        strongest = torch.linalg.eigh(visits).eigenvectors[:, -kept:]
        return layout.normalise(layout.as_factor((columns @ strongest)[None]) + _SEED**0.5 * seed)

    def _span(self, states: np.ndarray) -> Span:
        """The span of other probes, in the basis that is nearest to this one, so that a factor keeps its meaning."""
        whole = self.span.whole
        moved = probed_basis(whole, states)
        if self.span.probed is None or moved is None:
            return Span(whole, states, None)
        old_basis, count = self.span.probed
        basis, _ = moved
        # With B†B_old = UΣV†, the basis BUV† spans what B does, and is the nearest such to B_old.
        left, _, right = torch.linalg.svd(basis[:, :count].mH @ old_basis[:, :count])
        aligned = basis[:, :count] @ left @ right
        return Span(whole, states, (torch.cat([aligned, basis[:, count:]], 1), count))


@dataclasses.dataclass(eq=False)
class Refit:
    """A model, with a process for it as a factor on the frame's span."""

    model: Model
    frame: Frame
    likelihood: Likelihood
    factor: Tensor

    @classmethod
    def near(cls, process: Process, model: Model, device: torch.device) -> "Refit":
        frame = Frame(model, device)
        likelihood = frame.likelihood(model)
        return cls(model, frame, likelihood, frame.factor_near(process, model, likelihood))

    @classmethod
    def cold(cls, model: Model, device: torch.device) -> "Refit":
        frame = Frame(model, device)
        likelihood = frame.likelihood(model)
        return cls(model, frame, likelihood, _unbiased(likelihood))

    @functools.cached_property
    def value(self) -> float:
        """The log-likelihood, with the model's constant."""
        return float(self.likelihood.push(self.factor)[0]) + self.model.constant

    @functools.cached_property
    def process(self) -> Process:
        return self.frame.process(self.model, self.factor)

    def under(self, model: Model) -> "Refit":
        """The same process for another model, or as near to it as that allows."""
        if Frame.shape_of(model) != self.frame.shape:
            return Refit.near(self.process, model, self.frame.layout.device)
        return Refit(model, self.frame, self.frame.likelihood(model), self.factor)

    def restarted(self) -> "Refit":
        """From the unbiased process, for a model that is far from the last."""
        return Refit(self.model, self.frame, self.likelihood, _unbiased(self.likelihood))

    def climbed(self, most_steps: int, above: float = np.inf, goal: float = -np.inf) -> "Refit":
        """After climbing until it levels off. Far `above` one value, or far below a `goal`, it need not be so level.

        It also ends with the model's budget.
        """
        solver = self._solver()
        best = self
        level_strides = 0
        for _ in range(most_steps // _STRIDE):
            if not self.model.budget.allows(cost := _STRIDE * step_cost(solver)):
                break
            self.model.budget.spend(cost)
            solver.advance(_STRIDE)
            latest = Refit(self.model, self.frame, self.likelihood, solver.anchor)
            rise = latest.value - best.value
            if rise > 0:
                best = latest
            pace_to_goal = (goal - best.value) * _STRIDE / MOST_STEPS
            least_rise = max(_LEVEL, _LEVEL_SHARE * (best.value - above), pace_to_goal)
            level_strides = 0 if rise > least_rise else level_strides + 1
            if level_strides == _LEVEL_STRIDES:
                break
        return best

    def cutoffs_for(self, model: Model, n_max_in: int | None) -> tuple[int, int]:
        """The cut-offs that a fit would choose for a model of about this size, or its own if the budget has no room.

        Raises `InputError` if they are beyond the limit.
        """
        if not model.budget.allows(cost := choice_cost(self.likelihood, model.records)):
            return model.n_max, model.n_max_in
        model.budget.spend(cost)
        return choose_cutoffs(model.experiment, n_max_in)

    def can_afford(self, steps: int = 0, models: int = 0) -> bool:
        """Whether the budget has room for so many steps of a climb, and for the likelihoods of so many like models."""
        building = models * likelihood_cost(self.likelihood, self.model.records)
        return self.model.budget.allows(building + (steps * step_cost(self._solver()) if steps else 0.0))

    def parameters(self) -> float:
        """How many parameters the data determine, which on the boundary no formula gives.

        It is the covariance between the counts and their fitted log-probabilities, Σ δn · δ ln p, under noise δn of
        the counts' own size.
        """
        noisy = Refit(self.model, self.frame, shaken(self.likelihood), self.factor)
        followed = noisy.climbed(MOST_STEPS)
        back = Refit(self.model, self.frame, self.likelihood, followed.factor)
        return max((followed.value - noisy.value) + (self.value - back.value), 0.0)

    def p_value(self, whole: Model) -> float:
        """The test of fit of this process, on the data of a model that is not binned."""
        whole.budget.spend(fit_test_cost(whole.records))
        return goodness_of_fit(whole.counted(), self.process)[0]

    def _solver(self) -> AcceleratedRer:
        kind = ThinRer if suits_thin_factor(self.frame.layout) else AcceleratedRer
        return kind(self.likelihood, _TOLERANCE, self.factor)


def _unbiased(likelihood: Likelihood) -> Tensor:
    """A start that favours no process."""
    layout = likelihood.layout
    return thin_start(likelihood) if suits_thin_factor(layout) else layout.unbiased_factor(likelihood.success_rate)
