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
_GOOD_LEVELS = 50
_GOOD_DISPLACEMENTS = (-0.41, -0.642, 0.634, 0.405)
_GOOD_SNAPS = (
    (-1.015, -0.172, 0.89, 1.969, -1.276, 1.828, -1.374, 1.803, -1.002),
    (-1.386, 1.507, -0.429, 0.783, -3.197, 3.045, 2.794, -2.8, 2.395),
    (-3.215, -2.369, -1.347, -0.259, 2.811, -0.391, -3.598, -0.406, -2.217),
)
# By the good gate's true fidelity: the transmission and the dephasing that follow each of its SNAP gates.
GRADES = {0.932: (0.99, 6e-4), 0.974: (0.9965, 2e-4), 0.991: (0.999, 5e-5), 0.997: (1.0, 0.0)}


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
    return _loss(_GATE_TRANSMISSION, levels) @ unitary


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


def good_gate_output(rho: np.ndarray, grade: float) -> np.ndarray:
    """X on the binomial code, from three SNAP gates between displacements. Loss and dephasing follow each SNAP."""
    transmission, dephasing = GRADES[grade]
    n, loss = np.arange(_GOOD_LEVELS), _loss(transmission, _GOOD_LEVELS)
    first, *others = (_displacement(beta, _GOOD_LEVELS) for beta in _GOOD_DISPLACEMENTS)
    rho = first @ rho @ first.conj().T
    for angles, shift in zip(_GOOD_SNAPS, others, strict=True):
        phase = np.pad(angles, (0, _GOOD_LEVELS - len(angles)))
        rho = rho * np.exp(1j * np.subtract.outer(phase, phase) - dephasing * np.subtract.outer(n, n) ** 2)
        rho = shift @ (loss @ rho @ loss.mT).sum(axis=0) @ shift.conj().T
    return rho


def good_gate(seed: int = 0, grade: float = 0.974) -> cq.Experiment:
    """5 × 5 probes, each with a 21 × 21 Wigner grid of 1,000 shots a point. The noise is not declared."""
    rng, shots, axis = np.random.default_rng(seed), 1000, np.linspace(-2.62, 2.62, 21)
    undo = np.array([_displacement(-beta, _GATE_LEVELS)[::2, :_GOOD_LEVELS] for beta in _square(2.62, 21)])
    measured = []
    for alpha in _square(1.5, 5):
        ket = _displacement(alpha, _GOOD_LEVELS)[:, 0]
        output = good_gate_output(np.outer(ket, ket.conj()), grade)
        even = ((undo @ output) * undo.conj()).sum(axis=(1, 2)).real.reshape(21, 21).T  # a row for each Im β
        parity = 2 * rng.binomial(shots, even.clip(0, 1)) / shots - 1
        measured.append(cq.Probe(alpha=alpha, data=cq.WignerGrid(axis, axis, 2 / np.pi * parity)))
    return cq.Experiment(measured, cq.Wigner())


def small_splitter(seed: int = 0, samples: int = 5000) -> cq.Experiment:
    """A 30:70 beam splitter and 22 pairs of faint amplitudes. Its outputs are coherent, so quadratures are Gaussian."""
    rng = np.random.default_rng(seed)
    splitter = np.array([[0.3**0.5, 0.7**0.5], [-(0.7**0.5), 0.3**0.5]])
    pairs = [(0, 0), *(pair for size in (0.2, 0.35, 0.45) for pair in ((size, 0), (0, size)))]
    for ring, size in enumerate((0.2, 0.32, 0.42)):
        pairs += [(size, size * np.exp(1j * math.tau * (step + ring / 3) / 5)) for step in range(5)]
    measured = []
    for pair in pairs:
        phase = rng.uniform(0, math.tau, (samples, 2))
        mean = math.sqrt(2) * (splitter @ np.array(pair) * np.exp(-1j * phase)).real
        measured.append(cq.Probe(alpha=pair, data=cq.HomodyneSamples(phase, rng.normal(mean, math.sqrt(0.5)))))
    return cq.Experiment(measured)


def spread_addition(seed: int = 0, probes: int = 1000, samples: int = 400_000) -> cq.Experiment:
    """The paper's photon addition, with its samples spread over many amplitudes up to 0.9375.

    With a = α e^{−iθ} and x = √2 Re a + u, the density of a†|α⟩ goes as ((√2 u + Re a)² + (Im a)²) e^{−u²}.
    """
    rng, efficiency, each = np.random.default_rng(seed), 0.75, samples // probes
    u = np.linspace(-5, 5, 1001)
    measured = []
    for alpha in np.linspace(0, 0.9375, probes):
        phase = rng.uniform(0, math.tau, each)
        a = alpha * np.exp(-1j * phase)[:, None]
        below = (((math.sqrt(2) * u + a.real) ** 2 + a.imag**2) * np.exp(-(u**2))).cumsum(axis=1)
        cell = (below < rng.uniform(size=(each, 1)) * below[:, -1:]).sum(axis=1)
        x = math.sqrt(2) * a[:, 0].real + u[cell] + (u[1] - u[0]) * rng.uniform(-0.5, 0.5, each)
        x = rng.normal(math.sqrt(efficiency) * x, math.sqrt((1 - efficiency) / 2))
        trials = each + rng.negative_binomial(each, 0.1 * (1 + alpha**2))
        measured.append(cq.Probe(alpha=alpha, data=cq.HomodyneSamples(phase, x), trials=trials))
    return cq.Experiment(measured, cq.Homodyne(efficiency))


def _loss(transmission: float, levels: int) -> np.ndarray:
    """The Kraus operators that take away up to eight photons."""
    kraus = []
    for lost in range(9):
        kept = np.arange(levels - lost)
        chance = special.comb(kept + lost, lost) * transmission**kept * (1 - transmission) ** lost
        kraus.append(np.diag(np.sqrt(chance), lost))
    return np.array(kraus)


def _square(reach: float, side: int) -> np.ndarray:
    axis = np.linspace(-reach, reach, side)
    return (axis[:, None] + 1j * axis).ravel()


def _displacement(beta: complex, levels: int) -> np.ndarray:
    lowering = np.diag(np.sqrt(np.arange(1.0, levels)), 1)
    return linalg.expm(beta * lowering.T - np.conj(beta) * lowering)
