"""Fits of the same experiment with other counts or another calibration.

Small ones are fitted in batches by RER, and large ones singly by the default solver.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from csqpt_torch._estimation.batch import AllCertified, affordable_batch
from csqpt_torch._estimation.likelihood import Likelihood
from csqpt_torch._estimation.maximise import Certified, maximise
from csqpt_torch._estimation.solvers.base import Options, make_solver
from csqpt_torch._estimation.solvers.thin_factor import suits_thin_factor
from csqpt_torch._estimation.span import Span

_BATCH_VALUES = 2**20  # outcomes and operator entries in one batch
_LARGEST_BATCH = 16
_FEWEST_BATCHED = 8  # where fewer fit in a batch, a replica is large
_OPERATOR_VALUES = 8  # real numbers that a replica holds for each entry of an operator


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
        chosen = numbers[first : first + batch]
        members = [_realised(narrow, replicas[number]) for number in chosen]
        if large:
            solver = make_solver("auto", members[0].held_at(members[0].theta), Options(tolerance))
            fit = maximise(Certified(solver, max_iterations))
            fits = {0: (fit.point.factor, fit.stop_reason == "converged")}
        else:
            fits = maximise(AllCertified(narrow, members, tolerance, max_iterations)).fits
        yield [(chosen[place], span.whole_operator(factor), certified) for place, (factor, certified) in fits.items()]


def _realised(likelihood: Likelihood, replica: Replica) -> Likelihood:
    """Every count becomes a Poisson number with that mean, and every averaged reading gets its noise once more."""
    if rng := replica.rng:

        def draw(counts: Tensor) -> Tensor:
            return likelihood.layout.tensor(rng.poisson(counts.cpu().numpy()).astype(float))

        likelihood = likelihood.perturbed(draw, rng.standard_normal)
    return likelihood.recalibrated(likelihood.layout.tensor(replica.theta))
