"""Pictures of how a fit went, and of how well it describes the data."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from csqpt_torch._analysis.goodness.p_value import output_states
from csqpt_torch._data.experiment import Experiment, checked_experiment, probe_names, records_of
from csqpt_torch._detectors.base import Cells
from csqpt_torch._detectors.quadratures.homodyne import Homodyne
from csqpt_torch._detectors.quadratures.homodyne_records import (
    HomodyneHistogram,
    fixed_histogram,
    fixed_phases,
    swept_histogram,
)
from csqpt_torch._detectors.recording.binning import fine_bins
from csqpt_torch._errors import InputError
from csqpt_torch._physics.wigner import one_mode
from csqpt_torch._report.canvas import axes
from csqpt_torch._results.result import Result
from csqpt_torch._validate import whole_number


def histograms(experiment: Experiment, result: Result, probe: int = 0, *, mode: int = 0, ax: Any = None) -> Any:
    """One probe's measured quadratures at a few phases, under the fitted curves.

    For other detectors, it shows the counts or values against those that the fit predicts.
    """
    probe = whole_number(probe, "probe", 0, len(checked_experiment(experiment).probes) - 1)
    mode = whole_number(mode, "mode", 0, experiment.modes - 1)
    if probe not in records_of(experiment):
        raise InputError(f"{probe_names(experiment)[probe]} has no samples to show.")
    ax, record, detector = axes(ax), experiment.probes[probe].data, experiment.detector
    state = output_states(experiment, result.uncropped)[probe]
    state = state / state.trace().real
    if isinstance(detector, Homodyne):
        single, (own,) = detector.marginals([record])[mode]
        for number, grid in enumerate(_rows_to_show(own)):
            edges = grid.edges[np.isfinite(grid.edges)]
            counts = grid.counts[0, np.isfinite(np.diff(grid.edges))]
            label = f"θ = {round(math.degrees(grid.phase[0])) % 360}°"
            ax.stairs(
                counts / np.diff(edges) / grid.events, edges, fill=True, alpha=0.3, color=f"C{number}", label=label
            )
            x = np.linspace(edges[0], edges[-1], 301)
            fine = HomodyneHistogram(grid.phase, x, np.ones((1, 300)), phase_width=grid.phase_width)
            density = single.probabilities(fine, one_mode(state, experiment.modes, mode))[0]
            ax.plot((x[1:] + x[:-1]) / 2, density, color=f"C{number}", lw=1.3)
        ax.set(xlabel="quadrature" + f" of mode {mode + 1}" * (experiment.modes == 2), ylabel="density")
        ax.legend(fontsize=8, frameon=False)
    elif detector.counts_events:
        _counts(ax, detector.cells(record, state))
    else:
        _averages(ax, detector.cells(record, state))
    name = probe_names(experiment)[probe]
    ax.set_title(name if len(name) < 40 else f"{name[:15]}…{name[-22:]}", fontsize=10, parse_math=False)
    return ax


def _rows_to_show(record: Any) -> Iterator[HomodyneHistogram]:
    """Up to three single rows, with phases as near 0°, 90° and 180° as there are."""
    if not isinstance(record, HomodyneHistogram):
        width = float(np.clip(6 / record.events ** (1 / 3), 0.1, 0.4))
        bins = fine_bins(record.quadrature, width, record.lattices[0])
        if (fixed := fixed_phases(record.phase)) and len(fixed[0]) <= record.events / 200:
            record = fixed_histogram(*fixed, *bins)
        else:
            step = math.pi / (6 if record.events > 10_000 else 2)
            record = swept_histogram((record.phase + step / 2) % math.tau, *bins, step)
            record.phase -= step / 2
    used = np.flatnonzero(record.counts.any(axis=1))
    for row in dict.fromkeys(used[np.cos(record.phase[used] - aim).argmax()] for aim in (0, math.pi / 2, math.pi)):
        yield HomodyneHistogram(
            record.phase[row], record.edges, record.counts[[row]], phase_width=record.phase_width[row]
        )


def _counts(ax: Any, cells: Cells) -> None:
    mean = np.linspace(0, 1.05 * max(cells.expected.max(), cells.observed.max()) ** 0.5, 100) ** 2
    ax.fill_between(mean, (mean - 2 * mean**0.5).clip(0), mean + 2 * mean**0.5, color="0.85", label="fit ± 2√n")
    ax.plot(cells.expected.ravel(), cells.observed.ravel(), ".", markersize=3, label="outcomes")
    ax.set(xlabel="predicted counts", ylabel="measured counts")
    ax.legend(fontsize=8, frameon=False)


def _averages(ax: Any, cells: Cells) -> None:
    ends = np.array([cells.expected.min(), cells.expected.max()])
    ax.fill_between(ends, ends - 2, ends + 2, color="0.85", label="fit ± 2σ")
    ax.plot(cells.expected.ravel(), cells.observed.ravel(), ".", markersize=3, label="points")
    ax.set(xlabel="predicted parity / σ", ylabel="measured parity / σ")
    ax.legend(fontsize=8, frameon=False)


def residuals(result: Result, *, ax: Any = None) -> Any:
    """How far each setting's mean outcome lies from the fit, probe by probe. About 95% should be within ±2."""
    ax, probes = axes(ax), sorted({residual.probe for residual in result.residuals})
    for probe in probes:
        shifts = [residual.shift for residual in result.residuals if residual.probe == probe]
        ax.plot(probe + 1 + np.linspace(-0.4, 0.4, len(shifts) + 2)[1:-1], shifts, ".-", lw=0.4, markersize=5)
    ax.axhspan(-2, 2, color="0.9", zorder=0)
    ax.set_xticks(np.array(probes[:: math.ceil(len(probes) / 15)]) + 1)
    ax.set(xlabel="probe (its phases or settings from left to right)", ylabel="(measured − fitted mean) / σ")
    ax.set_title("Residuals", fontsize=11)
    return ax


