"""What a run logs."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from lightning.fabric.loggers import Logger
from lightning.pytorch.loggers import TensorBoardLogger

from csqpt_torch._core.maximise import Certified
from csqpt_torch._fit.assessment import Assessment
from csqpt_torch._fit.run import Run
from csqpt_torch._inference.fidelity import RANDOM_STARTS
from csqpt_torch._report.canvas import default_style, pixels, sheet
from csqpt_torch._report.process_plots import transition_table
from csqpt_torch._training.command_log import CommandLog

_TABLE = "process/transition_table"
_MOST_UNCHECKED = 1000  # steps between two entries of the costly tags
_QUICK_STARTS = 3  # of the search for the worst-case fidelity, while the run goes on
_TABLE_INCHES, _TABLE_DPI = (7, 4.5), 90


def step_metrics(run: Run) -> dict[str, float]:
    """Cheap enough for every step. TensorBoard's float32 flattens `likelihood/log`, so watch the gain and the gap."""
    maximiser, layout = run.maximiser, run.layout
    operator = maximiser.point.operator
    return {
        "likelihood/log": maximiser.log_likelihood,
        "likelihood/gain": maximiser.gain,
        "likelihood/gap": maximiser.gap,
        "constraint/trace_violation": float(layout.trace_violation(operator)),
        "constraint/min_eigenvalue": float(torch.linalg.eigvalsh(operator + layout.padding).min()),
    }


class Curves:
    """Writes straight to the loggers, against solver steps: a short run would fall between two of the Trainer's logs.

    Every rank must make the same calls. Only rank 0 has an assessment.
    """

    def __init__(self, run: Run, assessment: Assessment | None, loggers: Sequence[Logger]) -> None:
        self.run = run
        self.assessment = assessment
        self.loggers = loggers
        self.logged = self.next_check = run.maximiser.iterations

    def start(self) -> None:
        """Log the point before the first step, so that even one stride draws a curve."""
        run = self.run
        if not self.loggers:
            return
        with _at_unbiased_process(run) if run.maximiser.best is None else contextlib.nullcontext():
            values = step_metrics(run) | self._costly_metrics(final=False)
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger | CommandLog):  # it shows hyperparameters only beside metrics
                logger.log_hyperparams(run.settings.plain(), values, self.logged)
            else:
                logger.log_metrics(values, self.logged)
        self.next_check = self.logged + 2 * run.maximiser.solver.stride

    def step(self, values: dict[str, float], *, last: bool) -> None:
        """Log the `step_metrics`, and the costly ones when they are due."""
        steps = self.run.maximiser.iterations
        if not self.loggers or steps == self.logged:  # a finished run takes no step, and some loggers refuse repeats
            return
        if steps >= self.next_check and not last:
            values = values | self._costly_metrics(final=False)
            self.next_check = min(2 * steps, steps + _MOST_UNCHECKED)
        self.logged = steps
        self._write(values)

    def end(self) -> None:
        """Log the costly metrics in full, and the transition table where a logger is TensorBoard's."""
        if not self.loggers:
            return
        self._write(self._costly_metrics(final=True))
        if self.assessment is None:
            return
        for logger in self.loggers:
            if isinstance(logger, CommandLog):
                logger.log_image(_TABLE, self._table, self.logged)
            elif isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image(_TABLE, self._table(), self.logged, dataformats="HWC")

    def _write(self, values: dict[str, float]) -> None:
        for logger in self.loggers:
            logger.log_metrics(values, self.logged)
            logger.save()  # as the Trainer does. CSVLogger's own rule, at steps 99, 199, …, is never met by strides

    def _costly_metrics(self, *, final: bool) -> dict[str, float]:
        values = {f"autograd/{name}": value for name, value in self.run.diagnostics()._asdict().items()}
        if self.assessment is None:
            return values
        fidelity = self.assessment.fidelity(RANDOM_STARTS if final else _QUICK_STARTS)
        if fidelity:
            values |= {"fidelity/process": fidelity.process_squared, "fidelity/worst_case": fidelity.worst_case_root}
        return values

    @default_style()
    def _table(self) -> Any:
        figure = sheet(*_TABLE_INCHES)
        ax = transition_table(self.run.process(), ax=figure.subplots())
        ax.set_title("Not assessed: any row may be arbitrary", fontsize=11)
        return pixels(figure, _TABLE_DPI)


@contextlib.contextmanager
def _at_unbiased_process(run: Run) -> Iterator[None]:
    """Let a run that has no point yet show the paper's starting point. Its path and its counts stay as they were."""
    maximiser, likelihood = run.maximiser, run.maximiser.likelihood
    evaluations = likelihood.evaluations
    start = Certified(maximiser.solver)
    with torch.no_grad():
        start.begin_at(likelihood.at(run.layout.unbiased_factor()))
    run.maximiser = start
    try:
        yield
    finally:
        run.maximiser = maximiser
        likelihood.evaluations = evaluations
