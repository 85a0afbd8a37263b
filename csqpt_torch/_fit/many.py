"""Many experiments, fitted in batches. A GPU then gets as few tensor operations for all as for one."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

from csqpt_torch._core.batch import AllCertified, Stacked, batch_size, evenly
from csqpt_torch._core.diagnostics import Diagnostics, diagnostic_values
from csqpt_torch._core.layout import Layout, make_layout
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.maximise import maximise
from csqpt_torch._core.probe_map import ProbeMap, probe_kets
from csqpt_torch._detectors.base import CPU
from csqpt_torch._experiment.bins import binned_records, coarse_records, count_terms, guiding_records
from csqpt_torch._experiment.experiment import Experiment, checked_experiment, records_of
from csqpt_torch._experiment.problem import Dataset, Problem, stacked_likelihood, success_ceiling
from csqpt_torch._fit.assessment import Assessment
from csqpt_torch._fit.fitted import Fitted
from csqpt_torch._fit.model import fit_in_place, model_for
from csqpt_torch._fit.settings import Settings, checked_settings
from csqpt_torch._physics.process import Process
from csqpt_torch._results.result import Result
from csqpt_torch._support.console import tell
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.machine.devices import checked_device, distributed_ranks
from csqpt_torch._support.machine.shortage import explaining_shortage
from csqpt_torch._support.machine.threads import threads_for
from csqpt_torch._support.notices import Notice, warn_caller
from csqpt_torch._support.progress import Progress

_BATCHED_METHODS = ("auto", "rer")
_MOST_THREADS = 4  # beyond that, they wait for Python
Outcome = Result | InputError


def fit_many(experiments: Iterable[Experiment], *, device: str | torch.device = "cpu", **settings: Any) -> list[Any]:
    """Fit each experiment as `fit` would, with its own certificate, and return the `Result`s in the same order.

    Experiments with the same detector, cut-offs and number of probes are solved together, whatever their amplitudes
    and data. Give `n_max`, so that the cut-offs are the same, and need not be chosen for each. Large problems, and
    methods other than "auto" and "rer", are fitted one by one. A result's `seconds` are its share of its batch's.

    Among n experiments, the cause of a misfit is sought only where p < 0.01 / n.

    An experiment that cannot be fitted draws a warning, and has its `InputError` in place of a result. Under
    `torch.distributed`, call it on every rank: each fits a share, and all return the whole list.

    >>> from csqpt_torch import simulate
    >>> experiments = [simulate(f"attenuation:{share}", [0, 0.5], samples=20_000) for share in (0.3, 0.8)]
    >>> results = fit_many(experiments, n_max=4, phase_invariant=True)
    >>> [round(float(result.process.transition_table()[1, 1]), 1) for result in results]
    [0.3, 0.8]
    """
    if isinstance(experiments, str) or not isinstance(experiments, Iterable):
        raise InputError(f"Give a list of experiments, got {type(experiments).__name__}. For one alone, use fit.")
    experiments, device, ranks = list(experiments), checked_device(device), distributed_ranks()
    mine = {number: experiments[number] for number in ranks.share_of(len(experiments))}
    own: dict[int, Outcome] = {}
    with torch.inference_mode(False), Progress("fitting", "experiments") as progress:
        for number, outcome in _outcomes(mine, settings, device, len(experiments)):
            own[number] = outcome
            progress.show(len(own), len(mine), predictable=True)
    outcomes = ranks.gathered(own)
    if outcomes and all(isinstance(outcome, InputError) for outcome in outcomes):
        raise outcomes[0]
    for number, outcome in enumerate(outcomes):
        notices = outcome.notices if isinstance(outcome, Result) else [Notice("not-fitted", f"No result. {outcome}")]
        for notice in notices:
            warn_caller(Notice(notice.code, f"experiments[{number}]: {notice}"))
    return outcomes


class _Member:
    """One experiment, made ready on the host.

    Attributes:
        data: What its likelihood is made of: bins, or else the data as they stand.
        shape: Those with the same shape and the same detector can be stacked. None for one that is fitted alone.
    """

    def __init__(self, experiment: Experiment, given: dict[str, Any], layouts: Callable[..., Layout]) -> None:
        started = time.perf_counter()
        self.experiment = checked_experiment(experiment)
        self.settings = settings = checked_settings(experiment, **given)
        self.cutoffs = (
            settings.n_max,
            settings.n_max_in,
            experiment.modes,
            settings.phase_invariant,
            experiment.heralded,
        )
        layout = layouts(*self.cutoffs, CPU)
        self.problem = Problem(experiment, layout, success_ceiling(experiment, settings.rescale), settings.exact)
        bins = None if settings.exact else binned_records(experiment, layout)
        self.binned, records = bins is not None, bins or records_of(experiment)
        self.shape: tuple[Any, ...] | None = None
        if settings.method in _BATCHED_METHODS and (bins or not guiding_records(experiment, layout)):
            self.span = self.problem.probed_inputs
            self.kets = probe_kets(self.span.states)
            coarse = coarse_records(experiment, layout, records)
            self.data = Dataset(records, self.problem.events, self.problem.failures, coarse)
            self.shape = *self.cutoffs, self.kets.shape, count_terms(records).bit_length() // 2  # little padding
        self.seconds = time.perf_counter() - started

    def is_like(self, other: "_Member") -> bool:
        """A user's own detector is only like itself."""
        own, theirs = self.experiment.detector, other.experiment.detector
        is_same = own is theirs or (type(own).__module__.startswith("csqpt_torch.") and own == theirs)
        return self.shape is not None and self.shape == other.shape and is_same


