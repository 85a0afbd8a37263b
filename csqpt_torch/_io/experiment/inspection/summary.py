"""An experiment in words, for checking that its files were understood."""

import math

import numpy as np

from csqpt_torch._data.experiment import Experiment, event_word
from csqpt_torch._data.probe import Probe
from csqpt_torch._detectors.base import Record
from csqpt_torch._detectors.grids.detector import Wigner
from csqpt_torch._detectors.grids.record import WignerGrid
from csqpt_torch._detectors.photons.records import DisplacedTable, ParityCounts
from csqpt_torch._detectors.photons.yes_no import YesNoCounts
from csqpt_torch._detectors.quadratures.heterodyne import HeterodyneGrid, HeterodyneSamples
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram, HomodyneSamples, fixed_phases
from csqpt_torch._detectors.recording.binning import bin_centres
from csqpt_torch._detectors.sweeps.record import HomodyneSweep
from csqpt_torch._io.experiment.inspection.calibration import amplitude_lines, calibration_lines
from csqpt_torch._io.experiment.inspection.grids import grid_lines
from csqpt_torch._io.experiment.inspection.traces import mode_lines
from csqpt_torch._io.experiment.loaded import LoadedExperiment
from csqpt_torch._io.experiment.scans import sweep_lines


def describe_experiment(experiment: Experiment) -> str:
    """How each file was understood, what each probe's data look like, and the warnings."""
    lines = _shared_lines(experiment)
    for number, probe in enumerate(experiment.probes, 1):
        lines += ["", *_probe_lines(experiment, number, probe)]
    lines.append("")
    lines += [f"Warning: {warning}" for warning in experiment.warnings] or ["No warnings."]
    return "\n".join(lines)


def _shared_lines(experiment: Experiment) -> list[str]:
    """The totals, the detector and the calibration."""
    events = f"{experiment.events:,.0f} {event_word(experiment)}"
    totals = f"{len(experiment.probes)} probe(s), {events}, {experiment.modes} mode(s)"
    if experiment.heralded:
        totals += ", heralded"
    lines = [totals, f"Detector: {experiment.detector}", *_files(experiment, None)]
    if isinstance(experiment, LoadedExperiment):
        lines.append(f"  {experiment.conventions}")
    lines += mode_lines(experiment.temporal_mode)
    lines += calibration_lines(experiment)
    if experiment.detector.kind.endswith("dyne"):
        lines.append("Figures below are after conversion: the vacuum has mean 0 and variance 0.5.")
    return lines


def _probe_lines(experiment: Experiment, number: int, probe: Probe) -> list[str]:
    state = probe.sent.name
    named = "" if probe.label == state else f" ({probe.label})"
    if isinstance(experiment.detector, Wigner) and isinstance(probe.data, WignerGrid):
        figures = grid_lines(experiment.detector, probe.data)
    elif probe.data.events:
        figures = [_events(probe), *_figures(probe.data)]
    else:
        figures = [_events(probe)]
    indented = [f"  {line}" for line in (*amplitude_lines(probe), *figures)]
    return [f"Probe {number}{named}: {state}", *_files(experiment, number), *indented]


def _files(experiment: Experiment, probe: int | None) -> list[str]:
    """How the files of one probe, or of the detector, were read, and each role with its evidence."""
    lines = []
    for reading in experiment.roles:
        if reading["probe"] == probe:
            use = " (reference)" if reading["use"] == "reference_file" else ""
            lines.append(f"  {reading['file']}{use}: {'; '.join([reading['form'], *reading['notes']])}")
            for name, role in reading["roles"].items():
                unit = f", in {role['unit']}" if role["unit"] else ""
                lines.append(f"    {name} from {role['source']}{unit}: {role['evidence']}")
    return lines


def _events(probe: Probe) -> str:
    events = f"{probe.data.events:,.0f} samples"
    if probe.trials is None:
        return events
    return f"{events} in {probe.trials:,.0f} trials, success rate {probe.data.events / probe.trials:.4g}"


def _figures(record: Record) -> list[str]:
    if isinstance(record, HomodyneSweep):
        return [*sweep_lines(record), f"quadrature {_moments(record.quadrature)}"]
    if isinstance(record, HomodyneSamples):
        if record.modes == 1:
            return [_phases(record.phase), f"quadrature {_moments(record.quadrature)}"]
        modes = enumerate(zip(record.phase.T, record.quadrature.T, strict=True), 1)
        return [f"mode {mode}: {_phases(phase)}; quadrature {_moments(x)}" for mode, (phase, x) in modes]
    if isinstance(record, HomodyneHistogram):
        bins = f"{len(record.edges) - 1} bins from {record.edges[0]:.4g} to {record.edges[-1]:.4g}"
        widest = record.phase_width.max()
        swept = f", each swept over up to {widest:.4g} rad" if widest else ""
        moments = _moments(bin_centres(record.edges), record.counts.sum(axis=0))
        return [_phases(record.phase) + swept, f"quadrature {moments}, in {bins}"]
    if isinstance(record, HeterodyneSamples):
        return [f"re {_moments(record.beta.real)}", f"im {_moments(record.beta.imag)}"]
    if isinstance(record, HeterodyneGrid):
        re = _moments(bin_centres(record.re_edges), record.counts.sum(axis=1))
        im = _moments(bin_centres(record.im_edges), record.counts.sum(axis=0))
        return [f"re {re}", f"im {im}"]
    if isinstance(record, DisplacedTable):
        return _displaced_figures(record)
    counts: np.ndarray = getattr(record, "counts")  # noqa: B009
    return [f"{len(counts)} setting(s) with {counts.shape[1]} outcomes each"]


def _displaced_figures(record: DisplacedTable) -> list[str]:
    counts = record.counts
    sizes = np.abs(np.unique(record.displacement))
    settings = f"{len(sizes)} displacement(s), |β| from {sizes.min():.4g} to {sizes.max():.4g}"
    if isinstance(record, YesNoCounts):
        answers = {n: counts[record.photons == n].sum(axis=0) for n in np.unique(record.photons)}
        return [settings, *(f"n = {n}: {yes:,.0f} yes, {no:,.0f} no" for n, (yes, no) in answers.items())]
    totals = counts.sum(axis=0)
    if isinstance(record, ParityCounts):
        return [settings, f"parity {_moments(np.array([1.0, -1.0]), totals)}"]
    return [settings, f"photons {_moments(np.arange(len(totals)), totals)}, highest {np.flatnonzero(totals)[-1]}"]


def _phases(phase: np.ndarray) -> str:
    fixed = fixed_phases(phase)
    low, high = phase.min() + 0.0, phase.max() + 0.0  # adding 0 turns -0 into 0
    degrees = f"{math.degrees(low):.4g}° to {math.degrees(high):.4g}°"
    phases = f"{len(fixed[0])} phase(s)" if fixed else "phases"
    return f"{phases} from {low:.4g} to {high:.4g} rad ({degrees})"


def _moments(values: np.ndarray, weights: np.ndarray | None = None) -> str:
    with np.errstate(over="ignore", invalid="ignore"):
        mean = np.average(values, weights=weights)
        return f"mean {mean:.4g}, variance {np.average((values - mean) ** 2, weights=weights):.4g}"
