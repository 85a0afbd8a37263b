"""Is the model enough? A likelihood-ratio test against all physical processes.

The *shortfall* S is how far the model's log-likelihood lies below the general maximum. On the boundary of the physical
set, 2S is no χ². But where the noise g is Gaussian, 2S = |g|² − (the distance from g to a convex set)², and then √(2S)
changes by no more than g does. So its variance is at most 1, whatever the set, and its tail falls as a Gaussian's.
Only its mean is unknown, and a few replicas drawn from the model give that.

The data get the general likelihood that was reached, and the replicas its certified upper bound. Both favour the model.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from csqpt_torch._core.batch import AllCertified, batch_size, evenly
from csqpt_torch._core.likelihood import Likelihood
from csqpt_torch._core.maximise import Certified, maximise
from csqpt_torch._core.solvers.base import Options, make_solver
from csqpt_torch._core.span import Span
from csqpt_torch._experiment.experiment import input_states
from csqpt_torch._experiment.problem import Dataset, stacked_likelihood
from csqpt_torch._models.chains.chain import Chain
from csqpt_torch._models.objective import Objective
from csqpt_torch._models.optimiser import nearest_maximum
from csqpt_torch._models.problem import ModelProblem
from csqpt_torch._physics.hermitian import from_coordinates

_ROOT_PRECISION = 0.1  # of √(2S), which a gap changes by gap / √(2S)
_LEAST_GAP, _WIDEST_GAP = 0.1, 2.0  # nats
# More replicas would not change a verdict that is this clear. Stopping at a high p-value can only favour the model.
_CLEARLY_FALSE, _CLEARLY_ENOUGH = 1e-6, 0.2
_FEWEST_TO_ACCEPT = 2  # replicas, before a high p-value ends the test
_MORE_LEVELS = {1: 3, 2: 1}  # by the number of modes. Real light knows no cut-off, so replicas are drawn beyond it.
_MAXIMUM_PRECISION = 0.01  # nats, of the model's best point on each set of data
# These keep the draw of the failures within what NumPy's distributions accept.
_LEAST_SUCCESS, _FEWEST_EVENTS, _MOST_FAILURES = 1e-15, 1e-9, 1e18


class Comparison(NamedTuple):
    """A model beside the general maximum, on one set of data.

    Attributes:
        shortfall: In nats. It includes the price ½|θ|² that the model paid for its calibration.
        gap: By how much more it may fall short.
        by_probe: Each probe's share of the shortfall.
        point: The model's best.
        states: The model's outputs, and `general` those of the general maximum.
    """

    shortfall: float
    gap: float
    by_probe: np.ndarray
    point: np.ndarray
    states: np.ndarray
    general: np.ndarray


class _General(NamedTuple):
    """A fit over all processes, with the coordinates of each probe's output."""

    log_likelihood: float
    gap: float
    outputs: Tensor


class Adequacy(NamedTuple):
    """The test, with the comparisons behind it."""

    p_value: float
    data: Comparison
    replicas: list[Comparison]

    @property
    def chance(self) -> float:
        """The shortfall to expect of a true model."""
        return float(np.mean([replica.shortfall for replica in self.replicas]))

    @property
    def is_certified(self) -> bool:
        """Whether every general fit came near enough to its maximum."""
        return all(each.gap <= _WIDEST_GAP for each in (self.data, *self.replicas))


def adequacy(problem: ModelProblem, chain: Chain, point: np.ndarray, most_replicas: int, seed: int) -> Adequacy:
    """Test the model, whose best point this is."""
    (data,) = _compared(problem, [Objective(chain, problem.rough)], point, [])
    replicas: list[Comparison] = []
    for replica in _replicas(problem, chain, point, most_replicas, seed):
        replicas.append(replica)
        p_value = tail(data.shortfall, [each.shortfall + each.gap for each in replicas])
        if p_value < _CLEARLY_FALSE or (p_value > _CLEARLY_ENOUGH and len(replicas) >= _FEWEST_TO_ACCEPT):
            break
    return Adequacy(p_value, data, replicas)


def tail(shortfall: float, replicas: list[float]) -> float:
    """p = Φ((the mean √(2S) of m replicas − the data's √(2S)) / √(1 + 1/m)). That mean adds 1/m to the variance."""
    if shortfall <= 0:
        return 1.0
    mean = np.sqrt(2 * np.clip(replicas, 0, None)).mean()
    return float(special.ndtr((mean - math.sqrt(2 * shortfall)) / math.sqrt(1 + 1 / len(replicas))))


def _replicas(problem: ModelProblem, chain: Chain, point: np.ndarray, most: int, seed: int) -> Iterator[Comparison]:
    """As many at a time as the test may end after. With an uncertain calibration, each has a detector of its own."""
    start = np.pad(point[: len(chain.unknowns)], (0, len(problem.rough.theta)))
    span = problem.probed_inputs
    room = 1 if problem.rough.sources else batch_size(problem.rough.with_probes(span.probe_map, span.layout.identity))
    for numbers in evenly(range(most), min(max(room, 1), _FEWEST_TO_ACCEPT)):
        drawn = [_replica(problem, chain, start, np.random.default_rng([seed, number])) for number in numbers]
        yield from _compared(problem, [objective for objective, _ in drawn], start, [data for _, data in drawn])


