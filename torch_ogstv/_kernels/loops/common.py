"""What the runs share."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..._terms.fields import absent, empty, per_sample
from ..._terms.normalisation import Normalisation

Kernels = Any  # a module with the functions of `portable`
Results = tuple[Tensor, ...]
Grads = list[Tensor | None]
Named = dict[str, Tensor]


class WholeRun(NamedTuple):
    """A backend's own form of a run. It keeps no tape, since its gradient takes the steps again."""

    fits: Callable[..., bool]  # whether it takes these operands
    forward: Callable[..., Results]
    backward: Callable[..., Named]  # from the results' gradients, the needed names and the operands
    resumes: bool  # whether that takes the gradients for a state too


def finished(
    kernels: Kernels, x: Tensor, earlier: Tensor | None, exit: Normalisation | None
) -> Results:
    """The first three results of a run, from its normalised ``x``."""
    if exit is None:
        return absent(x), absent(x), absent(x)
    if earlier is None:
        return exit.leave(x), absent(x), absent(x)
    results: Results = kernels.finish(x, earlier, exit)
    return results


def empty_ending(y: Tensor, exit: Normalisation | None, window: int) -> Results:
    watched = exit is not None and window > 0
    progress = [y.new_empty(y.shape[0]) if watched else absent(y) for _ in range(2)]
    return absent(y) if exit is None else empty(y), *progress


def before_exit(grad: Tensor | None, exit: Normalisation | None) -> Tensor | None:
    """The gradient for the normalised result."""
    return None if grad is None or exit is None else grad * per_sample(exit.scale, grad)


def before_entry(grad: Tensor, entry: Normalisation | None) -> Tensor:
    """The gradient for the data, in the place of that for the normalised data."""
    return grad if entry is None else grad.div_(per_sample(entry.scale, grad))


def added(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """``None`` stands for zero."""
    return second if first is None else first if second is None else first + second


class Sums:
    """The gradients that are needed, summed over the steps in place."""

    def __init__(self, needed: set[str]) -> None:
        self.needed = needed
        self.found: Named = {}

    def add(self, **terms: Tensor) -> None:
        """It takes over the first term of each sum, so no one else may still need that."""
        for name, term in terms.items():
            if name in self.found:
                self.found[name].add_(term)
            elif name in self.needed:
                self.found[name] = term

    def add_product(self, name: str, first: Tensor, second: Tensor) -> None:
        if name in self.found:
            self.found[name].addcmul_(first, second)
        elif name in self.needed:
            self.found[name] = first * second
