"""Which of PyTorch's modes a call is in. The package's private calls to PyTorch are all here."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad
from torch.utils import _pytree

from .. import _kernels
from .._warning import warn

Function = TypeVar("Function", bound=Callable[..., Any])

_PLAIN = (Tensor, torch.nn.Parameter)
_TOO_OLD_TO_COMPILE = torch.__version__ < "2.11"

# For an operator that reads values back.
NOT_CAPTURABLE = tuple(
    getattr(torch._C.Tag, name) for name in ["cudagraph_unsafe"] if hasattr(torch._C.Tag, name)
)


def transforming() -> bool:
    """Whether this call is inside a ``torch.func`` transform."""
    return torch._C._are_functorch_transforms_active()


def tracing() -> bool:
    """Whether ``torch.jit.trace`` is recording, for a graph that may be differentiated later."""
    return torch.jit.is_tracing()  # type: ignore[attr-defined, no-untyped-call]


def has_values(x: Tensor) -> bool:
    """Whether values can be read at all, if need be by waiting for a device."""
    if torch.compiler.is_compiling() or tracing() or x.is_meta or _mapped_over(x):
        return False
    if type(x) not in _PLAIN and is_fake(x):
        return False
    return not (x.is_cuda and torch.cuda.is_current_stream_capturing())


def readable(x: Tensor) -> bool:
    """Whether values can be read without stalling a device or breaking a trace."""
    return has_values(x) and x.is_cpu and type(x) in _PLAIN


def concrete(x: Tensor) -> bool:
    """Whether this is a plain tensor, and not a compiler's stand-in for one."""
    return type(x) in _PLAIN


def eager() -> bool:
    """Whether no compiler, tracer or transform is at work."""
    return not (torch.compiler.is_compiling() or tracing() or transforming())


def forward_mode() -> bool:
    """Whether any tensor may have a tangent."""
    return forward_ad._current_level >= 0


def ordinary(grads: Sequence[Tensor]) -> bool:
    """Whether these gradients are neither mapped over nor followed by forward mode."""
    if transforming() or has_tangent(grads):
        return False
    return not any(map(_functorch.is_legacy_batchedtensor, grads))


def compiling_to_run() -> bool:
    """Whether ``torch.compile`` is tracing for this process, and for no other transform."""
    if not torch.compiler.is_dynamo_compiling() or _exporting():
        return False
    return not (transforming() or forward_mode())


def has_fast_kernels(x: Tensor) -> bool:
    return _kernels.trusted(x.device) is not _kernels.portable


def constant_when_traced(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, which would import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@constant_when_traced
def _exporting() -> bool:
    """Were it traced, some versions would say so under ``torch.compile`` too."""
    return torch.compiler.is_exporting()


def check_compiler() -> None:
    if _TOO_OLD_TO_COMPILE and torch.compiler.is_compiling():
        _warn_of_old_compiler()


@constant_when_traced
def _warn_of_old_compiler() -> None:
    """An error would only make the compiler fall back, or be buried in one of its own."""
    warn(
        f"torch.compile and torch.export need PyTorch 2.11 for these layers, but this is "
        f"{torch.__version__}; upgrade it, or leave the layers uncompiled."
    )


def _mapped_over(x: Tensor) -> bool:
    """Of the transforms, only ``vmap`` hides values."""
    while _functorch.is_functorch_wrapped_tensor(x) and not _functorch.is_batchedtensor(x):
        x = _functorch.get_unwrapped(x)
    return _functorch.is_batchedtensor(x) or _functorch.is_legacy_batchedtensor(x)


def differentiated(x: Tensor) -> bool:
    """Whether any mode of differentiation may be following ``x``."""
    if tracing() or (transforming() and not has_values(x)):
        return True  # Under vmap, a tensor does not say.
    return tracked([x]) or has_tangent([x])


def plain_inference(x: Tensor, *others: Tensor | None) -> bool:
    """Whether a call is on a CPU or CUDA, with no derivative, compiler, transform or autocast."""
    if not (eager() and concrete(x) and x.device.type in ("cpu", "cuda")):
        return False
    given = (x, *others)
    return not (torch.is_autocast_enabled(x.device.type) or tracked(given) or has_tangent(given))


def tracked(arguments: Iterable[Any]) -> bool:
    """Whether reverse mode will record an operation on these arguments."""
    if torch.is_grad_enabled():
        for x in arguments:
            if isinstance(x, Tensor) and x.requires_grad:
                return True
    return False


def has_tangent(arguments: Iterable[Any]) -> bool:
    """Whether forward mode is following any of these arguments."""
    if not (forward_mode() or transforming()):
        return False
    return any(
        isinstance(x, Tensor) and forward_ad.unpack_dual(x, level=0).tangent is not None
        for x in arguments
    )


def register_pytree(
    kind: type, flatten: Callable[[Any], tuple[list[Any], Any]], unflatten: Callable[..., Any]
) -> None:
    """Let transforms see inside a class. ``flatten`` gives its children, and its constants."""
    _pytree.register_pytree_node(kind, flatten, lambda parts, rest: unflatten(list(parts), rest))


def below_autograd(op: Any, arguments: Iterable[Any]) -> Any:
    """Call an operator from within its own autograd kernel."""
    with torch._C._AutoDispatchBelowAutograd():
        return op(*arguments)


@contextlib.contextmanager
def above_autograd() -> Iterator[None]:
    """Within an operator's kernel, let autograd record again."""
    keys = torch._C.DispatchKey
    with contextlib.ExitStack() as stack:
        for key in (keys.AutogradFunctionality, keys.AutogradOther, keys.ADInplaceOrView):
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        stack.enter_context(torch.enable_grad())
        yield
