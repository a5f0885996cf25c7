"""The steps of `portable.fista` on small planes: from a given state, or as a whole run."""

from typing import NamedTuple

from ...._terms.limits import LONGEST_SHORT_RUN
from ...portable.fista import STEP, momentum
from ..jit import allocator, kernel, routine
from ..launch import Array
from ..registers import WIDTH, full, get, put
from ..rows import Rows, nth
from ..vectors import total
from ..wavefront import Arrays
from .balls import Balls, fetch_profile, keep_outside, new_balls, project, project_backward
from .operands import Images, Lam, enter, leave
from .sheet import (
    Sheet,
    accumulate,
    ahead,
    buffers,
    clear,
    copy,
    deliver,
    deliver_all,
    fetch_all,
    transposed,
    wrap_ahead,
)

_momentum = routine(momentum)


class _State(NamedTuple):
    y: Rows
    x: Rows
    p: Rows
    q: Rows
    new_p: Rows


@allocator
def _new_state(sheet: Sheet, like: Array) -> _State:
    return _State(
        y=buffers(sheet, sheet.channels, like),
        x=buffers(sheet, sheet.channels, like),
        p=buffers(sheet, sheet.components, like),
        q=buffers(sheet, sheet.components, like),
        new_p=buffers(sheet, sheet.components, like),
    )


@kernel
def advance(first: int, last: int, sheet: Sheet, arrays: Arrays, tiny: float) -> None:
    """`portable.fista` or, with an anchor, `portable.fista_linear`."""
    state = _new_state(sheet, arrays.y)
    balls = new_balls(sheet, arrays.y, tiny)
    anchor = buffers(sheet, sheet.components, arrays.y)
    unused = buffers(sheet, 1, arrays.y)
    lam = Lam(arrays.strength, arrays.profile, arrays.profile[:0])
    for sample in range(first, last):
        strength = arrays.strength[sample]
        _start(state, sheet, balls, lam, sample)
        fetch_all(state.y, sheet, arrays.y, sample)
        fetch_all(state.p, sheet, arrays.p, sample)
        fetch_all(state.q, sheet, arrays.q, sample)
        if len(arrays.anchor):
            fetch_all(anchor, sheet, arrays.anchor, sample)
            _keep_inside(anchor, sheet, balls)
        for beta in arrays.momenta:
            _ascend(state.new_p, state, sheet, balls)
            if len(arrays.anchor):
                project_backward(state.new_p, unused, anchor, sheet, balls, strength)
            else:
                project(state.new_p, state.new_p, sheet, balls, strength)
            _run_on(state, sheet, beta)
        deliver_all(arrays.p_out, sample, sheet, state.p, 1.0)
        deliver_all(arrays.q_out, sample, sheet, state.q, 1.0)


@kernel
def run(
    first: int,
    last: int,
    sheet: Sheet,
    images: Images,
    lam: Lam,
    count: int,
    tiny: float,
    out: Array,
) -> None:
    state = _new_state(sheet, out)
    balls = new_balls(sheet, out, tiny)
    for sample in range(first, last):
        _start(state, sheet, balls, lam, sample)
        enter(state.y, sheet, images, sample)
        for step in range(count):
            _step(state.new_p, state, sheet, balls, lam.strength[sample], step)
        transposed(state.x, sheet, state.y, 1.0, state.p, -1.0)
        leave(out, sheet, state.x, images, sample)


@kernel
def run_backward(
    first: int,
    last: int,
    sheet: Sheet,
    images: Images,
    lam: Lam,
    count: int,
    tiny: float,
    grad: Array,
    d_y: Array,
    d_lam: Lam,
) -> None:
    state = _new_state(sheet, grad)
    d = _new_state(sheet, grad)
    balls = new_balls(sheet, grad, tiny)
    short = count <= LONGEST_SHORT_RUN
    history = buffers(sheet, (count if short else 1) * sheet.components, grad)
    d_radius = buffers(sheet, 1, grad)
    for sample in range(first, last):
        strength = lam.strength[sample]
        _start(state, sheet, balls, lam, sample)
        enter(state.y, sheet, images, sample)
        fetch_all(d.y, sheet, grad, sample)
        if short:
            _there_and_back(d, d_radius, state, history, sheet, balls, strength)
        else:
            _find_anchor(history, state, sheet, balls, strength, count)
            _at_anchor(d, d_radius, history, sheet, balls, strength, count)

        # The frame's unit cancels in the gradient for y, but not in the others.
        unit = images.unit[sample]
        deliver_all(d_y, sample, sheet, d.y, 1.0)
        d_strength = full(0, grad)
        for i in range(0, sheet.length, WIDTH):
            d_strength += get(d_radius, i) * get(balls.profile, i)
        d_lam.strength[sample] = unit * total(d_strength)
        if sheet.profiles:
            deliver(d_lam.profile, sample, sheet, d_radius, 0.0, unit * strength)
        clear(d.y, sheet)


