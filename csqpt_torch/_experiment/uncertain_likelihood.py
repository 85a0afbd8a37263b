"""L(E, θ) − ½|θ|², where θ is the calibration's error in standard deviations.

At each θ it is an ordinary likelihood, concave in E. The dependence on θ is exact, and not linearised.
"""

import copy
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.evaluation import Linearisation, Nuisance
from csqpt_torch._core.layout import Layout
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.probe_map import ProbeMap
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.readout import ExactDetector, Readout, UncertainDetector
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.traits import parameters_of, traits_of
from csqpt_torch._experiment.bins import coarse_records
from csqpt_torch._experiment.calibration import Calibration
from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._physics.fock import photon_numbers
from csqpt_torch._physics.hermitian import to_coordinates
from csqpt_torch._support.notices import Notice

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
        self.highest = layout.tensor(calibration.highest.clip(max=_UNLIMITED))
        self.detector = _uncertain_detector(experiment.detector, calibration, layout)
        self.probes = UncertainProbes(experiment, calibration, layout)
        super().__init__(declared.probe_map, self.detector.parts(records), declared.events, declared.heralds)
        coarse = coarse_records(experiment, layout, records)
        self.coarse = None if coarse is None else self.detector.parts(coarse)
        self.coordinates = self.detector.coordinates
        self.notices = tuple(Notice("wide-uncertainty", notice) for notice in self.detector.notices)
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
    moved = [each for each in parameters_of(detector) if each.name in calibration.of_detector]
    return (traits_of(detector).uncertain if moved else ExactDetector)(detector, moved, calibration.rates, layout)


class MovedProbes(NamedTuple):
    """The probes at one calibration, or a batch of them.

    Attributes:
        kets: Shape (..., probes, terms, dim_in), as `ProbeMap.kets`.
        tangents: ∂ψ/∂Re α for each mode and then ∂ψ/∂Im α, shape (..., probes, 2 · modes, dim_in).
        rates: The derivatives of those parts of α by θ, shape (..., probes, unknowns, 2 · modes).
    """

    kets: Tensor
    tangents: Tensor
    rates: Tensor


class UncertainProbes:
    """|α⟩ ∝ Σ αⁿ/√n! |n⟩, truncated and renormalised. So ∂|α⟩/∂α is a†|α⟩, less what would change the norm."""

    def __init__(self, experiment: Experiment, calibration: Calibration, layout: Layout) -> None:
        levels, modes = layout.levels_in, layout.modes
        declared = [np.broadcast_to(probe.alpha or 0, modes) for probe in experiment.probes]
        self.amplitudes = layout.tensor(np.array(declared), torch.complex128)
        self.coherent = layout.tensor(np.array([probe.alpha is not None for probe in experiment.probes]), torch.bool)
        self.shifts = layout.tensor(calibration.shifts.transpose(1, 0, 2), torch.complex128)
        self.log_amplitudes = layout.tensor(calibration.log_amplitudes.transpose(1, 0, 2))
        photons = photon_numbers(levels, modes)
        self.roots = layout.tensor(np.sqrt(np.arange(1, levels)))
        self.places = layout.tensor(photons + levels * np.arange(modes)[:, None], torch.int64).flatten()
        # a† of each mode, to be applied to rows: entry [mode, from, to].
        step = photons[:, None, :] - photons[:, :, None]
        raised = (step == 1) & (np.abs(step).sum(axis=0) == 1)
        self.raising = layout.tensor(raised * np.sqrt(photons)[:, None, :], torch.complex128)

    def at(self, theta: Tensor, declared_kets: Tensor, basis: Tensor | None) -> MovedProbes:
        """`declared_kets` serve for the probes that are not coherent. Kets are written in `basis`, if there is one."""
        # α = (the declared α + θ · shifts) · exp(θ · log_amplitudes)
        each = theta[..., None, :, None]
        gain = (each * self.log_amplitudes).sum(-2).exp()
        alpha = (self.amplitudes + (each * self.shifts).sum(-2)) * gain
        rates = self.shifts * gain.unsqueeze(-2) + self.log_amplitudes * alpha.unsqueeze(-2)

        series = torch.nn.functional.pad((alpha.unsqueeze(-1) / self.roots).cumprod(-1), (1, 0), value=1)  # αⁿ/√n!
        by_mode = series.flatten(-2).index_select(-1, self.places).unflatten(-1, (alpha.shape[-1], -1))
        ket = by_mode.prod(-2, keepdim=True)
        ket = ket / torch.linalg.vector_norm(ket, dim=-1, keepdim=True)
        raised = (ket.unsqueeze(-2) @ self.raising).squeeze(-2)
        tangents = torch.cat([raised, 1j * raised], -2)
        tangents = tangents - ket * torch.linalg.vecdot(ket, tangents).real.unsqueeze(-1)
        if basis is not None:
            ket, tangents = ket @ basis.conj(), tangents @ basis.conj()

        coherent = self.coherent[:, None, None]
        padded = torch.nn.functional.pad(ket, (0, 0, 0, declared_kets.shape[-2] - 1))
        kets = torch.where(coherent, padded, declared_kets)
        return MovedProbes(kets, tangents * coherent, torch.cat([rates.real, rates.imag], -1))
