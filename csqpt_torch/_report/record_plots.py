"""Pictures of what was done to raw records: a sweep's recovered phase, and the temporal mode of traces."""

import math
from typing import Any

import numpy as np

from csqpt_torch._experiment.experiment import Experiment, checked_experiment, probe_names, sweeps_of
from csqpt_torch._preprocess.sweeps.record import HomodyneSweep
from csqpt_torch._preprocess.sweeps.recovery import Recovery
from csqpt_torch._report.canvas import axes
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import whole_number

_MOST_FRINGES = 25  # more cannot be told apart
_MOST_PROBES = 6  # whose sweeps a report shows


def recovered_phase(experiment: Experiment, probe: int | None = None, *, ax: Any = None) -> Any:
    """A sweep's phase against time, by default for the first probe that has one. Samples left out are shaded."""
    index, sweep, found = _chosen(experiment, probe)
    ax = axes(ax)
    samples = found.times.astype(int)
    phase = (sweep.origin or 0.0) + sweep.stated.phase_sign * found.phase[samples]
    phase = np.where(found.kept[samples], phase, np.nan) / math.tau
    band = 2 * found.errors / math.tau
    ax.fill_between(found.times, phase - band, phase + band, alpha=0.35, lw=0)
    ax.plot(found.times, phase, lw=1.2)
    _shade_gaps(ax, found)
    unknown = "" if sweep.reference is not None else ", up to its zero and sign"
    ax.set(xlabel="sample", ylabel=f"phase / 2π{unknown}")
    ax.set_title(f"Probe {index + 1}: recovered phase, to {found.error:.2g} rad rms", fontsize=10)
    return ax


def fringe(experiment: Experiment, probe: int | None = None, *, ax: Any = None) -> Any:
    """The running mean that a sweep's phase came from, under the fitted fringe. Of many fringes, the first."""
    index, sweep, found = _chosen(experiment, probe)
    ax = axes(ax)
    shown = slice(math.ceil(len(found.times) * min(1, _MOST_FRINGES / found.fringes)))
    ax.plot(found.times[shown], found.means[shown], ".", markersize=2, color="0.45")
    ax.plot(found.times[shown], found.fitted[shown], lw=1.3)
    limits = ax.get_xlim()
    _shade_gaps(ax, found)
    ax.set(xlim=limits, xlabel="sample", ylabel="running mean")
    signal = "quadrature" if sweep.reference is None else "reference"
    ax.set_title(f"Probe {index + 1}: the fringe of the {signal}", fontsize=10)
    return ax


def least_certain(experiment: Experiment) -> tuple[list[int], str]:
    """The probes that the report shows, and their caption. Of many sweeps, those whose phase is least sure."""
    sweeps = {index: sweep for index, sweep in sweeps_of(experiment).items() if sweep.recovery}
    shown = sorted(sorted(sweeps, key=lambda index: -sweeps[index].error)[:_MOST_PROBES])
    caption = "The recovered phase of each sweep, and the fringe that it came from. Shaded samples were left out."
    if len(shown) < len(sweeps):
        caption += f" These are the {len(shown)} least certain of {len(sweeps)}."
    return shown, caption


def _chosen(experiment: Experiment, probe: int | None) -> tuple[int, HomodyneSweep, Recovery]:
    sweeps = sweeps_of(checked_experiment(experiment))
    if probe is None:
        probe = next((index for index, sweep in sweeps.items() if sweep.recovery), 0)
    index = whole_number(probe, "probe", 0, len(experiment.probes) - 1)
    sweep = sweeps.get(index)
    if sweep is None or sweep.recovery is None:
        raise InputError(f"{probe_names(experiment)[index]} has no recovered phase. Choose a sweep with a fringe.")
    return index, sweep, sweep.recovery


def _shade_gaps(ax: Any, found: Recovery) -> None:
    gaps = np.isnan(found.fitted)
    if gaps.any():
        widened = gaps | np.roll(gaps, 1)
        ax.fill_between(found.times, 0, 1, where=widened, color="0.85", lw=0, transform=ax.get_xaxis_transform())


def temporal_mode(experiment: Experiment, *, ax: Any = None) -> Any:
    """The weight of each point of a trace, over the shape in which the light appears in the traces."""
    mode = checked_experiment(experiment).temporal_mode
    if mode is None:
        raise InputError("This experiment was not given as raw traces, so it has no temporal mode to show.")
    ax = axes(ax)
    points = np.arange(1, len(mode.weights) + 1)
    ax.axhline(0, color="0.85", lw=1)
    if mode.pulse is not None:
        ax.plot(points, mode.pulse, ".", color="C1", markersize=4, label="pulse in the traces")
    ax.plot(points, mode.weights, color="C0", label="weights, as given" if mode.mismatch is None else "weights found")
    ax.set(xlabel="point of the trace", ylabel="amplitude")
    ax.legend(fontsize=8, frameon=False)
    ax.set_title("Temporal mode", fontsize=11)
    return ax
