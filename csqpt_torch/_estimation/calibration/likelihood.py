"""L(E, θ) − ½|θ|², where θ is the calibration's error in standard deviations.

At each θ it is an ordinary likelihood, concave in E. The dependence on θ is exact, and not linearised.
"""

import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._data.calibration import EFFICIENCY, VACUUM, Calibration
from csqpt_torch._data.experiment import Experiment
from csqpt_torch._detectors.base import Detector, Record
from csqpt_torch._estimation.bins import coarse_records
from csqpt_torch._estimation.calibration.grid_readout import UncertainGrid
from csqpt_torch._estimation.calibration.probes import UncertainProbes
from csqpt_torch._estimation.calibration.quadrature_readout import UncertainQuadratures
from csqpt_torch._estimation.calibration.readout import ExactDetector, Readout, UncertainDetector
from csqpt_torch._estimation.calibration.table_readout import UncertainTable
from csqpt_torch._estimation.evaluation import Linearisation, Nuisance
from csqpt_torch._estimation.layout import Layout
from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._estimation.probe_map import ProbeMap
from csqpt_torch._physics.hermitian import to_coordinates

_UNLIMITED = 1e6  # standard deviations


class _ReadOut(Likelihood):
    """The parts see each output state through a `readout`."""

    readout: Readout

    def seen(self, states: Tensor) -> Tensor:
        return self.readout.forward(states)

    def seen_adjoint(self, weights: Tensor) -> Tensor:
        return self.readout.adjoint(weights)


class CalibratedLikelihood(_ReadOut):
    """The `declared` likelihood of these records, with its calibration set free. It starts at θ = 0."""

    def __init__(
        self, declared: Likelihood, experiment: Experiment, records: dict[int, Record], calibration: Calibration
    ) -> None:
        layout = declared.layout
        self.calibration, self.sources = calibration, calibration.sources
        self.highest = layout.tensor(_highest(calibration, experiment.detector.stated_efficiencies(layout.modes)))
        self.detector = _uncertain_detector(experiment.detector, calibration, layout)
        self.probes = UncertainProbes(experiment, calibration, layout)
        super().__init__(declared.probe_map, self.detector.parts(records), declared.events, declared.heralds)
        coarse = coarse_records(experiment, layout, records)
        self.coarse = None if coarse is None else self.detector.parts(coarse)
        self.coordinates, self.doubts = self.detector.coordinates, self.detector.doubts
        self.declared_map: ProbeMap = declared.probe_map
        self.basis: Tensor | None = None
        self.move_to(self.theta.new_zeros(len(calibration.sources)))

    def recalibrated(self, theta: Tensor) -> Self:
        other = copy.copy(self)
        other.move_to(theta)
        return other

    def with_probes(self, probe_map: ProbeMap, basis: Tensor) -> Self:
        other = copy.copy(self)
        other.declared_map, other.layout, other.basis = probe_map, probe_map.layout, basis
        return other.recalibrated(self.theta)

    def held_at(self, theta: Tensor) -> Likelihood:
        moved = self.recalibrated(theta)
        held = _ReadOut(moved.probe_map, self.parts, self.events, self.heralds)
        held.coarse, held.coordinates, held.readout = self.coarse, self.coordinates, moved.readout
        return held

    def is_possible(self, theta: np.ndarray) -> bool:
        return bool((theta <= self.highest.cpu().numpy()).all())

    def event_slopes(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        total, weights = super().event_slopes(outputs)
        return total - self.theta.square().sum(-1) / 2, weights

    def linearised(self, operator: Tensor) -> Linearisation:
        ket, tangents = self.moved.kets[..., :1, :], self.moved.tangents
        half = tangents.unsqueeze(-1) * ket.conj().unsqueeze(-2)  # ∂ρ = |∂ψ⟩⟨ψ| + |ψ⟩⟨∂ψ|
        changes = self.probe_map.outputs_for((half + half.mH).flatten(-4, -3), operator)
        outputs = self.probe_map.forward(operator)
        value, slopes, nuisance = self._with_nuisance(outputs, changes.unflatten(-2, tangents.shape[-3:-1]))
        return Linearisation(outputs, value, self.probe_map.adjoint(slopes), nuisance)

    def push_with_nuisance(self, factor: Tensor) -> tuple[Tensor, Tensor, Tensor, Nuisance]:
        """As `push`, for a problem with no symmetry, and then the outputs and their dependence on θ."""
        branches = self.branches(factor)
        outputs = to_coordinates((branches @ branches.mH).sum(1))
        tangent_branches = (self.moved.tangents @ factor).unflatten(-1, (self.layout.outputs, -1))
        half = tangent_branches @ branches[:, :1].mH  # ∂σ = ∂B B† + B ∂B†
        value, slopes, nuisance = self._with_nuisance(outputs, to_coordinates(half + half.mH))
        return value, self.pushed(branches, slopes), outputs, nuisance

    def move_to(self, theta: Tensor) -> None:
        """As `recalibrated`, in place."""
        self.theta = theta = theta.minimum(self.highest)
        self.moved = self.probes.at(theta, self.declared_map.kets, self.basis)
        self.probe_map = self.declared_map.with_kets(self.moved.kets)
        self.readout = self.detector.at(theta)

    def _with_nuisance(self, outputs: Tensor, by_amplitude: Tensor) -> tuple[Tensor, Tensor, Nuisance]:
        """L, ∂L/∂σ and the `Nuisance`. `by_amplitude` is ∂σ along each of the probes' tangents."""
        events_value, seen_slopes = self.event_slopes(outputs)
        value, slopes = self.whole_slopes(outputs, events_value, seen_slopes)
        by_detector = self.readout.derivatives(self.without_failure_state(outputs).unsqueeze(-2))
        by_probes = self.moved.rates @ self.seen(self.without_failure_state(by_amplitude))
        seen = by_detector + by_probes
        failure = self.moved.rates @ by_amplitude[..., -1:]
        if not self.layout.heralded:
            failure = torch.zeros_like(failure)
        # ∂L/∂θ = Σₚ (∂τ/∂θ · ∂L/∂τ + ∂p(∅)/∂θ · ∂L/∂p(∅)) − θ, where τ is a probe's seen state.
        by_data = seen @ seen_slopes.unsqueeze(-1) + failure * slopes[..., None, -1:]
        force = by_data.sum((-3, -1)) - self.theta
        return value, slopes, Nuisance(force, seen, failure.squeeze(-1), headroom=self.highest - self.theta)


def _uncertain_detector(detector: Detector, calibration: Calibration, layout: Layout) -> UncertainDetector:
    """The form that suits this detector."""
    if not detector.counts_events:
        return UncertainGrid(detector, calibration, layout)
    if not (calibration.log_efficiencies.any() or calibration.log_scales.any()):
        return ExactDetector(detector, calibration, layout)
    if VACUUM in detector.uncertain:
        return UncertainQuadratures(detector, calibration, layout)
    return UncertainTable(detector, calibration, layout)


def _highest(calibration: Calibration, efficiencies: np.ndarray) -> np.ndarray:
    """The θ at which an efficiency reaches 1: ln η + θ · rate = 0."""
    highest = np.full(len(calibration.sources), _UNLIMITED)
    for index, source in enumerate(calibration.sources):
        rates = calibration.log_efficiencies[index].max(axis=0)
        if source == EFFICIENCY and rates.any():
            highest[index] = -np.log(efficiencies[rates.argmax()]) / rates.max()
    return highest
