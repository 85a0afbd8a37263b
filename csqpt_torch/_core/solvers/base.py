"""The seam between solvers and everything else: a solver takes steps, and knows nothing of stopping."""

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from csqpt_torch._core.cost import PART_OVERHEAD, RER_OVERHEAD
from csqpt_torch._core.evaluation import Evaluation
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.solvers import METHODS

_STEP_CUBES = 40  # the operations of a step's own products, in units of size³ for each block
_SLOWNESS = 2  # a step's operations run this much slower than those of a large matrix product


class Options(NamedTuple):
    """What a solver is built from, beside its likelihood.

    Attributes:
        start: A factor to start from. None is the unbiased process.
        is_inside: Whether that start comes from a solver. Any other may have eigenvalues of 0, which need a seed.
        narrow: Whether the factor may have low rank, where that saves time.
        dilution: Of the paper's own iteration.
        guide: The same data in bins, on which a guided method takes most of its steps.
    """

    tolerance: float
    start: Tensor | None = None
    is_inside: bool = False
    narrow: bool = True
    dilution: float | str | None = None
    guide: Likelihood | None = None


def unfollowed(factor: Tensor) -> None:
    """Nobody follows the steps."""


class Solver(ABC):
    """Maximises a likelihood. `tolerance` says how near the maximum it will be asked to get, in nats."""

    uses_autograd: ClassVar[bool] = False
    stride = 20  # steps between two looks at the certificate
    max_iterations: ClassVar[int] = 20_000
    saved: ClassVar[tuple[str, ...]]  # the attributes that change from step to step

    multiplier: Tensor | None = None  # a solver's own guess at λ for its latest point, if it has one
    stalled = False  # set when rounding errors prevent any further step

    def __init__(self, likelihood: Likelihood, tolerance: float) -> None:
        self.likelihood, self.layout, self.tolerance = likelihood, likelihood.layout, tolerance
        self.passing: Callable[[Tensor], None] = unfollowed

    @abstractmethod
    def step(self) -> Evaluation:
        """Take one step, and return the latest physical point that was evaluated."""

    def advance(self, steps: int) -> tuple[Tensor, Evaluation]:
        """Take steps. Returns the log-likelihood that the first one saw, and the point of the last."""
        first = point = self.step()
        for _ in range(steps - 1):
            self.passing(point.factor)
            point = self.step()
        return first.log_likelihood, point

    def use(self, likelihood: Likelihood) -> None:
        """Go on with a part of its batch. The state must then be loaded for that part."""
        self.likelihood = likelihood

    def follow(self, passing: Callable[[Tensor], None]) -> None:
        """Have `passing` called after each step of a stride but the last, with the factor. It changes no step."""
        self.passing = passing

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


def make_solver(method: str, likelihood: Likelihood, options: Options) -> Solver:
    """The solver of this name, at its start."""
    solver: Solver = pkgutil.resolve_name(f"{__package__}.{METHODS[method].builder}")(likelihood, options)
    return solver
