"""The entry point, and the exit status."""

import sys
from collections.abc import Sequence

from csqpt_torch._cli import status
from csqpt_torch._cli.arguments import parser
from csqpt_torch._cli.interruption import Interrupted, Interruption
from csqpt_torch._cli.output import discard
from csqpt_torch._cli.startup import command_module
from csqpt_torch._console import tell
from csqpt_torch._errors import InputError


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
