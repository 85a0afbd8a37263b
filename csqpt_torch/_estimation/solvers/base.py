"""The seam between solvers and everything else: a solver takes steps, and knows nothing of stopping."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from torch import Tensor

from csqpt_torch._estimation.cost import PART_OVERHEAD, RER_OVERHEAD
from csqpt_torch._estimation.evaluation import Evaluation
from csqpt_torch._estimation.likelihood import Likelihood

_STEP_CUBES = 40  # the operations of a step's own products, in units of size³ for each block
_SLOWNESS = 2  # a step's operations run this much slower than those of a large matrix product


class Solver(ABC):
    """Climbs a likelihood. `tolerance` says how near the top it will be asked to get, in nats."""

    uses_autograd: ClassVar[bool] = False
    stride = 20  # steps between two looks at the certificate
    max_iterations: ClassVar[int] = 20_000
    saved: ClassVar[tuple[str, ...]]  # the attributes that change from step to step

    multiplier: Tensor | None = None  # a solver's own guess at λ for its latest point, if it has one
    stalled = False  # set when rounding errors prevent any further step

    def __init__(self, likelihood: Likelihood, tolerance: float) -> None:
        self.likelihood, self.layout, self.tolerance = likelihood, likelihood.layout, tolerance

    @abstractmethod
    def step(self) -> Evaluation:
        """Take one step, and return the latest physical point that was evaluated."""

    def advance(self, steps: int) -> tuple[Tensor, Evaluation]:
        """Take steps. Returns the log-likelihood that the first one saw, and the point of the last."""
        first = point = self.step()
        for _ in range(steps - 1):
            point = self.step()
        return first.log_likelihood, point

    @property
    def operations(self) -> float:
        """Roughly the floating-point operations of one step."""
        return self.likelihood.operations + _STEP_CUBES * self.layout.blocks * self.layout.size**3

    @property
    def cost(self) -> float:
        """Of one step, with its overheads."""
        return _SLOWNESS * self.operations + PART_OVERHEAD * len(self.likelihood.parts) + RER_OVERHEAD

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, from which the run continues exactly."""
        return {name: getattr(self, name) for name in self.saved}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict`, whose tensors are on this solver's device."""
        for name in self.saved:
            setattr(self, name, state[name])
