"""An experiment in words, for checking that its files were understood."""

import numpy as np

from csqpt_torch._detectors.grids.detector import GridDetector
from csqpt_torch._detectors.grids.record import Grid
from csqpt_torch._detectors.quadratures.vacuum_level import VACUUM_LEVEL
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.traits import parameters_of
from csqpt_torch._experiment.experiment import Experiment, event_word
from csqpt_torch._experiment.probe import Probe
from csqpt_torch._io.experiment.inspection.calibration import amplitude_lines, calibration_lines
from csqpt_torch._io.experiment.inspection.grids import grid_lines
from csqpt_torch._io.experiment.loaded import LoadedExperiment
from csqpt_torch._io.experiment.scans import sweep_lines
from csqpt_torch._preprocess.sweeps.record import HomodyneSweep
from csqpt_torch._preprocess.traces.mode import TemporalMode

_CENTRAL_99_PERCENT = (0.005, 0.995)  # of the sum of the squared weights, which is 1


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
    if VACUUM_LEVEL in parameters_of(experiment.detector):
        lines.append("Figures below are after conversion: the vacuum has mean 0 and variance 0.5.")
    return lines


def _probe_lines(experiment: Experiment, number: int, probe: Probe) -> list[str]:
    state = probe.sent.name
    named = "" if probe.label == state else f" ({probe.label})"
    if isinstance(experiment.detector, GridDetector) and isinstance(probe.data, Grid):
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
    if isinstance(record, HomodyneSweep):  # its phases are not recorded ones
        return [*sweep_lines(record), *record.summary()[1:]]
    return record.summary()


def mode_lines(mode: TemporalMode | None) -> list[str]:
    """Where the mode lies in the trace, and how well it is known."""
    if mode is None:
        return []
    weights = mode.weights
    first, last = 1 + np.searchsorted((weights**2).cumsum(), _CENTRAL_99_PERCENT)
    lines = [
        f"Temporal mode, {'as given' if mode.mismatch is None else 'found from the traces'}:",
        f"  {len(weights):,} weights, largest at point {np.abs(weights).argmax() + 1}, "
        f"with 99% of their squares in points {first} to {last}",
    ]
    if mode.pulse is not None:
        lines.append(f"  overlap {mode.pulse @ weights:.3f} with the pulse as it appears in the traces")
    if mode.mismatch is not None:
        lines.append(f"  its noise costs about {mode.mismatch:.2%} of the efficiency, which is not corrected")
        lines.append("  its sign makes the pulse point upwards; the other would turn every phase by 180°")
    return lines
