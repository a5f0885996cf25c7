"""A whole run of ADMM's plain denoising, and its gradient.

One kernel serves both, as the gradient takes the steps again. `portable.admm_backward` states a
step of it on whole tensors.
"""

import math
from typing import NamedTuple

from ...._terms.splitting import RELAXATION
from ..jit import rolled_kernel, routine
from ..launch import Array
from ..registers import WIDTH, add_to, full, get, put
from ..rows import Rows, nth
from ..vectors import Vector, head, if_negative, magnitude, total
from .groups import (
    GroupGradients,
    Norms,
    PlaneGroups,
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
from .operands import Images, Lam, Results, Run, enter, leave
from .padded import PaddedPlane, ahead, buffers, clear, copy, deliver_all, fetch_all, transposed
from .solve import Solver, new_solver, set_shift, solve
from .steps import (
    PlaneStep,
    State,
    System,
    differences,
    epsilon_at,
    group_step,
    new_state,
    outlier_limit,
    solve_for,
    start,
)


class _History(NamedTuple):
    """The start and each step's results; or with no gradient to come, just the latest."""

    x: Rows
    v: Rows
    norms: Norms
    kept: int  # 1 if the earlier ones are, and otherwise 0
    earlier: Rows  # x, where the window begins


class Gradients(NamedTuple):
    """Empty, if it is the result that is wanted."""

    x: Array  # is given
    y: Array
    lam: Lam
    shift: Array


class _Sample(NamedTuple):
    groups: PlaneGroups
    solver: Solver
    shift: float
    strength: float
    outlier_limit: float


@rolled_kernel
def run(
    first: int,
    last: int,
    padded: PaddedPlane,
    images: Images,
    lam: Lam,
    steps: Run,
    system: System,
    outlier_limits: Array,
    out: Results,
    grads: Gradients,
) -> None:
    like, kept = images.y, min(len(grads.x), 1)
    state, d = new_state(padded, like), new_state(padded, like)
    history = _History(
        x=buffers(padded, (kept * steps.length + 1) * padded.channels, like),
        v=buffers(padded, (kept * steps.length + 1) * padded.components, like),
        norms=new_norms(padded, max(kept * steps.length, 1), like),
        kept=kept,
        earlier=d.x,
    )
    groups = new_groups(padded, lam, steps.tiny)
    solver = new_solver(padded, system.basis)
    d_groups = new_gradients(padded, lam)
    for sample in range(first, last):
        limit = outlier_limit(outlier_limits, sample)
        given = _Sample(groups, solver, system.shift[sample], lam.strength[sample], limit)
        scale = images.scale[sample]
        set_shift(solver, padded, given.shift)
        fetch_groups(groups, padded, lam, sample)
        enter(state.y, padded, images, sample)
        _take_steps(history, state, padded, given, steps)
        if not kept:
            leave(out.x, padded, history.x, images, sample)
            if steps.window:
                leave(out.earlier, padded, history.earlier, images, sample)
            continue

        clear(d.rhs, padded)
        fetch_all(d.rhs, padded, grads.x, sample)
        d_strength, d_shift = _go_back(d, d_groups, history, state, padded, given, steps.length)
        # The data's scale cancels in the gradient for y, but not in the others.
        deliver_all(grads.y, sample, padded, d.rhs, 1.0)
        grads.lam.strength[sample] = scale * d_strength
        grads.shift[sample] = scale * d_shift
        deliver_gradients(grads.lam, sample, padded, groups, d_groups, scale)


@routine
def _take_steps(
    history: _History, state: State, padded: PaddedPlane, given: _Sample, steps: Run
) -> None:
    x = nth(history.x, 0, padded.channels)
    v = nth(history.v, 0, padded.components)
    start(x, v, state, padded, given.solver, given.shift, given.outlier_limit)
    for step in range(steps.length):
        if step == steps.length - steps.window and not history.kept:
            copy(history.earlier, x, padded)
        out = nth(history.v, history.kept * (step + 1), padded.components)
        norms = norms_of_step(history.norms, padded, history.kept * step)
        numbers = PlaneStep(given.strength, epsilon_at(given.strength, step), RELAXATION)
        group_step(out, x, v, state, padded, given.groups, norms, numbers)
        x, v = nth(history.x, history.kept * (step + 1), padded.channels), out
        solve_for(x, state, padded, given.solver, given.shift)


@routine
def _go_back(
    d: State,
    d_groups: GroupGradients,
    history: _History,
    state: State,
    padded: PaddedPlane,
    given: _Sample,
    count: int,
) -> tuple[float, float]:
    """Returns the gradients of the strength and of the shift.

    ``d.rhs`` is the gradient for ``x``, at the end for ``y``, and ``d.x`` that for the right side.
    """
    start_gradients(d_groups, padded, given.groups)
    clear(d.y, padded)
    clear(d.target, padded)
    clear(d.v, padded)
    d_strength = d_shift = 0.0
    for step in range(count - 1, -1, -1):
        x = nth(history.x, step + 1, padded.channels)
        d_shift += _solve_backward(d, state.y, x, padded, given.solver)
        saved = Saved(
            v=nth(history.v, step, padded.components),
            out=nth(history.v, step + 1, padded.components),
            norms=norms_of_step(history.norms, padded, step),
            strength=given.strength,
            epsilon=epsilon_at(given.strength, step),
        )
        share, d_epsilon = _group_step_backward(d, saved, padded, given.groups, d_groups)
        d_strength += share
        if given.strength > 0:  # ε is then in proportion to it.
            d_strength += d_epsilon * saved.epsilon / given.strength
        transposed(d.rhs, padded, d.y, 0.0, d.target, -RELAXATION)
    d_shift += _solve_backward(d, state.y, history.x, padded, given.solver)
    _start_backward(d, state, padded, given.shift, given.outlier_limit)
    return d_strength, d_shift


@routine
def _solve_backward(d: State, y: Rows, x: Rows, padded: PaddedPlane, solver: Solver) -> float:
    """Add to ``d.y`` the gradient for ``shift·y``, and return that for the shift."""
    solve(d.x, d.rhs, padded, solver)
    d_shift = full(0, x)
    for channel in range(padded.channels):
        for i in range(0, padded.length, WIDTH):
            add_to(d.y[channel], i, get(d.x[channel], i))
        for row in range(padded.height):
            for i in range(0, padded.width, WIDTH):
                at = row * padded.pitch + i
                residual = get(y[channel], at) - get(x[channel], at)
                d_shift += head(get(d.x[channel], at) * residual, 0, padded.width - i)
    return total(d_shift)


@routine
def _target_backward(d: State, padded: PaddedPlane, k: int, i: int) -> Vector:
    """The gradient for a target: from the next step, and through ``Dᵀtarget``."""
    channel, offset = ahead(padded, k)
    return get(d.target[k], i) + (get(d.x[channel], i + offset) - get(d.x[channel], i))


@routine
def _group_step_backward(
    d: State, step: Saved, padded: PaddedPlane, groups: PlaneGroups, d_groups: GroupGradients
) -> tuple[float, float]:
    """Take ``d.target`` and ``d.v`` back. Returns the gradients of the strength and ε."""
    d_strength = full(0, d.v)
    d_epsilon = 0.0
    for index in range(len(step.norms.spread)):
        for k in range(index * padded.coupled, (index + 1) * padded.coupled):
            for i in range(0, padded.length, WIDTH):
                d_target = _target_backward(d, padded, k, i)
                d_out = get(d.v[k], i) + 2 * d_target
                d_input, share = divide_backward(d_out, index, k, i, step, padded, groups, d_groups)
                d_strength += share
                d_u = d_input - d_target
                put(d.target[k], i, 0 - d_u)
                put(d.v[k], i, (2 - RELAXATION) * d_u)
        d_epsilon += weigh_backward(d.v, index, step, padded, groups, d_groups)
    return total(d_strength), d_epsilon


@routine
def _start_backward(
    d: State, state: State, padded: PaddedPlane, shift: float, limit: float
) -> None:
    """Leave the gradient for ``y`` in ``d.rhs``."""
    if limit < math.inf:
        differences(state.u, state.y, state.rhs, padded)
        for k in range(padded.components):
            for i in range(0, padded.length, WIDTH):
                room = limit - magnitude(get(state.u[k], i))
                d_outlier = get(d.v[k], i) + _target_backward(d, padded, k, i)
                put(d.v[k], i, if_negative(room, d_outlier, 0))
    else:
        clear(d.v, padded)
    transposed(d.rhs, padded, d.y, shift, d.v, 1.0)
