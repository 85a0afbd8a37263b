"""The values of a result. Its verdict is made from these, and `Result` adds the verdict and the files."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from csqpt_torch._core.diagnostics import Diagnostics
from csqpt_torch._detectors.noise_model import Residual
from csqpt_torch._inference.diagnosis.findings import Explanation
from csqpt_torch._inference.error_bars.figures.gate import GateFigures
from csqpt_torch._inference.error_bars.figures.state import StateFigures
from csqpt_torch._inference.error_bars.table import TableIntervals
from csqpt_torch._physics.process import Process
from csqpt_torch._preprocess.sweeps.origin import SweepSummary
from csqpt_torch._results.model_fields import ModelFields
from csqpt_torch._support.console import spelled_rows
from csqpt_torch._support.notices import Warned, plain_words

EXTERNAL = "external"  # the `method` of an estimate from outside the package
STEPS, SECONDS, LOG_LIKELIHOOD, GAP = range(4)  # the columns of a result's history


class Fidelity(NamedTuple):
    """Against the target, over inputs with up to `n_max_in` photons."""

    process_squared: float
    worst_case_root: float
    n_max_in: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitFields(Warned):
    """`Result` describes each."""

    process: Process
    uncropped: Process
    converged: bool
    stop_reason: str
    log_likelihood: float
    gap: float
    binned: bool
    trace_violation: float
    iterations: int
    evaluations: int
    seconds: float
    fit_p_value: float
    intervals: TableIntervals | None
    fidelity: Fidelity | None
    diagnostics: Diagnostics
    lost_weight: list[float]
    heralded: bool
    settings: dict[str, Any]
    versions: dict[str, str]
    sources: dict[str, str]
    residuals: list[Residual]
    history: np.ndarray
    roles: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    diagnosis: list[Explanation] = dataclasses.field(default_factory=list)
    gate: GateFigures | None = None
    output: StateFigures | None = None
    sweeps: list[SweepSummary] = dataclasses.field(default_factory=list)
    unreferenced_probes: list[int] = dataclasses.field(default_factory=list)
    model: ModelFields | None = None
    unfinished: list[str] = dataclasses.field(default_factory=list)
    calibration_fingerprint: dict[str, float] | None = None

    def __post_init__(self) -> None:
        """Scripts print these, in whatever code page they have."""
        own, said = self.notices, plain_words(self.warnings)
        self._hold(own + [notice for notice in (self.model.notices if self.model else []) if notice not in said])
        object.__setattr__(self, "residuals", spelled_rows(self.residuals))
        object.__setattr__(self, "diagnosis", spelled_rows(self.diagnosis))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fields that a pickle lacks get their defaults."""
        type(self).__init__(self, **state)

    @property
    def trusted_n_max(self) -> int | None:
        """`intervals.trusted_n_max` at the fit's `trusted_width`, or None without intervals."""
        return None if self.intervals is None else self.intervals.trusted_n_max(self.settings["trusted_width"])
