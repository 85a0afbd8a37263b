"""An imitation of "cuda:0" and "cuda:1" that computes on the CPU, and enforces CUDA's rules.

    with imitated_cuda(memory=5e7) as gpu:
        cq.fit(experiment, device="cuda")      # the package is not patched
        gpu.waits, gpu.peak, gpu.kernels, gpu.unordered_sums

Tensors are CPU tensors whose storage carries a tag. `_Surface` makes `.device`, `.to`, `.numpy` and the factories
honour the tag. `_Kernels` passes it on and checks every operator, backward included.

Of the workspaces it imitates only that of a batched `eigh`. It does not imitate the rounding of cuBLAS and cuSOLVER,
fragmentation, streams, NCCL or speed.
"""

import contextlib
import functools
import sys
from collections import Counter
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch._C import DispatchKey as Key
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

CPU = torch.device("cpu")
# On CUDA these read a value, a size or an error code back to the host. `solve`, `inv` and `cholesky` do so through
# `_linalg_check_errors`, and their `_ex` forms do not.
READS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "bincount"}
WAITS = READS | {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "cholesky_inverse"}
WAITS |= {"linalg_matrix_exp"}  # it chooses its series by the norms
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # indices on the host are allowed, and copied
TAKES_HOST_SCALARS = {"where", "fill_", "masked_fill", "masked_fill_", "div", "div_", "mul_", "add_", "sub_"}
EIGH_WORKSPACE = 68_000  # numbers that cuSOLVER takes for each matrix of a batch (pytorch#166004)
PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm"}


class Gpu:
    """What the devices have been asked to do. They share one memory.

    Attributes:
        others: The bytes that other programs hold. A test may change them at any time.
        peak: The most bytes that tensors have held.
        waits: How often the host has waited for the device, by cause and line of the package.
        operations: How many operators have run, apart from views.
        kernels: The operators that have run, each with the type of its first input.
        unordered_sums: The lines whose sums CUDA would add up in no fixed order.
    """

    def __init__(self, memory):
        self.memory, self.others, self.allocated, self.peak = memory, 0, 0, 0
        self.waits, self.kernels, self.unordered_sums = Counter(), set(), set()
        self.current, self.ambient, self.operations = 0, None, 0

    def wait(self, why):
        self.waits[why, _line_of_package()] += 1

    def resolve(self, device):
        """The imitated device of this name, or None for the host."""
        device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
        if device.type != "cuda":
            return None
        return torch.device("cuda", self.current if device.index is None else device.index)

    def put(self, storage, device):
        held = getattr(storage, "allocation", None)
        if (held and held.device) != device:
            storage.allocation = device and _Allocation(self, device, storage.nbytes())
        return storage

    def copied(self, tensor, device):
        with torch._C._DisableTorchDispatch():
            copy = tensor.detach().clone()
        self.put(copy.untyped_storage(), device)
        return copy


class _Allocation:
    """The tag on a storage. It gives the memory back when the storage dies."""

    def __init__(self, gpu, device, size):
        self.gpu, self.device, self.size = gpu, device, 0
        if gpu.allocated + size > gpu.memory - gpu.others:
            raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {size} bytes at {_line_of_package()}.")
        self.size = size
        gpu.allocated += size
        gpu.peak = max(gpu.peak, gpu.allocated)

    def __del__(self):
        self.gpu.allocated -= self.size


def place(tensor):
    """The imitated device of a tensor, or None for the host."""
    allocation = getattr(tensor.untyped_storage(), "allocation", None)
    return allocation and allocation.device


def _tensors(*trees):
    found = []
    for tree in trees:
        if isinstance(tree, Tensor):
            found.append(tree)
        elif isinstance(tree, list | tuple | dict):
            found += _tensors(*(tree.values() if isinstance(tree, dict) else tree))
    return found


def _line_of_package():
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("csqpt_torch"):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}" if frame else "elsewhere"


