"""The pictures of a report. Each panel is an image of its own, so that a narrow window can stack them."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from csqpt_torch._detectors.grids.detector import GridDetector
from csqpt_torch._experiment.experiment import Experiment, input_states, probe_names, records_of
from csqpt_torch._inference.goodness import output_states
from csqpt_torch._physics.encoding.codes import read_words
from csqpt_torch._physics.encoding.gates import is_qubits
from csqpt_torch._physics.states import one_mode
from csqpt_torch._report import fit_plots, grid_plots, model_plots, process_plots, state_plots
from csqpt_torch._report import record_plots as mode_plot
from csqpt_torch._report import record_plots as sweep_plots
from csqpt_torch._report.canvas import sheet
from csqpt_torch._results.headlines import is_about_a_state
from csqpt_torch._results.result import Result

_MOST_PROBES, _MOST_GRIDS = 6, 3  # whose data are shown
_ROWS_OF_THREE = (3, 5, 6)  # so many panels fill the page better if they are small
# The width and height of each kind of panel, in inches.
_SQUARE, _FLAT, _SMALL = (4.9, 4.0), (4.9, 3.4), (3.5, 2.9)
_GATE, _STATE, _WIGNER = (5.4, 4.6), (3.6, 3.0), (4.5, 3.5)
_SWEEP, _TEMPORAL_MODE = (4.9, 2.5), (6.5, 3.2)
_TABLE_WIDTH, _TABLE_MARGINS, _TABLE_ROW, _TALLEST_TABLE = 9, 1.4, 0.55, 6.0


class Picture(NamedTuple):
    """Panels that stand side by side where there is room, under one caption."""

    panels: list[Figure]
    caption: str


Section = Callable[[Experiment, Result], Iterator[Picture]]


def panel(draw: Callable[..., Any], size: tuple[float, float] = _SQUARE) -> Figure:
    """`draw` is called with the keyword `ax`."""
    figure = sheet(*size)
    draw(ax=figure.subplots())
    return figure


def of_the_model(experiment: Experiment, result: Result) -> Iterator[Picture]:
    """If a named model was fitted and tested."""
    fit = result.model
    if fit is not None and fit.departures:
        panels = [panel(partial(model_plots.departures, fit, what), _SMALL) for what in model_plots.PANELS]
        caption = (
            f"Where the data depart from {fit.model}, by the likeliest of all processes. If the model is enough, the "
            "bars scatter about their marks. The other two panels show the kind of departure, and not its significance."
        )
        yield Picture(panels, caption)


def of_the_gate(experiment: Experiment, result: Result) -> Iterator[Picture]:
    """If there is a code of qubits."""
    if result.gate is not None and is_qubits(len(read_words(result.settings["code"], experiment.modes))):
        caption = "What each Pauli operator of the code becomes. Frames mark the entries of the ideal gate."
        yield Picture([panel(partial(process_plots.pauli_transfer_matrix, result), _GATE)], caption)


def of_the_state(experiment: Experiment, result: Result) -> Iterator[Picture]:
    """That of state tomography, or the output that was asked for."""
    if result.output is None:
        return
    drawings = [partial(state_plots.output_wigner, result, mode) for mode in range(experiment.modes)]
    drawings.append(partial(state_plots.photon_numbers, result))
    if is_about_a_state(result):
        drawings.append(partial(state_plots.density_matrix, result))
    caption = "Where the Wigner function W(x, p) is blue, it is negative." + _unoriented(result)
    if not result.output.spread < result.settings["trusted_width"]:
        caption += " The data have not been shown to determine this state, so its details may be arbitrary."
    yield Picture([panel(draw, _STATE) for draw in drawings], caption)


def of_the_process(experiment: Experiment, result: Result) -> Iterator[Picture]:
    """A state has none."""
    if is_about_a_state(result):
        return
    height = min(_TALLEST_TABLE, _TABLE_MARGINS + _TABLE_ROW * result.process.dim_in)
    table = panel(partial(process_plots.transition_table, result), (_TABLE_WIDTH, height))
    yield Picture([table], "The probability that m photons in give k photons out.")
    parts = [panel(partial(process_plots.choi_matrix, result, part=part)) for part in ("magnitude", "phase")]
    yield Picture(parts, "The Choi matrix, which holds the coherences too. Tiny elements have no phase shown.")
    if result.gate is None and result.output is None:
        yield from _brightest_probe(experiment, result)


def _brightest_probe(experiment: Experiment, result: Result) -> Iterator[Picture]:
    process = result.uncropped
    states, _ = input_states(experiment, process.n_max_in + 1)
    success = np.einsum("pii->p", output_states(experiment, process)).real
    shown = max((i for i in records_of(experiment) if success[i] > 0), key=lambda i: 1 - states[i, 0, 0].real)
    *pair, chance = state_plots.through(process, states[shown])
    titles = ("Input", state_plots.output_title(chance))
    for mode in range(process.modes):
        both = [one_mode(rho, process.modes, mode) for rho in pair]
        draw = partial(state_plots.lone_wigner, axis=state_plots.wigner_axis(both))
        panels = [
            panel(partial(draw, rho=rho, title=state_plots.in_mode(title, process.modes, mode)), _WIGNER)
            for rho, title in zip(both, titles, strict=True)
        ]
        yield Picture(
            panels, f"Wigner functions for {probe_names(experiment)[shown]}. Blue is negative.{_unoriented(result)}"
        )


def _unoriented(result: Result) -> str:
    return " The output is known only up to a rotation and a mirror image." if result.unreferenced_probes else ""


def of_the_raw_data(experiment: Experiment, result: Result) -> Iterator[Picture]:
    """What was worked out before the fit: the phases of sweeps, and the quadratures of traces."""
    shown, caption = sweep_plots.least_certain(experiment)
    panels = []
    for probe in shown:
        panels.append(panel(partial(sweep_plots.fringe, experiment, probe), _SWEEP))
        panels.append(panel(partial(sweep_plots.recovered_phase, experiment, probe), _SWEEP))
    if panels:
        yield Picture(panels, caption)
    if experiment.temporal_mode is not None:
        caption = "How each trace became a quadrature. Weights and pulse differ where noise is coloured."
        yield Picture([panel(partial(mode_plot.temporal_mode, experiment), _TEMPORAL_MODE)], caption)


def _some_probes(experiment: Experiment, most: int) -> tuple[list[int], str]:
    """Some probes, spread evenly and with the last among them; and the words for a caption."""
    probes = list(records_of(experiment))
    step = math.ceil(len(probes) / most)
    shown = sorted(probes[::-step])
    words = f", for {len(shown)} of the {len(probes)} probes" if len(shown) < len(probes) else ""
    return shown, words


def _counts(experiment: Experiment, result: Result) -> Picture:
    shown, some = _some_probes(experiment, _MOST_PROBES)
    size = _SMALL if len(shown) in _ROWS_OF_THREE else _FLAT
    panels = [
        panel(partial(fit_plots.histograms, experiment, result, probe, mode=number % experiment.modes), size)
        for number, probe in enumerate(shown)
    ]
    return Picture(panels, f"The data beside what the fit predicts{some}.")


def _grids(experiment: Experiment, result: Result) -> Picture:
    shown, some = _some_probes(experiment, _MOST_GRIDS)
    panels = []
    for probe in shown:
        row = [sheet(*_SMALL) for _ in range(grid_plots.panel_count(experiment, probe))]
        grid_plots.grids(experiment, result, probe, ax=[figure.subplots() for figure in row])
        panels += row
    return Picture(panels, f"Data, fit and residual{some}. A residual should be noise with no pattern.")


def of_the_fit(experiment: Experiment, result: Result) -> Iterator[Picture]:
    """The data beside the fit, the residuals and the convergence."""
    yield (_grids if isinstance(experiment.detector, GridDetector) else _counts)(experiment, result)
    panels = [panel(partial(draw, result), _FLAT) for draw in (fit_plots.residuals, fit_plots.convergence)]
    yield Picture(panels, "About 95% of the residuals should lie in the band. The gap should end below the tolerance.")
