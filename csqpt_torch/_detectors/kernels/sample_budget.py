"""How much of a device's memory unbinned samples may take."""

import torch
from torch import distributed

from csqpt_torch._limits import affordable_values, free_memory, usable_memory

_HOST_CHUNK_VALUES = 2**20  # features in one chunk of samples: 8 MB, which stays in a CPU's cache
_GPU_CHUNK_VALUES = 2**23  # enough to keep a GPU busy
_CURVATURE_SAMPLES = 2048  # the most whose POVM elements are written out at one time
_CACHE_SHARE = 0.3  # of the free memory. The solver needs the rest.
_MOST_HOST_CACHE = 8e8  # bytes


class SampleBudget:
    """The sizes of chunks, and the room for a cache. A sample has `features` numbers, and its POVM element `entries`.

    Attributes:
        chunk_samples: How many samples have their features computed at one time.
        curvature_samples: How many have their POVM elements written out at one time.
    """

    def __init__(self, device: torch.device, features: int, entries: int) -> None:
        on_gpu = device.type == "cuda"
        memory = usable_memory(device)
        chunk_values = affordable_values(_GPU_CHUNK_VALUES if on_gpu else _HOST_CHUNK_VALUES, memory)
        self.chunk_samples = max(chunk_values // features, 1)
        self.curvature_samples = max(affordable_values(_CURVATURE_SAMPLES * entries, memory) // entries, 1)
        self._device = device
        self._free_at_first = free_memory(device)
        self._room = _CACHE_SHARE * self._free_at_first
        if not on_gpu:
            self._room = min(self._room / _ranks_on_host(), _MOST_HOST_CACHE)

    def reserve(self, size: float) -> bool:
        """Set aside so many bytes of the cache, if they are left."""
        if size > self._room:
            return False
        self._room -= size
        return True

    def still_holds(self) -> bool:
        """Whether what was set aside may be taken now. Other work may have filled the device since."""
        return free_memory(self._device) > self._free_at_first / 2


def _ranks_on_host() -> int:
    """The most processes of this run that can share the host's memory."""
    return distributed.get_world_size() if distributed.is_available() and distributed.is_initialized() else 1
