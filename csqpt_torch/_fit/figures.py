"""The figures that a fit's settings ask for, and the doubts about them."""

from typing import NamedTuple

import numpy as np

from csqpt_torch._data.experiment import Experiment
from csqpt_torch._error_bars.figures.gate import Code, GateFigures, gate_figures
from csqpt_torch._error_bars.figures.means import Means
from csqpt_torch._error_bars.figures.reach import code_warnings, input_warnings, phase_warnings, visits
from csqpt_torch._error_bars.figures.state import StateFigures, state_figures
from csqpt_torch._error_bars.interval import is_assessed
from csqpt_torch._error_bars.table import TableIntervals
from csqpt_torch._fit.requests import is_state_tomography
from csqpt_torch._fit.settings import Settings
from csqpt_torch._physics.encoding.kets import density, within_cutoff
from csqpt_torch._physics.fock import resize
from csqpt_torch._physics.process import Process


class Found(NamedTuple):
    """What a `Result` gains."""

    gate: GateFigures | None
    output: StateFigures | None
    warnings: list[str]


def find_figures(experiment: Experiment, settings: Settings, means: Means) -> Found:
    """With intervals, if `means` gives them."""
    process = means.process
    heralded = experiment.heralded
    width = settings.trusted_width
    gate = output = None
    warnings = []
    if settings.code is not None:
        gate = gate_figures(means, settings.code, settings.gate, heralded=heralded)
        seen = visits(experiment, process, Code(settings.code, process).mean_input, settings.phase_invariant)
        warnings += code_warnings(seen, gate.spread, width) + phase_warnings(experiment, None)
    if settings.input_state is not None:
        output = state_figures(means, settings.input_state, settings.target_state, heralded=heralded)
        rho = density(settings.input_state, "input_state", process.modes)
        rho = within_cutoff(rho, "input_state", process.n_max_in, process.modes)
        warnings += input_warnings(visits(experiment, process, rho, settings.phase_invariant), output.spread, width)
    elif is_state_tomography(experiment, settings.n_max_in):
        output = state_figures(means, "vacuum", settings.target_state, heralded=heralded)
    if settings.target_state is not None:
        warnings += phase_warnings(experiment, settings.target_state)
    return Found(gate, output, warnings)


def table_of_state(figures: StateFigures, kept: Process, *, calibrated: bool) -> TableIntervals:
    """The one row of the transition table, for a state that is not heralded. It is the photon numbers."""
    assert all(map(is_assessed, figures.photons))
    rows = np.array([[each.lower, each.upper, *(each.budget or ())] for each in figures.photons])
    rows = resize(rows, kept.n_max + 1, kept.modes, (0,))[None]
    return TableIntervals(rows[..., 0], rows[..., 1], np.ones(1), kept.modes, rows[..., 2:] if calibrated else None)