@routine
def _there_and_back(
    d: _State,
    d_radius: Rows,
    state: _State,
    history: Rows,
    sheet: Sheet,
    balls: Balls,
    strength: float,
) -> None:
    """``d.y`` goes from the gradient for the result to that for the data."""
    n = sheet.components
    count = len(history) // n
    for step in range(count):
        _step(nth(history, step, n), state, sheet, balls, strength, step)

    _start_back(d, sheet)
    clear(d_radius, sheet)
    for step in range(count - 1, -1, -1):
        _run_back(d, sheet, balls, _momentum(step))
        project_backward(d.q, d_radius, nth(history, step, n), sheet, balls, strength)
        transposed(d.x, sheet, d.y, 0.0, d.q, STEP)
        accumulate(d.y, d.x, sheet)


@routine
def _find_anchor(
    anchor: Rows, state: _State, sheet: Sheet, balls: Balls, strength: float, count: int
) -> None:
    for step in range(count):
        _step(state.new_p, state, sheet, balls, strength, step)
    copy(state.q, state.p, sheet)
    _ascend(anchor, state, sheet, balls)
    keep_outside(anchor, sheet, balls, strength)


@routine
def _at_anchor(
    d: _State, d_radius: Rows, anchor: Rows, sheet: Sheet, balls: Balls, strength: float, count: int
) -> None:
    """As `_there_and_back`, for a long run: `portable.limit.limit_gradients`."""
    clear(d.p, sheet)
    clear(d.q, sheet)
    for step in range(count):
        clear(d_radius, sheet)
        _ascend(d.new_p, d, sheet, balls)
        project_backward(d.new_p, d_radius, anchor, sheet, balls, strength)
        _run_on(d, sheet, _momentum(step))
    transposed(d.x, sheet, d.y, 1.0, d.p, -1.0)
    copy(d.y, d.x, sheet)
    for i in range(0, sheet.length, WIDTH):
        put(d_radius, i, get(d_radius, i) * (-1 / STEP))


@routine
def _start(state: _State, sheet: Sheet, balls: Balls, lam: Lam, sample: int) -> None:
    clear(state.p, sheet)
    clear(state.q, sheet)
    fetch_profile(balls, sheet, lam, sample)


@routine
def _step(u: Rows, state: _State, sheet: Sheet, balls: Balls, strength: float, step: int) -> None:
    """``u`` is left with what was projected."""
    _ascend(u, state, sheet, balls)
    project(state.new_p, u, sheet, balls, strength)
    _run_on(state, sheet, _momentum(step))


@routine
def _ascend(u: Rows, state: _State, sheet: Sheet, balls: Balls) -> None:
    """``u = q + STEP·D(y − Dᵀq)``."""
    transposed(state.x, sheet, state.y, STEP, state.q, -STEP)
    for channel in range(sheet.channels):
        wrap_ahead(state.x[channel], sheet)
    for k in range(sheet.components):
        channel, offset = ahead(sheet, k)
        x = state.x[channel]
        for i in range(0, sheet.length, WIDTH):
            value = get(state.q[k], i) + (get(x, i + offset) - get(x, i))
            put(u[k], i, value * get(balls.inside[k], i))


@routine
def _run_on(state: _State, sheet: Sheet, beta: float) -> None:
    for k in range(sheet.components):
        for i in range(0, sheet.length, WIDTH):
            p = get(state.new_p[k], i)
            put(state.q[k], i, p + beta * (p - get(state.p[k], i)))
            put(state.p[k], i, p)


@routine
def _start_back(d: _State, sheet: Sheet) -> None:
    """From the gradient for ``x = y − Dᵀp``, which is in ``d.y``."""
    copy(d.x, d.y, sheet)
    for channel in range(sheet.channels):
        wrap_ahead(d.x[channel], sheet)
    for k in range(sheet.components):
        channel, offset = ahead(sheet, k)
        for i in range(0, sheet.length, WIDTH):
            put(d.p[k], i, get(d.x[channel], i) - get(d.x[channel], i + offset))
    clear(d.x, sheet)
    clear(d.q, sheet)


@routine
def _run_back(d: _State, sheet: Sheet, balls: Balls, beta: float) -> None:
    """Back through the next step's ascent and this one's momentum.

    ``d.q`` goes from the gradient for the next ``u`` to that for this step's projection.
    """
    for channel in range(sheet.channels):
        wrap_ahead(d.x[channel], sheet)
    for k in range(sheet.components):
        channel, offset = ahead(sheet, k)
        d_x = d.x[channel]
        for i in range(0, sheet.length, WIDTH):
            d_q = get(d.q[k], i) - (get(d_x, i + offset) - get(d_x, i))
            put(d.q[k], i, (get(d.p[k], i) + (1 + beta) * d_q) * get(balls.inside[k], i))
            put(d.p[k], i, -beta * d_q)


@routine
def _keep_inside(rows: Rows, sheet: Sheet, balls: Balls) -> None:
    for k in range(sheet.components):
        for i in range(0, sheet.length, WIDTH):
            put(rows[k], i, get(rows[k], i) * get(balls.inside[k], i))
