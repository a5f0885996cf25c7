"""Work that is put off until its result is asked for, since often it never is."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from .modes import has_tangent, tracing, transforming, unobserved

Value = TypeVar("Value")


class Deferred(Generic[Value]):
    """The value that ``compute()`` has in the present mode of autograd, whenever it is called."""

    def __init__(self, compute: Callable[[], Value]) -> None:
        self._compute: Callable[[], Value] | None = compute
        self._value: Value
        self._records = torch.is_grad_enabled()
        self._infers = torch.is_inference_mode_enabled()

    def __call__(self) -> Value:
        if self._compute is None:
            return self._value
        if torch.compiler.is_compiling() or tracing() or transforming():  # It would not last.
            return self._compute()
        with (
            torch.inference_mode(self._infers),
            torch.set_grad_enabled(self._records),
            # A checkpoint that reads it would not save the same again on its second run.
            saved_tensors_hooks(Tensor.detach, _itself),
        ):
            self._value = self._compute()
        self._compute = None
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle holds the value."""
        return _itself, (self(),)


def deferrable(operands: Sequence[object]) -> bool:
    """Whether no compiler, transform, mode or stream has a claim on work with these."""
    return unobserved(operands) and not (transforming() or tracing() or has_tangent(operands))


def evaluated(value: Value | Deferred[Value]) -> Value:
    return value() if isinstance(value, Deferred) else value


def _itself(value: Value) -> Value:
    return value
