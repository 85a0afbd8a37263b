"""Running out of memory in the middle of a piece of work, as an error that gives the remedy."""

import contextlib
import errno
import re
import traceback
from collections.abc import Iterator

import torch

from csqpt_torch._support.errors import InputError

# Only PyTorch's own pool on a GPU raises OutOfMemoryError. The driver, cuBLAS, cuSOLVER and the host's allocator
# raise a RuntimeError. cuSOLVER reports an internal error if it has no room to start.
_ON_GPU = re.compile(r"CUDA (driver )?error: out of memory|_STATUS_ALLOC_FAILED|INTERNAL_ERROR.*cusolverDnCreate")
_ON_HOST = re.compile(r"DefaultCPUAllocator: (can't allocate|not enough) memory|bad[_ ]alloc")


class MemoryShortage(InputError, torch.OutOfMemoryError, MemoryError):
    """Memory ran out. A program that catches PyTorch's error for that, or Python's, catches this one too."""


def is_shortage(error: BaseException) -> bool:
    """Whether this is one of the many ways in which an allocation fails."""
    return _on_gpu(error) or _on_host(error)


@contextlib.contextmanager
def explaining_shortage(stage: str, remedy: str = "Lower the cut-off.") -> Iterator[None]:
    """A context or a decorator. `stage` follows the words "ran out of memory", and the innermost one is named."""
    try:
        yield
    except Exception as error:
        if not is_shortage(error):
            raise
        # A notebook keeps the last traceback, and with it the failed work's tensors. A second try needs that room.
        traceback.clear_frames(error.__traceback__)
        if isinstance(error, MemoryShortage):
            raise
        if _on_gpu(error):
            where, otherwise = "The GPU", "free the GPU of other work, or use the device 'cpu'"
        else:
            where, otherwise = "This process", "close other programs, or raise the job's or container's memory limit"
        raise MemoryShortage(f"{where} ran out of memory {stage}. {remedy} Or {otherwise}.") from None


def _on_gpu(error: BaseException) -> bool:
    return isinstance(error, torch.OutOfMemoryError) or _says(error, _ON_GPU)


def _on_host(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    return isinstance(error, MemoryError) or _says(error, _ON_HOST)


def _says(error: BaseException, words: re.Pattern[str]) -> bool:
    return isinstance(error, RuntimeError) and bool(words.search(str(error)))
