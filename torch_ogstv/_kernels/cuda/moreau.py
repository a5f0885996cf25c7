"""A whole run of forward-backward splitting in one launch, with a program for each row.

Solve 0 is plain TV. Then each step has an odd solve, for the envelope, and an even one. Each starts
from the signs that the last of its kind found.
"""

from typing import Any

import torch
import triton
import triton.language as tl

from ..._terms.fields import absent, as_field, empty
from ..._terms.normalisation import Normalisation
from ..loops.common import Grads, Named, Results, WholeRun
from ..loops.moreau import Operands
from .active_sets import Spare, locate_row, minimised, pulled_back, sign_of, store_for_lam
from .launch import Integer, Pointer, launch
from .measure import ending
from .reduction import nearby
from .tv import SIZES, for_rows

_SIZES = [*SIZES, "pitch", "count", "window"]


def _fits(*operands: Any) -> bool:
    run = Operands._make(operands)
    return for_rows(run.y, run.lam) is not None


def _shared(run: Operands) -> dict[str, Any]:
    rows = for_rows(run.y, run.lam.contiguous())
    assert rows is not None
    given = {"y": run.y, "start": run.start, "nonconvexity": run.nonconvexity.contiguous()}
    return {
        **rows,
        **given,
        "count": run.length,
        "pitch": run.y.numel(),
        "window": run.course.window,
    }


def _forward(*operands: Any) -> Results:
    run = Operands._make(operands)
    y, (window, keeps) = run.y, run.course
    state, earlier = empty(y), empty(y) if window else None
    x = None if window or run.exit is None else empty(y)
    results = {"state": state, "earlier": earlier, "x": x, "exit": run.exit}
    launch(_steps, len(y), spare=Spare.of(y), **_shared(run), **results)
    x, earlier = (None if z is None else as_field(z) for z in (state if window else x, earlier))
    return *ending(y, x, earlier, run.exit), state if keeps else absent(y)


def _backward(grads: Grads, needed: set[str], *operands: Any) -> Named:
    run, (grad, _, _, d_state) = Operands._make(operands), grads
    y, shared = run.y, _shared(run)
    tape = {"signs": y.new_empty(2 * run.length + 1, *y.shape, dtype=torch.int8)}
    tape["iterates"] = y.new_empty(run.length + 1, *y.shape)
    launch(_steps, len(y), spare=Spare.of(y), **shared, **tape)
    names = needed & {"y", "start", "lam", "nonconvexity"}
    found = {name: empty(getattr(run, name)) for name in names}
    seeds = {"grad": grad, "d_state": d_state, "exit": run.exit}
    results = {f"d_{name}": x for name, x in found.items()}
    launch(_steps_backward, len(y), **shared, **tape, **seeds, **results)
    return found


whole_run = WholeRun(_fits, _forward, _backward, resumes=True)


@triton.jit(do_not_specialize=_SIZES)
def _steps(
    y: Pointer,
    start: Pointer,
    exit: Normalisation,
    lam: Pointer,
    nonconvexity: Pointer,
    spare: Spare,
    state: Pointer,
    earlier: Pointer,
    x: Pointer,
    signs: Pointer,
    iterates: Pointer,
    n: Integer,
    lam_count: Integer,
    pitch: Integer,
    count: Integer,
    window: Integer,
    BLOCK: tl.constexpr,
) -> None:
    """It fills whichever results are given, or the tape of ``signs`` and ``iterates``."""
    row = locate_row(lam, n, lam_count, BLOCK)
    live = row.i < n
    a = tl.load(nonconvexity + row.index)
    data = tl.load(y + row.at, live, 0)
    now = data if start is None else tl.load(start + row.at, live, 0)
    guess = sign_of(nearby(now, 1) - now)
    other_guess = guess
    for solve in range(0 if start is None else 1, 2 * count + 1):
        if solve % 2 == 1:
            if earlier is not None:
                tl.store(earlier + row.at, now, live & (solve // 2 == count - window))
            if iterates is not None:
                tl.store(iterates + tl.cast(solve // 2, tl.int64) * pitch + row.at, now, live)
            now *= a
        found, jumps = minimised(now, tl.where(solve == 1, other_guess, guess), lam, row, spare)
        if signs is not None:
            at = tl.cast(solve, tl.int64) * pitch + row.at
            tl.store(signs + at, jumps.to(tl.int32).to(tl.int8), live)
        now = tl.where(solve % 2 == 1, data + (now - found), found)
        guess = other_guess
        other_guess = jumps
    if state is not None:
        tl.store(state + row.at, now, live)
    if x is not None:
        now *= tl.load(exit.scale + row.index)
        if exit.offset is not None:
            now += tl.load(exit.offset + row.index)
        tl.store(x + row.at, now, live)


@triton.jit(do_not_specialize=_SIZES[:-1])
def _steps_backward(
    signs: Pointer,
    iterates: Pointer,
    start: Pointer,
    exit: Normalisation,
    lam: Pointer,
    nonconvexity: Pointer,
    grad: Pointer,
    d_state: Pointer,
    d_y: Pointer,
    d_start: Pointer,
    d_lam: Pointer,
    d_nonconvexity: Pointer,
    n: Integer,
    lam_count: Integer,
    pitch: Integer,
    count: Integer,
    BLOCK: tl.constexpr,
) -> None:
    row = locate_row(lam, n, lam_count, BLOCK)
    live = row.i < n
    a = tl.load(nonconvexity + row.index)
    zero = tl.zeros_like(row.lam)
    d_now, for_y, for_lam, for_a = zero, zero, zero, zero
    if grad is not None:
        d_now += tl.load(exit.scale + row.index) * tl.load(grad + row.at, live, 0)
    if d_state is not None:
        d_now += tl.load(d_state + row.at, live, 0)
    for back in range(2 * count + (1 if start is None else 0)):
        solve = (2 * count - back).to(tl.int64)
        jumps = tl.load(signs + solve * pitch + row.at, live, 0).to(zero.dtype)
        means, by_jumps = pulled_back(d_now, jumps, row)
        if solve % 2 == 1:
            for_lam -= by_jumps
            d_now -= means
            for_a += d_now * tl.load(iterates + solve // 2 * pitch + row.at, live, 0)
            d_now *= a
        else:
            for_lam += by_jumps
            for_y += means
            d_now = means
    if d_y is not None:
        tl.store(d_y + row.at, for_y, live)
    if d_start is not None:
        tl.store(d_start + row.at, d_now, live)
    if d_nonconvexity is not None:
        tl.store(d_nonconvexity + row.index, tl.sum(for_a))
    store_for_lam(d_lam, for_lam, row)
