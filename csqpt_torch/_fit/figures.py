"""The figures that a fit's settings ask for, and the doubts about them."""

import math
from typing import NamedTuple

import numpy as np

from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._fit.requests import is_state_tomography
from csqpt_torch._fit.settings import Settings
from csqpt_torch._inference.error_bars.figures.checks import (
    code_warnings,
    input_warnings,
    leakage_warnings,
    phase_warnings,
    success_warnings,
    target_warnings,
    visits,
)
from csqpt_torch._inference.error_bars.figures.gate import Code, GateFigures, gate_figures
from csqpt_torch._inference.error_bars.figures.means import Means
from csqpt_torch._inference.error_bars.figures.state import StateFigures, state_figures
from csqpt_torch._inference.error_bars.interval import is_assessed
from csqpt_torch._inference.error_bars.table import TableIntervals
from csqpt_torch._physics.encoding.kets import density, within_cutoff
from csqpt_torch._physics.fock import resize
from csqpt_torch._physics.process import Process


class Found(NamedTuple):
    """What a `Result` gains."""

    gate: GateFigures | None
    output: StateFigures | None
    warnings: list[str]
    unfinished: list[str]


def find_figures(experiment: Experiment, settings: Settings, means: Means) -> Found:
    """With intervals, if `means` gives them."""
    process = means.process
    heralded = experiment.heralded
    width = settings.trusted_width
    gate = output = None
    warnings, unfinished = [], []
    if settings.code is not None:
        gate = gate_figures(means, settings.code, settings.gate, heralded=heralded)
        unfinished += ["gate"] if means.unreached else []
        code = Code(settings.code, process)
        seen = visits(experiment, process, code.mean_input, settings.phase_invariant)
        warnings += code_warnings(seen, math.nan if unfinished else gate.spread, width)
        warnings += phase_warnings(experiment, None) + leakage_warnings(experiment, code, process)
    if settings.input_state is not None or is_state_tomography(experiment, settings.n_max_in):
        before = means.unreached
        output = state_figures(means, settings.input_state or "vacuum", settings.target_state, heralded=heralded)
        unfinished += ["output"] if means.unreached > before else []
    if output is not None and settings.input_state is not None:
        rho = density(settings.input_state, "input_state", process.modes)
        rho = within_cutoff(rho, "input_state", process.n_max_in, process.modes)
        seen = visits(experiment, process, rho, settings.phase_invariant)
        warnings += input_warnings(seen, math.nan if "output" in unfinished else output.spread, width)
    if settings.target_state is not None:
        warnings += phase_warnings(experiment, settings.target_state)
        warnings += target_warnings(density(settings.target_state, "target_state", process.modes), process)
    if uppers := [each.success.upper for each in (gate, output) if each and each.success and not unfinished]:
        warnings += success_warnings(max(uppers), 1 / settings.rescale)
    return Found(gate, output, warnings, unfinished)


def table_of_state(figures: StateFigures, kept: Process, *, calibrated: bool) -> TableIntervals:
    """The one row of the transition table, for a state that is not heralded. It is the photon numbers."""
    assert all(map(is_assessed, figures.photons))
    rows = np.array([[each.lower, each.upper, *(each.budget or ())] for each in figures.photons])
    is_reached = rows.shape[1] > 2  # the photon numbers are solved together, and only then have budgets
    rows = resize(rows, kept.n_max + 1, kept.modes, (0,))[None]
    budgets = rows[..., 2:] if calibrated and is_reached else None
    unfinished = None if is_reached else np.ones(rows.shape[:2], dtype=bool)
    return TableIntervals(rows[..., 0], rows[..., 1], np.ones(1), kept.modes, budgets, unfinished)
