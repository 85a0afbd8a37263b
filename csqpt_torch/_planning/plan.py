"""Planning an experiment: a recommended design, tried out on simulated data beside the paper's rule."""

import dataclasses
import warnings

import numpy as np
from scipy import special

from csqpt_torch._console import printable
from csqpt_torch._data.experiment import Experiment
from csqpt_torch._data.input_state import InputState
from csqpt_torch._data.probe import Probe
from csqpt_torch._data.simulation import simulate
from csqpt_torch._detectors.quadratures.homodyne import Homodyne
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram
from csqpt_torch._errors import InputError, TomographyWarning
from csqpt_torch._fit.entry import fit
from csqpt_torch._limits import MAX_CUTOFF
from csqpt_torch._physics.catalog import ProcessLike, as_channel
from csqpt_torch._physics.channel import Channel
from csqpt_torch._planning.design import best_design, rule_of_thumb
from csqpt_torch._validate import flag, whole_number

_MOST_PHOTONS = 12


@dataclasses.dataclass(frozen=True)
class Design:
    """Probes to send, and what to expect of them.

    Attributes:
        amplitudes: Coherent amplitudes, in photon units.
        samples: Recorded events for each.
        n_max: The cut-off to fit with.
        errors: For each input photon number m, the largest error in P(m→k): the median over simulated runs,
            relative to the success probability for a heralded process. Empty if no runs were asked for.
    """

    amplitudes: list[complex]
    samples: list[int]
    n_max: int
    errors: list[float]


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The `recommended` design, beside four even probes up to the paper's `rule_of_thumb`. Print it."""

    recommended: Design
    rule_of_thumb: Design
    phase_invariant: bool

    def __repr__(self) -> str:
        ours, paper = self.recommended, self.rule_of_thumb
        lines = ["Recommended probes", f"{'amplitude':>22}{'samples':>14}"]
        lines += [
            f"{InputState(alpha=alpha).name:>22}{count:>14,}"
            for alpha, count in zip(ours.amplitudes, ours.samples, strict=True)
        ]
        lines += [
            f"Fit with n_max = {ours.n_max}, {'phase-invariant' if self.phase_invariant else 'no symmetry'}.",
            f"\nThe paper's rule of thumb, |⟨α_max|n⟩|² ≈ 1/N, gives α_max = {abs(paper.amplitudes[-1]):.3g}.",
        ]
        if ours.errors:
            lines += ["\nLargest error to expect in a row of P(m→k), relative to its success probability"]
            lines += [f"{'m':>4}{'recommended':>14}{'rule of thumb':>16}"]
            lines += [
                f"{m:>4}{a:>14.4f}{b:>16.4f}" for m, (a, b) in enumerate(zip(ours.errors, paper.errors, strict=True))
            ]
        return printable("\n".join(lines))


def plan(
    photons: int,
    *,
    efficiency: float = 1.0,
    samples: int = 400_000,
    process: ProcessLike = "attenuation:0.9",
    phase_invariant: bool | None = None,
    runs: int = 3,
    seed: int = 0,
) -> Plan:
    """Recommend probes for one-mode homodyne tomography of inputs with up to `photons` photons.

    Args:
        photons: The highest input photon number that matters.
        efficiency: Of the detector.
        samples: The budget of recorded events, over all probes.
        process: What the black box is expected to do.
        phase_invariant: Whether the fit will assume it. Default: if the expected process has it.
        runs: Simulated experiments behind the expected errors. 0 skips them.
        seed: Of those experiments.
    """
    photons, samples = whole_number(photons, "photons", 1, _MOST_PHOTONS), whole_number(samples, "samples", 1000, 1e12)
    channel, detector, runs = as_channel(process), Homodyne(efficiency), whole_number(runs, "runs")
    if channel.action.modes == 2 or not detector.allows(1):
        raise InputError("Planning covers one mode. Give a one-mode process and one efficiency.")
    symmetric = channel.action.is_phase_invariant()
    assumed = symmetric if phase_invariant is None else flag(phase_invariant, "phase_invariant")
    if assumed and not symmetric:
        raise InputError(f"{channel.name} is not phase-invariant. Plan without that assumption.")
    brightest, table = _reach(channel, photons, samples)
    sizes, shares = best_design(table, photons, detector.efficiencies[0], samples, brightest)
    even = np.linspace(0, rule_of_thumb(photons, samples), 4)[int(sizes[0] > 0) :]
    designs = []
    for radii, parts in ((sizes, shares), (even, np.full(len(even), 1 / len(even)))):
        amplitudes, counts = _rings(radii, parts, 1 if assumed else 2 * photons + 1, samples)
        exact = simulate(channel, amplitudes, samples=counts, detector=detector, noiseless=True)
        design = Design(amplitudes, counts, max(photons + 1, _cutoff(channel, exact)), [])
        rng = np.random.default_rng(whole_number(seed, "seed"))
        errors = [_row_errors(_noisy(exact, rng), channel, design.n_max, assumed)[: photons + 1] for _ in range(runs)]
        designs.append(dataclasses.replace(design, errors=np.median(errors, axis=0).tolist() if runs else []))
    return Plan(designs[0], designs[1], assumed)


