"""csqpt compare."""

from argparse import Namespace
from pathlib import Path

from csqpt_torch._cli import output as status
from csqpt_torch._cli.arguments import given
from csqpt_torch._cli.fitting import SETTINGS
from csqpt_torch._cli.folders import claimed, new_folder
from csqpt_torch._cli.output import show
from csqpt_torch._cli.progress import Watcher
from csqpt_torch._core.solvers import METHODS
from csqpt_torch._inference.fidelity import process_fidelity
from csqpt_torch._io.experiment.loading import load_experiment
from csqpt_torch._report.canvas import default_style, png, sheet
from csqpt_torch._report.fit_plots import convergence
from csqpt_torch._results.fields import LOG_LIKELIHOOD
from csqpt_torch._results.result import Result
from csqpt_torch._support.console import tell
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.storage import atomic_write
from csqpt_torch._support.validate import one_of, real_number
from csqpt_torch._training.command_log import CommandLog
from csqpt_torch._training.command_module import CommandModule
from csqpt_torch._training.trainer import train

_PLOT = "convergence.png"
_PLOT_INCHES = (7, 4.5)
_TITLES = ("seconds", "steps", "evaluations", "shortfall", "gap", "trace violation", "fidelity")
_METHOD_WIDTH, _COLUMN_GAP = 10, 3  # characters: of the first column, and by which another is wider than its title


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
            _plot(results, out / _PLOT, overwrite=options.overwrite)
        finally:
            show(_table(results))  # also if the plot has failed
    show(f"\nPlot: {out / _PLOT}")
    if not options.no_log:
        show(f"Logs: tensorboard --logdir {logs}")
    return status.DONE if any(result.converged for result in results.values()) else status.NOT_CONVERGED


def _race(options: Namespace, logs: Path) -> dict[str, Result]:
    """Each solver's time covers its steps, its certificates and the binning, and none of the logging."""
    names = ",".join(options.methods).split(",")
    methods = list(dict.fromkeys(one_of(name, "method", METHODS) for name in names))
    limit = real_number(options.max_seconds, "--max-seconds", 0, above=True)
    experiment = load_experiment(options.experiment)
    settings = given(options, *SETTINGS)
    dilution = settings.pop("dilution", None)
    chosen = CommandModule(experiment, **settings).settings
    settings.update(n_max=chosen.n_max, n_max_in=chosen.n_max_in)
    results: dict[str, Result] = {}
    for method in methods:
        module = CommandModule(
            experiment, **settings, method=method, dilution=dilution if method == "rer-plain" else None
        )
        logger = None if options.no_log else CommandLog(logs.parent, logs.name, method)
        try:
            train(module, options.device, 1, logger, [Watcher(module, options.interruption, limit)])
        except InputError as error:  # one solver's refusal need not end the comparison
            if not results and method == methods[-1]:
                raise
            tell(f"{method} is left out: {error}")
        else:
            results[method] = module.quiet_result()
    return results


@default_style()
def _plot(results: dict[str, Result], path: Path, *, overwrite: bool) -> None:
    figure = sheet(*_PLOT_INCHES)
    convergence(results, against="seconds", ax=figure.subplots())
    with atomic_write(path, overwrite=overwrite) as file:
        file.write(png(figure))


def _table(results: dict[str, Result]) -> str:
    reached = {method: _reached(result) for method, result in results.items()}
    leader = max(reached, key=reached.__getitem__)
    best = results[leader]
    lines = [_row("method", _TITLES, "stopped")]
    for method, result in results.items():
        fidelity = (
            result.fidelity.process_squared if result.fidelity else process_fidelity(result.process, best.process)
        )
        cells = (
            f"{result.seconds:.2f}",
            str(result.iterations),
            str(result.evaluations),
            f"{reached[leader] - reached[method]:.3g}",
            f"{result.gap:.2g}",
            f"{result.trace_violation:.1e}",
            f"{fidelity:.5f}",
        )
        lines.append(_row(method, cells, result.stop_reason.replace("interrupted", "out of time")))
    against = f"{best.settings['target']}" if best.fidelity else f"the result of {leader}, undetermined rows included"
    lines += ["", f"Shortfall and gap are in nats. The fidelity is the squared process fidelity to {against}."]
    return "\n".join(lines + [f"\nWARNING ({leader}): {warning}" for warning in best.warnings])


def _reached(result: Result) -> float:
    """The value of the likelihood that the solver maximised, binned or not."""
    return result.history[-1, LOG_LIKELIHOOD] if result.binned else result.log_likelihood


def _row(method: str, cells: tuple[str, ...], stopped: str) -> str:
    aligned = [cell.rjust(len(title) + _COLUMN_GAP) for cell, title in zip(cells, _TITLES, strict=True)]
    return f"{method.ljust(_METHOD_WIDTH)} {' '.join(aligned)}  {stopped}"