def _replica(
    problem: ModelProblem, chain: Chain, point: np.ndarray, rng: np.random.Generator
) -> tuple[Objective, Dataset]:
    """The same settings measured again, if the model were true. The declared calibration errs afresh too."""
    experiment, layout = problem.experiment, problem.layout
    count = len(chain.unknowns)
    more = _MORE_LEVELS[layout.modes]
    levels_in = layout.levels_in + more if layout.levels_in > 1 else 1
    inputs, _ = input_states(experiment, levels_in)
    with torch.no_grad():
        outputs = chain.observed(
            layout.tensor(inputs, torch.complex128), layout.tensor(point[:count]), layout.levels_out + more
        )
    states = outputs.cpu().numpy()
    success = np.einsum("pii->p", states).real
    records = {}
    for index, record in problem.rough_records.items():
        state = states[index] / success[index] if success[index] > 0 else np.eye(1, dtype=complex)
        records[index] = experiment.detector.redrawn(record, state, rng)
    data = Dataset(records, problem.events, _redrawn_failures(problem.rough, success, rng))
    likelihood = problem.calibrated(records, data.failures)
    return Objective(chain, likelihood, centre=rng.normal(size=len(point) - count)), data


def _redrawn_failures(likelihood: Likelihood, success: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """The failures before so many events: a negative binomial, drawn as a Poisson number with a gamma mean."""
    if not likelihood.heralds:
        return None
    events = likelihood.events
    odds = 1 / success.clip(_LEAST_SUCCESS, 1) - 1
    mean = rng.gamma(events.clip(_FEWEST_EVENTS), odds)
    drawn = rng.poisson(np.minimum(mean, _MOST_FAILURES))
    return np.where(events > 0, drawn, likelihood.heralds.failures.cpu().numpy())


def _compared(
    problem: ModelProblem, objectives: list[Objective], start: np.ndarray, datasets: list[Dataset]
) -> Iterator[Comparison]:
    """The general process is given the model's calibration for nothing, so that none can make a false model pass."""
    together = _fitted_together(problem, datasets) if len(datasets) > 1 else [None]
    for objective, general in zip(objectives, together, strict=True):
        maximum = nearest_maximum(objective, start, precision=_MAXIMUM_PRECISION)
        held = objective.likelihood.held_at(objective.layout.tensor(maximum.point[objective.count :]))
        value, gap, best = general or _fitted_alone(problem, held, maximum.value)
        states = objective.states(maximum.point)
        with torch.no_grad():
            by_probe = _gains_by_probe(held, objective.as_outputs(states), best)
            best_states = from_coordinates(held.without_failure_state(best), objective.layout.dim_out)
        outputs = states.cpu().numpy(), best_states.cpu().numpy()
        yield Comparison(value - maximum.value, gap, by_probe, maximum.point, *outputs)


def _fitted_together(problem: ModelProblem, datasets: list[Dataset]) -> list[_General | None]:
    """The fits over all processes. One that is not certified is left out."""
    probe_map = problem.probed_inputs.probe_map

    def joined(places: list[int]) -> Likelihood:
        return stacked_likelihood(problem, [datasets[place] for place in places], probe_map)

    batch = maximise(AllCertified(joined, [data.events.sum() for data in datasets], _LEAST_GAP, None))
    outputs = probe_map.forward(probe_map.layout.square(batch.factors.clone()))
    fits = map(_General, batch.values.tolist(), (batch.bounds - batch.values).tolist(), outputs)
    return [fit if is_certified else None for fit, is_certified in zip(fits, batch.certified, strict=True)]


def _fitted_alone(problem: ModelProblem, held: Likelihood, model_value: float) -> _General:
    """The further the fit leaves the model behind, the wider its gap may be."""
    span = Span.of_states(problem.layout, held.probe_map.densities.cpu().numpy())
    fit = Certified(make_solver("auto", held.with_probes(span.probe_map, span.layout.identity), Options(_LEAST_GAP)))

    def relax() -> None:
        root = math.sqrt(2 * max(fit.log_likelihood - model_value, 0))
        fit.tolerance = min(max(_ROOT_PRECISION * root, _LEAST_GAP), _WIDEST_GAP)

    maximise(fit, watch=relax)
    return _General(fit.log_likelihood, fit.gap, span.probe_map.forward(fit.point.operator))


def _gains_by_probe(likelihood: Likelihood, outputs: Tensor, better: Tensor) -> np.ndarray:
    """What the log-likelihood gains if one probe's output alone is replaced by the better one."""
    values = []
    for probe in range(len(outputs)):
        mixed = outputs.clone()
        mixed[probe] = better[probe]
        values.append(float(likelihood.slopes(mixed)[0]))
    return np.array(values) - float(likelihood.slopes(outputs)[0])
