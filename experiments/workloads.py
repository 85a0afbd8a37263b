"""Experiments of a lab's size. Their data come from closed forms or a much larger Fock space, not from the package."""

import math

import numpy as np
from scipy import linalg, special

import csqpt_torch as cq

PHASE_SHIFT, ADDED_PHOTONS = 1.2, 0.03  # of the memory
_GATE_LEVELS = 90
_GATE_DISPLACEMENTS = (0.52, -0.35 + 0.38j, 0.1 - 0.47j)
_SNAP_ANGLES = ((0.0, 2.1, -0.7, 1.3, 0.4, -1.9), (1.1, -0.6, 2.4, 0.0, -1.5, 0.8))
_GATE_TRANSMISSION = 0.985


def memory(seed: int = 0, transmission: float = 0.25, samples: int = 50_000, probes: int = 13) -> cq.Experiment:
    """Loss, a phase shift and thermal noise, probed up to α = 3.3, by homodyne detection with a swept phase.

    The quadrature is Gaussian, with mean √(2ηT) α cos(θ − φ) and variance 1/2 + η · (added photons).
    """
    rng, efficiency = np.random.default_rng(seed), 0.85
    spread = math.sqrt(0.5 + efficiency * ADDED_PHOTONS)
    measured = []
    for alpha in np.linspace(0, 3.3, probes):
        phase = rng.uniform(0, math.tau, samples)
        mean = math.sqrt(2 * efficiency * transmission) * alpha * np.cos(phase - PHASE_SHIFT)
        measured.append(cq.Probe(alpha=alpha, data=cq.HomodyneSamples(phase, rng.normal(mean, spread))))
    return cq.Experiment(measured, cq.Homodyne(efficiency))


def clear_memory(seed: int = 0) -> cq.Experiment:
    """The memory with transmission 0.9, whose outputs are as bright as its inputs."""
    return memory(seed, transmission=0.9)


def cavity_gate_kraus(levels: int = _GATE_LEVELS) -> np.ndarray:
    """Three displacements around two SNAP gates on six levels, then 1.5% loss."""
    unitary = _displacement(_GATE_DISPLACEMENTS[0], levels)
    for angles, beta in zip(_SNAP_ANGLES, _GATE_DISPLACEMENTS[1:], strict=True):
        snap = np.exp(1j * np.pad(angles, (0, levels - len(angles))))
        unitary = _displacement(beta, levels) @ (snap[:, None] * unitary)
    kraus = []
    for lost in range(9):
        kept = np.arange(levels - lost)
        chance = special.comb(kept + lost, lost) * _GATE_TRANSMISSION**kept * (1 - _GATE_TRANSMISSION) ** lost
        kraus.append(np.diag(np.sqrt(chance), lost) @ unitary)
    return np.array(kraus)


def cavity_gate(seed: int = 0, probes_a_side: int = 5, reach: float = 1.5, points_a_side: int = 21) -> cq.Experiment:
    """A square of probes out to `reach`, and 1,000 parity shots at each point of a square out to 2.62."""
    rng, shots, readout_error = np.random.default_rng(seed), 1000, 0.04
    kraus, points = cavity_gate_kraus(), _square(2.62, points_a_side)
    undo = np.array([_displacement(-beta, _GATE_LEVELS) for beta in points])
    measured = []
    for alpha in _square(reach, probes_a_side):
        branches = kraus @ _displacement(alpha, _GATE_LEVELS)[:, 0]
        even = (np.abs(undo[:, ::2] @ branches.T) ** 2).sum(axis=(1, 2))
        seen = rng.binomial(shots, readout_error + (1 - 2 * readout_error) * even)
        measured.append(cq.Probe(alpha=alpha, data=cq.ParityCounts(points, seen, shots - seen)))
    return cq.Experiment(measured, cq.Parity(readout_error=readout_error))


def _square(reach: float, side: int) -> np.ndarray:
    axis = np.linspace(-reach, reach, side)
    return (axis[:, None] + 1j * axis).ravel()


def _displacement(beta: complex, levels: int) -> np.ndarray:
    lowering = np.diag(np.sqrt(np.arange(1.0, levels)), 1)
    return linalg.expm(beta * lowering.T - np.conj(beta) * lowering)
