"""What an assessment needs of a fit, whether that ran alone, in a batch, or outside the package."""

from abc import ABC, abstractmethod

from csqpt_torch._experiment.problem import Problem
from csqpt_torch._fit.settings import Settings
from csqpt_torch._physics.process import Process
from csqpt_torch._support.machine.devices import ALONE, Ranks


class Fitted(ABC):
    """A fit, in progress or over.

    Attributes:
        history: For each look at the certificate: the steps, the seconds, the log-likelihood and the gap.
    """

    def __init__(self, problem: Problem, settings: Settings, ranks: Ranks = ALONE) -> None:
        self.problem, self.settings, self.ranks = problem, settings, ranks
        self.history: list[tuple[int, float, float, float]] = []

    @abstractmethod
    def process(self) -> Process:
        """The estimate, at the true scale."""

    @property
    def operations(self) -> float:
        """The size of the work, for the choice of threads."""
        return 0.0
