"""The parts of ADMM's step, on buffers. See `_terms.splitting`."""

import math
from typing import NamedTuple

from ...._terms.limits import FIRST_EPSILON, STAND_IN_STRENGTH
from ..jit import allocator, routine, subroutine
from ..launch import Array
from ..registers import WIDTH, get, put
from ..rows import Rows
from ..vectors import Vector, if_negative, reciprocal
from .balls import Balls, project
from .groups import Norms, PlaneGroups, weigh
from .padded import PaddedPlane, ahead, buffers, clear, copy, transposed, wrap_ahead
from .solve import Basis, Solver, solve


class System(NamedTuple):
    shift: Array
    basis: Basis


class State(NamedTuple):
    y: Rows
    x: Rows
    rhs: Rows
    target: Rows
    v: Rows
    u: Rows


@allocator
def new_state(padded: PaddedPlane, like: Array) -> State:
    return State(
        y=buffers(padded, padded.channels, like),
        x=buffers(padded, padded.channels, like),
        rhs=buffers(padded, padded.channels, like),
        target=buffers(padded, padded.components, like),
        v=buffers(padded, padded.components, like),
        u=buffers(padded, padded.components, like),
    )


@routine
def epsilon_at(strength: float, step: int) -> float:
    return (strength if strength > 0 else STAND_IN_STRENGTH) * math.ldexp(FIRST_EPSILON, -step)


@routine
def outlier_limit(limits: Array, sample: int) -> float:
    return limits[sample] if len(limits) else math.inf


@routine
def start(
    x: Rows, v: Rows, state: State, padded: PaddedPlane, solver: Solver, shift: float, limit: float
) -> None:
    """``v`` starts at zero, but for what lies beyond ``limit`` in ``Dy``."""
    clear(v, padded)
    if limit < math.inf:
        differences(v, state.y, state.rhs, padded)
        for k in range(padded.components):
            for i in range(0, padded.length, WIDTH):
                dy = get(v[k], i)
                above = if_negative(limit - dy, dy - limit, 0)
                put(v[k], i, if_negative(dy + limit, dy + limit, above))
    copy(state.target, v, padded)
    solve_for(x, state, padded, solver, shift)


@subroutine
def differences(v: Rows, image: Rows, work: Rows, padded: PaddedPlane) -> None:
    """``v = D image``, leaving the gap of ``image`` as it is."""
    copy(work, image, padded)
    for channel in range(padded.channels):
        wrap_ahead(work[channel], padded)
    for k in range(padded.components):
        channel, offset = ahead(padded, k)
        for i in range(0, padded.length, WIDTH):
            put(v[k], i, get(work[channel], i + offset) - get(work[channel], i))


class PlaneStep(NamedTuple):
    strength: float
    epsilon: float
    relaxation: float


@routine
def _input(
    state: State, x: Rows, v: Rows, padded: PaddedPlane, k: int, i: int, relaxation: float
) -> Vector:
    channel, offset = ahead(padded, k)
    moved = relaxation * (get(x[channel], i + offset) - get(x[channel], i))
    return moved + (2 - relaxation) * get(v[k], i) - get(state.target[k], i)


@routine
def group_step(
    out: Rows,
    x: Rows,
    v: Rows,
    state: State,
    padded: PaddedPlane,
    groups: PlaneGroups,
    norms: Norms,
    step: PlaneStep,
) -> None:
    """The new ``v``, by one step of MM, and the new target. ``out`` may be ``v``."""
    for index in range(len(norms.spread)):
        pressure = weigh(norms, index, v, padded, groups, step.epsilon)
        for k in range(index * padded.coupled, (index + 1) * padded.coupled):
            for i in range(0, padded.length, WIDTH):
                u = _input(state, x, v, padded, k, i, step.relaxation)
                majoriser_weights = step.strength * get(groups.scale[k], i) * get(pressure, i)
                shrunk = u * reciprocal(1 + majoriser_weights)
                put(out[k], i, shrunk)
                put(state.target[k], i, 2 * shrunk - u)


@routine
def threshold_step(state: State, padded: PaddedPlane, balls: Balls, step: PlaneStep) -> None:
    """`group_step` in place, with the soft threshold."""
    for k in range(padded.components):
        for i in range(0, padded.length, WIDTH):
            put(state.u[k], i, _input(state, state.x, state.v, padded, k, i, step.relaxation))
    project(state.v, state.u, padded, balls, step.strength)
    for k in range(padded.components):
        for i in range(0, padded.length, WIDTH):
            u = get(state.u[k], i)
            shrunk = u - get(state.v[k], i)
            put(state.v[k], i, shrunk)
            put(state.target[k], i, 2 * shrunk - u)


@routine
def solve_for(x: Rows, state: State, padded: PaddedPlane, solver: Solver, weight: float) -> None:
    """The solve, with the state's target and ``weight·y``."""
    transposed(state.rhs, padded, state.y, weight, state.target, 1.0)
    solve(x, state.rhs, padded, solver)
