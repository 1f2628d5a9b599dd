"""CUDA's branches on a machine without a GPU.

Tensors stay on the CPU. A storage is marked as being on a GPU when it is moved there, created there
or computed from a marked one, and ``device`` and ``is_cuda`` answer from the mark. Whatever CUDA or
NCCL would refuse raises ``DeviceFault``. Numerics, memory and speed are the CPU's.
"""

import functools
import types

import torch
from torch import Tensor, distributed
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree

GPUS = 2
_current = 0
_backend = None
_MAY_MIX = ("copy_", "_has_compatible_shallow_copy_type", "view_as", "expand_as", "reshape_as")
_INDEXING = ("__getitem__", "__setitem__")


class DeviceFault(Exception):
    pass


def gpu_of(tensor):
    with torch._C.DisableTorchFunction():
        return getattr(tensor.untyped_storage(), "emulated_gpu", None)


def _mark(value, gpu):
    with torch._C.DisableTorchFunction():
        for tensor in _tensors(value):
            tensor.untyped_storage().emulated_gpu = gpu
    return value


def _tensors(value):
    return [leaf for leaf in pytree.tree_leaves(value) if isinstance(leaf, Tensor)]


def _index_of(device):
    """The GPU that a device stands for, or None."""
    if isinstance(device, int):
        return device
    device = torch.device(device)
    if device.type != "cuda":
        return None
    return _current if device.index is None else device.index