def _reach(channel: Channel, photons: int, samples: int) -> tuple[float, np.ndarray]:
    """The brightest useful amplitude at which the expected process is known and physical, and its table."""
    mean = max(1.0, photons)
    levels = InputState(alpha=mean**0.5).levels_needed(1, max(1 / samples, 1e-12))
    table = (np.abs(channel.action.kraus(min(levels, channel.action.known_levels), 1)) ** 2).sum(axis=0).T
    physical = int(np.append(table.sum(axis=1) > 1 + 1e-9, True).argmax())
    if physical <= photons or not table.any():
        raise InputError(f"{channel.name} is no physical process for {photons} photons. Give a weaker one.")
    if channel.action.known_levels <= levels:  # simulation needs all of a probe within the known inputs
        mean = min(mean, special.gammaincinv(physical, 5e-10))
    mean = min(mean, special.gammaincinv(physical, 2 / samples))
    table = table[:physical]
    return float(mean**0.5), table[:, : np.flatnonzero(table.max(axis=0) > 1e-6 * table.max())[-1] + 2]


def _rings(radii: np.ndarray, shares: np.ndarray, phases: int, samples: int) -> tuple[list[complex], list[int]]:
    """Each amplitude at evenly spread complex phases, with counts that add up to the budget."""
    rings = [np.exp(2j * np.pi * np.arange(phases if radius else 1) / phases) * radius for radius in radii]
    weights = np.concatenate([np.full(len(ring), share / len(ring)) for ring, share in zip(rings, shares, strict=True)])
    counts = 1 + np.diff(np.rint(np.append(0, weights.cumsum()) * (samples - len(weights))))
    amplitudes = np.concatenate(rings)
    digits = 3 - min(0, int(np.log10(radii[-1])))
    return (amplitudes.real if phases == 1 else amplitudes).round(digits).tolist(), counts.astype(int).tolist()


def _cutoff(channel: Channel, experiment: Experiment) -> int:
    """The least that loses no more than a sample's worth of any probe or output."""
    needed = 0
    for probe in experiment.probes:
        state, lost = probe.sent, 1 / probe.data.events
        levels = state.levels_needed(1, lost)
        weights = (
            channel.action.output(state.cropped(state.levels_needed(1, min(lost / 100, 1e-10)), 1), 1).diagonal().real
        )
        needed = max(needed, levels - 1, int((1 - weights.cumsum() / weights.sum() <= lost).argmax()))
    return min(needed, MAX_CUTOFF[1])


def _noisy(exact: Experiment, rng: np.random.Generator) -> Experiment:
    """A draw from exact marginals, which costs the same for any budget."""
    probes = []
    for probe in exact.probes:
        grid = probe.data
        assert isinstance(grid, HomodyneHistogram)
        data = HomodyneHistogram(grid.phase, grid.edges, rng.poisson(grid.counts), phase_width=grid.phase_width)
        trials = probe.trials and data.events + rng.poisson(max(probe.trials - grid.events, 0))
        probes += [Probe(alpha=probe.alpha, data=data, trials=trials)] if data.events else []
    return Experiment(probes, exact.detector)


def _row_errors(experiment: Experiment, channel: Channel, n_max: int, phase_invariant: bool) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=TomographyWarning):  # their effect is in the errors
        found = fit(experiment, n_max=n_max, phase_invariant=phase_invariant, tolerance=0.3).process
    known = min(n_max + 1, channel.action.known_levels)
    truth = channel.process(n_max, n_max_in=known - 1).transition_table().numpy()
    success = truth.sum(axis=1)
    return np.abs(found.transition_table().numpy()[:known] - truth).max(axis=1) / success.clip(0.01 * success.max())
