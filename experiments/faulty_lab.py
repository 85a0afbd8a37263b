"""A laboratory with faults, whose data are drawn from closed forms, and a user who follows the printed remedy."""

import ast
import copy
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import signal, special, stats

import csqpt_torch as cq

PROBES = (0, 0.3125 * np.exp(0.9j), 0.625 * np.exp(2.2j), 0.9375 * np.exp(-1.1j))
PHASE_SHIFT, TRANSMISSION, ADDITION = 0.7, 0.8, 0.1
RECORDS: dict[str, Any] = {
    "homodyne": cq.HomodyneSamples,
    "heterodyne": cq.HeterodyneSamples,
    "parity": cq.ParityCounts,
    "counting": cq.PhotonCounts,
    "wigner": cq.WignerGrid,
}
Columns = tuple[np.ndarray, ...]


def _nothing(probe: int, time: np.ndarray) -> Any:
    return 0.0


@dataclass(frozen=True)
class Lab:
    """What is really so. A fault is a function of the probe's index and of the time, from 0 to 1 in its record."""

    detector: str = "homodyne"
    adds_photon: bool = False  # in place of loss; heralded
    efficiency: float = 0.75
    probes: tuple[complex, ...] = PROBES
    samples: int = 25_000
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
    correlation: float = 0.0  # of the noise, from one sample to the next
    turns: float = 0.0  # of a steady sweep of the phase, in place of phases at random

    def script(self, seed: int) -> "Script":
        """The data, with the amplitudes and the efficiency that the user believes in."""
        rng = np.random.default_rng(seed)
        columns, probes = [], []
        for index, alpha in enumerate(self.probes):
            columns.append(getattr(self, f"_{self.detector}")(index, rng))
            probes.append({"alpha": alpha})
            if self.adds_photon:
                failures = rng.negative_binomial(self.samples, ADDITION * (1 + abs(alpha) ** 2))
                probes[-1]["trials"] = self.samples + failures
        return Script(self.detector, columns, [{} for _ in probes], probes, {"efficiency": self.efficiency})

    def _output(self, index: int, time: np.ndarray) -> Any:
        """The amplitude that leaves the box."""
        alpha = (self.probes[index] + self.amplitude(index, time)) * np.exp(1j * PHASE_SHIFT)
        return alpha * (1 if self.adds_photon else math.sqrt(TRANSMISSION)) + self.displacement

    def _recorded(self, values: np.ndarray, index: int, time: np.ndarray) -> np.ndarray:
        return self.distortion(values) * np.exp(self.log_gain(index, time)) + self.offset(index, time)

    def _homodyne(self, index: int, rng: np.random.Generator) -> Columns:
        time, phase = np.linspace(0, 1, self.samples), rng.uniform(0, math.tau, self.samples)
        if self.fixed_phases:
            phase = rng.integers(self.fixed_phases, size=self.samples) * math.pi / self.fixed_phases
        if self.turns:
            phase = math.tau * self.turns * time
        output = self._output(index, time)
        along = (math.sqrt(self.efficiency) * output * np.exp(-1j * (phase + self.phase(index, time)))).real
        if self.adds_photon:
            noise = _added_photon_noise(along, self.efficiency, 1 + np.abs(output) ** 2, rng)
        else:
            noise = correlated(rng.normal(0, np.sqrt(0.5 + self.noise(index, time)), self.samples), self.correlation)
        return phase * self.phase_factor, self._recorded(math.sqrt(2) * along + noise, index, time)

    def _heterodyne(self, index: int, rng: np.random.Generator) -> Columns:
        time = np.linspace(0, 1, self.samples)
        mean = math.sqrt(self.efficiency) * self._output(index, time) * np.exp(-1j * self.phase(index, time))
        beta = mean + correlated(rng.normal(0, math.sqrt(0.5), (self.samples, 2)), self.correlation) @ [1, 1j]
        return (self._recorded(beta if self.phase_factor > 0 else beta.conj(), index, time),)

    def _photons(self, index: int) -> tuple[np.ndarray, np.ndarray, int]:
        """The recorded displacements, the mean photon number after each, and the shots at each."""
        axis, time = np.linspace(-1.5, 1.5, 7), np.zeros(1)
        beta = (axis[:, None] + 1j * axis).ravel()
        true = self.displacement_scale * (beta - self.offset(index, time))
        return beta, self.efficiency * np.abs(self._output(index, time) - true) ** 2, self.samples // len(beta)

    def _parity(self, index: int, rng: np.random.Generator) -> Columns:
        beta, photons, shots = self._photons(index)
        even = rng.binomial(shots, (1 + (1 - 2 * self.readout_error) * np.exp(-2 * photons)) / 2)
        return beta, even, shots - even

    def _counting(self, index: int, rng: np.random.Generator) -> Columns:
        beta, photons, shots = self._photons(index)
        seen = np.arange(30)
        counts = rng.multinomial(shots, stats.poisson.pmf(seen, photons[:, None]))
        rows, columns = np.nonzero(counts)
        return beta[rows], columns, counts[rows, columns]


