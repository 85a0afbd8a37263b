"""The module as the command drives it."""

from typing import Any

from csqpt_torch._fit.assessment import Assessment
from csqpt_torch._fit.run import Run
from csqpt_torch._fit.settings import Settings
from csqpt_torch._results.result import Result
from csqpt_torch._training.module import TomographyModule


class CommandModule(TomographyModule):
    """It gives the fit and its intervals apart, so that the one can be saved before the others start.

    Attributes:
        all_intervals: Whether the user has asked for them. A checkpoint keeps that.
    """

    all_intervals = False

    @property
    def settings(self) -> Settings:
        """With the cut-offs as chosen."""
        return self._settings

    @property
    def run(self) -> Run:
        """The fit in progress."""
        return self._started

    @property
    def assesses(self) -> bool:
        """Only rank 0 does, and only once the run has begun."""
        return self._assessment is not None

    @property
    def assessment(self) -> Assessment:
        """Of a module that `assesses`."""
        assert self._assessment is not None
        return self._assessment

    def checkpoint(self) -> dict[str, Any]:
        """The state as of the last whole step. It is empty before the first, and on any rank but 0."""
        has_state = self.assesses and self.run.history
        return {**self._checkpoint(), "all_intervals": self.all_intervals} if has_state else {}

    def continue_from(self, state: dict[str, Any]) -> None:
        """Take what `read_checkpoint` gave, before the run begins."""
        self._state = state

    def fit_alone(self) -> Result:
        """The result of the finished run, with no diagnosis and no intervals."""
        return self.assessment.tested(self._conclusion or self._started.conclude())
