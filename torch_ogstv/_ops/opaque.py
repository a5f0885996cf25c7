"""A whole call as one operator, so that a compiled graph can hold a loop that reads values.

The operator runs the function eagerly. Its backward operator runs it again, under autograd, as
operators can hand each other only tensors of known shapes. The graph holds the function's name and
its constants as a pickle. Those are private to one release, so the operator is never exported.
"""

import enum
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._terms.bundles import map_leaves, tensors
from .._terms.fidelities import Fidelity
from .._terms.fields import empty
from . import modes

_CALL = "str call, Tensor[] operands, SymInt[] integers"
_LIBRARY = torch.library.Library("torch_ogstv", "FRAGMENT")
_LIBRARY.define(f"opaque({_CALL}, Tensor[] like) -> Tensor[]", tags=modes.NOT_CAPTURABLE)
_LIBRARY.define(
    f"opaque_backward({_CALL}, Tensor?[] grads, int[] wanted) -> Tensor[]",
    tags=modes.NOT_CAPTURABLE,
)


class _Slot(enum.Enum):
    """What has been taken out of a call, to be a variable of the graph."""

    TENSOR = 0
    FLOAT = 1  # It travels as a tensor on the CPU.
    INTEGER = 2


def opaquely(
    function: Callable[..., Any], like: Sequence[Tensor], /, *args: Any, **kwargs: Any
) -> list[Tensor]:
    """The tensors of the bundle ``function(*args, **kwargs)``, in the types of those ``like``."""
    if isinstance(kwargs.get("fidelity"), Fidelity):  # A pickle would freeze what it holds.
        return tensors(torch.compiler.disable(function)(*args, **kwargs))
    operands: list[Any] = []
    integers: list[int | torch.SymInt] = []

    def take(value: Any) -> Any:
        if isinstance(value, list):
            return map_leaves(take, tuple(value))
        if isinstance(value, Tensor):
            operands.append(value)
            return _Slot.TENSOR
        if isinstance(value, (float, torch.SymFloat)):
            operands.append(torch.ones(1, dtype=torch.float64, device="cpu") * value)
            return _Slot.FLOAT
        if isinstance(value, (int, torch.SymInt)) and not isinstance(value, bool):
            integers.append(value)
            return _Slot.INTEGER
        return value

    call = _as_text(map_leaves(take, (function, args, tuple(kwargs.items()))))
    results: list[Tensor] = torch.ops.torch_ogstv.opaque(call, operands, integers, _empty(like))
    return results


@modes.constant_when_traced
def _as_text(call: tuple[Any, ...]) -> str:
    return pickle.dumps(call).hex()


def _empty(like: Sequence[Tensor]) -> list[Tensor]:
    return [empty(x) for x in like]


def _results(call: str, operands: Sequence[Tensor], integers: Sequence[int]) -> list[Tensor]:
    next_operand, next_integer = iter(operands).__next__, iter(integers).__next__

    def put_back(value: Any) -> Any:
        if not isinstance(value, _Slot):
            return value
        if value is _Slot.INTEGER:
            return next_integer()
        return next_operand() if value is _Slot.TENSOR else next_operand().item()

    function, args, kwargs = map_leaves(put_back, pickle.loads(bytes.fromhex(call)))
    return tensors(torch.compiler.disable(function)(*args, **dict(kwargs)))


def _gradients(
    call: str,
    operands: Sequence[Tensor],
    integers: Sequence[int],
    grads: Sequence[Tensor | None],
    wanted: Sequence[int],
    create_graph: bool,
) -> list[Tensor]:
    pairs = zip(_results(call, operands, integers), grads, strict=True)
    used = [(x, grad.to(x.dtype)) for x, grad in pairs if x.requires_grad and grad is not None]
    inputs = [operands[index] for index in wanted]
    if not used:
        return [torch.zeros_like(x) for x in inputs]
    results, seeds = zip(*used, strict=True)
    found = torch.autograd.grad(
        results, inputs, seeds, create_graph=create_graph, materialize_grads=True
    )
    return list(found)


def _opaque(
    call: str, operands: list[Tensor], integers: list[int], like: list[Tensor]
) -> list[Tensor]:
    with torch.no_grad():
        results = _results(call, operands, integers)
    return [copy.copy_(x) for copy, x in zip(_empty(like), results, strict=True)]


def _opaque_backward(
    call: str,
    operands: list[Tensor],
    integers: list[int],
    grads: list[Tensor | None],
    wanted: list[int],
) -> list[Tensor]:
    with modes.above_autograd():
        leaves = [x.detach().requires_grad_(index in wanted) for index, x in enumerate(operands)]
        found = _gradients(call, leaves, integers, grads, wanted, create_graph=False)
    return [copy.copy_(x) for copy, x in zip(_empty(found), found, strict=True)]


def _allocate(call: str, operands: Any, integers: Any, like: list[Tensor]) -> list[Tensor]:
    return _empty(like)


def _allocate_gradients(call: str, operands: list[Tensor], *others: Any) -> list[Tensor]:
    *_, wanted = others
    return _empty([operands[index] for index in wanted])


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.call, operands, ctx.integers, _ = inputs
    ctx.wanted = [index for index, x in enumerate(operands) if x.requires_grad]
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*operands)


def _backward(ctx: Any, grads: list[Tensor | None]) -> tuple[Any, ...]:
    operands = [x.view_as(x) for x in ctx.saved_tensors]  # One tensor may be two operands.
    arguments = (ctx.call, operands, ctx.integers, grads, ctx.wanted)
    if torch.is_grad_enabled():
        found = _gradients(*arguments, create_graph=True)
    else:
        found = torch.ops.torch_ogstv.opaque_backward(*arguments)
    by_index = dict(zip(ctx.wanted, found, strict=True))
    d_operands = [by_index.get(index) for index in range(len(operands))]
    return None, d_operands, None if ctx.integers else [], [None] * len(grads)


_LIBRARY.impl("opaque", _opaque, "CompositeExplicitAutograd")
_LIBRARY.impl("opaque_backward", _opaque_backward, "CompositeExplicitAutograd")
torch.library.register_fake("torch_ogstv::opaque", _allocate, lib=_LIBRARY)
torch.library.register_fake("torch_ogstv::opaque_backward", _allocate_gradients, lib=_LIBRARY)
torch.library.register_autograd("torch_ogstv::opaque", _backward, setup_context=_save, lib=_LIBRARY)