def convergence(results: Result | Mapping[str, Result], *, against: str = "steps", ax: Any = None) -> Any:
    """The shortfall in log-likelihood against "steps" or "seconds".

    One result also shows its certified gap. Named results, of the same data, share the best value of any.
    """
    if against not in ("steps", "seconds"):
        raise InputError(f"against must be 'steps' or 'seconds', got {against!r}.")
    ax, column = axes(ax), int(against == "seconds")
    named = {"below the best value found": results} if isinstance(results, Result) else results
    # An exact fit starts on bins, whose likelihood has another scale. Its gap jumps up where it leaves them.
    tails = {name: r.history[_last_stage(r.history) :] for name, r in named.items()}
    best, tolerance = max(tail[:, 2].max() for tail in tails.values()), 0.0
    for name, result in named.items():
        tolerance = max(tolerance, result.settings["tolerance"])
        shortfall = (best - tails[name][:, 2]).clip(tolerance / 100)
        ax.plot(tails[name][:, column], shortfall, ".-" if len(shortfall) < 60 else "-", label=name)
    if isinstance(results, Result):
        ax.plot(results.history[:, column], results.history[:, 3], ".-", label="certified gap")
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=against == "steps", min_n_ticks=1))
    else:
        ax.set_xscale("log")
    ax.axhline(tolerance, color="0.4", ls="--", lw=1, label="tolerance")
    ax.set(yscale="log", xlabel=against, ylabel="log-likelihood still to gain (nats)")
    for text in ax.legend(fontsize=8, frameon=False).get_texts():
        text.set_parse_math(False)
    ax.set_title("Convergence", fontsize=11)
    return ax


def _last_stage(history: np.ndarray) -> int:
    restarts = (np.diff(history[:, 3]) > 0) | (np.diff(history[:, 2]) < 0)
    return int(np.flatnonzero(restarts).max(initial=-1)) + 1
