"""The log-likelihood as a function of a *point*: a model's coordinates, and then the calibration's θ."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._experiment.uncertain_likelihood import CalibratedLikelihood
from csqpt_torch._models.chains.chain import Chain
from csqpt_torch._physics.hermitian import to_coordinates

_ROUNDING_FLOOR = 1e-11  # keeps the probability of an outlier above its rounding error
_THETA_SPAN = 12.0  # standard deviations: the scale of a step in θ
_DIFFERENCE = 1e-7  # in a coordinate, as a share of its span
_WITHIN_CLIP = 1e-9  # how far θ stays below its highest value
_EXCESS_SUCCESS = 1e-7  # by which rounding may take a probability of success above 1
_TINY = 1e-300  # keeps the success rate of a probe with no trials finite


class Objective:
    """L(model, θ) − ½|θ − centre|². A share `floor` of each output is replaced by the fully mixed state.

    A model meets the probes directly, so it need not have the symmetry of the likelihood's layout.

    Attributes:
        count: Of the model's own coordinates.
        low: The lowest value of each coordinate of a point, and `high` the highest.
        spans: The range of each, which sets the scale of a step.
    """

    def __init__(
        self, chain: Chain, likelihood: Likelihood, floor: float = _ROUNDING_FLOOR, centre: np.ndarray | None = None
    ) -> None:
        self.chain = chain
        self.likelihood = likelihood
        self.layout = likelihood.layout
        self.floor = floor
        unknowns = chain.unknowns
        thetas = len(likelihood.theta)
        self.count = len(unknowns)
        self.centre = np.zeros(thetas) if centre is None else centre
        endless = (-math.inf, math.inf)
        limits = [endless if each.periodic else each.bounds for each in unknowns] + [endless] * thetas
        self.low, self.high = np.array(limits, dtype=float).reshape(-1, 2).T
        if isinstance(likelihood, CalibratedLikelihood):  # it clips θ, and a clip has no clear slope on its edge
            self.high[self.count :] = likelihood.highest.cpu().numpy() - _WITHIN_CLIP
        self.spans = np.array([each.usual[1] - each.usual[0] for each in unknowns] + [_THETA_SPAN] * thetas)
        # The floor is a share of the measured success rate, since a wrong model may never succeed.
        rates = likelihood.events / likelihood.trials.clip(_TINY)
        self._mixed = self.layout.tensor(rates[:, None, None] * np.eye(self.layout.dim_out) / self.layout.dim_out)

    def calibrated(self, point: np.ndarray) -> Likelihood:
        """The likelihood at the point's θ."""
        return self.likelihood.recalibrated(self.layout.tensor(point[self.count :]))

    @torch.no_grad()
    def states(self, point: np.ndarray, levels: int | None = None) -> Tensor:
        """Each probe's output, with its probability of success as its trace."""
        inputs = self.calibrated(point).probe_map.densities
        coordinates = self.layout.tensor(point[: self.count])
        return self.chain.observed(inputs, coordinates, levels or self.layout.levels_out)

    @torch.no_grad()
    def value(self, point: np.ndarray) -> float:
        """−∞ where the model gains probability."""
        likelihood, outputs = self._outputs(self.layout.tensor(point))
        return self._total(likelihood.slopes(outputs)[0], outputs, point)

    def with_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and its gradient. The likelihood gives ∂L/∂σ, and autograd carries that back to the point."""
        with torch.enable_grad():
            leaf = self.layout.tensor(point).clone().requires_grad_()
            likelihood, outputs = self._outputs(leaf)
            held = outputs.detach()
            with torch.no_grad():
                events_value, by_seen = likelihood.event_slopes(held)
                value, by_outputs = likelihood.whole_slopes(held, events_value, by_seen)
            # θ acts twice: on the probes, which `outputs` follows, and on what the detector makes of them.
            linearised = (by_outputs * outputs).sum() + (by_seen * _seen(likelihood, held)).sum()
            gradient = np.zeros(len(point))
            if linearised.requires_grad:
                gradient += torch.autograd.grad(linearised, leaf)[0].cpu().numpy()
        gradient[self.count :] -= point[self.count :] - self.centre
        return self._total(value, held, point), gradient

    @torch.no_grad()
    def curvature(self, point: np.ndarray) -> np.ndarray:
        """Gauss and Newton's JᵀHJ, with H = −∂²L/∂σ². It only steers, so J = ∂σ/∂point comes from differences."""
        likelihood, outputs = self._outputs(self.layout.tensor(point))
        here = _seen_and_failure(likelihood, outputs)
        steps = _DIFFERENCE * self.spans * np.where(point + _DIFFERENCE * self.spans > self.high, -1, 1)
        columns = []
        for index, shift in enumerate(np.diag(steps)):
            same_calibration = likelihood if index < self.count else None
            there = _seen_and_failure(*self._outputs(self.layout.tensor(point + shift), same_calibration))
            columns.append((there - here) / steps[index])
        jacobian = torch.stack(columns, 1).nan_to_num(0.0, 0.0, 0.0)
        seen, failure = jacobian[..., :-1].contiguous(), jacobian[..., -1]
        bend = likelihood.curvature(outputs, coarse=True)
        # Given several directions, unbinned samples write out their POVM elements, which pays only for very many.
        matrix = (torch.cat([bend(direction) for direction in seen.split(1, 1)], 1) @ seen.mT).sum(0)
        if likelihood.heralds:
            matrix += failure.T * likelihood.failure_curvature(outputs) @ failure
        prior = np.diag(np.arange(len(point)) >= self.count)
        return ((matrix + matrix.T) / 2).cpu().numpy() + prior

    def as_outputs(self, states: Tensor) -> Tensor:
        """States in the likelihood's coordinates, with the floor and any failure state."""
        real = to_coordinates(states * (1 - self.floor) + self.floor * self._mixed)
        if not self.layout.heralded:
            return real
        failure = 1 - self._traces(real)[:, None]
        square = pad(real.unflatten(-1, (self.layout.dim_out, -1)), (0, 1, 0, 1)).flatten(-2)
        return torch.cat([square[:, :-1], failure], -1)

    def _outputs(self, point: Tensor, likelihood: Likelihood | None = None) -> tuple[Likelihood, Tensor]:
        likelihood = likelihood or self.likelihood.recalibrated(point[self.count :])
        states = self.chain.observed(likelihood.probe_map.densities, point[: self.count], self.layout.levels_out)
        return likelihood, self.as_outputs(states)

    def _traces(self, coordinates: Tensor) -> Tensor:
        """Of outputs without a failure state, which are their probabilities of success."""
        return coordinates[:, :: self.layout.dim_out + 1].sum(-1)

    def _total(self, value: Tensor, outputs: Tensor, point: np.ndarray) -> float:
        success = self._traces(self.likelihood.without_failure_state(outputs))
        if not (math.isfinite(value) and float(success.max()) <= 1 + _EXCESS_SUCCESS):
            return -math.inf
        # The likelihood's own term is −½|θ|².
        return float(value) + float(self.centre @ (point[self.count :] - self.centre / 2))


def _seen(likelihood: Likelihood, outputs: Tensor) -> Tensor:
    return likelihood.seen(likelihood.without_failure_state(outputs).unsqueeze(-2)).squeeze(-2)


def _seen_and_failure(likelihood: Likelihood, outputs: Tensor) -> Tensor:
    """With the outputs' last coordinate beside it, which is the probability of failure if they are heralded."""
    return torch.cat([_seen(likelihood, outputs), outputs[:, -1:]], -1)
