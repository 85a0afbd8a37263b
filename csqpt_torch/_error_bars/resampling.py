"""Fits of the same experiment with other counts or another calibration.

Small ones are fitted in batches by RER, and large ones singly by the default solver.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._estimation.build import affordable_batch
from csqpt_torch._estimation.certificate import tight_gap
from csqpt_torch._estimation.climb import Climb
from csqpt_torch._estimation.evaluation import Evaluation
from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._estimation.perturbation import batched, perturbed
from csqpt_torch._estimation.solvers import make_solver
from csqpt_torch._estimation.solvers.rer import AcceleratedRer
from csqpt_torch._estimation.solvers.thin_factor import suits_thin_factor
from csqpt_torch._estimation.span import Span
from csqpt_torch._machine.threads import threads_for

_BATCH_VALUES = 2**20  # outcomes and operator entries in one batch
_LARGEST_BATCH = 16
_FEWEST_BATCHED = 8  # where fewer fit in a batch, a replica is large
_OPERATOR_VALUES = 8  # real numbers that a replica holds for each entry of an operator
_STRIDE = 40  # steps between two looks at the certificates of a batch


class Replica(NamedTuple):
    """The calibration θ that a fit takes as exact, and what resamples its counts. With None, they stay as they are."""

    theta: np.ndarray
    rng: np.random.Generator | None = None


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
    numbers = list(replicas)
    size = sum(part.counts.numel() for part in narrow.parts) + _OPERATOR_VALUES * narrow.layout.mask.numel()
    large = _BATCH_VALUES // size < _FEWEST_BATCHED or suits_thin_factor(narrow.layout)
    batch = 1 if large else affordable_batch(narrow, size, min(_BATCH_VALUES // size, _LARGEST_BATCH))
    for first in range(0, len(numbers), batch):
        chosen = {number: _realised(narrow, replicas[number]) for number in numbers[first : first + batch]}
        if large:
            fits = _fit_singly(chosen, tolerance, max_iterations)
        else:
            fits = _fit_batch(narrow, chosen, tolerance, max_iterations)
        yield [
            (number, span.whole.square(span.extended(factor)), certified) for number, factor, certified in list(fits)
        ]


def _realised(likelihood: Likelihood, replica: Replica) -> Likelihood:
    counted = likelihood if replica.rng is None else _resampled(likelihood, replica.rng)
    return counted.recalibrated(likelihood.layout.tensor(replica.theta))


def _fit_singly(
    replicas: dict[int, Likelihood], tolerance: float, max_iterations: int
) -> Iterator[tuple[int, Tensor, bool]]:
    for number, replica in replicas.items():
        climb = Climb(make_solver("auto", replica.held_at(replica.theta), tolerance), max_iterations)
        while climb.stop_reason is None:
            climb.advance()
        yield number, climb.point.factor, climb.stop_reason == "converged"


def _resampled(likelihood: Likelihood, rng: np.random.Generator) -> Likelihood:
    """Every count becomes a Poisson number with that mean, and every averaged reading gets its noise once more."""

    def draw(counts: Tensor) -> Tensor:
        return likelihood.layout.tensor(rng.poisson(counts.cpu().numpy()).astype(float))

    return perturbed(likelihood, draw, rng.standard_normal)


def _stacked(likelihood: Likelihood, replicas: list[Likelihood]) -> Likelihood:
    return batched(likelihood, replicas).held_at(torch.stack([each.theta for each in replicas]))


@torch.no_grad()
def _fit_batch(
    likelihood: Likelihood, replicas: dict[int, Likelihood], tolerance: float, max_iterations: int
) -> Iterator[tuple[int, Tensor, bool]]:
    # A cold start, as in the fit itself: from the estimate, rows that the data leave open would not move.
    solver = AcceleratedRer(likelihood.held_at(likelihood.theta), tolerance)
    solver.load_state_dict({name: t.expand(len(replicas), *t.shape) for name, t in solver.state_dict().items()})
    previous, steps = solver.previous, 0
    while replicas:
        solver.likelihood = _stacked(likelihood, list(replicas.values()))
        with threads_for(len(replicas) * solver.operations):
            _, points = solver.advance(_STRIDE)
        steps += _STRIDE
        settled = ((points.log_likelihood - previous).abs() < tolerance).tolist()
        going = []
        for row, (number, replica) in enumerate(list(replicas.items())):
            point = Evaluation(*(part[row] for part in points))
            certified = settled[row] and tight_gap(replica.held_at(replica.theta), point, tolerance) <= tolerance
            if certified or steps >= max_iterations:
                del replicas[number]
                yield number, point.factor, certified
            else:
                going.append(row)
        previous = points.log_likelihood[going]
        solver.load_state_dict({name: tensor[going] for name, tensor in solver.state_dict().items()})
