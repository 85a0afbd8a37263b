"""Which devices can run a fit, and this process's place among several."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, distributed

from csqpt_torch._support.errors import InputError


def checked_device(device: Any) -> torch.device:
    """A CPU or CUDA device that this machine has."""
    try:
        found = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"Unknown device {device!r}. Use 'cpu', 'cuda' or 'cuda:1'.") from None
    if found.type == "cpu":
        return torch.device("cpu")
    if found.type != "cuda":
        raise InputError(f"The device {found} cannot run a fit, which needs complex128. Use 'cpu' or 'cuda'.")
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if (found.index or 0) >= count:
        remedy = f"Use cuda:0 to cuda:{count - 1}" if count else "Install a CUDA build of PyTorch and a driver"
        raise InputError(f"The device {found} is not available: PyTorch sees {count} GPU(s). {remedy}, or use 'cpu'.")
    index = torch.cuda.current_device() if found.index is None else found.index
    return torch.device("cuda", index)


@dataclass(frozen=True)
class Ranks:
    """This process's place among several, and the in-place sum over them."""

    rank: int = 0
    count: int = 1
    reduce: Callable[[Tensor], object] | None = None

    def least(self, value: float, device: torch.device) -> float:
        """The least of the ranks' values. Every rank must call it."""
        if self.reduce is None:
            return value
        values = torch.zeros(self.count, dtype=torch.float64, device=device)
        values[self.rank] = value
        self.reduce(values)
        return float(values.min())

    def share_of(self, count: int) -> range:
        """The numbers of this rank's tasks, among so many."""
        return range(self.rank, count, self.count)

    def gathered(self, own: dict[int, Any]) -> list[Any]:
        """The results of all the ranks' tasks in order, from this rank's by their numbers. Every rank must call it."""
        shares = [own] * self.count
        if self.count > 1:
            distributed.all_gather_object(shares, own)
        together = {number: result for share in shares for number, result in share.items()}
        return [together[number] for number in sorted(together)]


ALONE = Ranks()


def distributed_ranks() -> Ranks:
    """The default process group of `torch.distributed`, if there is one."""
    if distributed.is_available() and distributed.is_initialized() and distributed.get_world_size() > 1:
        return Ranks(distributed.get_rank(), distributed.get_world_size(), distributed.all_reduce)
    return ALONE
