"""Is the cause of a misfit named first? The data are drawn from closed forms, not by the package."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from common import quiet_fit, run_parts, table
from scipy import stats

import csqpt_torch as cq

SEEDS = range(7000, 7020)  # none of these served to tune the search
PROBES = (0, 0.3125 * np.exp(0.9j), 0.625 * np.exp(2.2j), 0.9375 * np.exp(-1.1j))
PHASE_SHIFT, TRANSMISSION, ADDITION = 0.7, 0.8, 0.1


def _nothing(probe: int, time: np.ndarray) -> Any:
    return 0.0


@dataclass(frozen=True)
class Lab:
    """What is really so. A fault is a function of the probe's index and of the time, from 0 to 1 in its record."""

    detector: str = "homodyne"
    adds_photon: bool = False  # in place of loss; heralded
    efficiency: float = 0.75
    probes: tuple[complex, ...] = PROBES
    samples: int = 50_000
    fixed_phases: int = 0  # how many in half a turn; 0 for phases at random
    amplitude: Callable[[int, np.ndarray], Any] = _nothing  # added to the probe's
    displacement: complex = 0  # by the box
    phase: Callable[[int, np.ndarray], Any] = _nothing  # of the local oscillator, above the recorded one
    offset: Callable[[int, np.ndarray], Any] = _nothing
    log_gain: Callable[[int, np.ndarray], Any] = _nothing
    noise: Callable[[int, np.ndarray], Any] = _nothing  # added to the variance
    distortion: Callable[[np.ndarray], np.ndarray] = np.asarray
    phase_factor: float = 1.0  # recorded over true
    displacement_scale: float = 1.0  # true over recorded
    readout_error: float = 0.0

    def experiment(self, seed: int, declared: dict[str, Any], with_trials: bool = True) -> cq.Experiment:
        """The data, with a detector that has the `declared` values in place of the true ones."""
        rng = np.random.default_rng(seed)
        probes = []
        for index, alpha in enumerate(self.probes):
            data = getattr(self, f"_{self.detector}")(index, rng)
            trials = None
            if self.adds_photon and with_trials:
                trials = self.samples + rng.negative_binomial(self.samples, ADDITION * (1 + abs(alpha) ** 2))
            probes.append(cq.Probe(alpha=alpha, data=data, trials=trials))
        detector = getattr(cq, self.detector.capitalize())
        return cq.Experiment(probes, detector(**{"efficiency": self.efficiency, **declared}))

    def _output(self, index: int, time: np.ndarray) -> Any:
        """The amplitude that leaves the box."""
        alpha = (self.probes[index] + self.amplitude(index, time)) * np.exp(1j * PHASE_SHIFT)
        return alpha * (1 if self.adds_photon else math.sqrt(TRANSMISSION)) + self.displacement

    def _recorded(self, values: np.ndarray, index: int, time: np.ndarray) -> np.ndarray:
        return self.distortion(values) * np.exp(self.log_gain(index, time)) + self.offset(index, time)

    def _homodyne(self, index: int, rng: np.random.Generator) -> cq.HomodyneSamples:
        time, phase = np.linspace(0, 1, self.samples), rng.uniform(0, math.tau, self.samples)
        if self.fixed_phases:
            phase = rng.integers(self.fixed_phases, size=self.samples) * math.pi / self.fixed_phases
        output = self._output(index, time)
        along = (math.sqrt(self.efficiency) * output * np.exp(-1j * (phase + self.phase(index, time)))).real
        if self.adds_photon:
            noise = _added_photon_noise(along, self.efficiency, 1 + np.abs(output) ** 2, rng)
        else:
            noise = rng.normal(0, np.sqrt(0.5 + self.noise(index, time)), self.samples)
        return cq.HomodyneSamples(phase * self.phase_factor, self._recorded(math.sqrt(2) * along + noise, index, time))

    def _heterodyne(self, index: int, rng: np.random.Generator) -> cq.HeterodyneSamples:
        time = np.linspace(0, 1, self.samples)
        mean = math.sqrt(self.efficiency) * self._output(index, time) * np.exp(-1j * self.phase(index, time))
        beta = mean + rng.normal(0, math.sqrt(0.5), (self.samples, 2)) @ [1, 1j]
        return cq.HeterodyneSamples(self._recorded(beta if self.phase_factor > 0 else beta.conj(), index, time))

    def _photons(self, index: int) -> tuple[np.ndarray, np.ndarray, int]:
        """The recorded displacements, the mean photon number after each, and the shots at each."""
        axis, time = np.linspace(-1.5, 1.5, 7), np.zeros(1)
        beta = (axis[:, None] + 1j * axis).ravel()
        true = self.displacement_scale * (beta - self.offset(index, time))
        return beta, self.efficiency * np.abs(self._output(index, time) - true) ** 2, self.samples // len(beta)

    def _parity(self, index: int, rng: np.random.Generator) -> cq.ParityCounts:
        beta, photons, shots = self._photons(index)
        even = rng.binomial(shots, (1 + (1 - 2 * self.readout_error) * np.exp(-2 * photons)) / 2)
        return cq.ParityCounts(beta, even, shots - even)

    def _counting(self, index: int, rng: np.random.Generator) -> cq.PhotonCounts:
        beta, photons, shots = self._photons(index)
        seen = np.arange(30)
        counts = rng.multinomial(shots, stats.poisson.pmf(seen, photons[:, None]))
        rows, columns = np.nonzero(counts)
        return cq.PhotonCounts(beta[rows], columns, counts[rows, columns])


