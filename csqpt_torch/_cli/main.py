"""The entry point, and the exit status."""

import contextlib
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from types import ModuleType

from csqpt_torch._cli.arguments import parser
from csqpt_torch._cli.interruption import Interrupted, Interruption
from csqpt_torch._errors import InputError

_MODULES = {"demo": "fitting", "fit": "fitting", "compare": "comparing"}


def main(arguments: Sequence[str] | None = None) -> int:
    """0 done; 1 a rank failed; 2 bad input; 3 not converged; 128 + the signal when interrupted."""
    for stream in (sys.stdout, sys.stderr):  # α and → must not crash a console that lacks them
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    options = parser().parse_args(arguments)
    try:
        with Interruption(patient=options.command in ("demo", "fit")) as options.interruption:
            module = _imported(_MODULES.get(options.command, "commands"), own_process=arguments is None)
            return int(getattr(module, options.command)(options))
    except InputError as error:
        print(f"csqpt: error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # as after `csqpt inspect | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Interrupted as stop:
        print(f"\ncsqpt: interrupted. {stop.advice}".rstrip(), file=sys.stderr)
        return 128 + stop.number


def _imported(name: str, own_process: bool) -> ModuleType:
    """A command's module. Its libraries make a million objects that live to the end.

    Searching those for garbage, while they load and again at the exit, would take a quarter of a short run.
    """
    if own_process:
        gc.disable()
    module = importlib.import_module(f"csqpt_torch._cli.{name}")
    if own_process:
        gc.freeze()
        gc.enable()
    return module
