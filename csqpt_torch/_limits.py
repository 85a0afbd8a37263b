"""Stated limits on size, and the memory check made before large allocations."""

import os
from pathlib import Path

import torch

from csqpt_torch._errors import InputError

MAX_CUTOFF = {1: 60, 2: 7}  # by number of modes
MAX_SAMPLES = 10**9
MAX_FILE_BYTES = 16 * 2**30


def total_memory(device: torch.device | None = None) -> float:
    """Bytes of memory on the device (default: the host); infinite where the system does not say."""
    if device is not None and device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return float("inf")
    try:  # containers and batch schedulers grant less than the machine has
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical


def has_memory(needed: float, device: torch.device | None = None) -> bool:
    """Whether work of this estimated size in bytes takes no more than 80% of the memory."""
    return needed <= 0.8 * total_memory(device)


def require_memory(needed: float, what: str, remedy: str, device: torch.device | None = None) -> None:
    """Refuse work that there is not the memory for."""
    if not has_memory(needed, device):
        available = total_memory(device)
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and there are {available / 1e9:.1f} GB. {remedy}"
        )