def _added_photon_noise(along: np.ndarray, efficiency: float, norm: Any, rng: np.random.Generator) -> np.ndarray:
    """a†|α⟩ = D(α)(|1⟩ + α*|0⟩). About the displacement, and behind loss, its quadrature y has the density

    e^{−y²}/√π · [1 + (η (2y² − 1) + 2√2 y Re(√η α e^{−iθ})) / (1 + |α|²)], which is drawn by rejection.
    """
    noise, pending = np.empty(len(along)), np.arange(len(along))
    norm = np.broadcast_to(norm, along.shape)
    while len(pending):
        y = rng.normal(size=len(pending))
        shape = 1 + (efficiency * (2 * y * y - 1) + 2 * math.sqrt(2) * y * along[pending]) / norm[pending]
        noise[pending] = y
        pending = pending[2.5 * rng.random(len(y)) > shape * np.exp(-y * y / 2)]  # 2.5 is above that product
    return noise


@dataclass(frozen=True)
class Fault:
    """`cause` is the name that the diagnosis should give, and `size` the first number that it should find."""

    cause: str | None
    lab: Lab
    size: float | None = None
    declared: tuple[tuple[str, Any], ...] = ()
    settings: tuple[tuple[str, Any], ...] = ()
    with_trials: bool = True

    def result(self, seed: int) -> cq.Result:
        experiment = self.lab.experiment(seed, dict(self.declared), self.with_trials)
        return quiet_fit(experiment, **{"n_max": 8, "phase_invariant": True, **dict(self.settings)})


