"""The steps of `portable.denoise` on small planes: from a given state, or as a whole run."""

from typing import NamedTuple

from ...._terms.splitting import RELAXATION
from ..jit import kernel, routine
from ..launch import Array
from ..registers import WIDTH, full, put
from .balls import fetch_profile, new_balls
from .groups import fetch_groups, new_groups, new_norms
from .moves import distance
from .operands import Images, Lam, Results, Run, enter, leave
from .sheet import Sheet, buffers, clear, copy, deliver_all, fetch_all, wrap_ahead
from .solve import new_solver, set_shift, solve
from .steps import (
    State,
    Step,
    System,
    floor_at,
    group_step,
    new_state,
    outlier_limit,
    solve_for,
    start,
    threshold_step,
)


class Fields(NamedTuple):
    """A state of ADMM, as flat arrays."""

    x: Array
    target: Array
    v: Array


@kernel
def smooth(first: int, last: int, sheet: Sheet, system: System, rhs: Array, out: Array) -> None:
    source = buffers(sheet, sheet.channels, rhs)
    x = buffers(sheet, sheet.channels, rhs)
    solver = new_solver(sheet, system.basis)
    for sample in range(first, last):
        set_shift(solver, sheet, system.shift[sample])
        fetch_all(source, sheet, rhs, sample)
        solve(x, source, sheet, solver)
        deliver_all(out, sample, sheet, x, 1.0)


@kernel
def advance(
    first: int,
    last: int,
    sheet: Sheet,
    system: System,
    lam: Lam,
    steps: Run,
    floors: Array,
    relaxation: float,
    bias: Array,
    given: Fields,
    out: Fields,
) -> None:
    """Without ``floors``, the shrinkage is a soft threshold."""
    state = new_state(sheet, bias)
    groups = new_groups(sheet, lam, steps.tiny)
    balls = new_balls(sheet, bias, steps.tiny)
    norms = new_norms(sheet, 1, bias)
    solver = new_solver(sheet, system.basis)
    for sample in range(first, last):
        strength = lam.strength[sample]
        set_shift(solver, sheet, system.shift[sample])
        fetch_groups(groups, sheet, lam, sample)
        if len(floors) == 0:
            fetch_profile(balls, sheet, lam, sample)
        fetch_all(state.y, sheet, bias, sample)
        _fetch_state(state, sheet, given, sample)
        for step in range(steps.length):
            if len(floors):
                numbers = Step(strength, floors[sample * steps.length + step], relaxation)
                group_step(state.v, state.x, state.v, state, sheet, groups, norms, numbers)
            else:
                threshold_step(state, sheet, balls, Step(strength, 0.0, relaxation))
            solve_for(state.x, state, sheet, solver, 1.0)
        deliver_all(out.x, sample, sheet, state.x, 1.0)
        deliver_all(out.target, sample, sheet, state.target, 1.0)
        deliver_all(out.v, sample, sheet, state.v, 1.0)


@kernel
def run(
    first: int,
    last: int,
    sheet: Sheet,
    images: Images,
    lam: Lam,
    steps: Run,
    system: System,
    outlier_limits: Array,
    out: Results,
) -> None:
    state = new_state(sheet, images.y)
    earlier = buffers(sheet, sheet.channels, images.y)
    groups = new_groups(sheet, lam, steps.tiny)
    norms = new_norms(sheet, 1, images.y)
    solver = new_solver(sheet, system.basis)
    for sample in range(first, last):
        shift = system.shift[sample]
        strength = lam.strength[sample]
        set_shift(solver, sheet, shift)
        fetch_groups(groups, sheet, lam, sample)
        enter(state.y, sheet, images, sample)
        start(state.x, state.v, state, sheet, solver, shift, outlier_limit(outlier_limits, sample))
        for step in range(steps.length):
            if step == steps.length - steps.watched:
                copy(earlier, state.x, sheet)
            numbers = Step(strength, floor_at(strength, step), RELAXATION)
            group_step(state.v, state.x, state.v, state, sheet, groups, norms, numbers)
            solve_for(state.x, state, sheet, solver, shift)
        leave(out.x, sheet, state.x, images, sample)
        if steps.watched:
            out.move[sample] = images.unit[sample] * distance(state.x, earlier, sheet)


@routine
def _fetch_state(state: State, sheet: Sheet, given: Fields, sample: int) -> None:
    # The gaps hold what the last sample left there, which may be NaN.
    for channel in range(sheet.channels):
        for i in range(0, sheet.length + sheet.guard, WIDTH):
            put(state.x[channel], i, full(0, state.x))
    clear(state.target, sheet)
    clear(state.v, sheet)
    fetch_all(state.x, sheet, given.x, sample)
    fetch_all(state.target, sheet, given.target, sample)
    fetch_all(state.v, sheet, given.v, sample)
    for channel in range(sheet.channels):
        wrap_ahead(state.x[channel], sheet)
