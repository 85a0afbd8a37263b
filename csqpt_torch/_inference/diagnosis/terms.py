"""Terms that only the likelihood of a `Variant` has: data in stretches, or none of the failures."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.kernels.outcomes import Deferred, Outcomes, Part, loaded
from csqpt_torch._core.layout import Layout
from csqpt_torch._core.likelihood import Heralds, Likelihood
from csqpt_torch._detectors.record import Record
from csqpt_torch._physics.fock import photon_numbers

_USUAL_FAILURES = 3.0  # for each success, in the start and the metric of a fit that does not know them
_ROUNDING = 2e-16  # a probability of failure stays this far from 0 and 1, so that both logarithms are finite


class TimeSlice(NamedTuple):
    """Some of one probe's data, taken while the local oscillators were ahead by the phases `turns`."""

    probe: int
    record: Record
    turns: np.ndarray | None = None  # for each mode


def conditional(likelihood: Likelihood) -> Likelihood:
    """Of the same events, if the process may fail and its failures went unrecorded."""
    failures = likelihood.layout.tensor(_USUAL_FAILURES * likelihood.events)
    return _Conditional(likelihood.probe_map, likelihood.parts, likelihood.events, Heralds(failures, 1.0))


def shaken(likelihood: Likelihood) -> Likelihood:
    """With one standard deviation added to each count or taken from it: the same way for all data of one shape."""
    rng = np.random.default_rng(0)

    def signs(shape: tuple[int, ...]) -> np.ndarray:
        return rng.choice([-1.0, 1.0], shape)

    def shake(counts: Tensor) -> Tensor:
        return (counts + likelihood.layout.tensor(signs(tuple(counts.shape))) * counts.sqrt()).clamp_min(0)

    return likelihood.perturbed(shake, signs)


def assigned(part: Part, stretches: Sequence[TimeSlice], left_out: int | None, layout: Layout) -> Part:
    """The outcomes of these stretches, as outcomes of their probes."""
    part = _of_probes(part, layout.tensor(np.array([stretch.probe for stretch in stretches]), torch.int64))
    if left_out is not None:
        part = part.with_counts(part.counts * (part.probes != left_out)[:, None, None])
    if stretches[0].turns is None:
        return part
    phases = np.array([stretch.turns for stretch in stretches]) @ photon_numbers(layout.levels_out, layout.modes)
    angles = layout.tensor(phases[:, :, None] - phases[:, None, :])
    return _Turned(part.probes, part.counts, part, angles.cos(), angles.sin())


def _of_probes(part: Part, probes: Tensor) -> Part:
    if isinstance(part, Deferred):
        return dataclasses.replace(part, probes=probes, build=lambda counts: _relabelled(part.build(counts), probes))
    return _relabelled(part, probes)


def _relabelled(outcomes: Outcomes, probes: Tensor) -> Outcomes:
    other = copy.copy(outcomes)
    other.probes = probes
    return other


@dataclasses.dataclass
class _Turned(Outcomes):
    """A local oscillator that is ahead by φ sees ρₘₙ e^{−i(m − n)φ}. This serves for any detector and any bins."""

    probes: Tensor
    counts: Tensor
    part: Part
    cos: Tensor  # of (m − n)φ, shape (stretches, dim, dim)
    sin: Tensor

    def probabilities(self, states: Tensor) -> Tensor:
        return self._unturned.probabilities(self._turned(states, 1))

    def adjoint(self, weights: Tensor) -> Tensor:
        return self._turned(self._unturned.adjoint(weights), -1)

    def curvature(self, weights: Tensor, directions: Tensor) -> Tensor:
        products = [self.adjoint(weights * self.probabilities(each)) for each in directions.unbind(-2)]
        return torch.stack(products, -2)

    @property
    def operations(self) -> float:
        return self.part.operations

    @property
    def _unturned(self) -> Outcomes:
        return next(loaded([self.part]))

    def _turned(self, coordinates: Tensor, sense: int) -> Tensor:
        """The coordinates are Re ρ + Im ρ, so their transpose is Re ρ − Im ρ."""
        square = coordinates.unflatten(-1, self.cos.shape[-2:])
        return (self.cos * square - sense * self.sin * square.mT).flatten(-2)


class _Conditional(Likelihood):
    """L = Σ ln[p(sample) / p(success)], for a process whose failures went unrecorded.

    Its slope is that of a heralded likelihood with as many failures as the process predicts.
    """

    def slopes(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        assert self.heralds is not None
        value, weights = super().slopes(outputs)
        events = self.layout.tensor(self.events)
        failure = outputs[..., -1].clamp(_ROUNDING, 1 - _ROUNDING)
        weights[..., -1] = events / (1 - failure)
        return value - self.heralds.failures @ failure.log() - events @ (1 - failure).log(), weights
