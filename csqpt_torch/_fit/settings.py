"""The settings of a fit, checked."""

import dataclasses
from typing import Any

from csqpt_torch._core.solvers import METHODS
from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._experiment.problem import check_possible, success_ceiling
from csqpt_torch._fit.requests import Requests, checked_requests
from csqpt_torch._inference.cutoffs import choose_cutoffs
from csqpt_torch._physics.catalog import ProcessLike, as_channel
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import MAX_CUTOFF
from csqpt_torch._support.validate import flag, one_of, real_number, whole_number

# These may differ when a run is resumed. The others shape the path that it has taken.
_FREE_ON_RESUME = ("keep", "max_iterations", "target", "intervals", "trusted_width", *Requests._fields)


@dataclasses.dataclass(frozen=True)
class Settings:
    """The keywords of `fit`, with the cut-offs settled."""

    n_max: int
    n_max_in: int
    keep: int | None = None
    phase_invariant: bool = False
    method: str = "auto"
    tolerance: float = 0.1
    exact: bool = False
    dilution: float | str | None = None
    rescale: float = 1.0
    max_iterations: int | None = None
    target: ProcessLike | None = None
    intervals: bool = False
    trusted_width: float = 0.2
    code: str | None = None
    gate: str | None = None
    input_state: str | None = None
    target_state: str | None = None

    def plain(self) -> dict[str, Any]:
        """As values that JSON and checkpoints can hold."""
        values = {**vars(self), "target": None if self.target is None else as_channel(self.target).name}
        # Joining gives a true str, also for NumPy's strings and an enum's, which `weights_only` refuses.
        return {name: "".join(value) if isinstance(value, str) else value for name, value in values.items()}

    def check_resumes(self, saved: dict[str, Any]) -> None:
        """Refuse to continue a run that had other settings."""
        for name, value in self.plain().items():
            if name not in _FREE_ON_RESUME and saved[name] != value:
                raise InputError(
                    f"The checkpoint was made with {name} = {saved[name]!r}, not {value!r}. "
                    "Resume with the same settings, or start a new fit."
                )


def checked_settings(
    experiment: Experiment, *, n_max: int | None = None, n_max_in: int | None = None, **given: Any
) -> Settings:
    """Check everything that can be checked before the fit, and choose the cut-offs that were left open."""
    for name in given:
        one_of(name, "setting", [field.name for field in dataclasses.fields(Settings)])
    asked = Settings(n_max=0, n_max_in=0, **given)
    keep, method = asked.keep, one_of(asked.method, "method", METHODS)
    rescale = real_number(asked.rescale, "rescale", 1)
    if method == "auto" and asked.dilution is not None:
        method = "rer-plain"  # the only one that has a dilution
    success_ceiling(experiment, rescale)
    most = MAX_CUTOFF[experiment.modes]
    n_max_in = None if n_max_in is None else whole_number(n_max_in, "n_max_in", 0, most)
    if n_max is None:
        least = 0 if keep is None else whole_number(keep, "keep", 0, most)
        n_max, n_max_in = choose_cutoffs(experiment, n_max_in, least)
    n_max = whole_number(n_max, "n_max", 0, most)
    fixed_dim = experiment.detector.fixed_dim
    if fixed_dim and (n_max + 1) ** experiment.modes > fixed_dim:
        raise InputError(f"The POVM does not reach the cut-off {n_max}. Lower n_max, or give larger operators.")
    check_possible(experiment, n_max)
    n_max_in = n_max if n_max_in is None else n_max_in
    requests = checked_requests(experiment, n_max_in, n_max, *(getattr(asked, name) for name in Requests._fields))
    steps = asked.max_iterations
    return Settings(
        n_max=n_max,
        n_max_in=n_max_in,
        keep=None if keep is None else whole_number(keep, f"keep, with n_max = {n_max},", 0, n_max),
        phase_invariant=flag(asked.phase_invariant, "phase_invariant"),
        method=method,
        tolerance=real_number(asked.tolerance, "tolerance", 0, above=True),
        exact=flag(asked.exact, "exact"),
        dilution=_checked_dilution(asked.dilution, method),
        rescale=rescale,
        max_iterations=None if steps is None else whole_number(steps, "max_iterations", 1),
        target=None if asked.target is None else as_channel(asked.target),
        intervals=flag(asked.intervals, "intervals"),
        trusted_width=real_number(asked.trusted_width, "trusted_width", 0, above=True),
        **requests._asdict(),
    )


def _checked_dilution(dilution: Any, method: str) -> float | str | None:
    if method != "rer-plain":
        if dilution is not None:
            raise InputError(f"dilution applies to the method 'rer-plain'. The method {method!r} needs none.")
        return None
    if isinstance(dilution, str):
        return one_of(dilution, "dilution", ("optimal", "adaptive"))
    return real_number(1.0 if dilution is None else dilution, "dilution", 0, 2, above=True)
