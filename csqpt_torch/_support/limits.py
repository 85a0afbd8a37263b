"""Stated limits on size, and how much memory there is for a piece of work."""

import torch

from csqpt_torch._support.errors import InputError
from csqpt_torch._support.machine.host_memory import host_free, host_total

MAX_CUTOFF = {1: 60, 2: 7}  # by number of modes
MAX_SAMPLES = 10**9
MAX_FILE_BYTES = 16 * 2**30
# Of an experiment file:
MAX_TOML_BYTES = 16 * 2**20
MAX_TOML_DEPTH = 16  # of arrays and inline tables within each other, and of the parts of a dotted key
MAX_TOML_WORD = 1000  # characters of a number or a bare key
MAX_TOML_TEXT = 5000  # characters in quotes
MAX_PROBES = 100_000

_WORK_SHARE = 0.8  # of the memory, for one piece of work
_CHUNK_SHARE = 1 / 32  # for one chunk or batch. Working on it takes several arrays of its size.
# A batched `eigh` on CUDA takes a workspace of about so many numbers for each matrix, however small (pytorch#166004).
_EIGH_WORKSPACE = 68_000
_WORKSPACE_SHARE = 0.4  # of the memory that is free at that moment
_VALUE_BYTES = 8  # of a float64
_GIGABYTE = 1e9


def total_memory() -> float:
    """The bytes of the host's memory that this process may hold."""
    return host_total()


def free_memory(device: torch.device) -> float:
    """The bytes that this process can still take on the device, at this moment."""
    if device.type != "cuda":
        return host_free()
    allocated = torch.cuda.memory_allocated(device)
    try:
        unclaimed, total = torch.cuda.mem_get_info(device)
        allowed = total * torch.cuda.get_per_process_memory_fraction(device)
    except (RuntimeError, AssertionError):  # the driver does not say
        return torch.cuda.get_device_properties(device).total_memory - allocated
    # PyTorch keeps what its tensors have released, and the driver counts that as taken.
    within_reach = unclaimed + torch.cuda.memory_reserved(device)
    return max(min(within_reach, allowed) - allocated, 0)


def usable_memory(device: torch.device | None = None) -> float:
    """The bytes that work is planned for: what is free on a GPU, and the process's limit on the host (the default).

    Sizes of chunks and batches decide how sums are rounded. On the host they do not follow what other programs hold,
    so that a fit there can be repeated exactly.
    """
    return free_memory(device) if device is not None and device.type == "cuda" else total_memory()


def affordable_values(wanted: int, memory: float) -> int:
    """How many float64 numbers a chunk or a batch may hold: those `wanted`, or fewer if the memory is small."""
    return int(max(min(wanted, _CHUNK_SHARE * memory / _VALUE_BYTES), 1))


def affordable_matrices(wanted: int, element_bytes: int, device: torch.device) -> int:
    """How many of the `wanted` matrices one call of `eigh` may take."""
    if device.type != "cuda" or wanted <= 1:
        return wanted
    return max(min(wanted, int(_WORKSPACE_SHARE * free_memory(device)) // (_EIGH_WORKSPACE * element_bytes)), 1)


def has_room(needed: float, memory: float) -> bool:
    """Whether work of this estimated size in bytes leaves a margin in so much memory."""
    return needed <= _WORK_SHARE * memory


def require_memory(
    needed: float, what: str, remedy: str, device: torch.device | None = None, memory: float | None = None
) -> None:
    """Refuse work that there is not the memory for. Give the device's `memory` if that was settled earlier."""
    memory = usable_memory(device) if memory is None else memory
    if has_room(needed, memory):
        return
    shortage = f"{what} needs about {_gigabytes(needed)} GB of memory, and there are {_gigabytes(memory)} GB"
    if device is not None and device.type == "cuda":
        shortage += f" free on {device}"
        remedy += " Or use the device 'cpu'."
    if needed <= memory:
        shortage += ", of which a fifth is kept spare"
    raise InputError(f"{shortage}. {remedy}")


def _gigabytes(size: float) -> str:
    gigabytes = size / _GIGABYTE
    return f"{gigabytes:,.1f}" if gigabytes >= 1 else f"{gigabytes:.2g}"
