"""The command's checkpoint file. It holds the module's own state, and nothing of Lightning's."""

import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from csqpt_torch._errors import InputError
from csqpt_torch._storage import atomic_write, check_version
from csqpt_torch._training.formats import CHECKPOINT_FORMAT, migrated
from csqpt_torch._training.module import TomographyModule


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Tensors and plain values only: loading runs no code."""
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
        version, _ = state["format_version"], state.get("run", {}).get("settings")
    except Exception as error:  # damage surfaces from zipfile, pickle and torch as many types
        raise InputError(f"{path} is corrupt ({type(error).__name__}). Start a new fit, with --overwrite.") from None
    check_version(version, CHECKPOINT_FORMAT, path)
    if not {"run", "intervals"} <= {*state} or "climb" not in state["run"]:
        raise InputError(f"{path} is corrupt: it holds no run. Start a new fit, with --overwrite.")
    return migrated(state, path)


class Checkpointer(Callback):
    """Saves after the first step, then every so many seconds, and however the run ends."""

    def __init__(self, module: TomographyModule, path: Path, seconds: float) -> None:
        self.module, self.path, self.seconds, self.due = module, path, seconds, 0.0

    def save(self, *, if_due: bool = False) -> None:
        """Only rank 0 writes. Every rank holds the same state, so none is waited for."""
        if self.module._assessment is None or (if_due and time.monotonic() < self.due):
            return
        if self.module._run and self.module._run.history and (state := self.module._checkpoint()):
            with atomic_write(self.path, overwrite=True) as file:
                torch.save(state, file)
            self.due = time.monotonic() + self.seconds

    def on_train_batch_end(self, *_: Any) -> None:
        self.save(if_due=True)

    def on_train_end(self, *_: Any) -> None:
        self.save()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if not isinstance(exception, InputError):
            self.save()
