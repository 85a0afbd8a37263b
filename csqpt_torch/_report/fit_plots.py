"""Pictures of how a fit went, and of how well it describes the data."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from csqpt_torch._detectors.base import Cells
from csqpt_torch._detectors.grids.detector import GridDetector
from csqpt_torch._detectors.quadratures.homodyne import Homodyne
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneHistogram, fixed_histogram, swept_histogram
from csqpt_torch._detectors.recording.binning import fine_bins
from csqpt_torch._detectors.recording.conventions import fixed_phases
from csqpt_torch._experiment.experiment import Experiment, checked_experiment, probe_names, records_of
from csqpt_torch._inference.goodness import output_states
from csqpt_torch._physics.states import one_mode
from csqpt_torch._report.canvas import axes, shortened
from csqpt_torch._results.fields import EXTERNAL, GAP, LOG_LIKELIHOOD, SECONDS, STEPS
from csqpt_torch._results.result import Result
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import whole_number

_CURVE_POINTS, _BAND_POINTS = 300, 100  # of a fitted density, and of the band about the predicted counts
_BIN_SCALE, _BIN_WIDTHS = 6, (0.1, 0.4)  # a bin's width is the scale over ∛events, within these limits
_FEWEST_A_PHASE = 200  # samples, on average, for a fixed phase to be shown on its own
_MANY_SAMPLES = 10_000
_NARROW_PHASES, _WIDE_PHASES = math.pi / 6, math.pi / 2  # the bins of the phase for more samples than that, and fewer
_BAND = 2  # standard deviations
_MOST_TICKS = 15  # among the probes
_BELOW_TOLERANCE = 100  # a shortfall is drawn down to the tolerance over this
_FEW_POINTS = 60  # a curve with fewer has a marker on each


def histograms(experiment: Experiment, result: Result, probe: int = 0, *, mode: int = 0, ax: Any = None) -> Any:
    """One probe's measured quadratures at a few phases, under the fitted curves.

    For other detectors, it shows the counts or values against those that the fit predicts.
    """
    probe = whole_number(probe, "probe", 0, len(checked_experiment(experiment).probes) - 1)
    mode = whole_number(mode, "mode", 0, experiment.modes - 1)
    if probe not in records_of(experiment):
        raise InputError(f"{probe_names(experiment)[probe]} has no samples to show.")
    ax = axes(ax)
    detector = experiment.detector
    record = experiment.probes[probe].data
    state = output_states(experiment, result.uncropped)[probe]
    state = state / state.trace().real
    if isinstance(detector, Homodyne):
        single, (own,) = detector.marginals([record])[mode]
        _quadratures(ax, single, own, one_mode(state, experiment.modes, mode))
        ax.set_xlabel(f"quadrature of mode {mode + 1}" if experiment.modes == 2 else "quadrature")
    elif not isinstance(detector, GridDetector):
        _counts(ax, detector.cells(record, state))
    else:
        _averages(ax, detector.cells(record, state))
    title = shortened(probe_names(experiment)[probe], head=15, tail=22, longest=39)
    ax.set_title(title, fontsize=10, parse_math=False)
    return ax


def _quadratures(ax: Any, detector: Any, record: Any, state: np.ndarray) -> None:
    """The histograms of one mode, and the densities that its state predicts."""
    for number, row in enumerate(_rows_to_show(record)):
        edges = row.edges[np.isfinite(row.edges)]
        counts = row.counts[0, np.isfinite(np.diff(row.edges))]
        label = f"θ = {round(math.degrees(row.phase[0])) % 360}°"
        ax.stairs(counts / np.diff(edges) / row.events, edges, fill=True, alpha=0.3, color=f"C{number}", label=label)
        x = np.linspace(edges[0], edges[-1], _CURVE_POINTS + 1)
        fine = HomodyneHistogram(row.phase, x, np.ones((1, _CURVE_POINTS)), phase_width=row.phase_width)
        density = detector.probabilities(fine, state)[0]
        ax.plot((x[1:] + x[:-1]) / 2, density, color=f"C{number}", lw=1.3)
    ax.set_ylabel("density")
    ax.legend(fontsize=8, frameon=False)


def _rows_to_show(record: Any) -> Iterator[HomodyneHistogram]:
    """Up to three single rows, with phases as near 0°, 90° and 180° as there are."""
    if not isinstance(record, HomodyneHistogram):
        record = _histogram_of(record)
    used = np.flatnonzero(record.counts.any(axis=1))
    nearest = [used[np.cos(record.phase[used] - aim).argmax()] for aim in (0, math.pi / 2, math.pi)]
    for row in dict.fromkeys(nearest):
        yield HomodyneHistogram(
            record.phase[row], record.edges, record.counts[[row]], phase_width=record.phase_width[row]
        )


def _histogram_of(samples: Any) -> HomodyneHistogram:
    width = float(np.clip(_BIN_SCALE / samples.events ** (1 / 3), *_BIN_WIDTHS))
    bins = fine_bins(samples.quadrature, width, samples.lattices[0])
    fixed = fixed_phases(samples.phase)
    if fixed and len(fixed[0]) <= samples.events / _FEWEST_A_PHASE:
        return fixed_histogram(*fixed, *bins)
    step = _NARROW_PHASES if samples.events > _MANY_SAMPLES else _WIDE_PHASES
    histogram = swept_histogram((samples.phase + step / 2) % math.tau, *bins, step)  # with a bin centred on 0
    histogram.phase -= step / 2
    return histogram


def _counts(ax: Any, cells: Cells) -> None:
    highest = max(cells.expected.max(), cells.observed.max())
    mean = np.linspace(0, 1.05 * highest**0.5, _BAND_POINTS) ** 2  # a little beyond the last point
    band = _BAND * mean**0.5
    ax.fill_between(mean, (mean - band).clip(0), mean + band, color="0.85", label="fit ± 2√n")
    ax.plot(cells.expected.ravel(), cells.observed.ravel(), ".", markersize=3, label="outcomes")
    ax.set(xlabel="predicted counts", ylabel="measured counts")
    ax.legend(fontsize=8, frameon=False)


def _averages(ax: Any, cells: Cells) -> None:
    ends = np.array([cells.expected.min(), cells.expected.max()])
    ax.fill_between(ends, ends - _BAND, ends + _BAND, color="0.85", label="fit ± 2σ")
    ax.plot(cells.expected.ravel(), cells.observed.ravel(), ".", markersize=3, label="points")
    ax.set(xlabel="predicted parity / σ", ylabel="measured parity / σ")
    ax.legend(fontsize=8, frameon=False)


def residuals(result: Result, *, ax: Any = None) -> Any:
    """How far each setting's mean outcome lies from the fit, probe by probe. About 95% should be within ±2."""
    ax = axes(ax)
    probes = sorted({residual.probe for residual in result.residuals})
    for probe in probes:
        shifts = [residual.shift for residual in result.residuals if residual.probe == probe]
        ax.plot(probe + 1 + np.linspace(-0.4, 0.4, len(shifts) + 2)[1:-1], shifts, ".-", lw=0.4, markersize=5)
    ax.axhspan(-_BAND, _BAND, color="0.9", zorder=0)
    ax.set_xticks(np.array(probes[:: math.ceil(len(probes) / _MOST_TICKS)]) + 1)
    ax.set(xlabel="probe (its phases or settings from left to right)", ylabel="(measured − fitted mean) / σ")
    ax.set_title("Residuals", fontsize=11)
    return ax