class _Finished(Fitted):
    def __init__(self, problem: Problem, settings: Settings, process: Process) -> None:
        super().__init__(problem, settings)
        self._process = process

    def process(self) -> Process:
        return self._process


def _outcomes(
    experiments: dict[int, Experiment], given: dict[str, Any], device: torch.device, among: int
) -> Iterator[tuple[int, Outcome]]:
    """Whatever a batch does not certify is fitted alone."""
    layouts = functools.cache(make_layout)
    members: dict[int, _Member] = {}
    groups: list[list[int]] = []
    for number, experiment in experiments.items():
        try:
            with threads_for(0):
                members[number] = member = _Member(experiment, given, layouts)
        except InputError as error:
            yield number, error
            continue
        alike = next((group for group in groups if members[group[0]].is_like(member)), [])
        groups += [] if alike else [alike]
        alike.append(number)
    for group in groups:
        for numbers, fits in _in_batches(group, members, layouts, device):
            for number, fit in zip(numbers, fits, strict=True):
                yield number, _assessed(members.pop(number), fit, device, among)


def _assessed(member: _Member, fit: tuple[Fitted, dict[str, Any]] | None, device: torch.device, among: int) -> Outcome:
    experiment, settings = member.experiment, member.settings
    try:
        if fit is None:
            started = time.perf_counter() - member.seconds
            return fit_in_place(model_for(experiment, settings, device), experiment, settings, started, among)
        return Assessment(experiment, fit[0], among).result(fit[1])
    except InputError as error:
        return error


