"""The steps of `portable.denoise` on small planes: from a given state, or as a whole run."""

from typing import NamedTuple

from ...._terms.splitting import RELAXATION
from ..jit import kernel, routine
from ..launch import Array
from ..registers import WIDTH, full, put
from .balls import fetch_weight_map, new_balls
from .groups import fetch_groups, new_groups, new_norms
from .moves import distance
from .operands import Images, Lam, Results, Run, enter, leave
from .padded import PaddedPlane, buffers, clear, copy, deliver_all, fetch_all, wrap_ahead
from .solve import new_solver, set_shift, solve
from .steps import (
    State,
    Step,
    System,
    epsilon_at,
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
def smooth(
    first: int, last: int, padded: PaddedPlane, system: System, rhs: Array, out: Array
) -> None:
    source = buffers(padded, padded.channels, rhs)
    x = buffers(padded, padded.channels, rhs)
    solver = new_solver(padded, system.basis)
    for sample in range(first, last):
        set_shift(solver, padded, system.shift[sample])
        fetch_all(source, padded, rhs, sample)
        solve(x, source, padded, solver)
        deliver_all(out, sample, padded, x, 1.0)


@kernel
def advance(
    first: int,
    last: int,
    padded: PaddedPlane,
    system: System,
    lam: Lam,
    steps: Run,
    epsilons: Array,
    relaxation: float,
    bias: Array,
    given: Fields,
    out: Fields,
) -> None:
    """Without ``epsilons``, the shrinkage is a soft threshold."""
    state = new_state(padded, bias)
    groups = new_groups(padded, lam, steps.tiny)
    balls = new_balls(padded, bias, steps.tiny)
    norms = new_norms(padded, 1, bias)
    solver = new_solver(padded, system.basis)
    for sample in range(first, last):
        strength = lam.strength[sample]
        set_shift(solver, padded, system.shift[sample])
        fetch_groups(groups, padded, lam, sample)
        if len(epsilons) == 0:
            fetch_weight_map(balls, padded, lam, sample)
        fetch_all(state.y, padded, bias, sample)
        _fetch_state(state, padded, given, sample)
        for step in range(steps.length):
            if len(epsilons):
                numbers = Step(strength, epsilons[sample * steps.length + step], relaxation)
                group_step(state.v, state.x, state.v, state, padded, groups, norms, numbers)
            else:
                threshold_step(state, padded, balls, Step(strength, 0.0, relaxation))
            solve_for(state.x, state, padded, solver, 1.0)
        deliver_all(out.x, sample, padded, state.x, 1.0)
        deliver_all(out.target, sample, padded, state.target, 1.0)
        deliver_all(out.v, sample, padded, state.v, 1.0)


@kernel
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
) -> None:
    state = new_state(padded, images.y)
    earlier = buffers(padded, padded.channels, images.y)
    groups = new_groups(padded, lam, steps.tiny)
    norms = new_norms(padded, 1, images.y)
    solver = new_solver(padded, system.basis)
    for sample in range(first, last):
        shift = system.shift[sample]
        strength = lam.strength[sample]
        set_shift(solver, padded, shift)
        fetch_groups(groups, padded, lam, sample)
        enter(state.y, padded, images, sample)
        start(state.x, state.v, state, padded, solver, shift, outlier_limit(outlier_limits, sample))
        for step in range(steps.length):
            if step == steps.length - steps.window:
                copy(earlier, state.x, padded)
            numbers = Step(strength, epsilon_at(strength, step), RELAXATION)
            group_step(state.v, state.x, state.v, state, padded, groups, norms, numbers)
            solve_for(state.x, state, padded, solver, shift)
        leave(out.x, padded, state.x, images, sample)
        if steps.window:
            out.move[sample] = images.scale[sample] * distance(state.x, earlier, padded)


@routine
def _fetch_state(state: State, padded: PaddedPlane, given: Fields, sample: int) -> None:
    # The gaps hold what the last sample left there, which may be NaN.
    for channel in range(padded.channels):
        for i in range(0, padded.length + padded.guard, WIDTH):
            put(state.x[channel], i, full(0, state.x))
    clear(state.target, padded)
    clear(state.v, padded)
    fetch_all(state.x, padded, given.x, sample)
    fetch_all(state.target, padded, given.target, sample)
    fetch_all(state.v, padded, given.v, sample)
    for channel in range(padded.channels):
        wrap_ahead(state.x[channel], padded)
