"""What a command prints on stdout, and its exit statuses."""

import os
import sys
from typing import TextIO

from csqpt_torch._support.console import printable
from csqpt_torch._support.errors import InputError

DONE = 0
FAILED = 1  # a rank has failed, or the reader of the output has gone
BAD_INPUT = 2  # or a file could not be written
NOT_CONVERGED = 3  # the best result is saved
INTERRUPTED = 128  # plus the number of the signal


def discard(stream: TextIO) -> None:
    """Lead a stream that has failed to nowhere, since Python flushes it once more at its exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def show(text: str) -> None:
    """Print in whatever code page stdout has. Raises `BrokenPipeError` if its reader has gone."""
    try:
        print(printable(text), flush=True)
    except OSError as error:
        discard(sys.stdout)
        if isinstance(error, BrokenPipeError):
            raise
        raise InputError(f"Cannot write the output: {error.strerror}. Send it elsewhere. Saved files stand.") from None
