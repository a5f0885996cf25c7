"""The run of overlapping-group shrinkage."""

from typing import NamedTuple

from torch import Tensor

from ..._terms.fields import absent, empty
from ..._terms.normalisation import Normalisation
from ..._terms.operands import Course
from ..._terms.penalty import Penalty
from .common import (
    Grads,
    Kernels,
    Named,
    Results,
    Sums,
    added,
    before_entry,
    before_exit,
    empty_ending,
    finished,
)


class Operands(NamedTuple):
    """Those of `run_mm`."""

    y: Tensor
    entry: Normalisation | None
    exit: Normalisation | None
    start: Tensor | None
    penalty: Penalty
    length: int  # in steps
    course: Course


def run_mm(*operands: object, kernels: Kernels, tape: list[Tensor] | None = None) -> Results:
    """Steps of MM from ``start``, or from the data. The state is the last iterate."""
    y, entry, exit, start, penalty, count, course = Operands._make(operands)
    y = kernels.enter(y, entry)
    x, earlier = y if start is None else start, None
    for step in range(count):
        if step == count - course.window:
            earlier = x
        if tape is not None and step:
            tape.append(x)
        x = kernels.shrink(y, x, penalty)
    return *finished(kernels, x, earlier, exit), x if course.keeps else absent(y)


def run_mm_backward(
    grads: Grads, tape: list[Tensor], needed: set[str], *operands: object, kernels: Kernels
) -> Named:
    y, entry, exit, start, penalty, count, _ = Operands._make(operands)
    grad, _, _, d_x = grads
    iterates = [kernels.enter(y, entry) if start is None else start, *tape]
    d_x = added(d_x, before_exit(grad, exit))
    sums = Sums(needed)
    for step in reversed(range(count)):
        d_y, d_x, *rest = kernels.shrink_backward(d_x, iterates[step], iterates[step + 1], penalty)
        sums.add(y=d_y, **dict(zip(("strength", "weight_map", "weights"), rest, strict=True)))
    assert d_x is not None
    sums.add(**{"y" if start is None else "start": d_x})
    if "y" in needed:
        before_entry(sums.found["y"], entry)
    return sums.found


def empty_results(*operands: object) -> tuple[Results, list[Tensor]]:
    """And an empty tape."""
    y, _, exit, _, _, count, course = Operands._make(operands)
    state = empty(y) if course.keeps else absent(y)
    return (*empty_ending(y, exit, course.window), state), [empty(y) for _ in range(count - 1)]
