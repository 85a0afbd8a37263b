"""Loading a command, and what the command may change because the process is its own."""

import contextlib
import gc
import importlib
import importlib.util
import os
import sys
from pathlib import Path
from types import ModuleType

_TRAINER_MODULES = {"demo": "fitting", "fit": "fitting", "compare": "comparing"}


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
