"""The report: one page of HTML that needs nothing else."""

import base64
import math
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from csqpt_torch._analysis.fit_test import output_states
from csqpt_torch._data.experiment import Experiment, checked_experiment, input_states, probe_names, records_of
from csqpt_torch._errors import InputError
from csqpt_torch._fit.result import Result
from csqpt_torch._fit.verdict import as_html
from csqpt_torch._report import fit_plots, process_plots
from csqpt_torch._report.canvas import default_style, png, sheet
from csqpt_torch._report.diagnosis_table import diagnosis_table
from csqpt_torch._report.sweep_plots import sweep_figures
from csqpt_torch._storage import PathLike, atomic_write

_MOST_PANELS = 9
_MOST_BARS = 450
_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>Process tomography report</title><style>
body { font: 16px/1.45 system-ui, sans-serif; color: #1f2328; background: white; max-width: 62em; margin: 2em auto;
       padding: 0 1em }
h2 { border-bottom: 1px solid #d0d7de; margin-top: 1.8em }
table { border-collapse: collapse }
th, td { padding: .15em .9em .15em 0; text-align: left; vertical-align: top; overflow-wrap: anywhere }
th { min-width: 7em }
.numbers th, .numbers td { text-align: right; font-variant-numeric: tabular-nums; min-width: 0 }
figure { margin: 1.5em 0 } img { max-width: 100% } figcaption { color: #57606a }
</style></head><body><h1>Process tomography report</h1>
"""


@default_style()
def write_report(experiment: Experiment, result: Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the verdict, the plots, and what it takes to repeat the run, as one self-contained page."""
    if not isinstance(result, Result) or len(checked_experiment(experiment).probes) != len(result.lost_weight):
        raise InputError("Give an experiment, and then the result that was fitted to it.")
    probes = {
        name: f"{probe._state.name}; {probe.data.events:,.0f} events"
        + ("" if probe.trials is None else f" in {probe.trials:,.0f} trials")
        for name, probe in zip(probe_names(experiment), experiment.probes, strict=True)
    }
    checks = {**result.diagnostics._asdict(), "trace_violation": result.trace_violation}
    parts = [
        _HEAD,
        as_html(result),
        diagnosis_table(result.diagnosis),
        "<h2>The process</h2>",
        *_process_figures(experiment, result),
        "<h2>The fit</h2>",
        *_fit_figures(experiment, result),
        *(_figure(*each) for each in sweep_figures(experiment)),
        "<h2>To repeat this run</h2>",
        _listing("Settings", result.settings),
        _listing("Experiment", {"Detector": experiment.detector, **probes}),
        _listing("Input files, with their SHA-256 hashes", result.sources or {"none": "the data were made in Python"}),
        *([_listing("How the files were read", _roles(result))] if result.roles else []),
        _listing("Versions", result.versions),
        _listing("Numerical checks", {name: f"{value:.2g}" for name, value in checks.items()}),
        "<p>Method: A. Anis and A. I. Lvovsky, New J. Phys. 14, 105021 (2012).</p></body></html>",
    ]
    with atomic_write(path, overwrite=overwrite) as file:
        file.write("\n".join(parts).encode(errors="replace"))


def _roles(result: Result) -> dict[str, str]:
    """Each file's roles, with their evidence."""
    return {
        reading["file"]: "; ".join(
            f"{name}: {role['source']} ({role['evidence']})" for name, role in reading["roles"].items()
        )
        for reading in result.roles
    }


def _listing(title: str, entries: Mapping[str, Any]) -> str:
    rows = "".join(f"<tr><th>{escape(name)}</th><td>{escape(str(value))}</td></tr>" for name, value in entries.items())
    return f"<h3>{title}</h3><table>{rows}</table>"


def _figure(figure: Figure, caption: str) -> str:
    image, text = base64.b64encode(png(figure)).decode(), escape(caption)
    return f'<figure><img alt="{text}" src="data:image/png;base64,{image}"><figcaption>{text}</figcaption></figure>'


def _process_figures(experiment: Experiment, result: Result) -> Iterator[str]:
    process = result.process
    figure = sheet(9, min(6.0, 1.4 + 0.55 * process.dim_in))
    process_plots.transition_table(result, ax=figure.subplots())
    unknown = " Without intervals, nothing shows which rows the data determine." * (result.intervals is None)
    yield _figure(figure, f"The probability that m photons in give k photons out.{unknown}")
    if process.dim_in * process.dim_out <= _MOST_BARS:
        figure = sheet(6.5, 5)
        figure.subplots_adjust(left=0, right=1, bottom=0)  # 3D axes hold their own labels
        process_plots.transition_bars(result, ax=figure.add_subplot(projection="3d"))
        yield _figure(figure, "The same probabilities as bars.")
    figure = sheet(10.5, 4.4, columns=2)
    for ax, part in zip(figure.subplots(1, 2), ("magnitude", "phase"), strict=True):
        process_plots.choi_matrix(result, part=part, ax=ax)
    yield _figure(figure, "The Choi matrix, which holds the coherences too. Tiny elements have no phase shown.")
    states, _ = input_states(experiment, result.uncropped.n_max_in + 1)
    success = np.einsum("pii->p", output_states(experiment, result.uncropped)).real
    shown = max((i for i in records_of(experiment) if success[i] > 0), key=lambda i: 1 - states[i, 0, 0].real)
    for mode in range(process.modes):
        figure = sheet(9, 3.9, columns=2)
        process_plots.wigner(result.uncropped, states[shown], mode=mode, ax=figure.subplots(1, 2))
        caption = f"Wigner functions for {probe_names(experiment)[shown]}. Blue is negative."
        if result.unreferenced_probes:
            caption += " The output is known only up to a rotation and a mirror image."
        yield _figure(figure, caption)


def _fit_figures(experiment: Experiment, result: Result) -> Iterator[str]:
    probes = list(records_of(experiment))
    shown = probes[:: -math.ceil(len(probes) / _MOST_PANELS)][::-1]
    columns = 3 if len(shown) > 4 or len(shown) == 3 else min(2, len(shown))
    rows = math.ceil(len(shown) / columns)
    figure = sheet(min(10, 5 * columns), 2.9 * rows, rows, columns)
    for number, probe in enumerate(shown):
        mode = number % experiment.modes
        fit_plots.histograms(experiment, result, probe, mode=mode, ax=figure.add_subplot(rows, columns, number + 1))
    some = f", for {len(shown)} of the {len(probes)} probes" * (len(shown) < len(probes))
    yield _figure(figure, f"The data beside what the fitted process predicts{some}.")
    figure = sheet(10, 3.6, columns=2)
    left, right = figure.subplots(1, 2)
    fit_plots.residuals(result, ax=left)
    fit_plots.convergence(result, ax=right)
    yield _figure(
        figure, "Left: about 95% of the residuals should lie in the band. Right: the approach to the optimum."
    )
