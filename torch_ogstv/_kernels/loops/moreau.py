"""The run of forward-backward splitting for Moreau-enhanced TV."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._terms.fields import absent, as_field, empty
from ..._terms.normalisation import Normalisation
from ..._terms.operands import Course
from .common import Grads, Kernels, Named, Results, Sums, added, before_exit, empty_ending, finished


class Operands(NamedTuple):
    """Those of `run_fbs`."""

    y: Tensor
    exit: Normalisation | None
    start: Tensor | None
    lam: Tensor
    nonconvexity: Tensor
    length: int  # in steps
    course: Course


def run_fbs(*operands: object, kernels: Kernels, tape: list[Tensor] | None = None) -> Results:
    """The steps of `portable.moreau` on normalised rows, from ``start`` or else from plain TV.

    The state is the last iterate. For each step the tape has the signs of its two solves' jumps,
    and the iterate that it began with.
    """
    y, exit, start, lam, nonconvexity, count, course = Operands._make(operands)
    earlier = None
    if start is None:
        x, signs = kernels.tv(y, lam)
        if tape is not None:
            tape.append(signs)
    else:
        x = start if tape is None else start.clone()  # A result may not be an operand.
    if tape is None:
        if count > course.window:
            x = kernels.moreau(y, x, lam, nonconvexity, count - course.window)
        if course.window:
            earlier, x = x, kernels.moreau(y, x, lam, nonconvexity, course.window)
    else:
        for step in range(count):
            if step == count - course.window:
                earlier = x
            scaled = nonconvexity * x
            smoothed, inner = kernels.tv(scaled, lam)
            tape += [inner, x]
            x, outer = kernels.tv(y + (scaled - smoothed), lam)
            tape.append(outer)
    ending = finished(kernels, as_field(x), None if earlier is None else as_field(earlier), exit)
    return *ending, x if course.keeps else absent(y)


def run_fbs_backward(
    grads: Grads, tape: list[Tensor], needed: set[str], *operands: object, kernels: Kernels
) -> Named:
    _, exit, start, lam, _, count, _ = run = Operands._make(operands)
    grad, _, _, d_x = grads
    d_x = added(d_x, None if grad is None else before_exit(grad.flatten(1), exit))
    assert d_x is not None
    sums, entries = Sums(needed), list(tape)

    def through_tv(grad: Tensor, sign: int) -> Tensor:
        means: Tensor
        means, d_lam = kernels.tv_backward(grad, lam, entries.pop(), "lam" in needed)
        sums.add(lam=d_lam if sign > 0 else d_lam.neg_())
        return means

    for _ in range(count):
        d_y = through_tv(d_x, +1)
        x = entries.pop()
        d_scaled = d_y - through_tv(d_y, -1)
        sums.add_product("nonconvexity", d_scaled, x)
        sums.add(y=d_y)
        d_x = run.nonconvexity * d_scaled
    sums.add(**{"y": through_tv(d_x, +1)} if start is None else {"start": d_x})
    return {name: x.sum_to_size(getattr(run, name).shape) for name, x in sums.found.items()}


def empty_results(*operands: object) -> tuple[Results, list[Tensor]]:
    """And an empty tape."""
    y, exit, start, _, _, count, course = Operands._make(operands)
    signs = y.new_empty(y.shape[0], y.shape[1] - 1, dtype=torch.int8)
    tape = [empty(x) for x in [signs] * (start is None) + [signs, y, signs] * count]
    state = empty(y) if course.keeps else absent(y)
    return (*empty_ending(as_field(y), exit, course.window), state), tape
