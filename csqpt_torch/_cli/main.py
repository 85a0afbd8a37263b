"""The entry point, and the exit status."""

import sys
from collections.abc import Sequence

from csqpt_torch._cli.arguments import parser
from csqpt_torch._cli.interruption import Interrupted, Interruption
from csqpt_torch._cli.output import discard
from csqpt_torch._cli.startup import command_module
from csqpt_torch._console import tell
from csqpt_torch._errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """0 done; 1 a rank failed; 2 bad input or a failed write; 3 not converged; 128 + the signal when interrupted."""
    options = parser().parse_args(arguments)
    try:
        with Interruption(patient=options.command in ("demo", "fit")) as options.interruption:
            module = command_module(options.command, own_process=arguments is None)
            return int(getattr(module, options.command)(options))
    except InputError as error:
        tell(f"csqpt: error: {error}")
        return 2
    except BrokenPipeError:  # as after `csqpt inspect | head`
        return 1
    except Interrupted as stop:
        tell(f"\ncsqpt: interrupted. {stop.advice}".rstrip())
        return 128 + stop.number
    finally:
        _drop_unwritten_messages()


def _drop_unwritten_messages() -> None:
    """If stderr is on a full disk, Python would try them again at its exit, and then replace our status by 120."""
    try:
        if sys.stderr is not None:
            sys.stderr.flush()
    except OSError:
        discard(sys.stderr)
