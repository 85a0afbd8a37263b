"""Axes to draw on, and figures as images, without touching pyplot's state unless asked."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

_LEFT, _RIGHT, _TOP, _BOTTOM = 0.78, 0.22, 0.34, 0.56  # inches around each panel, for its labels
_DPI = 110  # of an image file


@contextlib.contextmanager
def default_style() -> Iterator[None]:
    """Matplotlib's own settings in place of the user's, for the pictures that go into our files.

    A sheet must be made, drawn on and saved under it, since each of these reads the settings.
    """
    defaults: Any = {name: value for name, value in matplotlib.rcParamsDefault.items() if name != "backend"}
    with matplotlib.rc_context(defaults):
        yield


def axes(ax: Any, **keywords: Any) -> Any:
    """The user's axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained", **keywords)[1]


def sheet(width: float, height: float, rows: int = 1, columns: int = 1) -> Figure:
    """A figure that belongs to no window, with margins for so many panels. Sizes are in inches.

    The margins are fixed, since measuring the labels would take twice as long as drawing them.
    """
    figure = Figure(figsize=(width, height))
    panel_width, panel_height = width / columns - _LEFT - _RIGHT, height / rows - _TOP - _BOTTOM
    figure.subplots_adjust(
        left=_LEFT / width,
        right=1 - _RIGHT / width,
        bottom=_BOTTOM / height,
        top=1 - _TOP / height,
        wspace=(_LEFT + _RIGHT) / panel_width,
        hspace=(_TOP + _BOTTOM) / panel_height,
    )
    return figure


def shortened(name: str, head: int, tail: int, longest: int) -> str:
    """A name for a title. Of one that is too long, so many characters of its `head` and its `tail` are kept."""
    return name if len(name) <= longest else f"{name[:head]}…{name[-tail:]}"


def png(figure: Figure) -> bytes:
    """The figure as an image file."""
    return _saved(figure, "png", _DPI)


def pixels(figure: Figure, dpi: int) -> np.ndarray:
    """The figure as bytes of red, green and blue, shape (height, width, 3)."""
    width = int(figure.get_figwidth() * dpi)
    return np.frombuffer(_saved(figure, "rgba", dpi), dtype=np.uint8).reshape(-1, width, 4)[..., :3]


def _saved(figure: Figure, form: str, dpi: int) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a label may be in a script that the font lacks
        figure.savefig(buffer, format=form, dpi=dpi)
    return buffer.getvalue()
