"""Error bars on any function of a process, from fitting it again: the bootstrap, and the error budget.

Small ones are fitted in batches, and large ones singly. A batch takes RER steps alone, so that a replica depends on
nothing but its seed.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.batch import AllCertified, batch_size, evenly
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.maximise import Certified, maximise
from csqpt_torch._core.solvers.base import Options, Solver, make_solver
from csqpt_torch._core.span import Span
from csqpt_torch._detectors.calibration import SOURCES
from csqpt_torch._experiment.calibration import RECOVERED_PHASE
from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._inference.error_bars.budget import Budget
from csqpt_torch._inference.error_bars.fitted import FitResult, likelihood_behind
from csqpt_torch._inference.error_bars.unreferenced import statistic_warnings
from csqpt_torch._physics.process import Process
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.machine.devices import distributed_ranks
from csqpt_torch._support.machine.shortage import explaining_shortage
from csqpt_torch._support.notices import Notice, warn_caller
from csqpt_torch._support.progress import Progress
from csqpt_torch._support.validate import finite_array, whole_number

_SIGMAS = 1.96  # in half of a 95% interval
_FINER = 10  # two fits that are subtracted need a finer tolerance than one

Statistic = Callable[[Process], Any]


class Replica(NamedTuple):
    """The calibration θ that a fit takes as exact, and what resamples its counts. With None, they stay as they are."""

    theta: np.ndarray
    rng: np.random.Generator | None = None


@explaining_shortage("in the bootstrap")
def bootstrap(
    experiment: Experiment,
    result: FitResult,
    statistic: Statistic,
    *,
    replicas: int = 100,
    seed: int = 0,
    device: str | torch.device = "cpu",
) -> np.ndarray:
    """Resample the data, fit each replica as `result` was fitted, and return `statistic` of each process.

    Each replica also draws its own calibration from whatever uncertainty the experiment declares.
    The spread is too narrow where the data say nothing, and cannot cover a true value of 0 or 1: prefer `Profile`
    for whatever is linear. Under `torch.distributed`, call it on every rank: each fits a share of the replicas, and
    all return the whole array.
    """
    replicas, seed = whole_number(replicas, "replicas", 1), whole_number(seed, "seed")
    _check_statistic(statistic)
    likelihood = likelihood_behind(experiment, result, device)
    _warn(likelihood, result)
    drawn = [drawn_replica(likelihood, seed, number) for number in range(replicas)]
    return _refitted(likelihood, result, statistic, drawn, result.settings["tolerance"])


@explaining_shortage("in the error budget")
def error_budget(
    experiment: Experiment,
    result: FitResult,
    statistic: Statistic,
    *,
    replicas: int = 50,
    seed: int = 0,
    device: str | torch.device = "cpu",
) -> Budget:
    """What each source of error adds to half a 95% interval on `statistic`, a function that gives one real number.

    The statistics' share is 1.96 times the spread of a bootstrap at the declared calibration. Each part of the
    calibration is then moved by one standard deviation either way, and the process is fitted again. An interval from
    `Profile` brings its own `budget`, which is quicker and has none of the bootstrap's limits.
    """
    replicas, seed = whole_number(replicas, "replicas", 2), whole_number(seed, "seed")
    _check_statistic(statistic)
    likelihood = likelihood_behind(experiment, result, device)
    tolerance = result.settings["tolerance"]
    _warn(likelihood, result)
    if finite_array(statistic(result.process), "The statistic").size != 1:
        raise InputError("An error budget is of one figure. Give a statistic that returns a single number.")
    drawn = [drawn_replica(likelihood, seed, number, with_calibration=False) for number in range(replicas)]
    spread = _refitted(likelihood, result, statistic, drawn, tolerance).std(ddof=1)

    squares = dict.fromkeys((*SOURCES, RECOVERED_PHASE), 0.0)
    for source, unit in zip(likelihood.sources, np.eye(len(likelihood.sources)), strict=True):
        low, high = (theta if likelihood.is_possible(theta) else 0 * theta for theta in (-unit, unit))
        values = _refitted(likelihood, result, statistic, [Replica(low), Replica(high)], tolerance / _FINER)
        deviations = (high - low) @ unit  # 2, or 1 where an efficiency cannot rise that far
        squares[source] += float(np.ptp(values) / deviations) ** 2
    statistics = (float(spread) ** 2 + squares[RECOVERED_PHASE]) ** 0.5
    return Budget(_SIGMAS * statistics, *(_SIGMAS * squares[source] ** 0.5 for source in SOURCES))


def _warn(likelihood: Likelihood, result: FitResult) -> None:
    for message in (*likelihood.notices, *statistic_warnings(result)):
        warn_caller(message)


def _check_statistic(statistic: Statistic) -> None:
    if not callable(statistic):
        raise InputError("statistic must be a function of a Process, such as lambda p: p.transition_table()[1, 1].")


def _refitted(
    likelihood: Likelihood, result: FitResult, statistic: Statistic, replicas: list[Replica], tolerance: float
) -> np.ndarray:
    """The statistic of each replica. The ranks share them out."""
    layout, ranks = likelihood.layout, distributed_ranks()
    mine = {number: replicas[number] for number in ranks.share_of(len(replicas))}
    steps = result.settings["max_iterations"] if result.settings["method"] == "rer" else None
    own = {}
    with Progress("refitting", "replicas") as progress:
        progress.show(0, len(mine))
        for fits in fit_replicas(likelihood, mine, tolerance, steps or Solver.max_iterations):
            for number, operator, certified in fits:
                process = layout.process(operator, likelihood.ceiling)
                if result.settings["keep"] is not None:
                    process = process.crop(result.settings["keep"])
                own[number] = finite_array(statistic(process), "The statistic").tolist(), certified
            progress.show(len(own), len(mine), predictable=True)
    values, settled = zip(*ranks.gathered(own), strict=True)
    if not all(settled):
        warn_caller(
            Notice(
                "not-converged",
                f"{settled.count(False)} of {len(replicas)} replicas did not converge. Raise the fit's tolerance.",
            )
        )
    return np.array(values)


def drawn_replica(likelihood: Likelihood, seed: int, number: int, *, with_calibration: bool = True) -> Replica:
    """It depends on the seed and its number alone, whatever batch or rank it falls in."""
    theta = np.zeros(len(likelihood.sources))
    calibration_rng = np.random.default_rng([seed, number, 1])
    while with_calibration:
        theta = calibration_rng.normal(size=len(theta))
        if likelihood.is_possible(theta):
            break
    return Replica(theta, np.random.default_rng([seed, number]))


def fit_replicas(
    likelihood: Likelihood, replicas: dict[int, Replica], tolerance: float, max_iterations: int
) -> Iterator[list[tuple[int, Tensor, bool]]]:
    """A batch at a time: each replica's number and operator, and whether its gap was certified."""
    span = Span.of(likelihood)
    narrow = span.restricted(likelihood)
    size = batch_size(narrow, newton=False)
    for chosen in evenly(list(replicas), max(size, 1)):
        members = [_realised(narrow, replicas[number]) for number in chosen]
        fits = zip(chosen, list(_fitted(narrow, members, tolerance, max_iterations, together=size > 0)), strict=True)
        yield [(number, span.whole_operator(factor), certified) for number, (factor, certified) in fits]


