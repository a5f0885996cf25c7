"""ADMM's solve, and its steps of plain denoising from a given state, on small planes."""

from typing import NamedTuple

from ..jit import rolled_kernel, routine
from ..launch import Array
from ..registers import WIDTH, full, put
from .balls import fetch_weight_map, new_balls
from .groups import fetch_groups, new_groups, new_norms
from .operands import Lam, Run
from .padded import PaddedPlane, buffers, clear, deliver_all, fetch_all, wrap_ahead
from .solve import new_solver, set_shift, solve
from .steps import (
    PlaneStep,
    State,
    System,
    group_step,
    new_state,
    solve_for,
    threshold_step,
)


class Fields(NamedTuple):
    """A state of ADMM, as flat arrays."""

    x: Array
    target: Array
    v: Array


@rolled_kernel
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


@rolled_kernel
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
                numbers = PlaneStep(strength, epsilons[sample * steps.length + step], relaxation)
                group_step(state.v, state.x, state.v, state, padded, groups, norms, numbers)
            else:
                threshold_step(state, padded, balls, PlaneStep(strength, 0.0, relaxation))
            solve_for(state.x, state, padded, solver, 1.0)
        deliver_all(out.x, sample, padded, state.x, 1.0)
        deliver_all(out.target, sample, padded, state.target, 1.0)
        deliver_all(out.v, sample, padded, state.v, 1.0)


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
