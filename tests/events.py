"""Reading TensorBoard's files back."""

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

TAGS = {
    *("likelihood/log", "likelihood/gain", "likelihood/gap", "constraint/trace_violation"),
    *("constraint/min_eigenvalue", "autograd/gradient_error", "autograd/extremal_residual"),
}


def runs(folder):
    return {path.parent.name: EventAccumulator(str(path.parent)).Reload() for path in folder.rglob("events.out.*")}
