"""The module as the command drives it."""

from typing import Any

from csqpt_torch._fit.assessment import Assessment
from csqpt_torch._fit.result import Result
from csqpt_torch._fit.settings import Settings
from csqpt_torch._training.module import TomographyModule


class CommandModule(TomographyModule):
    """It gives the fit and its intervals apart, so that the one can be saved before the others start."""

    @property
    def settings(self) -> Settings:
        """With the cut-offs as chosen."""
        return self._settings

    @property
    def assessment(self) -> Assessment:
        """Only rank 0 has one, and only once the run has begun."""
        assert self._assessment is not None
        return self._assessment

    def continue_from(self, state: dict[str, Any]) -> None:
        """Take what `read_checkpoint` gave, before the run begins."""
        self._state = state

    def fit_alone(self) -> Result:
        """The result of the finished run, without intervals."""
        return self.assessment.without_intervals(self._conclusion or self._started.conclude())