def _fitted(
    likelihood: Likelihood, members: list[Likelihood], tolerance: float, max_iterations: int, *, together: bool
) -> Iterator[tuple[Tensor, bool]]:
    """The factor of each of these copies of the likelihood, and whether it is certified."""
    batch = None
    if together:
        joined, events = functools.partial(_joined, likelihood, members), [each.events.sum() for each in members]
        batch = maximise(AllCertified(joined, events, tolerance, max_iterations, newton=False))
    for place, member in enumerate(members):
        if batch and batch.certified[place]:
            yield batch.factors[place], True
        else:
            solver = make_solver("auto", member.held_at(member.theta), Options(tolerance))
            fit = maximise(Certified(solver, max_iterations))
            yield fit.point.factor, fit.stop_reason == "converged"


def _joined(likelihood: Likelihood, members: list[Likelihood], places: list[int]) -> Likelihood:
    return likelihood.batched([members[place] for place in places])


def _realised(likelihood: Likelihood, replica: Replica) -> Likelihood:
    """Every count becomes a Poisson number with that mean, and every averaged reading gets its noise once more."""
    if rng := replica.rng:

        def draw(counts: Tensor) -> Tensor:
            return likelihood.layout.tensor(rng.poisson(counts.cpu().numpy()).astype(float))

        likelihood = likelihood.perturbed(draw, rng.standard_normal)
    return likelihood.recalibrated(likelihood.layout.tensor(replica.theta))
