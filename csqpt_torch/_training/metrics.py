"""What a run logs."""

import contextlib
import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from lightning.fabric.loggers import Logger
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from csqpt_torch._core.certificate import look_operations
from csqpt_torch._core.maximise import Certified
from csqpt_torch._fit.assessment import Assessment
from csqpt_torch._fit.figures import find_figures
from csqpt_torch._fit.requests import is_state_tomography
from csqpt_torch._fit.run import Run
from csqpt_torch._inference.error_bars.figures.means import Means
from csqpt_torch._inference.error_bars.interval import Interval
from csqpt_torch._inference.fidelity import RANDOM_STARTS
from csqpt_torch._inference.goodness import goodness_of_fit
from csqpt_torch._physics.hermitian import eigvalsh
from csqpt_torch._report.canvas import default_style, pixels, sheet
from csqpt_torch._report.process_plots import transition_table
from csqpt_torch._results.fields import EXTERNAL
from csqpt_torch._training.command_log import CommandLog, log_session

_TABLE = "process/transition_table"
_MOST_UNCHECKED = 1000  # steps between two entries of the costly tags
_CHEAP_ENTRY = 2e9  # operations of one entry: a pass over about two million samples at cut-off 8
_EXTRA_BITS, _LAST_EXTRA = 4, 320  # of the steps that are logged within strides
_LEAST_NATS = 1e-9
_HASH_DIGITS = 8
_QUICK_STARTS = 3  # of the search for the worst-case fidelity, while the run goes on
_TABLE_INCHES, _TABLE_DPI = (7, 4.5), 90