class _Surface(TorchFunctionMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, func, types, args=(), kwargs=None):
        gpu, kwargs, name = self.gpu, dict(kwargs or {}), getattr(func, "__name__", "")
        own = place(args[0]) if args and isinstance(args[0], Tensor) else None
        if name == "__get__":
            answers, asked = {"device": own, "is_cuda": True, "is_cpu": False}, getattr(func.__self__, "__name__", "")
            return answers[asked] if own and asked in answers else func(*args)
        if name == "_parse_to" or func is torch.device:
            return func(*args, **kwargs)
        if own and (name == "__array__" or (name == "numpy" and not kwargs.get("force"))):
            raise TypeError(f"can't convert {own} device type tensor to numpy. Use Tensor.cpu() first.")
        if own and name in ("tolist", "numpy"):
            return func(self._sent(args[0].detach(), None), **kwargs)
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, own, args, kwargs)
        target = own or next(filter(None, map(place, _tensors(args, kwargs))), None)
        if kwargs.get("device") is not None and (target := gpu.resolve(kwargs["device"])):
            kwargs["device"] = CPU
        if name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            if not isinstance(args[0], Tensor) and any(map(place, _tensors(args))):
                gpu.wait("list of tensors")
                target = target if "device" in kwargs else None
            return self._sent(func(*args, **kwargs), target)
        if target and kwargs.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        before, gpu.ambient = gpu.ambient, target  # for the tensors that an operator makes beside its input
        try:
            result = func(*args, **kwargs)
        finally:
            gpu.ambient = before
        is_like = name.endswith("_like") or name.startswith("new_")
        if name == "__deepcopy__" or (is_like and "device" in kwargs):
            gpu.put(result.untyped_storage(), target)
        return result

    def _moved(self, name, own, args, kwargs):
        tensor, dtype, copy = args[0], None, kwargs.pop("copy", False)
        if name == "cpu":
            target = None
        elif name == "cuda":
            named = (*args[1:], kwargs.get("device"), "cuda")
            target = self.gpu.resolve(next(each for each in named if each is not None))
        elif args[1:] and isinstance(args[1], Tensor):
            target, dtype = place(args[1]), args[1].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*args[1:], **kwargs)
            target = own if device is None else self.gpu.resolve(device)
        return self._sent(tensor.to(dtype or tensor.dtype, copy=copy), target)

    def _sent(self, tensor, target):
        if place(tensor) == target:
            return tensor
        self.gpu.wait("to device" if target else "to host")  # both block, unless the memory is pinned
        return _Transfer.apply(tensor, self.gpu, target) if tensor.requires_grad else self.gpu.copied(tensor, target)


class _Transfer(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor, gpu, target):
        ctx.gpu, ctx.source = gpu, place(tensor)
        return gpu.copied(tensor, target)

    @staticmethod
    def backward(ctx, gradient):
        return ctx.gpu.copied(gradient, ctx.source), None, None


@functools.cache
def _is_composite(func):
    return torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), Key.CompositeImplicitAutograd)


def _enabled(key):
    """Within a mode, PyTorch no longer applies a lazy `conj()` or negation, on which a composite operator relies."""
    return torch._C._SetExcludeDispatchKeyGuard(key, False)


