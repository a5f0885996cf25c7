"""The gradient of `admm.run`. `portable.admm_backward` states a step of it on whole tensors."""

import math
from typing import NamedTuple

from ...._terms.splitting import RELAXATION
from ..jit import kernel, routine
from ..launch import Array
from ..registers import WIDTH, add_to, full, get, put
from ..rows import Rows, nth
from ..vectors import Vector, head, if_negative, magnitude, total
from .groups import (
    GroupGradients,
    Groups,
    Norms,
    Saved,
    deliver_gradients,
    divide_backward,
    fetch_groups,
    new_gradients,
    new_groups,
    new_norms,
    norms_of_step,
    start_gradients,
    weigh_backward,
)
from .operands import Images, Lam, Run, enter
from .sheet import Sheet, ahead, buffers, clear, deliver_all, fetch_all, transposed
from .solve import Solver, new_solver, set_shift, solve
from .steps import (
    State,
    Step,
    System,
    differences,
    floor_at,
    group_step,
    new_state,
    outlier_limit,
    solve_for,
    start,
)


class _History(NamedTuple):
    """The start and each step's results."""

    x: Rows
    v: Rows
    norms: Norms


class _Sample(NamedTuple):
    groups: Groups
    solver: Solver
    shift: float
    strength: float
    outlier_limit: float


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
    state = new_state(sheet, grad)
    history = _History(
        x=buffers(sheet, (steps.length + 1) * sheet.channels, grad),
        v=buffers(sheet, (steps.length + 1) * sheet.components, grad),
        norms=new_norms(sheet, steps.length, grad),
    )
    groups = new_groups(sheet, lam, steps.tiny)
    solver = new_solver(sheet, system.basis)
    d = new_state(sheet, grad)
    d_groups = new_gradients(sheet, lam)
    for sample in range(first, last):
        limit = outlier_limit(outlier_limits, sample)
        given = _Sample(groups, solver, system.shift[sample], lam.strength[sample], limit)
        set_shift(solver, sheet, given.shift)
        fetch_groups(groups, sheet, lam, sample)
        enter(state.y, sheet, images, sample)
        _retrace(history, state, sheet, given, steps.length)
        clear(d.rhs, sheet)
        fetch_all(d.rhs, sheet, grad, sample)
        d_strength, d_shift = _go_back(d, d_groups, history, state, sheet, given, steps.length)

        # The frame's unit cancels in the gradient for y, but not in the others.
        unit = images.unit[sample]
        deliver_all(d_y, sample, sheet, d.rhs, 1.0)
        d_lam.strength[sample] = unit * d_strength
        d_shifts[sample] = unit * d_shift
        deliver_gradients(d_lam, sample, sheet, groups, d_groups, unit)


@routine
def _retrace(history: _History, state: State, sheet: Sheet, given: _Sample, count: int) -> None:
    x = nth(history.x, 0, sheet.channels)
    v = nth(history.v, 0, sheet.components)
    start(x, v, state, sheet, given.solver, given.shift, given.outlier_limit)
    for step in range(count):
        out = nth(history.v, step + 1, sheet.components)
        norms = norms_of_step(history.norms, sheet, step)
        numbers = Step(given.strength, floor_at(given.strength, step), RELAXATION)
        group_step(out, x, v, state, sheet, given.groups, norms, numbers)
        x = nth(history.x, step + 1, sheet.channels)
        v = out
        solve_for(x, state, sheet, given.solver, given.shift)


@routine
def _go_back(
    d: State,
    d_groups: GroupGradients,
    history: _History,
    state: State,
    sheet: Sheet,
    given: _Sample,
    count: int,
) -> tuple[float, float]:
    """Returns the gradients of the strength and of the shift.

    ``d.rhs`` is the gradient for ``x``, at the end for ``y``, and ``d.x`` that for the right side.
    """
    start_gradients(d_groups, sheet, given.groups)
    clear(d.y, sheet)
    clear(d.target, sheet)
    clear(d.v, sheet)
    d_strength = d_shift = 0.0
    for step in range(count - 1, -1, -1):
        x = nth(history.x, step + 1, sheet.channels)
        d_shift += _solve_backward(d, state.y, x, sheet, given.solver)
        saved = Saved(
            v=nth(history.v, step, sheet.components),
            out=nth(history.v, step + 1, sheet.components),
            norms=norms_of_step(history.norms, sheet, step),
            strength=given.strength,
            floor=floor_at(given.strength, step),
        )
        share, d_floor = _group_step_backward(d, saved, sheet, given.groups, d_groups)
        d_strength += share
        if given.strength > 0:  # The floor is then in proportion to it.
            d_strength += d_floor * saved.floor / given.strength
        transposed(d.rhs, sheet, d.y, 0.0, d.target, -RELAXATION)
    d_shift += _solve_backward(d, state.y, history.x, sheet, given.solver)
    _start_backward(d, state, sheet, given.shift, given.outlier_limit)
    return d_strength, d_shift


@routine
def _solve_backward(d: State, y: Rows, x: Rows, sheet: Sheet, solver: Solver) -> float:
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
def _target_backward(d: State, sheet: Sheet, k: int, i: int) -> Vector:
    """The gradient for a target: from the next step, and through ``Dᵀtarget``."""
    channel, offset = ahead(sheet, k)
    return get(d.target[k], i) + (get(d.x[channel], i + offset) - get(d.x[channel], i))


@routine
def _group_step_backward(
    d: State, step: Saved, sheet: Sheet, groups: Groups, d_groups: GroupGradients
) -> tuple[float, float]:
    """Take ``d.target`` and ``d.v`` back. Returns the gradients of the strength and the floor."""
    d_strength = full(0, d.v)
    d_floor = 0.0
    for index in range(len(step.norms.spread)):
        for k in range(index * sheet.members, (index + 1) * sheet.members):
            for i in range(0, sheet.length, WIDTH):
                d_target = _target_backward(d, sheet, k, i)
                d_out = get(d.v[k], i) + 2 * d_target
                d_input, share = divide_backward(d_out, index, k, i, step, sheet, groups, d_groups)
                d_strength += share
                d_u = d_input - d_target
                put(d.target[k], i, 0 - d_u)
                put(d.v[k], i, (2 - RELAXATION) * d_u)
        d_floor += weigh_backward(d.v, index, step, sheet, groups, d_groups)
    return total(d_strength), d_floor


@routine
def _start_backward(d: State, state: State, sheet: Sheet, shift: float, limit: float) -> None:
    """Leave the gradient for ``y`` in ``d.rhs``."""
    if limit < math.inf:
        differences(state.u, state.y, state.rhs, sheet)
        for k in range(sheet.components):
            for i in range(0, sheet.length, WIDTH):
                room = limit - magnitude(get(state.u[k], i))
                d_outlier = get(d.v[k], i) + _target_backward(d, sheet, k, i)
                put(d.v[k], i, if_negative(room, d_outlier, 0))
    else:
        clear(d.v, sheet)
    transposed(d.rhs, sheet, d.y, shift, d.v, 1.0)