class Curves:
    """Writes straight to the loggers, against solver steps: a short run would fall between two of the Trainer's logs.

    Every rank must make the same calls. Only rank 0 has an assessment.

    Attributes:
        every: The steps between two entries. With None, there is one at each look at the certificate, and more
            between the first few. Logging changes no step of the run.
        optimum: If it is known, a bound just above the maximum, for `likelihood/shortfall`.
        name: The estimator's, in a race.
    """

    def __init__(
        self, run: Run, assessment: Assessment | None, loggers: Sequence[Logger], every: int | None = None
    ) -> None:
        self.run, self.assessment, self.loggers, self.every = run, assessment, loggers, every
        self.optimum: float | None = None
        self.name: str | None = None
        self.logged = self.next_check = run.maximiser.iterations
        self._offset = 0.0  # the samples' log-likelihood less that of the bins, when it was last measured
        self._is_cheap = run.unbinned.operations + look_operations(run.layout) < _CHEAP_ENTRY
        if loggers and (every or self._is_cheap):
            run.is_wanted = self._is_wanted

    def metrics(self, *, final: bool = False) -> dict[str, float]:
        """Those of the run's point that are cheap enough for every stride."""
        run, maximiser = self.run, self.run.maximiser
        is_due = final or maximiser.iterations >= self.next_check
        values = self._of_point(maximiser.point.operator, maximiser.log_likelihood, run.seconds, is_due=is_due)
        return values | {"likelihood/gain": maximiser.gain}

    def describe(self) -> None:
        """Log the settings and the data set."""
        run = self.run
        if self.loggers and run.ranks.rank == 0:
            settings = run.settings.plain() | _data_set(run) | {"name": self.name or run.settings.method}
            for logger in self.loggers:
                _log_settings(logger, settings)

    def start(self) -> None:
        """Log the point before the first step, so that even one stride draws a curve."""
        run = self.run
        if not self.loggers:
            return
        if run.settings.method != EXTERNAL:  # which has no point before its first step
            with _at_unbiased_process(run) if run.maximiser.best is None else contextlib.nullcontext():
                self._write(self.metrics() | self._costly_metrics(final=False))
            self.next_check = self.logged + 2 * run.maximiser.solver.stride

    def step(self, values: dict[str, float], *, last: bool) -> None:
        """Log the points that the stride has passed, then its `metrics`, and the costly ones when they are due."""
        run, steps = self.run, self.run.maximiser.iterations
        is_checked = steps >= self.next_check
        if is_checked:
            self.next_check = min(2 * steps, steps + _MOST_UNCHECKED)
        if not self.loggers or steps == self.logged:  # a finished run takes no step, and some loggers refuse repeats
            return
        while run.passed:
            self.logged, seconds, factor = run.passed.pop(0)
            with torch.no_grad():
                operator = run.layout.square(factor)
                passed = self._of_point(operator, run.maximiser.likelihood.value(operator), seconds)
            self._write(passed)
        if last or not self.every or steps % self.every == 0:
            self.logged = steps
            if self._is_cheap and self.assessment and run.settings.target and not last:
                values = values | {"fidelity/process": self.assessment.process_fidelity()}
        elif is_checked:
            values = {}
        else:
            return
        self._write(values | (self._costly_metrics(final=False) if is_checked and not last else {}), steps)

    def end(self) -> None:
        """Log the costly metrics in full, and the transition table where a logger is TensorBoard's."""
        if not self.loggers:
            return
        steps = self.run.maximiser.iterations
        unlogged = self.metrics(final=True) if steps > self.logged else {}
        self.logged = steps
        self._write(unlogged | self._costly_metrics(final=True))
        if self.assessment is None:
            return
        for logger in self.loggers:
            if isinstance(logger, CommandLog):
                logger.log_image(_TABLE, self._table, self.logged)
            elif isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image(_TABLE, self._table(), self.logged, dataformats="HWC")

    def _is_wanted(self, step: int) -> bool:
        """By default each of the first steps, and then eight for each doubling, up to `_LAST_EXTRA`."""
        if self.every:
            return step % self.every == 0
        return step < _LAST_EXTRA and step % (1 << max(step.bit_length() - _EXTRA_BITS, 0)) == 0

    @torch.no_grad()
    def _of_point(self, operator: Tensor, value: float, seconds: float, *, is_due: bool = False) -> dict[str, float]:
        """`value` is that of the likelihood being maximised. The log has that of the samples, whatever the bins.

        Where a pass over the samples is slow, their difference from the bins is measured only when it `is_due`.
        """
        run, layout = self.run, self.run.layout
        if not run.binned:
            self._offset = 0.0
        elif is_due or self._is_cheap:
            self._offset = run.unbinned.value(operator) - value
        values = {
            "likelihood/log": value + self._offset,
            "likelihood/gap": max(run.maximiser.upper_bound - value, 0.0),
            "constraint/trace_violation": float(layout.trace_violation(operator)),
            "constraint/min_eigenvalue": float(eigvalsh(operator + layout.padding).min()),
            "time/seconds": seconds,
        }
        if self.optimum is not None:
            values["likelihood/shortfall"] = self.optimum - values["likelihood/log"]
        for name in ("gap", "shortfall"):  # TensorBoard's axes start linear, on which these are all one corner
            if f"likelihood/{name}" in values:
                values[f"likelihood/log10_{name}"] = math.log10(max(values[f"likelihood/{name}"], _LEAST_NATS))
        return values

    def _write(self, values: dict[str, float], step: int | None = None) -> None:
        for logger in self.loggers:
            logger.log_metrics(values, self.logged if step is None else step)
            logger.save()  # as the Trainer does. CSVLogger's own rule, at steps 99, 199, …, is never met by strides

    def _costly_metrics(self, *, final: bool) -> dict[str, float]:
        values = {f"autograd/{name}": value for name, value in self.run.diagnostics()._asdict().items()}
        if self.assessment is None:
            return values
        experiment, settings = self.assessment.experiment, self.run.settings
        fidelity = self.assessment.fidelity(RANDOM_STARTS if final else _QUICK_STARTS)
        if fidelity:
            values |= {"fidelity/process": fidelity.process_squared, "fidelity/worst_case": fidelity.worst_case_root}
        if settings.code or settings.input_state or is_state_tomography(experiment, settings.n_max_in):
            figures = find_figures(experiment, settings, Means(self.run.process()))
            for group, found in {"gate": figures.gate, "state": figures.output}.items():
                named = found._asdict() if found else {}
                values |= {
                    f"{group}/{name}": each.estimate for name, each in named.items() if isinstance(each, Interval)
                }
        if final:
            values["fit/p_value"] = goodness_of_fit(experiment, self.run.process())[0]
        return values

    @default_style()
    def _table(self) -> Any:
        figure = sheet(*_TABLE_INCHES)
        ax = transition_table(self.run.process(), ax=figure.subplots())
        ax.set_title("Not assessed: any row may be arbitrary", fontsize=11)
        return pixels(figure, _TABLE_DPI)


def _data_set(run: Run) -> dict[str, str]:
    """The experiment file, if there is one, and a hash that is the same for all runs on the same data."""
    experiment = run.problem.experiment
    digest = hashlib.sha256()
    for probe in experiment.probes:
        for plane in getattr(probe.data, "planes", [probe.data]):
            for values in vars(plane).values():
                digest.update(values.tobytes() if isinstance(values, np.ndarray) else b"")
    return {"data": next(iter(experiment.sources), "in memory"), "data_hash": digest.hexdigest()[:_HASH_DIGITS]}


def _log_settings(logger: Logger, settings: dict[str, Any]) -> None:
    if isinstance(logger, TensorBoardLogger):
        log_session(logger, settings)
    else:
        logger.log_hyperparams(settings)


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
