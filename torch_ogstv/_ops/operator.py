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

LIBRARY = torch.library.Library("torch_ogstv", "DEF")


def save_operands(result: Any, *operands: Any) -> tuple[Any, ...]:
    return operands


class Rule(NamedTuple):
    """An operator's derivative in reverse mode.

    Attributes:
        save: picks from ``(result, *operands)`` what ``backward`` needs.
        backward: maps ``(needed, *result_gradients, *saved)`` to the gradients of the schema's
            first arguments. ``needed`` has the names of the arguments that want one.
        forward: maps ``(needed, *operands)`` to the result and what to save, in the place of the
            kernel and ``save``, if the gradient is cheaper to prepare along with the result.
        constants: the indices of the results that have no gradient. If it is given, a result that
            is `absent` or was not used has ``None`` for its gradient, rather than zeros.
    """

    save: Callable[..., tuple[Any, ...]]
    backward: Callable[..., Gradients]
    forward: Callable[..., tuple[Any, tuple[Any, ...]]] | None = None
    constants: Sequence[int] | None = None

    @staticmethod
    def retracing(backward_operator: Callable[..., Gradients]) -> "Rule":
        """The rule that saves the operands alone, for an operator that takes the steps again."""

        def backward(needed: Needed, *gradients_and_operands: Any) -> Gradients:
            return backward_operator(*gradients_and_operands)

        return Rule(save_operands, backward)


@dataclass(slots=True)
class _Call:
    """Not a tuple, into which autograd would look."""

    op: Any
    names: Sequence[str]
    rule: Rule
    operands: Sequence[Any]


class Operator(torch.autograd.Function):
    """Any operator's node in the graph of a backward pass. It follows the operator's `Rule`."""

    @staticmethod
    def forward(ctx: Any, call: _Call, *arguments: Any) -> Any:
        rule = call.rule
        wants = zip(call.names, ctx.needs_input_grad[1:], strict=True)
        ctx.names, ctx.rule, ctx.needed = call.names, rule, {name for name, want in wants if want}
        if rule.forward is None:
            result = modes.below_autograd(call.op, arguments)
            saved = rule.save(result, *call.operands)
        else:
            result, saved = rule.forward(ctx.needed, *call.operands)
        if rule.constants is not None:
            ctx.set_materialize_grads(False)
            ctx.mark_non_differentiable(*[result[index] for index in rule.constants])
        ctx.outline, held = taken_apart(saved)
        ctx.save_for_backward(*held)
        return result

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Gradients:
        if ctx.rule.constants is not None:
            grads = tuple(None if x is None or 0 in x.shape[1:] else x for x in grads)
        if all(grad is None for grad in grads):
            return (None,) * (1 + len(ctx.names))
        needed = ctx.needed
        found = ctx.rule.backward(needed, *grads, *ctx.outline.fill(ctx.saved_tensors))
        return None, *[found[i] if name in needed else None for i, name in enumerate(ctx.names)]


def _always(*operands: Any) -> bool:
    return True


def operator(
    portable: Callable[Operands, Result],
    allocate: Callable[..., Any],
    rule: Rule | None = None,
    *,
    differentiable: Callable[..., Any] | None = None,
    inlines: Callable[..., bool] = _always,
    fits: Callable[..., bool] = _always,
    schema: Schema | None = None,
    kernel: Callable[..., Any] | None = None,
) -> Callable[Operands, Result]:
    """Register an operator whose tensors all have the batch as their first axis.

    Args:
        portable: the portable kernel. The schema and the fast kernels go by its name.
        allocate: makes empty results from the operands.
        rule: without one, autograd always sees inside.
        differentiable: stands in for ``portable`` where autograd has to see inside.
        inlines: whether a compiler may have ``portable`` in its place, derivative and all.
        fits: whether the kernels and the rule can take these operands. If not, ``portable`` does.
        schema: stands in for that of ``portable``.
        kernel: serves every set of ``kernels``, which it takes by that keyword.
    """
    schema = schema or Schema.of(portable)
    name, names = schema.name, schema.names
    LIBRARY.define(schema.text)
    op = getattr(torch.ops.torch_ogstv, name).default
    transparent: Callable[..., Any] = differentiable or portable

    def meta(*arguments: Any) -> Any:
        return allocate(*schema.bundle(arguments))

    def run(*arguments: Any) -> Any:
        operands = schema.bundle(arguments)
        first = next(x for x in arguments if isinstance(x, Tensor))
        if first.shape[0] == 0:
            return map_tensors(torch.zeros_like, allocate(*operands))
        if not fits(*operands):
            return transparent(*operands)
        if kernel is None:
            return _kernels.served(first.device, lambda kernels: getattr(kernels, name)(*operands))
        return _kernels.served(first.device, lambda kernels: kernel(*operands, kernels=kernels))

    def differentiably(operands: Sequence[Any], arguments: Sequence[Any]) -> Any:
        if modes.has_tangent(arguments):
            return transparent(*operands)
        if not modes.tracked(arguments):
            return modes.below_autograd(op, arguments)
        if rule is None or modes.transforming() or not fits(*operands):
            return transparent(*operands)
        return Operator.apply(_Call(op, names, rule, operands), *arguments)

    def autograd(*arguments: Any) -> Any:
        return differentiably(schema.bundle(arguments), arguments)

    def call(*operands: Operands.args, **_: Operands.kwargs) -> Result:
        if modes.eager():  # Autograd's dispatch key would only lead back here.
            return differentiably(operands, schema.flatten(operands))
        if torch.compiler.is_compiling() and _kernels.portable_forced() and inlines(*operands):
            return portable(*operands, **_)  # Let the compiler fuse it.
        if not schema.traceable and modes.tracing():
            return portable(*operands, **_)
        return op(*schema.flatten(operands))

    LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    LIBRARY.impl(name, autograd, "Autograd")
    LIBRARY.impl(name, meta, "Meta")
    torch.library.register_vmap(op, _vmap_rule(op), lib=LIBRARY)
    return call


def composite(definition: Callable[Operands, Result]) -> Callable[Operands, Result]:
    """Register an operator that only calls others, and so has their rules."""
    schema = Schema.of(definition)
    LIBRARY.define(schema.text)

    def run(*arguments: Any) -> Any:
        return cast(Any, definition)(*schema.bundle(arguments))

    LIBRARY.impl(schema.name, run, "CompositeImplicitAutograd")
    return definition


def _vmap_rule(op: Any) -> Callable[..., tuple[Any, int]]:
    """The mapped axis is folded into the batch."""

    def vmap(info: Any, axes: tuple[Any, ...], *arguments: Any) -> tuple[Any, int]:
        def fold(x: Any, axis: int | None) -> Any:
            if not isinstance(x, Tensor):
                return x
            mapped = x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0)
            return mapped.flatten(0, 1)

        def unfold(x: Tensor) -> Tensor:
            return x.unflatten(0, (info.batch_size, x.shape[0] // info.batch_size))

        return map_tensors(unfold, op(*map(fold, arguments, axes))), 0

    return vmap
