"""What all operators share: registration with ``torch.library``, and differentiation.

An operator is defined by its portable kernel. Ordinary backward passes use the operator's own
rule, which calls fused kernels. Everything else (forward mode, ``torch.func``, the derivative of
a backward kernel) goes through autograd on the portable kernel, so it is right to any order
without a second rule.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

import torch
from torch import Tensor

from .. import _kernels
from .._terms.bundles import map_tensors, taken_apart
from . import modes
from .schemas import Schema

Operands = ParamSpec("Operands")
Result = TypeVar("Result")
Needed = set[str]
Gradients = tuple[Tensor | None, ...]

_LIBRARY = torch.library.Library("torch_ogstv", "DEF")


def save_operands(result: Any, *operands: Any) -> tuple[Any, ...]:
    return operands


class Rule(NamedTuple):
    """An operator's derivative in reverse mode.

    Attributes:
        save: picks from ``(result, *operands)`` what ``backward`` needs.
        backward: maps ``(needed, *result_gradients, *saved)`` to the gradients of the schema's
            first arguments. ``needed`` has the names of the arguments that want one.
        forward: maps ``(needed, direct, *operands)`` to the result and what to save, in the place
            of the kernel and ``save``, if the gradient is cheaper to prepare along with the result.
            ``direct`` is whether it may call a kernel without the dispatcher.
    """

    save: Callable[..., tuple[Any, ...]]
    backward: Callable[..., Gradients]
    forward: Callable[..., tuple[Any, tuple[Any, ...]]] | None = None

    @staticmethod
    def retracing(backward_operator: Callable[..., Gradients]) -> "Rule":
        """The rule that saves the operands alone, for an operator that takes the steps again."""

        def backward(needed: Needed, *gradients_and_operands: Any) -> Gradients:
            return backward_operator(*gradients_and_operands)

        return Rule(save_operands, backward)


@dataclass(slots=True)
class _Call:
    """Not a tuple, into which autograd would look."""

    operands: Sequence[Any]
    direct: bool  # whether the kernel may be called without the dispatcher


def operator(
    portable: Callable[Operands, Result],
    allocate: Callable[..., Any],
    rule: Rule | None = None,
    differentiable: Callable[..., Any] | None = None,
    inlines: bool = True,
    fits: Callable[..., bool] | None = None,
) -> Callable[Operands, Result]:
    """Register an operator whose tensors all have the batch as their first axis.

    Args:
        portable: the portable kernel. The schema and the fast kernels go by its name.
        allocate: makes empty results from the operands.
        rule: without one, autograd always sees inside.
        differentiable: stands in for ``portable`` where autograd has to see inside.
        inlines: whether a compiler may have ``portable`` in its place, derivative and all.
        fits: whether the kernels and the rule can take these operands. If not, ``portable`` does.
    """
    schema = Schema(portable)
    _LIBRARY.define(schema.text)
    op = getattr(torch.ops.torch_ogstv, schema.name).default
    transparent: Callable[..., Any] = differentiable or portable

    def meta(*arguments: Any) -> Any:
        return allocate(*schema.bundle(arguments))

    def compute(first: Tensor, operands: Sequence[Any]) -> Any:
        if first.shape[0] == 0:
            return map_tensors(torch.zeros_like, allocate(*operands))
        if fits is not None and not fits(*operands):
            return transparent(*operands)
        return getattr(_kernels.trusted(first.device), schema.name)(*operands)

    def run(*arguments: Any) -> Any:
        return compute(arguments[0], schema.bundle(arguments))

    def untracked(given: _Call, arguments: Sequence[Any]) -> Any:
        if given.direct:
            return compute(arguments[0], given.operands)
        return modes.below_autograd(op, arguments)

    function = None if rule is None else _autograd_function(untracked, schema, rule)

    def differentiably(given: _Call, arguments: Sequence[Any]) -> Any:
        if modes.has_tangent(arguments):
            return transparent(*given.operands)
        if not modes.tracked(arguments):
            return untracked(given, arguments)
        if function is None or modes.transforming():
            return transparent(*given.operands)
        if fits is not None and not fits(*given.operands):
            return transparent(*given.operands)
        return function.apply(given, *arguments)

    def autograd(*arguments: Any) -> Any:
        return differentiably(_Call(schema.bundle(arguments), direct=False), arguments)

    def call(*operands: Operands.args, **_: Operands.kwargs) -> Result:
        if inlines and torch.compiler.is_compiling() and _kernels.portable_forced():
            return portable(*operands, **_)  # Let the compiler fuse it.
        if "extent" in schema.names and modes.tracing():
            return portable(*operands, **_)  # The tracer cannot record an optional list.
        arguments = schema.flatten(operands)
        if modes.unobserved(arguments):  # Two trips through the dispatcher outlast a small kernel.
            return differentiably(_Call(schema.bundle(arguments), direct=True), arguments)
        return op(*arguments)

    _LIBRARY.impl(schema.name, run, "CompositeExplicitAutograd")
    _LIBRARY.impl(schema.name, autograd, "Autograd")
    _LIBRARY.impl(schema.name, meta, "Meta")
    torch.library.register_vmap(op, _vmap_rule(op), lib=_LIBRARY)
    return call


def composite(definition: Callable[Operands, Result]) -> Callable[Operands, Result]:
    """Register an operator that only calls others, and so has their rules."""
    schema = Schema(definition)
    _LIBRARY.define(schema.text)

    def run(*arguments: Any) -> Any:
        return cast(Any, definition)(*schema.bundle(arguments))

    _LIBRARY.impl(schema.name, run, "CompositeImplicitAutograd")
    return definition


def _autograd_function(untracked: Callable[..., Any], schema: Schema, rule: Rule) -> Any:
    def forward(ctx: Any, given: _Call, *arguments: Any) -> Any:
        wants = zip(schema.names, ctx.needs_input_grad[1:], strict=True)
        ctx.needed = {name for name, wanted in wants if wanted}
        if rule.forward is None:
            result = untracked(given, arguments)
            saved = rule.save(result, *given.operands)
        else:
            result, saved = rule.forward(ctx.needed, given.direct, *given.operands)
        ctx.outline, held = taken_apart(saved)
        ctx.save_for_backward(*held)
        return result

    def backward(ctx: Any, *grads: Tensor) -> Gradients:
        needed = ctx.needed
        found = rule.backward(needed, *grads, *ctx.outline.fill(ctx.saved_tensors))
        return None, *[found[i] if name in needed else None for i, name in enumerate(schema.names)]

    # The class's name is what a profile or a graph of the backward pass shows.
    name = schema.name.title().replace("_", "")
    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    return type(name, (torch.autograd.Function,), methods)


def _vmap_rule(op: Any) -> Callable[..., tuple[Any, int]]:
    """The mapped axis is folded into the batch."""

    def vmap(info: Any, axes: tuple[Any, ...], *arguments: Any) -> tuple[Any, int]:
        def fold(x: Any, axis: int | None) -> Any:
            if not isinstance(x, Tensor):
                return x
            mapped = x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0)
            return mapped.flatten(0, 1)

        def unfold(x: Tensor) -> Tensor:
            return x.unflatten(0, (info.batch_size, -1))

        return map_tensors(unfold, op(*map(fold, arguments, axes))), 0

    return vmap
