"""Where the data depart from a model."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from csqpt_torch._report.canvas import axes
from csqpt_torch._results.model_fit import ModelFit
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import one_of

PANELS = ("shortfall", "field", "noise")


def departures(fit: ModelFit, what: str = "shortfall", *, ax: Any = None) -> Any:
    """A model beside the likeliest of all processes, probe by probe.

    `what` is "shortfall", the nats by which the model explains each probe less well; "field", by how much the mean
    field ⟨a⟩ is above the model's, in size and across it; or "noise", the photons beyond that field.
    """
    one_of(what, "picture", PANELS)
    if not isinstance(fit, ModelFit) or not fit.departures:
        raise InputError("Give what fit_model returned, and do not skip its test with replicas=0.")
    ax = axes(ax)
    found = fit.departures
    numbers = [each.probe + 1 for each in found]
    if what == "shortfall":
        ax.bar(numbers, [each.shortfall for each in found], color="C0", label="data")
        ax.plot(numbers, [each.chance for each in found], "k_", markersize=10, label="chance")
        ax.set(title="Shortfall of the model", ylabel="nats")
    elif what == "noise":
        ax.plot(numbers, [each.noise for each in found], "o", color="C0", label="any process")
        ax.plot(numbers, [each.model_noise for each in found], "k_", markersize=10, label="model")
        ax.set(title="Photons beyond the mean field", ylabel="⟨n⟩ − |⟨a⟩|²")
    else:
        _fields(ax, numbers, np.array([each.field for each in found]), np.array([each.model_field for each in found]))
    ax.set_xlabel("probe")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter("{x:.3g}")
    ax.tick_params("y", labelsize="small")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.2 * (high - low))  # room for the legend
    ax.legend(loc="upper center", ncols=2, fontsize="small", frameon=False)
    return ax


def _fields(ax: Any, numbers: list[int], general: np.ndarray, model: np.ndarray) -> None:
    """A miss along the model's field is one of size, and a miss across it is one of phase."""
    misses = (general - model) * np.exp(-1j * np.angle(model))
    ax.axhline(0, color="k", linewidth=0.8)
    for mode, miss in enumerate(misses.T):
        which = f", mode {mode + 1}" if misses.shape[1] > 1 else ""
        ax.plot(numbers, miss.real, "o", color=f"C{2 * mode}", label=f"in size{which}")
        ax.plot(numbers, miss.imag, "s", color=f"C{2 * mode + 1}", label=f"in phase{which}")
    ax.set(title="Mean field, less the model's", ylabel="difference of ⟨a⟩")
