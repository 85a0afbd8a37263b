"""The commands' TensorBoard logs. A fit is worth more than its logs, so their failure only ends the logging."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger, TensorBoardLogger

from csqpt_torch._support.console import tell
from csqpt_torch._support.errors import InputError


class CommandLog(Logger):
    """Logs to logdir/name/version, by default a new version. Every rank needs one, and only the `leader`'s writes."""

    def __init__(self, logdir: Path, name: str, version: str | None = None, *, leader: bool = True) -> None:
        super().__init__()
        self.folder = logdir / name
        self.writer: TensorBoardLogger | None = None  # None once it has failed
        if not leader:
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            version = version or _claim_version(self.folder)
        except OSError as error:
            raise InputError(f"Cannot log to {logdir}: {error.strerror}. Use another --logdir, or --no-log.") from None
        self.writer = TensorBoardLogger(logdir, name, version, default_hp_metric=False)
        _quieten_writer_threads()

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def version(self) -> int | str | None:
        return self.writer.version if self.writer else None

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self._attempt(lambda writer: writer.log_metrics(metrics, step))

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        self._attempt(lambda writer: writer.log_hyperparams(params, *args, **kwargs))

    def log_image(self, tag: str, draw: Callable[[], Any], step: int) -> None:
        """`draw` returns bytes of shape (height, width, 3)."""
        self._attempt(lambda writer: writer.experiment.add_image(tag, draw(), step, dataformats="HWC"))

    def save(self) -> None:
        self._attempt(lambda writer: writer.save())

    def finalize(self, status: str) -> None:
        self._attempt(lambda writer: writer.finalize(status))

    def _attempt(self, action: Callable[[TensorBoardLogger], object]) -> None:
        if self.writer is None:
            return
        try:
            action(self.writer)
        except Exception as error:  # Lightning reports a failed write as a ValueError, with the OSError as its cause
            cause = error.__cause__ or error
            reason = getattr(cause, "strerror", None) or cause
            self.writer = None
            tell(f"\ncsqpt: warning: Cannot write the logs in {self.folder}: {reason}. The fit goes on without them.")


def _claim_version(folder: Path) -> str:
    """Make the next version's folder at once. Tasks of a cluster job that start together would else share one."""
    taken = [path.name.removeprefix("version_") for path in folder.glob("version_*")]
    numbers = itertools.count(max((int(each) + 1 for each in taken if each.isdecimal()), default=0))
    while True:
        version = f"version_{next(numbers)}"
        with contextlib.suppress(FileExistsError):
            (folder / version).mkdir()
            return version


@functools.cache
def _quieten_writer_threads() -> None:
    """TensorBoard's thread hands a failed write back to its caller, and then dies with a traceback as well."""
    usual = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        from_tensorboard = type(failure.thread).__module__.startswith("tensorboard.")
        if not (from_tensorboard and isinstance(failure.exc_value, OSError)):
            usual(failure)

    threading.excepthook = hook