def correlated(noise: np.ndarray, correlation: float) -> np.ndarray:
    """Behind a low-pass filter that keeps the variance: yᵢ = ρ yᵢ₋₁ + √(1 − ρ²) xᵢ, along the first axis."""
    return signal.lfilter([math.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)


@dataclass(frozen=True)
class FockGrid:
    """The parities of a state with 85% of `photons` photons, and the rest spread evenly below. It has many fringes."""

    photons: int = 7
    scale: float = 1.0  # the true displacements over the recorded ones
    centre: complex = 0
    full_scale: float = 1.0
    points: int = 41  # along each axis

    def script(self, seed: int) -> "Script":
        axis = np.linspace(-2.5, 2.5, self.points)
        squared = np.abs(axis + 1j * axis[:, None] - self.centre) ** 2
        weights = [0.15 / self.photons] * self.photons + [0.85]
        rings = sum(weight * (-1) ** n * special.eval_laguerre(n, 4 * squared) for n, weight in enumerate(weights))
        parity = np.random.default_rng(seed).normal(np.exp(-2 * squared) * rings, 0.05)
        columns = (axis / self.scale, axis / self.scale, self.full_scale * parity)
        return Script("wigner", [columns], [{}], [{"alpha": 0}], {"full_scale": 1})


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


@dataclass
class Script:
    """The arguments of a user's calls: for each probe its record's columns and keywords and its own; then the rest."""

    kind: str
    columns: list[Columns]
    records: list[dict[str, Any]]
    probes: list[dict[str, Any]]
    detector: dict[str, Any]
    settings: dict[str, Any] = field(default_factory=dict)

    def experiment(self) -> cq.Experiment:
        probes = [
            cq.Probe(data=RECORDS[self.kind](*columns, **record), **probe)
            for columns, record, probe in zip(self.columns, self.records, self.probes, strict=True)
        ]
        return cq.Experiment(probes, getattr(cq, self.kind.capitalize())(**self.detector))

    def following(self, remedy: str) -> "Script":
        """With the remedy's words pasted where they say."""
        script = copy.deepcopy(self)
        if match := re.match(r"remove Probe (\d+)", remedy):
            for each in (script.columns, script.records, script.probes):
                del each[int(match[1]) - 1]
        if match := re.search(r"\[::(\d+)\]", remedy):
            script.columns = [tuple(each[:: int(match[1])] for each in columns) for columns in script.columns]
        if match := re.search(r"divide the trials by (\d+)", remedy):
            script.probes = [{**probe, "trials": probe["trials"] / int(match[1])} for probe in script.probes]
        if script.settings.get("n_max") is None:
            remedy = re.sub(r"\(and if you set the cut-off yourself.*", "", remedy)
        for code, place in re.findall(r"`([^`]*)`( in [\w ]*?(?:detector|Probe(?: \d+)?))?", remedy):
            call = ast.parse(f"f({code})", mode="eval").body
            assert isinstance(call, ast.Call)
            for keywords in script.at(place):
                keywords.update({str(each.arg): ast.literal_eval(each.value) for each in call.keywords})
        return script

    def at(self, place: str) -> list[dict[str, Any]]:
        if "Probe" not in place:
            return [self.detector if place else self.settings]
        calls = self.records if "the data" in place else self.probes
        return calls if "each" in place else [calls[int(place.split()[-1]) - 1]]
