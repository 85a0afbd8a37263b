"""Pictures of a process."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.patches import Rectangle

from csqpt_torch._inference.error_bars.figures.gate import Code
from csqpt_torch._physics.encoding.gates import pauli_labels, read_gate
from csqpt_torch._physics.fock import basis_labels
from csqpt_torch._physics.process import Process, checked_process
from csqpt_torch._physics.states import one_mode
from csqpt_torch._report.canvas import axes
from csqpt_torch._report.state_plots import ROUNDS_TO_ONE, draw_wigner, in_mode, output_title, through, wigner_axis
from csqpt_torch._results.rendering import RED
from csqpt_torch._results.result import Result
from csqpt_torch._results.tables import untrusted_rows
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import finite_array, one_of, whole_number

_ABOVE_LOW_ROWS = 5  # a scale ends at no more than so many times the largest entry of the lower half of the inputs
_SMALL_TOP = 0.05  # a scale that ends lower is shown in units of a power of ten
_MOST_ANNOTATED, _MOST_PARTLY_ANNOTATED = 12, 16  # rows or columns, for a number in every cell, and in the notable ones
# As shares of the top of the scale:
_NOTABLE = 0.1
_DARK = 0.55  # a higher cell has white text
_FLATTEST_BAR = 1e-4  # a bar of no height is shaded at random
_WHISKERED = 0.03  # a lower bar gets no whisker
_HEADROOM = 1.1  # where the axis of the bars ends
_LEAST_WITH_PHASE = 0.02  # a smaller element of the Choi matrix has its phase left blank

_BAR_WIDTH = 0.7  # of a cell
_QUBIT_PAULIS = 4  # a larger Pauli transfer matrix has no room for numbers
_DARK_ENTRY = 0.6  # a larger entry of it has white text
_FRAMED = 0.05  # a smaller entry of an ideal gate gets no frame


class _Table:
    """A transition table with what is known of its trust, in a unit that suits its size."""

    def __init__(self, source: Result | Process) -> None:
        self.process = _process(source)
        values = self.process.transition_table().numpy().clip(0)
        result = source if isinstance(source, Result) else None
        intervals = result.intervals if result else None
        self.untrusted = untrusted_rows(result) if result else np.zeros(len(values), dtype=bool)
        self.notice = "untrusted" if intervals else "not assessed"
        top = _top_of_scale(values, low_rows=values[: (len(values) + 1) // 2])
        exponent = math.floor(math.log10(top)) if top < _SMALL_TOP else 0
        unit = 10**exponent
        self.label = f"P(m→k) / $10^{{{exponent}}}$" if exponent else "P(m→k)"
        self.values = values / unit
        self.top = top / unit
        self.bounds = np.stack([intervals.lower, intervals.upper]) / unit if intervals else None


def _top_of_scale(values: np.ndarray, low_rows: np.ndarray) -> float:
    """Rows that no probe reaches can dwarf those of a rare process, so the low rows set the scale."""
    return min(values.max(), _ABOVE_LOW_ROWS * low_rows.max()) or 1.0


def _process(source: Result | Process) -> Process:
    return source.process if isinstance(source, Result) else checked_process(source)


def _ticks(axis: Any, n_max: int, modes: int, label: str, spacing: int = 1, most: int = 16) -> None:
    labels = basis_labels(n_max + 1, modes)
    shown = np.arange(0, len(labels), math.ceil(len(labels) / most))
    axis.set_ticks((shown + 0.5) * spacing - 0.5, [labels[i] for i in shown], fontsize=9 if modes == 1 else 7)
    axis.set_label_text(label)


def _short(value: float) -> str:
    """In four characters, as 1.00 or .123."""
    return f"{value:.2f}" if value >= ROUNDS_TO_ONE else f"{value:.3f}"[1:]


def _hatch(ax: Any, corner: tuple[float, float], width: float, height: float) -> None:
    ax.add_patch(Rectangle(corner, width, height, fill=False, hatch="//", ec=f"{RED}50", lw=0))


def transition_table(source: Result | Process, *, ax: Any = None) -> Any:
    """P(m→k) as a heat map. A result with intervals shows them in the cells, and its untrusted rows hatched."""
    table = _Table(source)
    ax = axes(ax)
    values, process = table.values, table.process
    image = ax.imshow(values, cmap="Blues", vmin=0, vmax=table.top, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=table.label, extend="max" if values.max() > table.top else "neither")
    small = max(values.shape) <= _MOST_ANNOTATED
    for (m, k), value in np.ndenumerate(values):
        style = {"ha": "center", "va": "center", "color": "white" if value > _DARK * table.top else "black"}
        if small and table.bounds is not None:
            ax.text(k, m - 0.15, _short(value), fontsize=9, **style)
            ax.text(k, m + 0.22, "–".join(map(_short, table.bounds[:, m, k])), fontsize=7.5, **style)
        elif small or (value > _NOTABLE * table.top and max(values.shape) <= _MOST_PARTLY_ANNOTATED):
            ax.text(k, m, _short(value), fontsize=8 if small else 6.5, **style)
    for m in np.flatnonzero(table.untrusted):
        _hatch(ax, (-0.5, m - 0.5), values.shape[1], 1)
    _ticks(ax.xaxis, process.n_max, process.modes, "photons out, k")
    _ticks(ax.yaxis, process.n_max_in, process.modes, "photons in, m")
    title = "Transition probabilities"
    if small and table.bounds is not None:
        title += "; 95% intervals"
    if table.untrusted.any():
        title += f"; hatched rows are {table.notice}"
    ax.set_title(title, fontsize=11)
    return ax


def transition_bars(source: Result | Process, *, ax: Any = None) -> Any:
    """P(m→k) as the paper's bars, on 3D axes. Whiskers are the trusted rows' intervals; untrusted rows are grey."""
    table = _Table(source)
    ax = axes(ax, subplot_kw={"projection": "3d"})
    if ax.name != "3d":
        raise InputError("transition_bars needs 3D axes: make them with add_subplot(projection='3d').")
    m, k = np.indices(table.values.shape).reshape(2, -1)
    heights = table.values.ravel().clip(_FLATTEST_BAR * table.top, table.top)
    doubtful = table.untrusted[m]
    colours = colormaps["Blues"](0.2 + 0.65 * heights / table.top)
    colours[doubtful] = (0.85, 0.85, 0.85, 1)
    ax.computed_zorder = False
    left, front = k - _BAR_WIDTH / 2, m - _BAR_WIDTH / 2
    ax.bar3d(left, front, 0, _BAR_WIDTH, _BAR_WIDTH, heights, color=colours, edgecolor="#00000030", linewidth=0.3)
    if table.bounds is not None:
        bounds = table.bounds.reshape(2, -1).clip(max=_HEADROOM * table.top)
        for i in np.flatnonzero(~doubtful & (heights > _WHISKERED * table.top)):
            ax.plot([k[i]] * 2, [m[i]] * 2, bounds[:, i], color=RED, marker="_", markersize=5, zorder=5)
    process = table.process
    _ticks(ax.xaxis, process.n_max, process.modes, "photons out, k", most=9)
    _ticks(ax.yaxis, process.n_max_in, process.modes, "photons in, m", most=9)
    ax.set_zlim(0, _HEADROOM * table.top)
    ax.view_init(30, -65)
    ax.set_box_aspect(None, zoom=0.85)  # leaves room for the labels
    ax.set_title(f"{table.label}; grey rows are {table.notice}" if doubtful.any() else table.label, fontsize=11)
    return ax


def choi_matrix(source: Result | Process, *, part: str = "magnitude", ax: Any = None) -> Any:
    """The Choi matrix's "magnitude" or "phase". Phases of elements below 2% of the scale are left blank."""
    process = _process(source)
    ax = axes(ax)
    choi = process.choi.numpy()
    sizes = np.abs(choi)
    top = _top_of_scale(sizes, low_rows=sizes.diagonal()[: (process.dim_in + 1) // 2 * process.dim_out])
    if one_of(part, "part", ("magnitude", "phase")) == "magnitude":
        image = ax.imshow(sizes, cmap="Blues", vmin=0, vmax=top, interpolation="nearest")
        ax.figure.colorbar(image, ax=ax, label="magnitude", shrink=0.8)
    else:
        is_unmeasured = isinstance(source, Result) and bool(source.unreferenced_probes)
        phases = np.ma.masked_where((sizes < _LEAST_WITH_PHASE * top) | is_unmeasured, np.angle(choi))
        if is_unmeasured:
            words = "not measured:\nno reference beam"
            ax.text(0.5, 0.5, words, ha="center", va="center", transform=ax.transAxes, backgroundcolor="white")
        image = ax.imshow(phases, cmap="hsv", vmin=-np.pi, vmax=np.pi, interpolation="nearest")
        ax.set_facecolor("0.2")
        bar = ax.figure.colorbar(image, ax=ax, label="phase", shrink=0.8)
        bar.set_ticks([-np.pi, -np.pi / 2, 0, np.pi / 2, np.pi], labels=["−π", "−π/2", "0", "π/2", "π"])
    for edge in np.arange(1, process.dim_in) * process.dim_out - 0.5:
        ax.axhline(edge, color="0.6", lw=0.4)
        ax.axvline(edge, color="0.6", lw=0.4)
    _ticks(ax.yaxis, process.n_max_in, process.modes, "input m (output j within a block)", process.dim_out)
    _ticks(ax.xaxis, process.n_max_in, process.modes, "input n (output k within a block)", process.dim_out, most=11)
    table = _Table(source)
    title = f"Choi matrix: {part}"
    for m in np.flatnonzero(table.untrusted):
        _hatch(ax, (-0.5, m * process.dim_out - 0.5), len(choi), process.dim_out)
        _hatch(ax, (m * process.dim_out - 0.5, -0.5), process.dim_out, len(choi))
    ax.set_title(f"{title}; hatched: {table.notice}" if table.untrusted.any() else title, fontsize=11)
    return ax


def pauli_transfer_matrix(source: Result | Process, code_words: Any = None, *, gate: Any = None, ax: Any = None) -> Any:
    """The Pauli transfer matrix on a code, scaled by the probability of success if a result is heralded.

    A restricted process needs no code words. Frames mark where the ideal `gate` has its entries. A result that was
    fitted with a code brings both, and is hatched unless its intervals show that the data determine the gate.
    """
    result = source if isinstance(source, Result) else None
    process = result.uncropped if result else _process(source)
    title = "Pauli transfer matrix"
    determined = result is None
    if code_words is None and result:
        if result.gate is None:
            raise InputError("Give the code words, or a result that was fitted with a code.")
        code_words = result.settings["code"]
        if gate is None:
            gate = result.settings["gate"]
        determined = result.gate.spread < result.settings["trusted_width"]
    restricted = process if code_words is None else process.restrict(code_words)
    values = restricted.pauli_transfer_matrix().numpy()
    ax = axes(ax)
    if result and result.heralded:
        values /= process.success_probability(Code(code_words, process).mean_input)
        title += ", given success"
    image = ax.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    labels = pauli_labels(restricted.dim_in)
    is_qubit = len(labels) == _QUBIT_PAULIS
    if is_qubit:
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if abs(value) > _DARK_ENTRY else "black"
            ax.text(column, row, f"{value:z.3f}", ha="center", va="center", color=colour)
    if gate is not None:
        ideal = Process.from_kraus([read_gate(gate, restricted.dim_in)]).pauli_transfer_matrix().numpy()
        for row, column in np.argwhere(np.abs(ideal) > _FRAMED):
            ax.add_patch(Rectangle((column - 0.45, row - 0.45), 0.9, 0.9, fill=False, ec="#ffc400", lw=2))
    if not determined:
        _hatch(ax, (-0.5, -0.5), len(labels), len(labels))
        title += "\nhatched: not shown to be determined"
    for axis, name in ((ax.xaxis, "input"), (ax.yaxis, "output")):
        axis.set_ticks(range(len(labels)), labels, fontsize=10 if is_qubit else 6)
        axis.set_label_text(name)
    ax.set_title(title, fontsize=11)
    return ax


def wigner(source: Result | Process, state: Any, *, x: Any = None, p: Any = None, mode: int = 0, ax: Any = None) -> Any:
    """The Wigner functions of a ket or density matrix and of its normalised output, on a pair of axes.

    `x` and `p` are the grid, where the vacuum has variance 1/2. Of two modes, `mode` 0 or 1 is shown.
    """
    process = _process(source)
    mode = whole_number(mode, "mode", 0, process.modes - 1)
    rho, output, success = through(process, state)
    ax = axes(ax, ncols=2, figsize=(9, 4))
    if np.shape(ax) != (2,):
        raise InputError("wigner draws the input and the output, so ax must be a pair of axes.")
    states = [one_mode(each, process.modes, mode) for each in (rho, output)]
    x, p = (wigner_axis(states) if axis is None else finite_array(axis, "x and p").ravel() for axis in (x, p))
    for each, panel, title in zip(states, ax, ("Input", output_title(success)), strict=True):
        mesh = draw_wigner(panel, each, x, p, in_mode(title, process.modes, mode))
    ax[1].figure.colorbar(mesh, ax=list(ax), label="W(x, p)", shrink=0.8)
    return ax
