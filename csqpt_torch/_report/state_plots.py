"""Pictures of a state: that of state tomography, or a process's output."""

import math
from typing import Any

import numpy as np

from csqpt_torch._inference.error_bars.interval import is_assessed
from csqpt_torch._physics.encoding.kets import density, within_cutoff
from csqpt_torch._physics.fock import basis_labels
from csqpt_torch._physics.process import Process
from csqpt_torch._physics.states import one_mode, wigner_function
from csqpt_torch._report.canvas import axes
from csqpt_torch._results.headlines import is_about_a_state
from csqpt_torch._results.result import Result
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import whole_number

_VACUUM_REACH = 2.2  # in x or p: three standard deviations of the vacuum
_GRID_POINTS = 71  # along each axis of a Wigner function
_MOST_TICKS = 16  # among the photon numbers
ROUNDS_TO_ONE = 0.9995  # with three digits


def state(result: Result, *, mode: int = 0, ax: Any = None) -> Any:
    """The Wigner function and the photon numbers that `result.output` describes, on a pair of axes."""
    if not isinstance(result, Result) or result.output is None:
        raise InputError("Give a result of state tomography, or one that was fitted with an input_state.")
    mode = whole_number(mode, "mode", 0, result.process.modes - 1)
    ax = axes(ax, ncols=2, figsize=(9, 3.8))
    if np.shape(ax) != (2,):
        raise InputError("state draws the Wigner function and the photon numbers, so ax must be a pair of axes.")
    output_wigner(result, mode, ax[0])
    photon_numbers(result, ax[1])
    return ax


def described_state(result: Result) -> np.ndarray:
    """The density matrix behind `result.output`."""
    return through(result.uncropped, result.settings["input_state"] or "vacuum")[1]


def through(process: Process, given: Any) -> tuple[np.ndarray, np.ndarray, float]:
    """An input on the levels of the process, its normalised output, and its probability of success."""
    rho = within_cutoff(density(given, "state", process.modes), "The state", process.n_max_in, process.modes)
    output = process.apply(rho).numpy()
    success = output.trace().real
    if success <= 0:
        raise InputError("The process never succeeds on this state, so it has no output. Choose another.")
    return rho, output / success, success


def output_wigner(result: Result, mode: int, ax: Any) -> None:
    """Draw the Wigner function of one mode of `described_state`."""
    modes = result.process.modes
    title = "Wigner function" if is_about_a_state(result) else "Predicted output"
    rho = one_mode(described_state(result), modes, mode)
    lone_wigner(ax, rho, wigner_axis([rho]), in_mode(title, modes, mode))


def lone_wigner(ax: Any, rho: np.ndarray, axis: np.ndarray, title: str) -> None:
    """Draw a Wigner function with a colour bar of its own."""
    ax.figure.colorbar(draw_wigner(ax, rho, axis, axis, title), ax=ax, shrink=0.8)


def draw_wigner(ax: Any, rho: np.ndarray, x: np.ndarray, p: np.ndarray, title: str) -> Any:
    """Draw the Wigner function of one mode. It returns the mesh, for a colour bar."""
    values = wigner_function(rho, x, p)
    mesh = ax.pcolormesh(x, p, values, cmap="RdBu_r", vmin=-1 / np.pi, vmax=1 / np.pi, shading="gouraud")
    ax.set(xlabel="x", ylabel="p", aspect="equal")
    ax.set_title(title, fontsize=11)
    return mesh


def wigner_axis(states: list[np.ndarray]) -> np.ndarray:
    """Values of x or p that hold all these states of one mode."""
    photons = max(abs(rho.diagonal().real @ np.arange(len(rho))) for rho in states)
    reach = _VACUUM_REACH + math.sqrt(2 * photons)  # a coherent state lies at √(2⟨n⟩)
    return np.linspace(-reach, reach, _GRID_POINTS)


def output_title(success: float) -> str:
    """It gives the probability of success, unless that rounds to 1."""
    return f"Predicted output (success {success:.3g})" if success < ROUNDS_TO_ONE else "Predicted output"


def in_mode(title: str, modes: int, mode: int) -> str:
    """A title that says which of two modes is shown."""
    return f"{title}, mode {mode + 1}" if modes == 2 else title


def photon_numbers(result: Result, ax: Any) -> None:
    """Bars, with their intervals as whiskers."""
    assert result.output is not None
    lower, estimate, upper = np.array(result.output.photons).T
    places = np.arange(len(estimate))
    ax.bar(places, estimate, color="#6baed6")
    assessed = is_assessed(result.output.photons[0])
    if assessed:
        ax.errorbar(places, estimate, [estimate - lower, upper - estimate], fmt="none", color="black", lw=1, capsize=2)
    _level_ticks(ax.xaxis, result, "photons")
    ax.set(ylabel="probability", ylim=(0, None))
    ax.set_title("Photon numbers, 95% intervals" if assessed else "Photon numbers, not assessed", fontsize=11)


def density_matrix(result: Result, ax: Any) -> None:
    """The magnitudes of the elements of `described_state`."""
    image = ax.imshow(np.abs(described_state(result)), cmap="Blues", vmin=0, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    _level_ticks(ax.yaxis, result, "m")
    _level_ticks(ax.xaxis, result, "n")
    ax.set_title("Density matrix, |⟨m|ρ|n⟩|", fontsize=11)


def _level_ticks(axis: Any, result: Result, name: str) -> None:
    modes = result.process.modes
    labels = basis_labels(result.uncropped.n_max + 1, modes)
    step = math.ceil(len(labels) / _MOST_TICKS)
    axis.set_ticks(range(0, len(labels), step), labels[::step], fontsize=9 if modes == 1 else 7)
    if modes == 2 and axis.axis_name == "x":
        axis.set_tick_params(labelrotation=90)
    axis.set_label_text(name)
