"""The arithmetic of ADMM's split ``v = Dx`` on either side of its shrinkage."""

from torch import Tensor

from .differences import differences, differences_transposed
from .operands import Split


def count_axes(v: Tensor, x: Tensor) -> int:
    """Along how many axes ``v`` holds the differences of ``x``."""
    return v.shape[1] // x.shape[1]


def relax(x: Tensor, split: Split, relaxation: float) -> Tensor:
    """What is to be shrunk: ``u = b + v + relaxation·(Dx − v)``."""
    moved = relaxation * differences(x, count_axes(split.v, x))
    return moved + (2 - relaxation) * split.v - split.target


def reflect(bias: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Once ``u`` has been shrunk to ``v``: ``bias + Dᵀtarget``, ``target`` and ``v``.

    The new multiplier is ``b = u − v``, so ``target = v − b`` is ``u`` reflected in ``v``.
    """
    target = 2 * v - u
    return bias + differences_transposed(target, count_axes(v, bias)), target, v
