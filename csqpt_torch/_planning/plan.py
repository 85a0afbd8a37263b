"""Planning an experiment: a recommended design, tried out on simulated data beside the paper's rule."""

import dataclasses
import warnings

import numpy as np
from scipy import special

from csqpt_torch._detectors.quadratures.homodyne import Homodyne
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram
from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._experiment.input_state import InputState
from csqpt_torch._experiment.probe import Probe
from csqpt_torch._experiment.simulation import simulate
from csqpt_torch._fit.entry import fit
from csqpt_torch._physics.catalog import ProcessLike, as_channel
from csqpt_torch._physics.channel import Channel
from csqpt_torch._planning.design import LEAST_SUCCESS, best_design, rule_of_thumb
from csqpt_torch._support.console import printable
from csqpt_torch._support.errors import InputError, TomographyWarning
from csqpt_torch._support.limits import MAX_CUTOFF
from csqpt_torch._support.validate import flag, whole_number

_MOST_PHOTONS = 12  # that can be planned for
_FEWEST_SAMPLES, _MOST_SAMPLES = 1000, 1e12  # in a budget
_PAPER_PROBES = 4  # the paper's design has so many, evenly spaced from the vacuum up
_LEAST_LOSS = 1e-12  # of the brightest probe: the table need not reach further into its tail
_ROUNDING = 1e-9  # by which a physical row of the table may add up to more than 1
_UNKNOWN_WEIGHT = 5e-10  # of a probe, that may lie beyond the known inputs
_UNPHYSICAL_SAMPLES = 2  # a probe may have so many samples' worth beyond the physical rows
_NEGLIGIBLE = 1e-6  # of the table's largest entry. It is cropped one column after the last that has more.
_DECIMALS = 3  # of an amplitude. Faint probes get more.
_FINER, _FINEST_LOSS = 100, 1e-10  # to find an output, its probe loses so many times less than a sample, or this
_TOLERANCE = 0.3  # nats, of the fits to simulated data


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
            for photons, (own, theirs) in enumerate(zip(ours.errors, paper.errors, strict=True)):
                lines.append(f"{photons:>4}{own:>14.4f}{theirs:>16.4f}")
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
    photons = whole_number(photons, "photons", 1, _MOST_PHOTONS)
    samples = whole_number(samples, "samples", _FEWEST_SAMPLES, _MOST_SAMPLES)
    channel = as_channel(process)
    detector = Homodyne(efficiency)
    runs = whole_number(runs, "runs")
    if channel.action.modes == 2 or not detector.allows(1):
        raise InputError("Planning covers one mode. Give a one-mode process and one efficiency.")
    symmetric = channel.action.is_phase_invariant()
    assumed = symmetric if phase_invariant is None else flag(phase_invariant, "phase_invariant")
    if assumed and not symmetric:
        raise InputError(f"{channel.name} is not phase-invariant. Plan without that assumption.")

    def tried(radii: np.ndarray, shares: np.ndarray) -> Design:
        phases = 1 if assumed else 2 * photons + 1
        amplitudes, counts = _rings(radii, shares, phases, samples)
        exact = simulate(channel, amplitudes, samples=counts, detector=detector, noiseless=True)
        n_max = max(photons + 1, _cutoff(channel, exact))
        rng = np.random.default_rng(whole_number(seed, "seed"))
        errors = [_row_errors(_noisy(exact, rng), channel, n_max, assumed)[: photons + 1] for _ in range(runs)]
        return Design(amplitudes, counts, n_max, np.median(errors, axis=0).tolist() if runs else [])

    brightest, table = _reach(channel, photons, samples)
    radii, shares = best_design(table, photons, detector.efficiencies[0], samples, brightest)
    even = np.linspace(0, rule_of_thumb(photons, samples), _PAPER_PROBES)
    if radii[0] > 0:  # the vacuum never succeeds
        even = even[1:]
    return Plan(tried(radii, shares), tried(even, np.full(len(even), 1 / len(even))), assumed)


