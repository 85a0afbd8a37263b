"""The commands' TensorBoard logs. A fit is worth more than its logs, so their failure only ends the logging."""

import contextlib
import functools
import itertools
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger, TensorBoardLogger
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from torch.utils.tensorboard.summary import hparams

from csqpt_torch._support.console import tell
from csqpt_torch._support.errors import InputError

_FIRST_SETTINGS = ("data", "name", "method", "n_max", "phase_invariant")
_NUMBERS = ("n_max", "n_max_in", "tolerance", "rescale", "trusted_width")
_METRICS = (
    *("likelihood/log", "likelihood/gap", "time/seconds", "fit/p_value", "fidelity/process", "fidelity/worst_case"),
    *("gate/fidelity", "gate/leakage", "gate/success"),
    *("state/fidelity", "state/purity", "state/mean_photons", "state/wigner_origin", "state/success"),
    *("likelihood/gain", "constraint/trace_violation", "constraint/min_eigenvalue"),
    *("autograd/gradient_error", "autograd/extremal_residual", "autograd/dual_violation"),
)


class CommandLog(Logger):
    """Logs to logdir/name/version, by default a new version. Every rank needs one, and only the `leader`'s writes."""

    def __init__(self, logdir: Path, name: str, version: str | None = None, *, leader: bool = True) -> None:
        super().__init__()
        self.folder = logdir / name
        self.started, self.seconds = time.time(), 0.0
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
        """Each entry's time is the fit's own, so that TensorBoard's relative axis leaves out logging and scoring."""
        self.seconds = metrics.get("time/seconds", self.seconds)

        def write(writer: TensorBoardLogger) -> None:
            for tag, value in metrics.items():
                writer.experiment.add_scalar(tag, value, step, walltime=self.started + self.seconds)

        self._attempt(write)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        self._attempt(lambda writer: log_session(writer, params))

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


def log_session(logger: TensorBoardLogger, settings: dict[str, Any]) -> None:
    """Give the HParams tab this run's settings.

    TensorBoard takes its columns from one run alone, and shows the first five. So every run lists the same ones, with
    the most telling first, and a setting that may be None or true is always text.
    """
    logger.hparams = {**logger.hparams, **settings}  # for hparams.yaml
    plain = {name: value if name in _NUMBERS else str(value) for name, value in settings.items()}
    summary, row, _ = hparams(plain, dict.fromkeys(_METRICS, 0))
    stored = summary.value[0].metadata.plugin_data
    content = HParamsPluginData.FromString(stored.content)
    for column in content.experiment.hparam_infos:
        column.differs = column.name in _FIRST_SETTINGS  # those are sorted to the front
    stored.content = content.SerializeToString()
    for each in (summary, row):
        logger.experiment.file_writer.add_summary(each)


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
