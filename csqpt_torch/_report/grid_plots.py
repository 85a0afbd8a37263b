"""A grid beside its fit."""

from typing import Any

import numpy as np

from csqpt_torch._detectors.grids.detector import GridDetector, ideal_values, readings_of
from csqpt_torch._detectors.grids.record import Grid
from csqpt_torch._experiment.experiment import Experiment, checked_experiment, probe_names
from csqpt_torch._inference.goodness import output_states
from csqpt_torch._report.canvas import axes, shortened
from csqpt_torch._results.result import Result
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import whole_number

_LEAST_RANGE = 4.0  # of the residuals' colours, in standard deviations
_EMPTIEST_MESH = 4  # places for each point. Sparser points are drawn as dots.
_DOTS_AREA, _DOT_AREAS = 8000, (2, 40)  # in points²: of all dots together, and the limits for one


def grids(experiment: Experiment, result: Result, probe: int = 0, *, ax: Any = None) -> Any:
    """One probe's grid, its fit and their difference, on three axes for each real part. Missing points are grey."""
    count = panel_count(experiment, probe)
    panels = axes(ax, nrows=count // 3, ncols=3, figsize=(11, 3.2 * (count // 3)))
    if np.size(panels) != count:
        raise InputError(f"Give {'three' if count == 3 else count} axes: for the data, the fit and the residual.")
    detector, grid = _grid(experiment, probe)
    state = output_states(experiment, result.uncropped)[probe]
    name = shortened(probe_names(experiment)[probe], head=13, tail=18, longest=33)
    for plane, row in zip(grid.planes, np.reshape(panels, (-1, 3)), strict=True):
        beta, value, sigma = readings_of(detector, plane)
        fitted = ideal_values(detector, beta, state, plane.column)
        deviations = (value - fitted) / sigma
        highest = max(np.abs(value).max(), np.abs(fitted).max())
        shown = (
            (value, highest, name, detector.symbols[plane.column]),
            (fitted, highest, "Fit", detector.symbols[plane.column]),
            (deviations, max(_LEAST_RANGE, np.abs(deviations).max()), "Data − fit", "σ"),
        )
        for panel, (values, limit, title, unit) in zip(row, shown, strict=True):
            image = _draw(panel, beta, values, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit})
            panel.figure.colorbar(image, ax=panel, shrink=0.85).ax.set_title(unit, fontsize=9)
            panel.set(xlabel="Re β", ylabel="Im β", aspect="equal", facecolor="0.75")
            panel.set_title(title, fontsize=10, parse_math=False)
    return panels


def panel_count(experiment: Experiment, probe: int) -> int:
    """How many axes `grids` needs."""
    return 3 * len(_grid(experiment, probe)[1].planes)


def _grid(experiment: Experiment, probe: int) -> tuple[GridDetector, Grid]:
    probe = whole_number(probe, "probe", 0, len(checked_experiment(experiment).probes) - 1)
    detector, record = experiment.detector, experiment.probes[probe].data
    if not isinstance(detector, GridDetector) or not isinstance(record, Grid):
        raise InputError(f"A {detector.kind} detector has no grids. Use plots.histograms.")
    return detector, record


def _draw(ax: Any, beta: np.ndarray, values: np.ndarray, colours: dict[str, Any]) -> Any:
    """Readings at one place are shown by their mean."""
    re, column = np.unique(beta.real, return_inverse=True)
    im, row = np.unique(beta.imag, return_inverse=True)
    places = len(re) * len(im)
    if places > _EMPTIEST_MESH * len(beta) or min(len(re), len(im)) < 2:
        area = np.clip(_DOTS_AREA / len(beta), *_DOT_AREAS)
        return ax.scatter(beta.real, beta.imag, c=values, s=area, linewidths=0, **colours)
    place = row * len(re) + column
    total = np.bincount(place, values, minlength=places)
    count = np.bincount(place, minlength=places)
    mean = np.ma.masked_where(count == 0, total / count.clip(1)).reshape(len(im), len(re))
    return ax.pcolormesh(re, im, mean, shading="nearest", **colours)