def _reach(channel: Channel, photons: int, samples: int) -> tuple[float, np.ndarray]:
    """The brightest useful amplitude at which the expected process is known and physical, and its table."""
    mean = max(1.0, photons)
    levels = InputState(alpha=mean**0.5).levels_needed(1, max(1 / samples, _LEAST_LOSS))
    kraus = channel.action.kraus(min(levels, channel.action.known_levels), 1)
    table = (np.abs(kraus) ** 2).sum(axis=0).T
    is_unphysical = table.sum(axis=1) > 1 + _ROUNDING
    physical = int(np.append(is_unphysical, True).argmax())  # the number of rows before the first such
    if physical <= photons or not table.any():
        raise InputError(f"{channel.name} is no physical process for {photons} photons. Give a weaker one.")
    # gammaincinv(n, w) is the mean photon number at which a coherent state has the weight w on n photons or more.
    if channel.action.known_levels <= levels:  # simulation needs all of a probe within the known inputs
        mean = min(mean, special.gammaincinv(physical, _UNKNOWN_WEIGHT))
    mean = min(mean, special.gammaincinv(physical, _UNPHYSICAL_SAMPLES / samples))
    table = table[:physical]
    last_output = np.flatnonzero(table.max(axis=0) > _NEGLIGIBLE * table.max())[-1]
    return float(mean**0.5), table[:, : last_output + 2]


def _rings(radii: np.ndarray, shares: np.ndarray, phases: int, samples: int) -> tuple[list[complex], list[int]]:
    """Each amplitude at evenly spread complex phases, with counts that add up to the budget."""
    rings = [np.exp(2j * np.pi * np.arange(phases if radius else 1) / phases) * radius for radius in radii]
    weights = np.concatenate([np.full(len(ring), share / len(ring)) for ring, share in zip(rings, shares, strict=True)])
    spare = samples - len(weights)  # after each probe has had one
    counts = 1 + np.diff(np.rint(np.append(0, weights.cumsum()) * spare))
    amplitudes = np.concatenate(rings)
    if phases == 1:
        amplitudes = amplitudes.real
    decimals = _DECIMALS - min(0, int(np.log10(radii[-1])))
    return amplitudes.round(decimals).tolist(), counts.astype(int).tolist()


def _cutoff(channel: Channel, experiment: Experiment) -> int:
    """The least cut-off that loses no more than a sample's worth of any probe or output."""
    needed = 0
    for probe in experiment.probes:
        state = probe.sent
        lost = 1 / probe.data.events
        nearly_whole = state.cropped(state.levels_needed(1, min(lost / _FINER, _FINEST_LOSS)), 1)
        weights = channel.action.output(nearly_whole, 1).diagonal().real
        above = 1 - weights.cumsum() / weights.sum()
        needed = max(needed, state.levels_needed(1, lost) - 1, int((above <= lost).argmax()))
    return min(needed, MAX_CUTOFF[1])


def _noisy(exact: Experiment, rng: np.random.Generator) -> Experiment:
    """A draw from exact marginals, which costs the same for any budget."""
    probes = []
    for probe in exact.probes:
        grid = probe.data
        assert isinstance(grid, HomodyneHistogram)
        data = HomodyneHistogram(grid.phase, grid.edges, rng.poisson(grid.counts), phase_width=grid.phase_width)
        trials = probe.trials
        if trials:
            trials = data.events + rng.poisson(max(trials - grid.events, 0))
        if data.events:
            probes.append(Probe(alpha=probe.alpha, data=data, trials=trials))
    return Experiment(probes, exact.detector)


def _row_errors(experiment: Experiment, channel: Channel, n_max: int, phase_invariant: bool) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=TomographyWarning):  # their effect is in the errors
        found = fit(experiment, n_max=n_max, phase_invariant=phase_invariant, tolerance=_TOLERANCE).process
    known = min(n_max + 1, channel.action.known_levels)
    truth = channel.process(n_max, n_max_in=known - 1).transition_table().numpy()
    success = truth.sum(axis=1)
    errors = np.abs(found.transition_table().numpy()[:known] - truth).max(axis=1)
    return errors / success.clip(LEAST_SUCCESS * success.max())
