"""The parts of ADMM's step other than the shrinkage, on buffers. See `_terms.splitting`."""

import math
from typing import NamedTuple

from ...._terms.limits import FIRST_FLOOR, STAND_IN_STRENGTH
from ..jit import allocator, routine
from ..launch import Array
from ..registers import WIDTH, get, put
from ..rows import Rows
from ..vectors import if_negative
from .sheet import Sheet, ahead, buffers, clear, copy, transposed, wrap_ahead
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
def new_state(sheet: Sheet, like: Array) -> State:
    return State(
        y=buffers(sheet, sheet.channels, like),
        x=buffers(sheet, sheet.channels, like),
        rhs=buffers(sheet, sheet.channels, like),
        target=buffers(sheet, sheet.components, like),
        v=buffers(sheet, sheet.components, like),
        u=buffers(sheet, sheet.components, like),
    )


@routine
def floor_at(strength: float, step: int) -> float:
    return (strength if strength > 0 else STAND_IN_STRENGTH) * math.ldexp(FIRST_FLOOR, -step)


@routine
def outlier_limit(limits: Array, sample: int) -> float:
    return limits[sample] if len(limits) else math.inf


@routine
def start(
    x: Rows, v: Rows, state: State, sheet: Sheet, solver: Solver, shift: float, limit: float
) -> None:
    """``v`` starts at zero, but for what lies beyond ``limit`` in ``Dy``."""
    clear(v, sheet)
    if limit < math.inf:
        differences(v, state.y, state.rhs, sheet)
        for k in range(sheet.components):
            for i in range(0, sheet.length, WIDTH):
                dy = get(v[k], i)
                above = if_negative(limit - dy, dy - limit, 0)
                put(v[k], i, if_negative(dy + limit, dy + limit, above))
    copy(state.target, v, sheet)
    transposed(state.rhs, sheet, state.y, shift, state.target, 1.0)
    solve(x, state.rhs, sheet, solver)


@routine
def differences(v: Rows, image: Rows, work: Rows, sheet: Sheet) -> None:
    """``v = D image``, leaving the gap of ``image`` as it is."""
    copy(work, image, sheet)
    for channel in range(sheet.channels):
        wrap_ahead(work[channel], sheet)
    for k in range(sheet.components):
        channel, offset = ahead(sheet, k)
        for i in range(0, sheet.length, WIDTH):
            put(v[k], i, get(work[channel], i + offset) - get(work[channel], i))


@routine
def relax(state: State, x: Rows, v: Rows, sheet: Sheet, relaxation: float) -> None:
    for k in range(sheet.components):
        channel, offset = ahead(sheet, k)
        for i in range(0, sheet.length, WIDTH):
            moved = relaxation * (get(x[channel], i + offset) - get(x[channel], i))
            put(state.u[k], i, moved + (2 - relaxation) * get(v[k], i) - get(state.target[k], i))


@routine
def solve_for(x: Rows, state: State, v: Rows, sheet: Sheet, solver: Solver, weight: float) -> None:
    """Once ``u`` has been shrunk to ``v``: the new target, and the solve with ``weight·y``."""
    for k in range(sheet.components):
        for i in range(0, sheet.length, WIDTH):
            put(state.target[k], i, 2 * get(v[k], i) - get(state.u[k], i))
    transposed(state.rhs, sheet, state.y, weight, state.target, 1.0)
    solve(x, state.rhs, sheet, solver)
