"""A whole run of overlapping-group shrinkage on small planes."""

from typing import NamedTuple

from ..jit import kernel, routine
from ..launch import Array
from ..rows import Rows, nth
from .groups import (
    GroupGradients,
    Groups,
    Norms,
    Saved,
    deliver_gradients,
    fetch_groups,
    mm_step,
    mm_step_backward,
    new_gradients,
    new_groups,
    new_norms,
    norms_of_step,
    start_gradients,
)
from .moves import distance
from .operands import Images, Lam, Results, Run, enter, leave
from .sheet import Sheet, accumulate, buffers, clear, copy, deliver_all, fetch_all


class _Gradients(NamedTuple):
    v: Rows
    input: Rows  # of one step
    y: Rows  # the sum of those
    groups: GroupGradients


@kernel
def run(
    first: int, last: int, sheet: Sheet, images: Images, lam: Lam, steps: Run, out: Results
) -> None:
    y = buffers(sheet, sheet.channels, images.y)
    x = buffers(sheet, sheet.channels, images.y)
    earlier = buffers(sheet, sheet.channels, images.y)
    groups = new_groups(sheet, lam, steps.tiny)
    norms = new_norms(sheet, 1, images.y)
    for sample in range(first, last):
        fetch_groups(groups, sheet, lam, sample)
        enter(y, sheet, images, sample)
        copy(x, y, sheet)
        for step in range(steps.length):
            if step == steps.length - steps.watched:
                copy(earlier, x, sheet)
            mm_step(x, y, x, sheet, groups, norms, lam.strength[sample], 0.0)
        leave(out.x, sheet, x, images, sample)
        if steps.watched:
            out.move[sample] = images.unit[sample] * distance(x, earlier, sheet)


@kernel
def run_backward(
    first: int,
    last: int,
    sheet: Sheet,
    images: Images,
    lam: Lam,
    steps: Run,
    grad: Array,
    d_y: Array,
    d_lam: Lam,
) -> None:
    n = sheet.channels
    history = buffers(sheet, (steps.length + 1) * n, grad)
    norms = new_norms(sheet, steps.length, grad)
    groups = new_groups(sheet, lam, steps.tiny)
    d = _Gradients(
        v=buffers(sheet, n, grad),
        input=buffers(sheet, n, grad),
        y=buffers(sheet, n, grad),
        groups=new_gradients(sheet, lam),
    )
    for sample in range(first, last):
        fetch_groups(groups, sheet, lam, sample)
        enter(history, sheet, images, sample)
        clear(d.v, sheet)
        fetch_all(d.v, sheet, grad, sample)
        d_strength = _there_and_back(d, history, norms, sheet, groups, lam.strength[sample])

        # The frame's unit cancels in the gradient for y, but not in the others.
        unit = images.unit[sample]
        deliver_all(d_y, sample, sheet, d.y, 1.0)
        d_lam.strength[sample] = unit * d_strength
        deliver_gradients(d_lam, sample, sheet, groups, d.groups, unit)


@routine
def _there_and_back(
    d: _Gradients, history: Rows, norms: Norms, sheet: Sheet, groups: Groups, strength: float
) -> float:
    """``history`` starts with ``y``, and ``d.v`` is the gradient for the result."""
    n = sheet.channels
    count = len(history) // n - 1
    y = nth(history, 0, n)
    for step in range(count):
        kept = norms_of_step(norms, sheet, step)
        out = nth(history, step + 1, n)
        mm_step(out, y, nth(history, step, n), sheet, groups, kept, strength, 0.0)

    start_gradients(d.groups, sheet, groups)
    clear(d.y, sheet)
    d_strength = 0.0
    for step in range(count - 1, -1, -1):
        kept = norms_of_step(norms, sheet, step)
        saved = Saved(nth(history, step, n), nth(history, step + 1, n), kept, strength, 0.0)
        d_strength += mm_step_backward(d.input, d.v, saved, sheet, groups, d.groups)
        accumulate(d.y, d.input, sheet)
    accumulate(d.y, d.v, sheet)  # The first step starts from y.
    return d_strength
