"""What all operators share: registration with ``torch.library``, and differentiation.

An operator is defined by its portable kernel, which supplies the name and the schema. Ordinary
backward passes use the operator's own rule, which calls fused kernels. Everything else (forward
mode, ``torch.func``, the derivative of a backward kernel) goes through autograd on the portable
kernel, so it is right to any order without a second rule.
"""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .. import _kernels

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LIBRARY = torch.library.Library("torch_ogstv", "DEF")


def operator(
    portable: Callable[Arguments, Result],
    allocate: Callable[..., Any],
    save: Callable[..., tuple[Any, ...]] | None = None,
    rule: Callable[..., tuple[Tensor | None, ...]] | None = None,
    differentiable: Callable[..., Any] | None = None,
) -> Callable[Arguments, Result]:
    """Register an operator whose tensors all have the batch as their first axis.

    Args:
        portable: the portable kernel. The fast ones go by the same name.
        allocate: makes empty results from the arguments.
        save: picks from ``(result, *arguments)`` what ``rule`` needs.
        rule: maps ``(needed, *result_gradients, *saved)`` to the gradients of the first arguments,
            where ``needed`` says which of the arguments want one.
        differentiable: stands in for ``portable`` where autograd has to see inside.
    """
    name = portable.__name__
    transparent: Callable[..., Any] = differentiable or portable
    _LIBRARY.define(name + torch.library.infer_schema(portable, mutates_args=()))
    op = getattr(torch.ops.torch_ogstv, name).default

    def run(*args: Any) -> Any:
        if args[0].shape[0] == 0:
            return _map(torch.zeros_like, allocate(*args))
        return getattr(_kernels.for_device(args[0].device.type), name)(*args)

    def below_autograd(*args: Any) -> Any:
        with torch._C._AutoDispatchBelowAutograd():
            return op(*args)

    def forward(ctx: Any, *args: Any) -> Any:
        assert save is not None
        result = below_autograd(*args)
        saved = save(result, *args)
        ctx.save_for_backward(*(x if isinstance(x, Tensor) else None for x in saved))
        ctx.constants = [None if isinstance(x, Tensor) else x for x in saved]
        return result

    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        assert rule is not None
        pairs = zip(ctx.saved_tensors, ctx.constants, strict=True)
        found = rule(ctx.needs_input_grad, *grads, *(c if t is None else t for t, c in pairs))
        return tuple(found[i] if need else None for i, need in enumerate(ctx.needs_input_grad))

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    function: Any = type(name.title().replace("_", ""), (torch.autograd.Function,), methods)

    def autograd(*args: Any) -> Any:
        tracked = torch.is_grad_enabled() and torch._C._any_requires_grad(*args)
        if _has_tangent(args) or (tracked and (rule is None or transforming())):
            return transparent(*args)
        return function.apply(*args) if tracked else below_autograd(*args)

    def vmap(info: Any, axes: tuple[Any, ...], *args: Any) -> tuple[Any, int]:
        def fold(x: Tensor, axis: int | None) -> Tensor:
            x = x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0)
            return x.flatten(0, 1)

        pairs = zip(args, axes, strict=True)
        result = op(*(fold(x, axis) if isinstance(x, Tensor) else x for x, axis in pairs))
        return _map(lambda x: x.unflatten(0, (info.batch_size, -1)), result), 0

    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    _LIBRARY.impl(name, autograd, "Autograd")
    _LIBRARY.impl(name, allocate, "Meta")
    torch.library.register_vmap(op, vmap, lib=_LIBRARY)

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling() and _kernels.portable_forced():
            return portable(*args, **kwargs)  # Let the compiler fuse it.
        return op(*args, **kwargs)

    return call


def transforming() -> bool:
    """Whether this call is inside a ``torch.func`` transform."""
    return torch._C._are_functorch_transforms_active()


def _has_tangent(args: tuple[Any, ...]) -> bool:
    return (forward_ad._current_level >= 0 or transforming()) and any(
        isinstance(x, Tensor) and forward_ad.unpack_dual(x, level=0).tangent is not None
        for x in args
    )


def _map(function: Callable[[Tensor], Tensor], result: Tensor | tuple[Tensor, ...]) -> Any:
    return function(result) if isinstance(result, Tensor) else tuple(map(function, result))


def empty(like: Tensor) -> Tensor:
    """A contiguous result."""
    return like.new_empty(like.shape)


def empty_gradients(*operands: Tensor | None) -> tuple[Tensor, ...]:
    """Results for a backward operator. The first operand is present."""
    first = operands[0]
    assert first is not None
    return tuple(first.new_empty(first.shape[0], 0) if x is None else empty(x) for x in operands)