class Emulation(TorchFunctionMode):
    """Gradients are not marked, so a backward pass is followed but not ``strict``ly checked."""

    def __init__(self, strict=True):
        super().__init__()
        self.strict = strict

    def __torch_function__(self, func, kinds, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name in ("__get__", "__set__"):
            return _attribute(func, func.__self__.__name__, args)
        if name in ("to", "cuda", "cpu", "type_as"):
            return _moved(name, *args, **kwargs)
        if name == "pin_memory" and gpu_of(args[0]) is None:
            return args[0]
        tensors = _tensors((args, kwargs))
        gpus = {gpu_of(tensor) for tensor in tensors} - {None}
        if name in ("_parse_to", "device") or "distributed" in (
            getattr(func, "__module__", "") or ""
        ):
            return func(*args, **kwargs)
        if kwargs.get("device") is not None:
            gpu, kwargs["device"] = _index_of(kwargs["device"]), "cpu"
            made = func(*args, **kwargs)
            shares = any(made is tensor and gpu_of(tensor) != gpu for tensor in tensors)
            return _mark(made.clone() if shares else made, gpu)
        if name in _MAY_MIX or name.startswith("new_") or name in ("new", "backward", "grad"):
            gpus = {gpu_of(tensors[0])} - {None}
        elif gpus and self.strict:
            _check(name, tensors, gpus)
        result = func(*args, **kwargs)
        return _mark(result, gpus.pop()) if gpus else result


def _check(name, tensors, gpus):
    if name in ("numpy", "__array__"):
        raise DeviceFault("numpy() of a tensor on a GPU")
    if len(gpus) > 1:
        raise DeviceFault(f"{name} of tensors on two GPUs")
    on_cpu = [tensor for tensor in tensors if gpu_of(tensor) is None and tensor.ndim]
    if name in _INDEXING:  # a GPU's tensor takes indices from the CPU, but not the reverse
        if gpu_of(tensors[0]) is None and any(gpu_of(t) is not None and t.ndim for t in tensors):
            raise DeviceFault("a GPU's index into a tensor on the CPU")
    elif on_cpu:
        raise DeviceFault(f"{name} of tensors on a GPU and on the CPU")


def _attribute(func, name, args):
    gpu = gpu_of(args[0])
    if gpu is not None and func.__name__ == "__get__":
        answers = {"device": torch.device("cuda", gpu), "is_cuda": True, "is_cpu": False}
        if name in answers:
            return answers[name]
        if name == "grad":
            return _mark(func(*args), gpu)
    return func(*args)


def _moved(name, tensor, *args, **kwargs):
    gpu = before = gpu_of(tensor)
    if name == "cpu":
        gpu, moved = None, tensor
    elif name == "cuda":
        gpu, moved = _index_of(args[0] if args and args[0] is not None else "cuda"), tensor
    elif args and isinstance(args[0], Tensor):
        gpu, moved = gpu_of(args[0]), tensor.to(args[0].dtype)
    else:
        device = kwargs.pop("device", None)
        if args and (args[0] is None or isinstance(args[0], str | int | torch.device)):
            device, args = args[0], args[1:]
        if device is not None:
            gpu = _index_of(device)
        moved = tensor.to("cpu", *args, **kwargs)
    return _mark(moved.clone() if moved is tensor and gpu != before else moved, gpu)


def _by_channel(x, *tensors):
    return [t.view(-1, *[1] * (x.ndim - 2)) for t in tensors]


def _other_dims(x):
    return [0, *range(2, x.ndim)]


def _wide(x):
    return x if x.dtype == torch.float64 else x.float()


class SyncNormKernels:
    """The five kernels of torch's SyncBatchNorm, which exist for CUDA alone."""

    def batch_norm_stats(x, eps):
        variance, mean = torch.var_mean(_wide(x), _other_dims(x), correction=0)
        return mean, (variance + eps).rsqrt()

    def batch_norm_gather_stats_with_counts(x, means, inverses, at_mean, at_var, rate, eps, counts):
        total = counts.sum()
        shares = (counts / total)[:, None]
        mean = (shares * means).sum(0)
        variance = (shares * (inverses**-2 - eps + (means - mean) ** 2)).sum(0)
        if total > 1:
            at_mean.lerp_(mean, rate)
            at_var.lerp_(variance * total / (total - 1), rate)
        return mean, (variance + eps).rsqrt()

    def batch_norm_elemt(x, weight, bias, mean, inverse, eps):
        weight = torch.ones_like(mean) if weight is None else weight
        bias = torch.zeros_like(weight) if bias is None else bias
        weight, bias, mean, inverse = _by_channel(x, weight, bias, mean, inverse)
        return ((x - mean) * inverse * weight + bias).to(x.dtype)

    def batch_norm_backward_reduce(gradient, x, mean, inverse, weight, *needed):
        total = _wide(gradient).sum(_other_dims(x))
        along = (gradient * (x - _by_channel(x, mean)[0])).sum(_other_dims(x))
        return total, along, along * inverse, total.clone()

    def batch_norm_backward_elemt(gradient, x, mean, inverse, weight, total, along, counts):
        shift, slope = total / counts.sum(), along / counts.sum() * inverse**2
        scale = inverse if weight is None else inverse * weight
        mean, scale, shift, slope = _by_channel(x, mean, scale, shift, slope)
        return ((gradient - shift - (x - mean) * slope) * scale).to(x.dtype)


def _collective(function):
    @functools.wraps(function)
    def checked(*args, **kwargs):
        in_backward = torch._C._current_graph_task_id() != -1
        wrong = [gpu_of(t) for t in _tensors((args, kwargs)) if gpu_of(t) != _current]
        if wrong and not in_backward:
            raise DeviceFault(f"{function.__name__} of a tensor that is not on this rank's GPU")
        return function(*args, **kwargs)

    return checked


def _set_device(device):
    global _current
    _current = _index_of(device)


def emulate_gpus(gigabytes=80):
    """Turn the emulation on for the rest of this process. Call this before importing mmengine."""
    import torchvision  # noqa: F401  (it looks for CUDA's libraries if it sees a GPU)

    properties = types.SimpleNamespace(total_memory=gigabytes * 10**9, major=8, minor=0)
    answers = {
        "is_available": True,
        "device_count": GPUS,
        "get_device_name": "Emulated GPU",
        "get_device_properties": properties,
        "is_bf16_supported": True,
        "is_current_stream_capturing": False,
        "max_memory_allocated": 0,
        "reset_peak_memory_stats": None,
        "synchronize": None,
        "get_rng_state": torch.zeros(16, dtype=torch.uint8),
        "set_rng_state": None,
    }
    torch.accelerator.is_available = lambda: False  # so that loaders start no thread for pinning
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    torch.cuda.current_device, torch.cuda.set_device = lambda: _current, _set_device
    for name, kernel in vars(SyncNormKernels).items():
        if name.startswith("batch_norm"):
            setattr(torch, name, kernel)

    join, load = distributed.init_process_group, torch.load
    autocast, run_backward = torch.autocast.__init__, torch.autograd._engine_run_backward

    def join_on_gloo(backend, **options):
        global _backend
        _backend = backend
        join("gloo", **options)

    def load_to(file, map_location=None, **options):
        gpu = None if map_location is None else _index_of(map_location)
        return _mark(load(file, map_location="cpu", **options), gpu)

    def follow_backward(*args, **kwargs):  # so that a recomputed block takes the same branches
        with Emulation(strict=False):
            return run_backward(*args, **kwargs)

    def autocast_on_cpu(self, device_type, *args, **kwargs):
        autocast(self, "cpu", *args, **kwargs)

    distributed.init_process_group, distributed.get_backend = join_on_gloo, lambda *_: _backend
    for name in ("all_reduce", "all_gather", "broadcast", "send", "isend", "recv"):
        setattr(distributed, name, _collective(getattr(distributed, name)))
    torch.load, torch.autograd._engine_run_backward = load_to, follow_backward
    torch.autocast.__init__ = autocast_on_cpu
    torch.utils.checkpoint._infer_device_type = lambda *_: "cpu"  # where autocast really is
    # What is saved inside an operation has no mark yet, so it would seem to change its device.
    torch.utils.checkpoint._allowed_determinism_checks_to_fns["default"] = lambda _: None
    Emulation().__enter__()


class Tf32(TorchFunctionMode):
    """Rounds a convolution's input and weight to 10 bits of mantissa, as cuDNN does by default."""

    def __torch_function__(self, func, kinds, args=(), kwargs=None):
        if (
            func is torch.conv2d
            and args[0].dtype == torch.float32
            and torch.backends.cudnn.allow_tf32
        ):
            args = (*map(_rounded, args[:2]), *args[2:])
        return func(*args, **(kwargs or {}))


def _rounded(x):
    bits = (x.detach().view(torch.int32) + 0x1000) & ~0x1FFF
    return x + (bits.view(torch.float32) - x.detach())
