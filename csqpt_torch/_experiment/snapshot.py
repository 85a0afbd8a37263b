"""A record of what an experiment held, by which a cache can tell that it has been changed since."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from csqpt_torch._experiment.experiment import Experiment


class Snapshot:
    """A copy of every array and setting that can be reached from an experiment's probes and detector."""

    def __init__(self, experiment: Experiment) -> None:
        self._values = [value.copy() if isinstance(value, np.ndarray) else value for value in _values_of(experiment)]

    def matches(self, experiment: Experiment) -> bool:
        """Whether the experiment holds just what was recorded. It takes one pass over the data."""
        values = _values_of(experiment)
        return len(values) == len(self._values) and all(map(_same, values, self._values))


def _values_of(experiment: Experiment) -> list[Any]:
    return list(_leaves((experiment.probes, experiment.detector)))


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, torch.Tensor):
        yield value.numpy(force=True)
    elif isinstance(value, dict):
        yield from _leaves(list(value.items()))
    elif isinstance(value, list | tuple):
        yield len(value)
        for item in value:
            yield from _leaves(item)
    elif hasattr(value, "__dict__") and not isinstance(value, np.ndarray):
        yield type(value)
        yield from _leaves(list(vars(value).values()))
    else:
        yield value


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    return bool(first == second)
