"""Which of PyTorch's modes a call is in. The package's private calls to PyTorch are all here."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils import _pytree


def transforming() -> bool:
    """Whether this call is inside a ``torch.func`` transform."""
    return torch._C._are_functorch_transforms_active()


def tracing() -> bool:
    """Whether ``torch.jit.trace`` is recording, for a graph that may be differentiated later."""
    return torch.jit.is_tracing()  # type: ignore[attr-defined, no-untyped-call]


def readable(x: Tensor) -> bool:
    """Whether values can be read without stalling a device or breaking a trace."""
    if torch.compiler.is_compiling() or tracing():
        return False
    if not x.is_cpu or type(x) not in (Tensor, torch.nn.Parameter):
        return False
    if not transforming():
        return True
    try:
        bool(x.any())
    except RuntimeError:  # Of the transforms, only vmap hides the values that it maps over.
        return False
    return True


def differentiated(x: Tensor) -> bool:
    """Whether any mode of differentiation may be following ``x``."""
    if tracing() or (transforming() and not readable(x)):
        return True  # Under vmap, a tensor does not say.
    return tracked([x]) or has_tangent([x])


def plain_inference(x: Tensor, *others: Tensor | None) -> bool:
    """Whether a call is on a CPU, with no derivative, compiler, transform or autocast."""
    if transforming() or not readable(x) or torch.is_autocast_enabled("cpu"):
        return False
    return not (tracked((x, *others)) or has_tangent((x, *others)))


def tracked(arguments: Iterable[Any]) -> bool:
    """Whether reverse mode will record an operation on these arguments."""
    return torch.is_grad_enabled() and any(
        isinstance(x, Tensor) and x.requires_grad for x in arguments
    )


def has_tangent(arguments: Iterable[Any]) -> bool:
    """Whether forward mode is following any of these arguments."""
    if forward_ad._current_level < 0 and not transforming():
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
