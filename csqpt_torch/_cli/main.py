"""The entry point, and the exit status."""

import contextlib
import gc
import importlib
import importlib.util
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from csqpt_torch._cli import output as status
from csqpt_torch._cli.arguments import parser
from csqpt_torch._cli.interruption import Interrupted, Interruption
from csqpt_torch._cli.output import discard
from csqpt_torch._support.console import tell
from csqpt_torch._support.errors import InputError

_TRAINER_MODULES = {"demo": "fitting", "fit": "fitting", "compare": "comparing"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that the arguments name, and return its exit status."""
    options = parser().parse_args(arguments)
    options.words = sys.argv[1:] if arguments is None else list(arguments)
    try:
        with Interruption(patient=options.command in ("demo", "fit")) as options.interruption:
            module = command_module(options.command, own_process=arguments is None)
            return int(getattr(module, options.command)(options))
    except InputError as error:
        tell(f"csqpt: error: {error}")
        return status.BAD_INPUT
    except BrokenPipeError:  # as after `csqpt inspect | head`
        return status.FAILED
    except Interrupted as stop:
        tell(f"\ncsqpt: interrupted. {stop.advice}".rstrip())
        return status.INTERRUPTED + stop.number
    finally:
        _drop_unwritten_messages()


def _drop_unwritten_messages() -> None:
    """If stderr is on a full disk, Python would try them again at its exit, and then replace our status by 120."""
    try:
        if sys.stderr is not None:
            sys.stderr.flush()
    except OSError:
        discard(sys.stderr)


def command_module(command: str, *, own_process: bool) -> ModuleType:
    """The module that holds a command. Its libraries make a million objects that live to the end.

    Searching those for garbage, while they load and again at the exit, would take a quarter of a short run.
    """
    name = f"csqpt_torch._cli.{_TRAINER_MODULES.get(command, 'commands')}"
    if not own_process:
        return importlib.import_module(name)
    gc.disable()
    if command in _TRAINER_MODULES:
        _load_matplotlib_without_settings()
        _name_the_program()
    module = importlib.import_module(name)
    gc.freeze()
    gc.enable()
    return module


def _load_matplotlib_without_settings() -> None:
    """Our pictures use none of them, and Matplotlib refuses to load with some.

    Those are a backend that is not installed, and a matplotlibrc that is not UTF-8. It reads the first file that it
    finds: that of the working folder, then the one that MATPLOTLIBRC names, and then the user's.
    """
    os.environ.update(MPLBACKEND="agg", MATPLOTLIBRC=os.devnull)
    with contextlib.chdir(Path(__file__).parent) if os.path.exists("matplotlibrc") else contextlib.nullcontext():
        importlib.import_module("matplotlib")


def _name_the_program() -> None:
    """Lightning starts the other ranks as `python -m NAME`, with the name of the main module.

    On Windows, csqpt.exe runs a __main__.py from a zip file, and no other process can import that by its name.
    """
    main = sys.modules["__main__"]
    if main.__spec__ is not None and main.__spec__.name == "__main__":
        main.__spec__ = importlib.util.find_spec("csqpt_torch.__main__")
        os.environ["PYTHONSAFEPATH"] = "1"  # as for the launcher, a lab's own signal.py must not hide Python's
