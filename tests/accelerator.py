"""A stand-in for a GPU: real values, computed on the CPU, under a device's rules.

Importing this registers a device type for the whole process, after which autograd treats it as
the accelerator. So only a child process of the tests may import it. The layers take their portable
kernels on it, as they do on MPS, on XPU and on CUDA without Triton.
"""

import contextlib
import functools

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
Key = torch._C.DispatchKey

READS = (aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select)
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
PADS = (aten.constant_pad_nd, aten.replication_pad3d, aten.reflection_pad3d)


class Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


backend_registration._setup_privateuseone_for_python_backend("gpu", Backend())
torch.autograd.set_multithreading_enabled(False)
GPU = torch.device("gpu", 0)


class Resident(torch.Tensor):
    """A tensor that is said to be on the device, whose ``values`` are on the CPU."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if Accelerator.current.mps and values.dtype in (torch.float64, torch.complex128):
            raise TypeError("MPS has no float64.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        x = cls._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device=GPU, **layout)
        x.values_on_cpu = values
        return x

    def __repr__(self):
        return f"Resident({self.values_on_cpu})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return Accelerator.current.__torch_dispatch__(op, types, args, kwargs)


class Accelerator(TorchDispatchMode):
    """Refuses operands on two devices, and counts the ``reads`` that would wait for the device.

    With ``mps``, it also refuses whatever Apple's GPUs refuse or get wrong, by PyTorch's source.
    """

    current = None

    def __init__(self, mps=False):
        super().__init__()
        self.mps = mps
        self.reads = 0
        Accelerator.current = self

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        operands = []
        on_tensors(operands.append, [*args, *kwargs.values()])
        target = kwargs.get("device")
        arrives = target is not None and target.type == GPU.type
        if not arrives and not any(isinstance(x, Resident) for x in operands):
            return op(*args, **kwargs)
        if (key := composite_kernel(op)) is not None:
            with self:
                return op._op_dk(key, *args, **kwargs)

        kind = op.overloadpacket
        departs = target is not None and not arrives
        if kind in (aten.copy_, aten._to_copy):
            departs = departs or (kind is aten.copy_ and not isinstance(args[0], Resident))
        elif kind not in INDEXING and any(x.is_cpu and x.ndim for x in operands):
            raise RuntimeError(f"{op} has operands on two devices.")
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"{op} has the CPU's generator.")
        if self.mps:
            check_mps_rules(op, args, kwargs)
        masked = kind in INDEXING and any(i is not None and i.dtype == torch.bool for i in args[1])
        self.reads += departs or masked or kind in READS
        return computed(op, args, kwargs, departs)


@functools.cache
def composite_kernel(op):
    """The key of a kernel that is made of other operators, which are then seen one by one."""
    if op.namespace == "torch_ogstv":
        return Key.CompositeExplicitAutograd
    implicit = torch._C._dispatch_has_kernel_for_dispatch_key(
        op.name(), "CompositeImplicitAutograd"
    )
    return Key.CompositeImplicitAutograd if implicit else None


def check_mps_rules(op, args, kwargs):
    kind = op.overloadpacket
    if kind is aten._adaptive_avg_pool2d:
        if any(n % cells for n, cells in zip(args[0].shape[-2:], args[1], strict=True)):
            raise RuntimeError("MPS pools only into cells of one size.")
    elif kind in PADS and args[0].ndim > 4 and any(width > 0 for width in args[1]):
        raise RuntimeError("MPS spoils a large tensor of five axes when it pads it.")
    elif kind in (aten.cummax, aten.cummin):
        raise NotImplementedError(f"MPS has no {op} in PyTorch 2.7.")
    elif kwargs.get("non_blocking"):
        raise RuntimeError("MPS may copy a temporary after it has been freed.")


def computed(op, args, kwargs, departs):
    cpu_args = on_tensors(values_of, args)
    cpu_kwargs = {name: values_of(value) for name, value in kwargs.items()}
    if "device" in kwargs:
        cpu_kwargs["device"] = torch.device("cpu")
    result = op(*cpu_args, **cpu_kwargs)
    first = op._schema.arguments[0].alias_info
    if first is not None and first.is_write:
        return args[0]
    if "out" in kwargs:
        return kwargs["out"]
    if departs:
        return result
    # A view is an inference tensor only if its base is.
    inference = args[0].is_inference() if op.is_view else torch.is_inference_mode_enabled()
    with torch._C._InferenceMode(inference):
        return on_tensors(lambda x: Resident(x.resolve_conj()), result)


def on_tensors(function, value):
    if isinstance(value, (tuple, list)):
        return type(value)([on_tensors(function, part) for part in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def values_of(x):
    return x.values_on_cpu if isinstance(x, Resident) else x


@contextlib.contextmanager
def accelerator(mps=False, default=False):
    """``default`` makes it the default device too."""
    with Accelerator(mps) as device, GPU if default else contextlib.nullcontext():
        yield device


def allocate(size, stride=None, dtype=None, **_):
    values = torch.empty(size, dtype=dtype, device="cpu")
    return Resident(values if stride is None else values.as_strided(size, stride))


def copy_from(source, target, non_blocking=False):
    values_of(target).copy_(values_of(source))
    return target


# ``torch.tensor(..., device=)`` goes around dispatch modes, and needs these.
LIBRARY = torch.library.Library("aten", "IMPL")
LIBRARY.impl("empty_strided", allocate, "PrivateUse1")
LIBRARY.impl("empty.memory_format", allocate, "PrivateUse1")
LIBRARY.impl("_copy_from", copy_from, "PrivateUse1")
