"""From a run to its result: everything that is said about the answer beside the answer itself."""

import copy
import dataclasses
import functools
import platform
from importlib import metadata
from typing import Any

import numpy as np

from csqpt_torch._experiment.experiment import Experiment, input_states, sweeps_of
from csqpt_torch._fit.figures import find_figures
from csqpt_torch._fit.fitted import Fitted
from csqpt_torch._fit.intervals import IntervalWork, require_room_for_intervals
from csqpt_torch._fit.misfit import diagnosed
from csqpt_torch._inference.cutoffs import data_overflow_warnings, probe_overflow_warnings
from csqpt_torch._inference.determinacy import determinacy_warnings
from csqpt_torch._inference.error_bars.figures.checks import AT_CAP
from csqpt_torch._inference.error_bars.figures.means import Means
from csqpt_torch._inference.error_bars.unreferenced import symmetry_warnings
from csqpt_torch._inference.fidelity import RANDOM_STARTS, inputs_within, process_fidelity, worst_case_root_fidelity
from csqpt_torch._inference.goodness import goodness_of_fit
from csqpt_torch._physics.fock import photon_numbers
from csqpt_torch._physics.process import Process
from csqpt_torch._preprocess.sweeps.origin import summary
from csqpt_torch._results.fields import EXTERNAL, Fidelity
from csqpt_torch._results.result import Result
from csqpt_torch._support.machine.shortage import explaining_shortage
from csqpt_torch._support.machine.threads import threads_for
from csqpt_torch._support.notices import Notice, coded, warn_caller
from csqpt_torch._version import __version__

_WELL_PROBED = 1000  # samples' worth of an input photon number
_SMALL_SHARE = 100  # with few samples, one in so many of them makes an input well probed for the fidelities
_RARE = 1e-5  # events for each trial. Below it, a fit that does not converge is advised to rescale.
_CROPPED_FIDELITY = 0.01  # a crop that moves the process fidelity by more than this gets a warning


