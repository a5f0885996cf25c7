"""Sums of products for four outputs at a time, which share each load of an input.

They take half of the registers: 16 with AVX-512, and 8 with AVX2.
"""

from torch import Tensor
from torch.nn.functional import pad

from .jit import routine
from .launch import Array
from .registers import WIDTH
from .vectors import Vector, filler, getter, loader, peek

TOGETHER = 4
LANES = WIDTH * WIDTH // TOGETHER

RegisterBlock = tuple[Vector, Vector, Vector, Vector]

load = loader(LANES)
get = getter(LANES)
_full = filler(LANES)


def in_register_blocks(weights: Tensor) -> Tensor:
    """From ``(B, outputs, …)`` to ``(B, blocks, …, TOGETHER)``, with zeros to fill the last."""
    whole = pad(weights.movedim(1, -1), (0, -weights.shape[1] % TOGETHER))
    return whole.unflatten(-1, (-1, TOGETHER)).movedim(-2, 1)


@routine
def zeros(like: Array) -> RegisterBlock:
    zero = _full(0, like)
    return zero, zero, zero, zero


@routine
def plus_products(sums: RegisterBlock, values: Vector, weights: Array, at: int) -> RegisterBlock:
    a, b, c, d = sums
    return (
        a + values * peek(weights, at),
        b + values * peek(weights, at + 1),
        c + values * peek(weights, at + 2),
        d + values * peek(weights, at + 3),
    )
