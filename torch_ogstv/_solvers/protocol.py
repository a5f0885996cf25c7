"""What the loop asks of a solver, and the scaling that solvers share."""

from typing import Any, Protocol

import torch
from torch import Tensor

from .._kernels.portable.groups import Penalty
from .._kernels.portable.windows import per_sample

# A step index so late that everything that depends on the index has settled.
SETTLED = 1 << 20

# On data of order one, a stronger penalty would change nothing, but its square could overflow.
STRONGEST = 1e12


class Solver(Protocol):
    """A named tuple of constants and of tensors whose first axis is the batch.

    Its state is another such tuple. The loop relies on this to drop the samples that are done.
    """

    @property
    def y(self) -> Tensor:
        """The data, in the units of the state."""

    def start(self) -> Any: ...

    def advance(self, state: Any, first: int, count: int) -> Any:
        """Take the steps numbered ``first`` to ``first + count - 1``."""

    def solution(self, state: Any) -> Tensor: ...


class Restartable(Solver, Protocol):
    """A solver whose state follows from ``x`` alone, given in units of ``unit``."""

    @property
    def unit(self) -> Tensor: ...

    def start_at(self, x: Tensor) -> Any: ...


def unit_of(x: Tensor) -> Tensor:
    """For each sample, a power of two near its largest magnitude.

    Dividing by it is exact, and lets every floor be a constant. It is piecewise constant in ``x``,
    so gradients that ignore it are still right.
    """
    x = x.detach().flatten(1)
    largest = torch.maximum(x.amax(1), -x.amin(1))
    return torch.where(largest > 0, largest.log2().round().clamp(-120, 120).exp2(), 1)


def normalise(x: Tensor) -> tuple[Tensor, Tensor]:
    """``x`` in its own unit, and that unit ``(B,)``."""
    unit = unit_of(x)
    return x / per_sample(unit, x), unit


def in_own_unit(y: Tensor, penalty: Penalty) -> tuple[Tensor, Tensor, Penalty]:
    """``y`` in its own unit, that unit, and the penalty that goes with them."""
    y, unit = normalise(y)
    return y, unit, penalty._replace(strength=(penalty.strength / unit).clamp(max=STRONGEST))
