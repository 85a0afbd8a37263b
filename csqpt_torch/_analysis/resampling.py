"""Bootstrap replicas, fitted in batches."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._estimation.certificate import tight_gap
from csqpt_torch._estimation.likelihood import Evaluation, Likelihood
from csqpt_torch._estimation.solvers.rer import AcceleratedRer

_BATCH_VALUES = 2**20  # outcomes and operator entries in one batch
_LARGEST_BATCH = 16
_STRIDE = 40


def fit_replicas(
    likelihood: Likelihood, numbers: Sequence[int], seed: int, tolerance: float, max_iterations: int
) -> Iterator[tuple[int, Tensor, bool]]:
    """Each replica's number and operator, and whether its gap was certified.

    A replica depends on the seed and its number alone, whatever batch or rank it falls in.
    """
    size = sum(part.counts.numel() for part in likelihood.parts) + 8 * likelihood.layout.mask.numel()
    batch = min(max(_BATCH_VALUES // size, 1), _LARGEST_BATCH)
    for first in range(0, len(numbers), batch):
        chosen = numbers[first : first + batch]
        replicas = {number: _resampled(likelihood, np.random.default_rng([seed, number])) for number in chosen}
        yield from _fit_batch(likelihood, replicas, tolerance, max_iterations)


def _resampled(likelihood: Likelihood, rng: np.random.Generator) -> Likelihood:
    """Every count becomes a Poisson number with that mean, which needs no knowledge of the detector."""

    def draw(counts: Tensor) -> Tensor:
        return likelihood.layout.tensor(rng.poisson(counts.cpu().numpy()).astype(float))

    counts = [draw(part.counts) for part in likelihood.parts]
    replica = likelihood.with_counts(counts, draw(likelihood.heralds.failures) if likelihood.heralds else None)
    replica.events = np.zeros_like(likelihood.events)
    for part in replica.parts:
        replica.events[part.probes.cpu().numpy()] += part.counts.sum((-2, -1)).cpu().numpy()
    return replica


def _stacked(likelihood: Likelihood, replicas: list[Likelihood]) -> Likelihood:
    counts = [torch.stack([each.parts[k].counts for each in replicas]) for k in range(len(likelihood.parts))]
    failures = [each.heralds.failures for each in replicas if each.heralds]
    return likelihood.with_counts(counts, torch.stack(failures) if failures else None)


@torch.no_grad()
def _fit_batch(
    likelihood: Likelihood, replicas: dict[int, Likelihood], tolerance: float, max_iterations: int
) -> Iterator[tuple[int, Tensor, bool]]:
    # A cold start, as in the fit itself: from the estimate, rows that the data leave open would not move.
    solver = AcceleratedRer(likelihood, tolerance)
    solver.load_state_dict({name: t.expand(len(replicas), *t.shape) for name, t in solver.state_dict().items()})
    previous, steps = solver.previous, 0
    while replicas:
        solver.likelihood = _stacked(likelihood, list(replicas.values()))
        for _ in range(_STRIDE):
            points = solver.step()
        steps += _STRIDE
        settled = ((points.log_likelihood - previous).abs() < tolerance).tolist()
        going = []
        for row, (number, replica) in enumerate(list(replicas.items())):
            point = Evaluation(*(part[row] for part in points))
            certified = settled[row] and tight_gap(replica, point, tolerance) <= tolerance
            if certified or steps >= max_iterations:
                del replicas[number]
                yield number, point.operator, certified
            else:
                going.append(row)
        previous = points.log_likelihood[going]
        solver.load_state_dict({name: tensor[going] for name, tensor in solver.state_dict().items()})
