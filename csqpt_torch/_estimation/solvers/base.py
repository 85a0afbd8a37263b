"""The seam between solvers and everything else: a solver takes one step, and knows nothing of stopping."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from torch import Tensor

from csqpt_torch._estimation.likelihood import Evaluation, Likelihood


class Solver(ABC):
    """Climbs a likelihood. `tolerance` says how near the top it will be asked to get, in nats."""

    uses_autograd: ClassVar[bool] = False
    stride = 20  # steps between two looks at the certificate
    max_iterations: ClassVar[int] = 20_000
    _saved: ClassVar[tuple[str, ...]]  # the attributes that change from step to step

    multiplier: Tensor | None = None  # a solver's own guess at λ for its latest point, if it has one
    stalled = False  # set when rounding errors prevent any further step

    def __init__(self, likelihood: Likelihood, tolerance: float) -> None:
        self.likelihood, self.layout, self.tolerance = likelihood, likelihood.layout, tolerance

    @abstractmethod
    def step(self) -> Evaluation:
        """Take one step, and return the latest physical point that was evaluated."""

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, from which the run continues exactly."""
        return {name: getattr(self, name) for name in self._saved}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict`, whose tensors are on this solver's device."""
        for name in self._saved:
            setattr(self, name, state[name])

    def _start(self) -> Tensor:
        """The unbiased process with the observed mean success rate."""
        return self.layout.unbiased_factor(min(0.99, self.likelihood.events.sum() / self.likelihood.trials.sum()))
