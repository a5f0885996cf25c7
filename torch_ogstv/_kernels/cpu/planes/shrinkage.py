"""A whole run of overlapping-group shrinkage on small planes."""

from ..jit import kernel
from ..launch import Array
from .groups import (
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
from .sheet import Sheet, accumulate, buffers, clear, copy, deliver_all, fetch_all, nth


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
        for step in range(steps.length):
            v = x if step else y
            if step == steps.length - steps.watched:
                copy(earlier, v, sheet)
            mm_step(x, y, v, sheet, groups, norms, lam.strength[sample], 0.0)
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
    d_groups = new_gradients(sheet, groups)
    d_input = buffers(sheet, n, grad)
    d_inputs = buffers(sheet, n, grad)
    d_v = buffers(sheet, n, grad)
    y = nth(history, 0, n)
    for sample in range(first, last):
        strength = lam.strength[sample]
        fetch_groups(groups, sheet, lam, sample)
        enter(y, sheet, images, sample)
        for step in range(steps.length):
            v = nth(history, step, n)
            out = nth(history, step + 1, n)
            mm_step(out, y, v, sheet, groups, norms_of_step(norms, sheet, step), strength, 0.0)

        start_gradients(d_groups, sheet)
        clear(d_inputs, sheet)
        clear(d_v, sheet)
        fetch_all(d_v, sheet, grad, sample)
        d_strength = 0.0
        for step in range(steps.length - 1, -1, -1):
            v = nth(history, step, n)
            out = nth(history, step + 1, n)
            saved = Saved(v, out, norms_of_step(norms, sheet, step), strength, 0.0)
            d_strength += mm_step_backward(d_input, d_v, saved, sheet, groups, d_groups)[0]
            accumulate(d_inputs, d_input, sheet)
        accumulate(d_inputs, d_v, sheet)  # The first step starts from y.

        # The frame's unit cancels in the gradient for y, but not in the others.
        unit = images.unit[sample]
        deliver_all(d_y, sample, sheet, d_inputs, 1.0)
        d_lam.strength[sample] = unit * d_strength
        deliver_gradients(d_lam, sample, sheet, groups, d_groups, unit)
