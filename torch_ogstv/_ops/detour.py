"""Letting some samples go around a run, while its parameters still get their gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import modes

Join = Callable[[Tensor, Tensor], Tensor]


def forked(y: Tensor, around: Tensor) -> tuple[Tensor, Tensor, Join]:
    """``y`` for the run, ``y`` for the way around it, and what joins their results.

    A sample that goes ``around (B, 1, 1, 1, 1)`` has the value of that way, and its gradient for
    ``y``. For everything else, it has the gradient of the run.
    """
    if modes.eager() and not modes.forward_mode():
        for_run, for_exact = _Fork.apply(y, around) if modes.tracked([y]) else (y, y)
        return for_run, for_exact, lambda x, exact: _Join.apply(x, exact, around)

    def join(x: Tensor, exact: Tensor) -> Tensor:
        return torch.where(around, exact + (x - x.detach()), x)

    return torch.where(around, y.detach(), y), y, join


class _Join(torch.autograd.Function):
    """It hands the whole gradient to both ways, so that the choice takes one pass, in `_Fork`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, exact: Tensor, around: Tensor) -> Tensor:
        return torch.where(around, exact, x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        return grad, grad, None


class _Fork(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y: Tensor, around: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(around)
        return y.view_as(y), y.view_as(y)

    @staticmethod
    def backward(ctx: Any, by_run: Tensor, by_exact: Tensor) -> tuple[Tensor, None]:
        (around,) = ctx.saved_tensors
        return torch.where(around, by_exact, by_run), None
