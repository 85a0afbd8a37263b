"""A likelihood with its data disturbed by noise of their own size, alone or in a batch."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._detectors.grids.gaussian import GaussianOutcomes
from csqpt_torch._detectors.kernels.outcomes import Part
from csqpt_torch._estimation.likelihood import Likelihood


def perturbed(
    likelihood: Likelihood, recount: Callable[[Tensor], Tensor], deviates: Callable[[tuple[int, ...]], np.ndarray]
) -> Likelihood:
    """Counts go through `recount`. Averaged readings move by `deviates` of unit variance, given their shape."""
    parts: list[Part] = []
    for part in likelihood.parts:
        if isinstance(part, GaussianOutcomes):
            parts.append(part.moved(likelihood.layout.tensor(deviates(tuple(part.values.shape)))))
        else:
            parts.append(part.with_counts(recount(part.counts)))
    other = likelihood.with_parts(parts, recount(likelihood.heralds.failures) if likelihood.heralds else None)
    if likelihood.lift is None:
        other.events = np.zeros_like(likelihood.events)
        for part in parts:
            np.add.at(other.events, part.probes.tolist(), part.counts.sum((-2, -1)).tolist())
    return other


def batched(likelihood: Likelihood, replicas: Sequence[Likelihood]) -> Likelihood:
    """Perturbed copies of a likelihood as one, with a leading axis."""
    parts = [_batched_part(alike) for alike in zip(*(each.parts for each in replicas), strict=True)]
    failures = [each.heralds.failures for each in replicas if each.heralds]
    return likelihood.with_parts(parts, torch.stack(failures) if failures else None)


def _batched_part(alike: Sequence[Part]) -> Part:
    if readings := [part for part in alike if isinstance(part, GaussianOutcomes)]:
        return dataclasses.replace(readings[0], values=torch.stack([part.values for part in readings]))
    return alike[0].with_counts(torch.stack([part.counts for part in alike]))
