"""What a command prints on stdout."""

import os
import sys
from typing import TextIO

from csqpt_torch._console import printable
from csqpt_torch._errors import InputError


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
