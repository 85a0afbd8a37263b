"""A Wigner grid beside its fit."""

from typing import Any

import numpy as np

from csqpt_torch._analysis.goodness.p_value import output_states
from csqpt_torch._data.experiment import Experiment, checked_experiment, probe_names
from csqpt_torch._detectors.grids.detector import Wigner, parities_of, readings_of
from csqpt_torch._detectors.grids.record import WignerGrid
from csqpt_torch._errors import InputError
from csqpt_torch._report.canvas import axes, shortened
from csqpt_torch._results.result import Result
from csqpt_torch._validate import whole_number

_LEAST_RANGE = 4.0  # of the residuals' colours, in standard deviations
_EMPTIEST_MESH = 4  # places for each point. Sparser points are drawn as dots.
_DOTS_AREA, _DOT_AREAS = 8000, (2, 40)  # in points²: of all dots together, and the limits for one


def grids(experiment: Experiment, result: Result, probe: int = 0, *, ax: Any = None) -> Any:
    """One probe's Wigner grid, its fit and their difference, on three axes. Missing points are grey."""
    probe = whole_number(probe, "probe", 0, len(checked_experiment(experiment).probes) - 1)
    detector, record = experiment.detector, experiment.probes[probe].data
    if not isinstance(detector, Wigner) or not isinstance(record, WignerGrid):
        raise InputError(f"A {detector.kind} detector has no Wigner grids. Use plots.histograms.")
    panels = axes(ax, ncols=3, figsize=(11, 3.2))
    if np.size(panels) != 3:
        raise InputError("Give three axes: for the data, the fit and the residual.")
    beta, parity, sigma = readings_of(detector, record)
    fitted = parities_of(detector, beta, output_states(experiment, result.uncropped)[probe])
    deviations = (parity - fitted) / sigma
    highest = max(np.abs(parity).max(), np.abs(fitted).max())
    name = probe_names(experiment)[probe]
    shown = (
        (parity, highest, shortened(name, head=13, tail=18, longest=33), "parity"),
        (fitted, highest, "Fit", "parity"),
        (deviations, max(_LEAST_RANGE, np.abs(deviations).max()), "Data − fit", "σ"),
    )
    for panel, (values, limit, title, unit) in zip(np.ravel(panels), shown, strict=True):
        image = _draw(panel, beta, values, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit})
        panel.figure.colorbar(image, ax=panel, shrink=0.85).ax.set_title(unit, fontsize=9)
        panel.set(xlabel="Re β", ylabel="Im β", aspect="equal", facecolor="0.75")
        panel.set_title(title, fontsize=10, parse_math=False)
    return panels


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
