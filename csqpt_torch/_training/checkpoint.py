"""The command's checkpoint file. It holds the module's own state, and nothing of Lightning's."""

import io
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback

from csqpt_torch._compat.checkpoints import CHECKPOINT_FORMAT, migrated
from csqpt_torch._support.console import tell
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.storage import atomic_write, check_version
from csqpt_torch._training.command_module import CommandModule


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Tensors and plain values only: loading runs no code."""
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
        version = state["format_version"]
        state.get("run", {}).get("settings")  # raises if the run is no dict
    except PermissionError:
        raise InputError(f"Cannot read {path}: permission denied. Check who owns it, or has it open.") from None
    except Exception as error:  # damage surfaces from zipfile, pickle and torch as many types
        raise InputError(f"{path} is corrupt ({type(error).__name__}). Start a new fit, with --overwrite.") from None
    check_version(version, CHECKPOINT_FORMAT, path)
    if not {"run", "intervals"} <= {*state} or "climb" not in state["run"]:
        raise InputError(f"{path} is corrupt: it holds no run. Start a new fit, with --overwrite.")
    return migrated(state, path)


class Checkpointer(Callback):
    """Saves after the first step, then every so many seconds, and however the run ends.

    If the first save fails, the run ends at once, since it has nowhere to keep its work. A later failure only gets a
    warning: the earlier checkpoint stands, and the disk may have room again by the next save.
    """

    def __init__(self, module: CommandModule, path: Path, seconds: float) -> None:
        self.module = module
        self.path = path
        self.seconds = seconds
        self.due = 0.0  # the `time.monotonic` of the next save
        self.has_saved = self.failing = False

    @property
    def advice(self) -> str:
        """What the user can do with the checkpoint, if there is one."""
        if not self.path.exists():
            return ""
        which = "An earlier checkpoint" if self.failing else "The checkpoint"
        return f"{which} is saved: run the same command with --resume to continue."

    def save(self, *, if_due: bool = False) -> None:
        """Only rank 0 writes. Every rank holds the same state, so none is waited for."""
        if if_due and time.monotonic() < self.due:
            return
        state = self.module.checkpoint()
        if not state:
            return
        try:
            self._write(state)
        except InputError as error:
            was_failing, self.failing = self.failing, True
            if not self.has_saved:
                raise
            if not was_failing:
                tell(f"\ncsqpt: warning: {error} The earlier checkpoint is kept, and the fit goes on.")
        else:
            self.has_saved, self.failing = True, False
        self.due = time.monotonic() + self.seconds

    def _write(self, state: dict[str, Any]) -> None:
        content = io.BytesIO()  # torch.save would hide a full disk behind a RuntimeError of its own
        torch.save(state, content)
        with atomic_write(self.path, overwrite=True) as file:
            file.write(content.getbuffer())

    def on_train_batch_end(self, *_: Any) -> None:
        self.save(if_due=True)

    def on_train_end(self, *_: Any) -> None:
        self.save()

    def on_exception(self, *_: Any) -> None:
        """The error that ended the run is the one to report, also if it leaves no way to save."""
        try:
            self.save()
        except Exception:
            self.failing = True