LOSS, ADDED = Lab(), Lab(adds_photon=True)
HETERODYNE, PARITY, COUNTING = Lab("heterodyne"), Lab("parity", efficiency=1.0), Lab("counting", efficiency=1.0)
HOMODYNE_FAULTS = {
    "An offset of 0.015": Fault("offset", replace(LOSS, offset=lambda p, t: 0.015), 0.015),
    "A vacuum variance of 0.485, declared as 0.5": Fault(
        "vacuum level", replace(LOSS, log_gain=lambda p, t: math.log(0.97) / 2), 0.485
    ),
    "An efficiency of 0.75, declared as 0.71 (photon addition)": Fault(
        "efficiency", ADDED, 0.75, (("efficiency", 0.71),)
    ),
    "No phase jitter, declared as 0.3 rad": Fault("phase jitter", LOSS, 0.0, (("phase_noise", 0.3),)),
    "Twelve phases in degrees, read as radians": Fault(
        "phase unit", replace(LOSS, fixed_phases=12, phase_factor=180 / math.pi), math.pi / 180
    ),
    "The phase's sign": Fault("phase sign", replace(LOSS, phase_factor=-1), -1),
    "The phase drifts by 0.15 rad in each record": Fault(
        "phase drift", replace(LOSS, phase=lambda p, t: 0.15 * t), 0.15
    ),
    "The phase drifts by 0.3 rad over the run": Fault(
        "phase drift", replace(LOSS, phase=lambda p, t: 0.3 * (p + t) / 4), 0.3
    ),
    "The offset drifts by 0.05 in each record": Fault(
        "offset drift", replace(LOSS, offset=lambda p, t: 0.05 * (t - 0.5)), 0.05
    ),
    "The gain drifts by 5% over the run": Fault(
        "gain drift", replace(LOSS, log_gain=lambda p, t: -0.05 * (p + t) / 4), 0.049
    ),
    "The third amplitude is 8% higher, and turned by 0.05 rad": Fault(
        "probe amplitude",
        replace(LOSS, amplitude=lambda p, t: (p == 2) * (1.08 * np.exp(0.05j) - 1) * PROBES[2]),
        (1.08 * np.exp(0.05j) * PROBES[2]).real,
    ),
    "The second probe has 12% more noise": Fault("bad probe", replace(LOSS, noise=lambda p, t: 0.06 * (p == 1)), 2),
    "Cut-off 5 (photon addition)": Fault("cut-off", ADDED, settings=(("n_max", 5),)),
    "Phase invariance imposed on a displacement of 0.03": Fault("symmetry", replace(LOSS, displacement=0.03j)),
    "Photon addition without its trials": Fault("heralding", ADDED, with_trials=False),
    "None: an amplifier that saturates": Fault(
        None, replace(LOSS, distortion=lambda x: x - 0.04 * x * np.abs(x) + 0.02 * x * x)
    ),
}
OTHER_FAULTS = {
    "Heterodyne: a vacuum variance of 0.485": Fault(
        "vacuum level", replace(HETERODYNE, log_gain=lambda p, t: math.log(0.97) / 2), 0.485
    ),
    "Heterodyne: the phase drifts by 0.15 rad in each record": Fault(
        "phase drift", replace(HETERODYNE, phase=lambda p, t: 0.15 * t), 0.15
    ),
    "Parity: a readout error of 0.02, declared as 0.05": Fault(
        "readout error", replace(PARITY, readout_error=0.02), 0.02, (("readout_error", 0.05),)
    ),
    "Counting: displacements 2% larger": Fault("displacement scale", replace(COUNTING, displacement_scale=1.02), 1.02),
}


def rows(faults: dict[str, Fault]) -> Iterator[list[Any]]:
    for label, fault in faults.items():
        results = [fault.result(seed) for seed in SEEDS]
        failed = [result for result in results if result.fit_p_value < 0.01]
        firsts = [r.diagnosis[0] if r.diagnosis and r.diagnosis[0].explains else None for r in failed]
        names = Counter(first.cause if first else "none" for first in firsts)
        right = names.pop(fault.cause or "none", 0)
        tied = sum(any("cannot tell it from" in warning for warning in result.warnings) for result in failed)
        size = ""
        if right and fault.size is not None:
            sizes = [first.size[0] for first in firsts if first and first.cause == fault.cause]
            size = f"{np.mean(sizes):.3g} ± {np.std(sizes):.1g} ({fault.size:.3g})"
        yield [label, len(failed), right, tied, size, ", ".join(f"{name} {count}" for name, count in names.items())]


def study(faults: dict[str, Fault]) -> None:
    header = [
        "fault",
        f"fail the test, of {len(SEEDS)}",
        "named first",
        "with a rival",
        "size (truth)",
        "named instead",
    ]
    table(header, rows(faults))


if __name__ == "__main__":
    run_parts(__doc__, {"homodyne": lambda: study(HOMODYNE_FAULTS), "others": lambda: study(OTHER_FAULTS)})
