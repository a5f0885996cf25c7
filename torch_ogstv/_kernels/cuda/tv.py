"""Exact 1-D total variation."""

from torch import Tensor

from . import programme
from .bisection import jump_signs
from .segments import from_signs

MANY = 2048  # This many rows fill a GPU with one thread each.


def tv(y: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
    if len(y) >= MANY:
        return programme.tv(y, lam)
    y = y.contiguous()
    lam = lam.contiguous()
    signs = jump_signs(y, None, lam)
    return from_signs(y, lam, signs), signs


def weighted_jumps(y: Tensor, weights: Tensor, lam: Tensor) -> Tensor:
    return jump_signs(y.contiguous(), weights.contiguous(), lam.contiguous())
