"""Error bars on any function of a process, from fitting it again: the bootstrap, and the error budget."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import distributed

from csqpt_torch._data.calibration import RECOVERED_PHASE, SOURCES
from csqpt_torch._data.experiment import Experiment
from csqpt_torch._error_bars.budget import Budget
from csqpt_torch._error_bars.fitted import FitResult, likelihood_behind
from csqpt_torch._error_bars.resampling import Replica, drawn_replica, fit_replicas
from csqpt_torch._error_bars.unreferenced import statistic_warnings
from csqpt_torch._errors import InputError
from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._estimation.solvers.base import Solver
from csqpt_torch._machine.devices import distributed_ranks
from csqpt_torch._machine.shortage import explaining_shortage
from csqpt_torch._physics.process import Process
from csqpt_torch._progress import Progress
from csqpt_torch._validate import finite_array, warn_caller, whole_number

_SIGMAS = 1.96  # in half of a 95% interval
_FINER = 10  # two fits that are subtracted need a finer tolerance than one

Statistic = Callable[[Process], Any]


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
    for message in (*likelihood.doubts, *statistic_warnings(result)):
        warn_caller(message)


def _check_statistic(statistic: Statistic) -> None:
    if not callable(statistic):
        raise InputError("statistic must be a function of a Process, such as lambda p: p.transition_table()[1, 1].")


def _refitted(
    likelihood: Likelihood, result: FitResult, statistic: Statistic, replicas: list[Replica], tolerance: float
) -> np.ndarray:
    """The statistic of each replica. The ranks share them out."""
    layout, ranks = likelihood.layout, distributed_ranks()
    mine = {number: replicas[number] for number in range(ranks.rank, len(replicas), ranks.count)}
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
    shares = [own] * ranks.count
    if ranks.count > 1:
        distributed.all_gather_object(shares, own)
    values, settled = zip(*(shares[number % ranks.count][number] for number in range(len(replicas))), strict=True)
    if not all(settled):
        warn_caller(f"{settled.count(False)} of {len(replicas)} replicas did not converge. Raise the fit's tolerance.")
    return np.array(values)
