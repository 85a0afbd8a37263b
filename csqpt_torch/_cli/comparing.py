"""csqpt compare."""

from argparse import Namespace
from pathlib import Path

from csqpt_torch._cli import output as status
from csqpt_torch._cli.arguments import given
from csqpt_torch._cli.fitting import SETTINGS
from csqpt_torch._cli.folders import claimed, new_folder
from csqpt_torch._cli.output import show
from csqpt_torch._core.solvers import METHODS
from csqpt_torch._io.experiment.loading import load_experiment
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import one_of, real_number
from csqpt_torch._training.command_log import CommandLog
from csqpt_torch._training.comparison import Race, raced, save_plot

_PLOT = "convergence.png"


def compare(options: Namespace) -> int:
    """csqpt compare."""
    logs = new_folder(options.logdir / "compare")
    out = getattr(options, "out", None)
    if out is None:
        out = new_folder(Path("compare")) if options.no_log else logs
    with claimed(out):
        if (out / _PLOT).exists() and not options.overwrite:
            raise InputError(f"{out / _PLOT} exists already. Use another --out, or --overwrite to replace it.")
        results = _race(options, logs)
        try:
            save_plot(results, out / _PLOT, overwrite=options.overwrite)
        finally:
            show(str(results))  # also if the plot has failed
    show(f"\nPlot: {out / _PLOT}")
    if not options.no_log:
        show(f"Logs: tensorboard --logdir {logs}")
    return status.DONE if any(result.converged for result in results.values()) else status.NOT_CONVERGED


def _race(options: Namespace, logs: Path) -> Race:
    """Each solver's time covers its steps, its certificates and the binning, and none of the logging."""
    methods = [one_of(name, "method", METHODS) for name in ",".join(options.methods).split(",")]
    limit = real_number(options.max_seconds, "--max-seconds", 0, above=True)

    def logger(method: str) -> CommandLog | None:
        return None if options.no_log else CommandLog(logs.parent, logs.name, method)

    experiment, every = load_experiment(options.experiment), getattr(options, "log_every", None)
    return raced(experiment, methods, given(options, *SETTINGS), logger, every, limit, options.device)
