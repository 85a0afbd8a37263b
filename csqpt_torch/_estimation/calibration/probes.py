"""Coherent probes whose amplitudes follow the calibration."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._data.calibration import Calibration
from csqpt_torch._data.experiment import Experiment
from csqpt_torch._estimation.layout import Layout
from csqpt_torch._physics.fock import photon_numbers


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