def _in_batches(
    group: list[int], members: dict[int, _Member], layouts: Callable[..., Layout], device: torch.device
) -> Iterator[tuple[list[int], list[tuple[Fitted, dict[str, Any]] | None]]]:
    """The numbers in each batch, and each one's fit with its conclusion. A batch that is refused gives no fits."""
    left = list(group)
    try:
        if len(group) > 1:
            first = members[group[0]]
            whole = layouts(*first.cutoffs, device)
            inputs = first.span.layout.dim_in
            probe_map = ProbeMap(whole if inputs == whole.dim_in else whole.with_inputs(inputs), first.span.states)
            size = batch_size(_stacked([first], probe_map), newton=first.settings.method == "auto")
            batches = evenly(group, size) if size > 1 else []
            solve = functools.partial(_solved, probe_map=probe_map, whole=whole)
            with _in_parallel(device) as mapped:
                solved = mapped(solve, [[members[number] for number in numbers] for numbers in batches])
                for numbers, fits in zip(batches, solved, strict=True):
                    del left[: len(numbers)]
                    yield numbers, fits
    except InputError as error:  # alone, the one that is to blame gets the error
        tell(f"A batch was given up, and {len(left)} experiments are fitted one by one: {error}")
    yield left, [None] * len(left)


@contextlib.contextmanager
def _in_parallel(device: torch.device) -> Iterator[Callable[..., Iterator[Any]]]:
    """A `map`. Small matrices cannot share a CPU's cores, so there each batch gets a thread of its own."""
    workers = min(torch.get_num_threads(), _MOST_THREADS)
    if device.type != "cpu" or workers == 1:
        yield map
        return

    def on_one_core(work: Callable[[Any], Any], task: Any) -> Any:
        with threads_for(0):
            return work(task)

    pool = ThreadPoolExecutor(workers)
    try:
        with threads_for(0):
            yield lambda work, tasks: pool.map(functools.partial(on_one_core, work), tasks)
    finally:
        pool.shutdown(cancel_futures=True)


def _stacked(members: list[_Member], probe_map: ProbeMap) -> Stacked:
    first = members[0]
    are_alike = all(np.array_equal(member.kets, first.kets) for member in members)
    kets = first.kets if are_alike else np.array([member.kets for member in members])
    probe_map = probe_map.with_kets(probe_map.layout.tensor(kets, torch.complex128))
    return stacked_likelihood(first.problem, [member.data for member in members], probe_map)


@explaining_shortage("in a batch")
def _solved(members: list[_Member], probe_map: ProbeMap, whole: Layout) -> list[tuple[Fitted, dict[str, Any]] | None]:
    """All the device's work is on the whole batch. Only on the host is it taken apart."""
    if len(members) == 1:
        return [None]
    started, settings = time.perf_counter(), members[0].settings
    events = np.array([member.problem.events.sum() for member in members])

    def joined(places: list[int]) -> Likelihood:
        return _stacked([members[place] for place in places], probe_map)

    is_auto = settings.method == "auto"
    batch = maximise(AllCertified(joined, events.tolist(), settings.tolerance, settings.max_iterations, newton=is_auto))
    with threads_for(batch.operations):
        point = batch.whole.at(batch.factors.clone())
        checks = diagnostic_values(batch.whole, point.operator, point.gradient).tolist()
        violations, factors = probe_map.layout.trace_violation(point.operator).tolist(), point.factor.cpu()
    share = (time.perf_counter() - started) / len(members)

    def fit(place: int, member: _Member) -> tuple[Fitted, dict[str, Any]]:
        host, (history, evaluations) = member.problem, batch.courses[place]
        steps, value, gap = history[-1]
        process = host.layout.process(member.span.whole_operator(factors[place]), host.ceiling)
        finished = _Finished(dataclasses.replace(host, layout=whole), member.settings, process)
        finished.history = [(n, member.seconds + share * n / steps, own, g) for n, own, g in history]
        if member.binned:
            value = host.likelihood().value(host.layout.operator_of(process, host.ceiling))
        return finished, {
            "log_likelihood": value,
            "converged": True,
            "stop_reason": "converged",
            "gap": gap,
            "binned": member.binned,
            "trace_violation": violations[place],
            "iterations": steps,
            "evaluations": evaluations,
            "seconds": member.seconds + share,
            "diagnostics": Diagnostics(*checks[place]),
        }

    with threads_for(0):
        return [fit(place, member) if batch.certified[place] else None for place, member in enumerate(members)]
