"""Ctrl-C and SIGTERM."""

import contextlib
import os
import signal
from typing import Any, Self


class Interrupted(BaseException):
    """Ends the command with the status 128 + `number`."""

    def __init__(self, number: int, advice: str = "") -> None:
        self.number, self.advice = number, advice


class Interruption:
    """A `patient` one notes the first signal, so that the run can save its place. A second Ctrl-C ends it at once."""

    def __init__(self, *, patient: bool) -> None:
        self.patient = patient
        self.number = 0  # of the first signal, once there has been one
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        self._before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        self.listen()
        return self

    def __exit__(self, *_: object) -> None:
        self._install(self._before)

    def listen(self) -> None:
        """Take over the signals, from Lightning too."""
        self._install(dict.fromkeys(self._before, self._receive))

    @staticmethod
    def _install(handlers: dict[int, Any]) -> None:
        with contextlib.suppress(ValueError):  # only the main thread can
            for number, handler in handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _receive(self, number: int, _frame: object) -> None:
        if not self.patient or (self.number and number == signal.SIGINT):
            raise Interrupted(number)
        if not self.number:
            with contextlib.suppress(OSError):  # a full or closed stderr must not cost the checkpoint
                os.write(2, b"\ncsqpt: stopping at the next checkpoint. Press Ctrl-C to stop at once.\n")
        self.number = self.number or number
