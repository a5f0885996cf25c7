"""The gradient of `admm.run`. `portable.admm_backward` states a step of it on whole tensors."""

import math

from ...._terms.splitting import RELAXATION
from ..jit import kernel, routine
from ..launch import Array
from ..registers import WIDTH, add_to, full, get, put
from ..vectors import head, if_negative, magnitude, total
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
from .operands import Images, Lam, Run, enter
from .sheet import Sheet, ahead, buffers, clear, deliver_all, fetch_all, nth, transposed
from .solve import Solver, new_solver, set_shift, solve
from .steps import (
    State,
    System,
    differences,
    floor_at,
    new_state,
    outlier_limit,
    relax,
    solve_for,
    start,
)


@kernel
def run_backward(
    first: int,
    last: int,
    sheet: Sheet,
    images: Images,
    lam: Lam,
    steps: Run,
    system: System,
    outlier_limits: Array,
    grad: Array,
    d_y: Array,
    d_lam: Lam,
    d_shifts: Array,
) -> None:
    """In the state ``d``, ``rhs`` is the gradient for ``x``, and ``x`` that for the right side."""
    channels = sheet.channels
    components = sheet.components
    state = new_state(sheet, grad)
    xs = buffers(sheet, (steps.length + 1) * channels, grad)
    vs = buffers(sheet, (steps.length + 1) * components, grad)
    norms = new_norms(sheet, steps.length, grad)
    groups = new_groups(sheet, lam, steps.tiny)
    solver = new_solver(sheet, system.basis)
    d = new_state(sheet, grad)
    d_groups = new_gradients(sheet, groups)
    for sample in range(first, last):
        shift = system.shift[sample]
        strength = lam.strength[sample]
        limit = outlier_limit(outlier_limits, sample)
        set_shift(solver, sheet, shift)
        fetch_groups(groups, sheet, lam, sample)
        enter(state.y, sheet, images, sample)
        start(nth(xs, 0, channels), nth(vs, 0, components), state, sheet, solver, shift, limit)
        for step in range(steps.length):
            v = nth(vs, step, components)
            out = nth(vs, step + 1, components)
            relax(state, nth(xs, step, channels), v, sheet, RELAXATION)
            kept = norms_of_step(norms, sheet, step)
            mm_step(out, state.u, v, sheet, groups, kept, strength, floor_at(strength, step))
            solve_for(nth(xs, step + 1, channels), state, out, sheet, solver, shift)

        start_gradients(d_groups, sheet)
        clear(d.y, sheet)
        clear(d.target, sheet)
        clear(d.v, sheet)
        clear(d.rhs, sheet)
        fetch_all(d.rhs, sheet, grad, sample)
        d_strength = d_shift = 0.0
        for step in range(steps.length - 1, -1, -1):
            d_shift += _solve_backward(d, state.y, nth(xs, step + 1, channels), sheet, solver)
            _reflect_backward(d, sheet, 2.0)
            v = nth(vs, step, components)
            out = nth(vs, step + 1, components)
            floor = floor_at(strength, step)
            saved = Saved(v, out, norms_of_step(norms, sheet, step), strength, floor)
            direct, d_floor = mm_step_backward(d.u, d.v, saved, sheet, groups, d_groups)
            d_strength += direct + (d_floor * floor / strength if strength > 0 else 0.0)
            _relax_backward(d, sheet)
        d_shift += _solve_backward(d, state.y, nth(xs, 0, channels), sheet, solver)
        _start_backward(d, state, sheet, shift, limit)

        # The frame's unit cancels in the gradient for y, but not in the others.
        unit = images.unit[sample]
        deliver_all(d_y, sample, sheet, d.rhs, 1.0)
        d_lam.strength[sample] = unit * d_strength
        d_shifts[sample] = unit * d_shift
        deliver_gradients(d_lam, sample, sheet, groups, d_groups, unit)


@routine
def _solve_backward(d: State, y: Array, x: Array, sheet: Sheet, solver: Solver) -> float:
    """Add to ``d.y`` the gradient for ``shift·y``, and return that for the shift."""
    solve(d.x, d.rhs, sheet, solver)
    d_shift = full(0, x)
    for channel in range(sheet.channels):
        for i in range(0, sheet.length, WIDTH):
            add_to(d.y[channel], i, get(d.x[channel], i))
        for row in range(sheet.height):
            for i in range(0, sheet.width, WIDTH):
                at = row * sheet.pitch + i
                residual = get(y[channel], at) - get(x[channel], at)
                d_shift += head(get(d.x[channel], at) * residual, 0, sheet.width - i)
    return total(d_shift)


@routine
def _reflect_backward(d: State, sheet: Sheet, slope: float) -> None:
    """Back through ``Dᵀtarget``, and through the ``slope`` of the target for ``v``."""
    for k in range(sheet.components):
        channel, offset = ahead(sheet, k)
        d_rhs = d.x[channel]
        for i in range(0, sheet.length, WIDTH):
            d_target = get(d.target[k], i) + (get(d_rhs, i + offset) - get(d_rhs, i))
            put(d.target[k], i, d_target)
            add_to(d.v[k], i, slope * d_target)


@routine
def _relax_backward(d: State, sheet: Sheet) -> None:
    for k in range(sheet.components):
        for i in range(0, sheet.length, WIDTH):
            d_u = get(d.u[k], i) - get(d.target[k], i)
            put(d.target[k], i, 0 - d_u)
            add_to(d.v[k], i, (2 - RELAXATION) * d_u)
    transposed(d.rhs, sheet, d.y, 0.0, d.target, -RELAXATION)


@routine
def _start_backward(d: State, state: State, sheet: Sheet, shift: float, limit: float) -> None:
    """Leave the gradient for ``y`` in ``d.rhs``."""
    if limit < math.inf:
        _reflect_backward(d, sheet, 1.0)
        differences(state.u, state.y, state.rhs, sheet)
        for k in range(sheet.components):
            for i in range(0, sheet.length, WIDTH):
                room = limit - magnitude(get(state.u[k], i))
                put(d.v[k], i, if_negative(room, get(d.v[k], i), 0))
    else:
        clear(d.v, sheet)
    transposed(d.rhs, sheet, d.y, shift, d.v, 1.0)
