"""How many threads a piece of work gets.

Threads that share a small operation mostly wait for each other, and wait very long if the machine is busy.

`torch.set_num_threads` cannot be undone: it also pins MKL, whose batched LU then fails. So the limit is set on OpenMP,
which PyTorch and MKL both follow.
"""

import contextlib
import functools
import os
import re
import threading
from collections.abc import Iterator

import torch
from threadpoolctl import ThreadpoolController

_OPERATIONS_A_THREAD = 1e8  # in one step: a few milliseconds' work
_OWN_POOLS = ("openblas", "blis", "flexiblas")  # of NumPy. Conda's has MKL, which a limit of its own would pin too.
_USER_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")


@contextlib.contextmanager
def threads_for(operations: float) -> Iterator[None]:
    """Run on as many threads as steps of this size can use, and no more than before. A user's own number stands."""
    wanted = max(1, int(operations / _OPERATIONS_A_THREAD))
    if wanted >= torch.get_num_threads() or _user_has_chosen():
        yield
        return
    # NumPy's limit holds for the whole process, so two fits at once could not both restore it.
    alone = threading.current_thread() is threading.main_thread()
    with _pools().select(internal_api=["openmp", *_OWN_POOLS] if alone else "openmp").limit(limits=wanted):
        yield


def _user_has_chosen() -> bool:
    if any(os.environ.get(name) for name in _USER_VARIABLES):
        return True
    with _pools().select(user_api="openmp").limit(limits=1):
        mkl = re.search(r"mkl_get_max_threads\(\) : (\d+)", torch.__config__.parallel_info())
    if mkl:  # it stops following OpenMP once torch.set_num_threads has been called
        return int(mkl[1]) > 1
    return torch.get_num_threads() != torch.get_num_interop_threads()  # both start at the number of cores


@functools.cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()
