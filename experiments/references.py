"""Amplitudes from references: are their errors right, and how often is a reference doubted?

The records are drawn from closed forms. Each has 20,000 samples, and α = 0.8 e^{0.7i}, unless its name differs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from common import run_parts, table

import csqpt_torch as cq

Rng = np.random.Generator
Case = tuple[Any, complex, Callable[[Rng], Any]]  # the detector, the true amplitude, and how to draw a record

ALPHA = 0.8 * np.exp(0.7j)
HEADER = ("reference", "runs", "truth in the 95% ellipse", "doubted")
GRID = np.add.outer(np.linspace(-2, 2, 11), 1j * np.linspace(-2, 2, 11)).ravel()


def record(detector: Any, fields: np.ndarray, rng: Rng, *, phases: Any = None, noise: Any = None) -> Any:
    """What the detector records, if shot k is the coherent state `fields[k]`. `noise` replaces the vacuum's."""
    count = len(fields)
    fields = fields * np.exp(1j * rng.normal(0, detector.phase_noise, count))
    efficiency = detector.efficiency * (1 - getattr(detector, "dark_noise", 0))
    if detector.kind == "homodyne":
        phases = np.linspace(0, 20 * np.pi, count) if phases is None else phases
        noise = rng.normal(0, 0.5**0.5, count) if noise is None else noise
        return cq.HomodyneSamples(phases, np.sqrt(2 * efficiency) * (fields * np.exp(-1j * phases)).real + noise)
    if detector.kind == "heterodyne":
        re, im = rng.normal(0, np.sqrt((1 + detector.added_noise) / 2), (2, count))
        return cq.HeterodyneSamples(np.sqrt(efficiency) * fields + re + 1j * im)
    beta = np.resize(GRID, count)
    photons = rng.poisson(efficiency * np.abs(fields - beta) ** 2)
    if detector.kind == "counting":
        return cq.PhotonCounts(beta, photons.clip(0, detector.saturation), np.ones(count))
    odd = (photons + (rng.random(count) < detector.readout_error)) % 2
    return cq.ParityCounts(beta, 1 - odd, odd)


def steady(detector: Any, count: int, alpha: complex = ALPHA) -> Case:
    return detector, alpha, lambda rng: record(detector, np.full(count, alpha), rng)


def faulty(detector: Any, fields: Callable[[Rng, int], np.ndarray]) -> Case:
    return detector, ALPHA, lambda rng: record(detector, fields(rng, 20_000), rng)


def thermal(rng: Rng, count: int) -> np.ndarray:
    return ALPHA + rng.normal(0, np.sqrt(0.05 / 2), (count, 2)) @ [1, 1j]


def drifting(rng: Rng, count: int) -> np.ndarray:
    return ALPHA * np.exp(1j * np.linspace(-0.1, 0.1, count))


def filtered(rng: Rng) -> cq.HomodyneSamples:
    noise = np.convolve(rng.normal(0, 0.5**0.5, 20_003), np.full(4, 0.5), "valid")
    return record(HOMODYNE, np.full(20_000, ALPHA), rng, noise=noise)


def rounded(rng: Rng) -> cq.HomodyneSamples:
    fine = record(HOMODYNE, np.full(20_000, ALPHA), rng, phases=np.repeat(np.arange(8) * np.pi / 8, 2500))
    return cq.HomodyneSamples(fine.phase, 0.4 * np.rint(fine.quadrature / 0.4))


def squeezed(rng: Rng) -> cq.HomodyneSamples:
    phases = np.linspace(0, 20 * np.pi, 20_000)
    variances = (10**0.05 * np.cos(phases - 1) ** 2 + 10**-0.05 * np.sin(phases - 1) ** 2) / 2
    return record(HOMODYNE, np.full(20_000, ALPHA), rng, phases=phases, noise=rng.normal(0, np.sqrt(variances)))


def flat(rng: Rng) -> cq.HomodyneSamples:
    noise = rng.uniform(-0.5, 0.5, (20_000, 4)).sum(axis=1) * 1.5**0.5
    return record(HOMODYNE, np.full(20_000, ALPHA), rng, noise=noise)


HOMODYNE = cq.Homodyne(0.75)
COHERENT = {
    "homodyne, 500 samples": steady(HOMODYNE, 500),
    "homodyne": steady(HOMODYNE, 20_000),
    "homodyne, α = 3, jitter 0.1, dark noise 0.1": steady(cq.Homodyne(0.75, 0.1, 0.1), 20_000, 3),
    "homodyne, 8 phases, ADC step 0.4": (HOMODYNE, ALPHA, rounded),
    "homodyne, noise correlated over 4 samples": (HOMODYNE, ALPHA, filtered),
    "heterodyne, added noise 1, jitter 0.1": steady(cq.Heterodyne(0.75, 1, 0.1), 20_000),
    "parity, readout error 0.04": steady(cq.Parity(readout_error=0.04), 20_000),
    "parity, ideal": steady(cq.Parity(), 20_000),
    "counting": steady(cq.Counting(0.6), 20_000),
    "clicks": steady(cq.Counting(0.6, 1), 20_000),
}
FAULTY = {
    "homodyne, 0.05 thermal photons": faulty(HOMODYNE, thermal),
    "counting, 0.05 thermal photons": faulty(cq.Counting(0.6), thermal),
    "homodyne, 0.5 dB of squeezing": (HOMODYNE, ALPHA, squeezed),
    "homodyne, excess kurtosis −0.3": (HOMODYNE, ALPHA, flat),
    "homodyne, phase drifts by 0.2": faulty(HOMODYNE, drifting),
    "heterodyne, phase drifts by 0.2": faulty(cq.Heterodyne(0.75), drifting),
}


def outcome(case: Case, seed: Any) -> tuple[float, tuple[str, ...]]:
    """The squared distance from the truth in standard deviations, and the doubts."""
    detector, alpha, draw = case
    reference = draw(np.random.default_rng(seed))
    (measured,) = cq.Experiment([cq.Probe(reference=reference, data=reference)], detector).probes[0].measured
    miss = np.array([(measured.alpha - alpha).real, (measured.alpha - alpha).imag])
    return miss @ np.linalg.solve(measured.covariance, miss), measured.notices


def row(number: int, name: str, case: Case, runs: int) -> tuple[Any, ...]:
    distances, notices = zip(*(outcome(case, [number, run]) for run in range(runs)), strict=True)
    covered = np.mean(np.array(distances) < -2 * np.log(0.05))  # χ² with two degrees of freedom
    return name, runs, f"{covered:.1%}", sum(map(bool, notices))


def coherent() -> None:
    table(HEADER, (row(number, *case, 400) for number, case in enumerate(COHERENT.items())))


def faults() -> None:
    table(HEADER, (row(number, *case, 50) for number, case in enumerate(FAULTY.items())))


if __name__ == "__main__":
    run_parts(__doc__, {"coherent": coherent, "faults": faults})