class Assessment:
    """Made before the first step, so that a request that cannot be met is refused at once.

    The fit may be one `among` many, of which some fail their test by chance.
    """

    @explaining_shortage("while setting up the fit")
    def __init__(self, experiment: Experiment, run: Fitted, among: int = 1) -> None:
        self.among = among
        self.experiment = experiment
        self.run = run
        self.settings = settings = run.settings
        with threads_for(0):
            self.early_warnings = [
                *experiment.notices,
                *symmetry_warnings(experiment, settings.phase_invariant),
                *probe_overflow_warnings(experiment, settings.n_max_in),
                *determinacy_warnings(experiment, settings.n_max_in, settings.phase_invariant),
            ]
        if settings.intervals:
            require_room_for_intervals(experiment, settings, run.problem.layout.device)
        self.fidelity_inputs = self._fidelity_inputs()
        self.intervals = IntervalWork(experiment, run)

    @explaining_shortage("while finding the fidelities", "Lower keep, or leave out the target.")
    def fidelity(self, starts: int = RANDOM_STARTS) -> Fidelity | None:
        """The fidelities of the best point so far, if there is a target."""
        target = self.settings.target
        if target is None:
            return None
        process = self._cropped(self.run.process())
        inputs = self.fidelity_inputs
        worst = worst_case_root_fidelity(process, target, n_max_in=inputs, starts=starts)
        return Fidelity(process_fidelity(process, target, n_max_in=inputs), worst, inputs)

    def process_fidelity(self) -> float:
        """The quicker of the two, given a target."""
        assert self.settings.target is not None
        return process_fidelity(self._cropped(self.run.process()), self.settings.target, n_max_in=self.fidelity_inputs)

    def result(self, conclusion: dict[str, Any]) -> Result:
        """With intervals, if the settings ask for them."""
        fitted = self.diagnosed(self.tested(conclusion))
        return self.intervals.added_to(fitted) if self.settings.intervals else fitted

    def tested(self, conclusion: dict[str, Any]) -> Result:
        """The fit with its test, but with no diagnosis and no intervals."""
        with threads_for(self.run.operations):
            return self._tested(conclusion)

    def diagnosed(self, tested: Result) -> Result:
        """With the causes of any misfit, and its warning. That comes first, but for one about a fit cut short."""
        with threads_for(self.run.operations):
            diagnosis, misfit = diagnosed(self.run.problem, tested, self.among)
        place = 0 if tested.converged else 1
        notices = [*tested.notices[:place], *misfit, *tested.notices[place:]]
        return dataclasses.replace(tested, diagnosis=diagnosis, warnings=notices)

    @explaining_shortage("in the test of fit")
    def _tested(self, conclusion: dict[str, Any]) -> Result:
        experiment = self.experiment
        whole = self.run.process()
        p_value, residuals = goodness_of_fit(experiment, whole)
        figures = find_figures(experiment, self.settings, Means(whole))
        notices = [
            *self._stop_warnings(conclusion),
            *self.early_warnings,
            *data_overflow_warnings(experiment, whole),
            *self._ceiling_warnings(whole),
            *self._crop_warnings(whole),
            *figures.warnings,
        ]
        place = {"device": str(self.run.problem.layout.device), "ranks": self.run.ranks.count}
        return Result(
            process=self._cropped(whole),
            uncropped=whole,
            **conclusion,
            fit_p_value=p_value,
            residuals=residuals,
            intervals=None,
            warnings=notices,
            fidelity=self.fidelity(),
            gate=figures.gate,
            output=figures.output,
            lost_weight=input_states(experiment, whole.n_max_in + 1)[1].tolist(),
            heralded=experiment.heralded,
            history=np.array(self.run.history),
            settings={**self.settings.plain(), "intervals": False, **place},
            versions=dict(_versions()),
            sources=dict(experiment.sources),
            roles=copy.deepcopy(experiment.roles),
            sweeps=[summary(index, sweep) for index, sweep in sweeps_of(experiment).items()],
            unreferenced_probes=experiment.unreferenced_probes,
        )

    def _cropped(self, process: Process) -> Process:
        return process if self.settings.keep is None else process.crop(self.settings.keep)

    def _fidelity_inputs(self) -> int:
        """Up to `keep`, or else as far as the probes reach well, and no further than the target's outputs fit."""
        settings, layout = self.settings, self.run.problem.layout
        if settings.target is None:
            return 0
        if settings.keep is not None:
            kept = min(settings.keep, settings.n_max_in)
            return inputs_within(settings.target, settings.keep, kept, layout.modes, kept)
        visits = self._visits(self.run.problem.events)
        photons = photon_numbers(layout.levels_in, layout.modes).sum(axis=0)
        enough = min(_WELL_PROBED, visits.sum() / _SMALL_SHARE)
        reached = np.flatnonzero(np.bincount(photons, visits) >= enough)[-1]
        return inputs_within(settings.target, settings.n_max, settings.n_max_in, layout.modes, int(reached))

    def _visits(self, counts: np.ndarray) -> np.ndarray:
        """How often each input is met, if each probe is sent this often."""
        states, _ = input_states(self.experiment, self.settings.n_max_in + 1)
        return np.einsum("p,pmm->m", counts, states).real

    @coded("not-converged")
    def _stop_warnings(self, conclusion: dict[str, Any]) -> list[str]:
        if conclusion["converged"]:
            return []
        if self.settings.method == EXTERNAL:
            return [
                Notice(
                    "not-optimal",
                    "This estimate is not the optimum: the likeliest process has a log-likelihood that is higher by "
                    f"up to {conclusion['gap']:.3g} nats. Every figure here is of the estimate as it was given. For "
                    "the likeliest process, and for intervals, use fit.",
                )
            ]
        other = "newton" if self.settings.method == "auto" else "auto"
        cause = {
            "max_iterations": f"It ran out of steps. Raise max_iterations, or use the method {other!r}",
            "stalled": f"It made no more progress. Raise the tolerance, or use the method {other!r}",
            "interrupted": "It was stopped from outside. Let it run on",
        }[conclusion["stop_reason"]]
        warning = (
            f"The fit did not converge: after {conclusion['iterations']:,} steps the log-likelihood may be "
            f"{conclusion['gap']:.3g} nats below its maximum. {cause}."
        )
        if self.run.problem.events.sum() < _RARE * self.run.problem.trials.sum():
            warning += " For events this rare, set rescale."
        return [warning]

    @coded("crop-limit")
    def _crop_warnings(self, whole: Process) -> list[str]:
        """The fidelities are those of the cropped process, renormalised. They do not see what leaves the crop."""
        target, keep = self.settings.target, self.settings.keep
        if target is None or keep is None:
            return []
        both = (self._cropped(whole), whole)
        cropped, uncropped = (process_fidelity(each, target, n_max_in=self.fidelity_inputs) for each in both)
        if abs(cropped - uncropped) < _CROPPED_FIDELITY:
            return []
        return [
            f"The fidelities leave out the outputs that keep = {keep} crops away. With them, the process fidelity on "
            f"the same inputs is {uncropped:.3f}, and not {cropped:.3f}. To count them, leave keep out."
        ]

    @coded("rescale-limit")
    def _ceiling_warnings(self, process: Process) -> list[str]:
        """Rescaling caps the success probability. Where a well-probed input meets the cap, the cap is wrong."""
        problem = self.run.problem
        visits = self._visits(problem.trials)
        success = process.transition_table().sum(1).numpy()
        capped = (success > AT_CAP * problem.ceiling) & (visits > _WELL_PROBED)
        if problem.ceiling == 1 or not capped.any():
            return []
        return [
            f"rescale = {self.settings.rescale:g} caps the success probability at {problem.ceiling:.3g}, and "
            f"input {capped.argmax()} meets that cap, which biases the result. Lower rescale, or leave it out."
        ]


def announced(result: Result) -> Result:
    """Issue the result's warnings to the user's code."""
    for notice in result.notices:
        warn_caller(notice)
    return result


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "scipy")}
    return {"csqpt-torch": __version__, "python": platform.python_version(), **libraries}
