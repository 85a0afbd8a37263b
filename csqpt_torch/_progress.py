"""Progress bars on stderr."""

import contextlib
import sys
from typing import Any, Self

from tqdm import tqdm

_STARTING = "{desc}: finding a start [{elapsed}]"
_SOLVING = "{l_bar}{bar}| {n:.0f}/{total_fmt} bounds [{elapsed}, about {remaining} left]"
_TERMINAL_SECONDS, _FILE_SECONDS = 0.1, 5.0  # the least time between two updates of a bar


def bar(name: str, **keywords: Any) -> Any:
    """A bar that is sparing when stderr is a file."""
    if sys.stderr and sys.stderr.isatty():
        return tqdm(desc=name, mininterval=_TERMINAL_SECONDS, **keywords)
    return tqdm(desc=name, mininterval=_FILE_SECONDS, file=_Redirected(), **keywords)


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


class IntervalBar:
    """The bounds that are solved, and the time that the rest will take. It appears after `delay` seconds."""

    def __init__(self, delay: float = 0.0) -> None:
        self.delay = delay
        self.bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def show(self, solved: float, total: int | None) -> None:
        """`total` is None until the warm start is found. It shrinks as bounds turn out to need no solve."""
        if self.bar is None:
            self.bar = bar("intervals", bar_format=_STARTING, delay=self.delay, miniters=0, smoothing=0)
        if self.bar.total is None and total is not None:  # a resumed table's earlier bounds say nothing of the rate
            self.bar.initial = self.bar.n = int(solved)
            self.bar.bar_format = _SOLVING
        self.bar.total = total
        self.bar.n = solved
        self.bar.update(0)
