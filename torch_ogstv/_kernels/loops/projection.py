"""The run of dual projection."""

import functools
from typing import NamedTuple

from torch import Tensor

from ..._terms.fields import absent
from ..._terms.normalisation import Normalisation
from ..._terms.operands import Course, Dual, Steps
from ..._terms.penalty import Penalty
from ..portable.limit import anchor_of, limit_gradients, pinned_steps
from .common import (
    Grads,
    Kernels,
    Named,
    Results,
    before_entry,
    before_exit,
    empty_ending,
    finished,
)


class Derivative(NamedTuple):
    """Which derivative a run has. With neither field set, it is that of its steps.

    Attributes:
        frozen: whether the projection's Jacobian is held at its last value, as `portable.limit`
            explains.
        settled: if it is not zero, the derivative is the minimiser's, in which the start has no
            part. It is taken after this many steps in all, and is frozen for as many.
    """

    frozen: bool = False
    settled: int = 0


class Operands(NamedTuple):
    """Those of `run_fista`."""

    y: Tensor
    entry: Normalisation | None
    exit: Normalisation | None
    start: Dual | None
    penalty: Penalty
    axes: int
    steps: Steps
    course: Course
    derivative: Derivative


def run_fista(*operands: object, kernels: Kernels, tape: list[Tensor] | None = None) -> Results:
    """The steps of `portable.fista` from ``start``, or from zero. The state is the `Dual`."""
    y, entry, exit, start, penalty, axes, steps, course, derivative = Operands._make(operands)
    y = kernels.enter(y, entry)
    dual, earlier = start or _zero(y, axes), None
    first, window = steps.length - course.window, course.window
    spare = start is None and derivative.frozen  # A long run is worth a dual that it may overwrite.
    if spare:
        dual = Dual(dual.p, dual.q.clone())
    if first:
        dual = Dual(*kernels.fista(y, dual, penalty, Steps(steps.first, first), spare))
    if window:
        earlier, last = kernels.primal(y, dual.p), Steps(steps.first + first, window)
        dual = Dual(*kernels.fista(y, dual, penalty, last, spare=first > 0))
    x = y if exit is None else kernels.primal(y, dual.p)
    state = dual if course.keeps and steps.length else (absent(x), absent(x))
    del y, dual  # The result can then take their memory.
    return *finished(kernels, x, earlier, exit), *state


def pinned_run(
    *operands: object, last: Dual, refined: Tensor, kernels: Kernels
) -> tuple[Tensor, Dual]:
    """The result and the state of a frozen run that ended at ``last``, for autograd to look into.

    ``refined`` is the dual at which the Jacobian is held.
    """
    y, entry, exit, start, penalty, _, steps, _, derivative = Operands._make(operands)
    y = kernels.enter(y, entry)
    if derivative.settled:
        start, steps = None, Steps(0, derivative.settled)
    moved = pinned_steps(y, refined, start, penalty, steps)
    dual = Dual(*(value + (x - x.detach()) for value, x in zip(last, moved, strict=True)))
    return finished(kernels, kernels.primal(y, dual.p), None, exit)[0], dual


def run_fista_backward(
    grads: Grads, tape: list[Tensor], needed: set[str], *operands: object, kernels: Kernels
) -> Named:
    """The tape is the last state, which only a frozen derivative needs."""
    y, entry, exit, start, penalty, axes, steps, _, derivative = Operands._make(operands)
    grad, _, _, d_p, d_q = grads
    y, grad = kernels.enter(y, entry), before_exit(grad, exit)
    anchor = None
    if derivative.frozen:
        last = Dual(*tape) if steps.length else start
        assert last is not None
        p = refined(kernels, y, last, penalty, steps, derivative)
        steps = Steps(0, derivative.settled) if derivative.settled else steps
        if grad is not None and d_p is None and d_q is None and not needed & {"start_p", "start_q"}:
            # Without a state, the derivative is symmetric, and as quick to apply as the run.
            d_y, *rest = limit_gradients(kernels.fista_linear, grad, y, p, penalty, steps)
            return {"y": before_entry(d_y, entry), "strength": rest[0], "weight_map": rest[1]}
        anchor = anchor_of(y, p, penalty)

    zero = functools.cache(lambda: _zero(y, axes))
    if grad is not None:
        d_p = kernels.differenced(grad, axes, -1.0, d_p)
    d_p, d_q = (zero().p if d is None else d for d in (d_p, d_q))
    d_y, *rest = kernels.fista_backward(d_p, d_q, y, start or zero(), penalty, steps, anchor)
    names = ("y", "start_p", "start_q", "strength", "weight_map")
    return dict(
        zip(
            names,
            (before_entry(d_y if grad is None else d_y.add_(grad), entry), *rest),
            strict=True,
        )
    )


def refined(
    kernels: Kernels, y: Tensor, last: Dual, penalty: Penalty, steps: Steps, derivative: Derivative
) -> Tensor:
    """The Jacobian depends on which differences are zero, which is the last thing to settle."""
    more = Steps(steps.stop, derivative.settled - steps.stop)
    p: Tensor = kernels.fista(y, last, penalty, more)[0] if more.length > 0 else last.p
    return p


def empty_results(*operands: object) -> tuple[Results, list[Tensor]]:
    """And an empty tape."""
    y, _, exit, _, _, axes, steps, course, _ = Operands._make(operands)
    keeps = course.keeps and steps.length > 0
    state = [y.new_empty(_shape(y, axes)) if keeps else absent(y) for _ in Dual._fields]
    return (*empty_ending(y, exit, course.window), *state), []


def _zero(y: Tensor, axes: int) -> Dual:
    zeros = y.new_zeros(_shape(y, axes))
    return Dual(zeros, zeros)


def _shape(y: Tensor, axes: int) -> tuple[int, ...]:
    return y.shape[0], axes * y.shape[1], *y.shape[2:]