def convergence(results: Result | Mapping[str, Result], *, against: str = "steps", ax: Any = None) -> Any:
    """The shortfall in log-likelihood against "steps" or "seconds".

    One result also shows its certified gap. Named results, of the same data, share the best value of any.
    """
    if against not in ("steps", "seconds"):
        raise InputError(f"against must be 'steps' or 'seconds', got {against!r}.")
    if not isinstance(results, Result | Mapping):
        raise InputError('Give one result, or several by name, as in {"first": result, "second": other}.')
    ax = axes(ax)
    column = SECONDS if against == "seconds" else STEPS
    named = {"below the best value found": results} if isinstance(results, Result) else results
    tails = {name: _last_stage(result) for name, result in named.items()}
    best = max(tail[:, LOG_LIKELIHOOD].max() for tail in tails.values())
    tolerance = 0.0
    for name, result in named.items():
        tolerance = max(tolerance, result.settings["tolerance"])
        shortfall = (best - tails[name][:, LOG_LIKELIHOOD]).clip(tolerance / _BELOW_TOLERANCE)
        ax.plot(tails[name][:, column], shortfall, ".-" if len(shortfall) < _FEW_POINTS else "-", label=name)
    if isinstance(results, Result):
        ax.plot(results.history[:, column], results.history[:, GAP], ".-", label="certified gap")
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=against == "steps", min_n_ticks=1))
    else:
        ax.set_xscale("log")
    ax.axhline(tolerance, color="0.4", ls="--", lw=1, label="tolerance")
    ax.set(yscale="log", xlabel=against, ylabel="log-likelihood still to gain (nats)")
    for text in ax.legend(fontsize=8, frameon=False).get_texts():
        text.set_parse_math(False)
    ax.set_title("Convergence", fontsize=11)
    return ax


def _last_stage(result: Result) -> np.ndarray:
    """An exact fit starts on bins, whose likelihood has another scale. Its gap jumps up where it leaves them."""
    history = result.history
    restarts = (np.diff(history[:, GAP]) > 0) | (np.diff(history[:, LOG_LIKELIHOOD]) < 0)
    if result.settings["method"] == EXTERNAL or not np.isfinite(
        history[0, GAP]
    ):  # `compare` has put those on one scale
        return history
    first = int(np.flatnonzero(restarts).max(initial=-1)) + 1
    return history[first:]
