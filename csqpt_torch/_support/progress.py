"""Progress bars on stderr. They are plain text, so a terminal, a notebook and a log file can all show them."""

import contextlib
import sys
import threading
from typing import Any, Self

from tqdm import tqdm

QUIET_SECONDS = 3.0  # work that ends sooner shows no progress
_SCREEN_SECONDS, _FILE_SECONDS = 0.2, 5.0  # between two updates of a bar
_UNCOUNTED = "{desc}: working [{elapsed}]"
_COUNTED = "{desc}: {n:.0f} {unit} [{elapsed}]"
_OF_TOTAL = "{l_bar}{bar}| {n:.0f}/{total:.0f} {unit} [{elapsed}]"
_WITH_TIME_LEFT = "{l_bar}{bar}| {n:.0f}/{total:.0f} {unit} [{elapsed}, about {remaining} left]"
_FEWEST_TO_PREDICT = 4  # units that must be done before their pace says anything


def bar(name: str, **keywords: Any) -> Any:
    """A tqdm bar that is sparing when stderr is a file."""
    if sys.stderr and sys.stderr.isatty():
        return tqdm(desc=name, mininterval=_SCREEN_SECONDS, **keywords)
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return tqdm(
        desc=name, mininterval=_SCREEN_SECONDS if is_notebook else _FILE_SECONDS, file=_Redirected(), **keywords
    )


class _Redirected:
    """Stderr, where it may be on a full disk, or absent as under pythonw. Neither must end a fit."""

    def __init__(self) -> None:
        self.stream = sys.stderr
        self.encoding = getattr(self.stream, "encoding", None)  # tqdm chooses the bar's characters by it

    def write(self, text: str) -> None:
        if self.stream is not None:
            with contextlib.suppress(OSError):
                self.stream.write(text)
                self.stream.flush()


class Progress:
    """A context that shows how far its work has come, once that has taken `delay` seconds.

    A thread of its own draws it, so the clock runs on through one long step, such as the reading of a large file.
    `done` is how many units were done before, by a run that is being resumed.
    """

    def __init__(self, name: str, unit: str = "", *, done: int = 0, delay: float | None = None) -> None:
        self.name, self.unit, self.initial = name, unit, done
        self.delay = QUIET_SECONDS if delay is None else delay
        self.state: tuple[float, float | None, str] = (done, None, _UNCOUNTED)

    def __enter__(self) -> Self:
        keywords = {"unit": self.unit, "initial": self.initial, "delay": self.delay, "bar_format": _UNCOUNTED}
        self.bar = bar(self.name, position=0, miniters=0, smoothing=0, **keywords)
        self.ended = threading.Event()
        self.thread = threading.Thread(target=self._keep_drawing, daemon=True)
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.ended.set()
        self.thread.join()
        self._draw()
        self.bar.close()

    def show(self, done: float, total: float | None = None, *, predictable: bool = False) -> None:
        """The time left is shown only for `predictable` work: its total is firm, and its units take about as long."""
        if not total:
            form = _COUNTED if done else _UNCOUNTED
        elif done >= total or done - self.initial >= _FEWEST_TO_PREDICT:
            form = _WITH_TIME_LEFT if predictable else _OF_TOTAL
        else:
            form = _OF_TOTAL
        self.state = done, total or None, form

    def _keep_drawing(self) -> None:
        while not self.ended.wait(_SCREEN_SECONDS):
            self._draw()

    def _draw(self) -> None:
        self.bar.n, self.bar.total, self.bar.bar_format = self.state
        self.bar.update(0)
