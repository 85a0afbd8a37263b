"""What a run logs."""

from typing import Any

import torch
from lightning.fabric.loggers import Logger
from lightning.pytorch.loggers import TensorBoardLogger

from csqpt_torch._fit.assessment import Assessment
from csqpt_torch._fit.run import Run
from csqpt_torch._report.canvas import pixels, sheet
from csqpt_torch._report.process_plots import transition_table


def step_metrics(run: Run) -> dict[str, float]:
    """Cheap enough for every step. TensorBoard's float32 flattens `likelihood/log`, so watch the gain and the gap."""
    climb, layout = run.climb, run.layout
    operator = climb.point.operator
    return {
        "likelihood/log": climb.log_likelihood,
        "likelihood/gain": climb.gain,
        "likelihood/gap": climb.gap,
        "constraint/trace_violation": float(layout.trace_violation(operator)),
        "constraint/min_eigenvalue": float(torch.linalg.eigvalsh(operator + layout.padding).min()),
    }


def occasional_metrics(run: Run, assessment: Assessment | None, *, final: bool) -> dict[str, float]:
    """These cost many steps. Every rank must call this; only rank 0 has an assessment."""
    metrics = {f"autograd/{name}": value for name, value in run.diagnostics()._asdict().items()}
    if assessment and (fidelity := assessment.fidelity() if final else assessment.fidelity(starts=3)):
        metrics |= {"fidelity/process": fidelity.process_squared, "fidelity/worst_case": fidelity.worst_case_root}
    return metrics


def log_settings(logger: Logger, settings: dict[str, Any], metrics: dict[str, float], step: int) -> None:
    """TensorBoard shows hyperparameters only beside metrics."""
    if isinstance(logger, TensorBoardLogger):
        logger.log_hyperparams(settings, metrics, step)
    else:
        logger.log_metrics(metrics, step)


def log_table(logger: Logger, run: Run) -> None:
    """The transition table as an image."""
    if isinstance(logger, TensorBoardLogger):
        figure = sheet(7, 4.5)
        transition_table(run.process(), ax=figure.subplots())
        image = pixels(figure, 90)
        logger.experiment.add_image("process/transition_table", image, run.climb.iterations, dataformats="HWC")