class _Kernels(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):  # spares the import of torch._dynamo, and a wrapper on every call
        return False

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction(), _enabled(Key.Conjugate), _enabled(Key.Negative):
            return self._run(func, args, kwargs or {})

    def _run(self, func, args, kwargs):
        gpu, name, inputs = self.gpu, func.overloadpacket.__name__, _tensors(args, kwargs)
        places = [place(tensor) for tensor in inputs]
        device = next(filter(None, places), None) if inputs else gpu.ambient
        if name in ("set_", "lift_fresh") or not device:
            return func(*args, **kwargs)
        if _is_composite(func):  # inference mode leaves these whole
            with self:
                return func._op_dk(Key.CompositeImplicitAutograd, *args, **kwargs)
        if name == "copy_":
            if None in places:
                gpu.wait("copy_")
            return func(*args, **kwargs)
        if len(set(places)) > 1:
            self._check_mixed(func, name, args, kwargs, inputs)
        if name in PRODUCTS and not (inputs[0].is_floating_point() or inputs[0].is_complex()):
            raise RuntimeError(f"{name} is not implemented for {inputs[0].dtype} on CUDA")
        if name in WAITS:
            gpu.wait(name)
        if name in INDEXING and any(not place(index) or index.dtype == torch.bool for index in _tensors(args[1])):
            gpu.wait("host or mask index")
        if name in ("index_add", "index_add_") and len(args[2].unique()) < len(args[2]):
            gpu.unordered_sums.add(_line_of_package())
        if name == "_linalg_eigh" and (count := args[0].shape[:-2].numel()) > 1:
            _Allocation(gpu, device, count * EIGH_WORKSPACE * args[0].element_size())  # and is given back at once
        result = func(*args, **kwargs)
        if name == "linalg_cholesky_ex":  # a factor that failed is undefined, and on CUDA it need not be finite
            result[0][result[1] > 0] = torch.nan
        if not func.is_view:
            gpu.operations += 1
            gpu.kernels.add((func, inputs[0].dtype if inputs else None))
        for tensor in _tensors(result):
            gpu.put(tensor.untyped_storage(), device)
        return result

    @staticmethod
    def _check_mixed(func, name, args, kwargs, inputs):
        """Only indices and scalars may stay on the host."""
        devices = {str(place(tensor)) for tensor in inputs if place(tensor)}
        hosts = [tensor for tensor in inputs if not place(tensor)]
        if name in INDEXING and place(args[0]):
            hosts = [tensor for tensor in _tensors(args[2:]) if not place(tensor) and tensor.ndim]
        elif torch.Tag.pointwise in func.tags or name in TAKES_HOST_SCALARS or name.startswith("_foreach"):
            written = _tensors(kwargs.get("out"), args[0] if name.endswith("_") else None)
            hosts = [tensor for tensor in hosts if tensor.ndim or any(tensor is each for each in written)]
        if hosts or len(devices) > 1:
            found = " and ".join(sorted(devices | {"cpu"} if hosts else devices))
            raise RuntimeError(f"Expected all tensors to be on the same device, but found {found} (in {func})")


@contextlib.contextmanager
def imitated_cuda(memory=24e9, count=2):
    """Within it, PyTorch sees `count` GPUs. A file saved there names them, as one from a real GPU does."""
    gpu = Gpu(memory)

    def saved_place(storage):
        allocation = getattr(storage, "allocation", None)
        return allocation and str(allocation.device)

    def restored(storage, location):
        return gpu.put(storage, gpu.resolve(location)) if location.startswith("cuda") else None

    answers = {
        "is_available": lambda: True,
        "device_count": lambda: count,
        "current_device": lambda: gpu.current,
        "set_device": lambda device: setattr(gpu, "current", gpu.resolve(device).index),
        "get_device_properties": lambda *_: SimpleNamespace(total_memory=memory, major=7, minor=0),
        "get_device_capability": lambda *_: (7, 0),
        "get_device_name": lambda *_: "an imitation",
        "mem_get_info": lambda *_: (memory - gpu.others - gpu.allocated, memory),
        "get_per_process_memory_fraction": lambda *_: 1.0,
        "memory_allocated": lambda *_: gpu.allocated,
        "memory_reserved": lambda *_: gpu.allocated,
        "max_memory_allocated": lambda *_: gpu.peak,
        "reset_peak_memory_stats": lambda *_: setattr(gpu, "peak", gpu.allocated),
        "is_current_stream_capturing": lambda: False,
        "get_rng_state_all": list,
        **dict.fromkeys(("set_rng_state_all", "empty_cache", "synchronize"), lambda *_: None),
    }
    registry = [(0, saved_place, restored), *torch.serialization._package_registry]
    with (
        mock.patch.multiple(torch.cuda, **answers),
        mock.patch.object(torch.serialization, "_package_registry", registry),
        _Surface(gpu),
        _Kernels(gpu),
    ):
        yield gpu
