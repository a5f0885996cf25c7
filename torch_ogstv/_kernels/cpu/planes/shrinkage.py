"""A whole run of overlapping-group shrinkage on small planes."""

from typing import NamedTuple

from ..jit import rolled_kernel, routine
from ..launch import Array
from ..rows import Rows, nth
from .groups import (
    GroupGradients,
    Norms,
    PlaneGroups,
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
from .operands import Images, Lam, Results, Run, enter, leave
from .padded import PaddedPlane, accumulate, buffers, clear, copy, deliver_all, fetch_all


class _Gradients(NamedTuple):
    v: Rows
    input: Rows  # of one step
    y: Rows  # the sum of those
    groups: GroupGradients


@rolled_kernel
def run(
    first: int, last: int, padded: PaddedPlane, images: Images, lam: Lam, steps: Run, out: Results
) -> None:
    y = buffers(padded, padded.channels, images.y)
    x = buffers(padded, padded.channels, images.y)
    earlier = buffers(padded, padded.channels, images.y)
    groups = new_groups(padded, lam, steps.tiny)
    norms = new_norms(padded, 1, images.y)
    for sample in range(first, last):
        fetch_groups(groups, padded, lam, sample)
        enter(y, padded, images, sample)
        copy(x, y, padded)
        for step in range(steps.length):
            if step == steps.length - steps.window:
                copy(earlier, x, padded)
            mm_step(x, y, x, padded, groups, norms, lam.strength[sample], 0.0)
        leave(out.x, padded, x, images, sample)
        if steps.window:
            leave(out.earlier, padded, earlier, images, sample)


@rolled_kernel
def run_backward(
    first: int,
    last: int,
    padded: PaddedPlane,
    images: Images,
    lam: Lam,
    steps: Run,
    grad: Array,
    d_y: Array,
    d_lam: Lam,
) -> None:
    n = padded.channels
    history = buffers(padded, (steps.length + 1) * n, grad)
    norms = new_norms(padded, steps.length, grad)
    groups = new_groups(padded, lam, steps.tiny)
    d = _Gradients(
        v=buffers(padded, n, grad),
        input=buffers(padded, n, grad),
        y=buffers(padded, n, grad),
        groups=new_gradients(padded, lam),
    )
    for sample in range(first, last):
        fetch_groups(groups, padded, lam, sample)
        enter(history, padded, images, sample)
        clear(d.v, padded)
        fetch_all(d.v, padded, grad, sample)
        d_strength = _there_and_back(d, history, norms, padded, groups, lam.strength[sample])

        # The data's scale cancels in the gradient for y, but not in the others.
        scale = images.scale[sample]
        deliver_all(d_y, sample, padded, d.y, 1.0)
        d_lam.strength[sample] = scale * d_strength
        deliver_gradients(d_lam, sample, padded, groups, d.groups, scale)


@routine
def _there_and_back(
    d: _Gradients,
    history: Rows,
    norms: Norms,
    padded: PaddedPlane,
    groups: PlaneGroups,
    strength: float,
) -> float:
    """``history`` starts with ``y``, and ``d.v`` is the gradient for the result."""
    n = padded.channels
    count = len(history) // n - 1
    y = nth(history, 0, n)
    for step in range(count):
        kept = norms_of_step(norms, padded, step)
        out = nth(history, step + 1, n)
        mm_step(out, y, nth(history, step, n), padded, groups, kept, strength, 0.0)

    start_gradients(d.groups, padded, groups)
    clear(d.y, padded)
    d_strength = 0.0
    for step in range(count - 1, -1, -1):
        kept = norms_of_step(norms, padded, step)
        saved = Saved(nth(history, step, n), nth(history, step + 1, n), kept, strength, 0.0)
        d_strength += mm_step_backward(d.input, d.v, saved, padded, groups, d.groups)
        accumulate(d.y, d.input, padded)
    accumulate(d.y, d.v, padded)  # The first step starts from y.
    return d_strength
