"""The steps of `portable.fista` on small planes: from a given state, or as a whole run."""

from typing import NamedTuple

from ...._terms.limits import LONGEST_SHORT_RUN
from ...portable.fista import momentum, step_size
from ..jit import allocator, rolled_kernel, routine
from ..launch import Array
from ..registers import WIDTH, full, get, put
from ..rows import Rows, nth
from ..vectors import total
from ..wavefront import Arrays
from .balls import Balls, fetch_weight_map, keep_outside, new_balls, project, project_backward
from .operands import Images, Lam, enter, leave
from .padded import (
    PaddedPlane,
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

STEP = step_size(axes=2)

_momentum = routine(momentum)


class _State(NamedTuple):
    y: Rows
    x: Rows
    p: Rows
    q: Rows
    new_p: Rows


@allocator
def _new_state(padded: PaddedPlane, like: Array) -> _State:
    return _State(
        y=buffers(padded, padded.channels, like),
        x=buffers(padded, padded.channels, like),
        p=buffers(padded, padded.components, like),
        q=buffers(padded, padded.components, like),
        new_p=buffers(padded, padded.components, like),
    )


@rolled_kernel
def advance(first: int, last: int, padded: PaddedPlane, arrays: Arrays, tiny: float) -> None:
    """`portable.fista` or, with an anchor, `portable.fista_linear`."""
    state = _new_state(padded, arrays.y)
    balls = new_balls(padded, arrays.y, tiny)
    anchor = buffers(padded, padded.components, arrays.y)
    unused = buffers(padded, 1, arrays.y)
    lam = Lam(arrays.strength, arrays.weight_map, arrays.weight_map[:0])
    for sample in range(first, last):
        strength = arrays.strength[sample]
        _start(state, padded, balls, lam, sample)
        fetch_all(state.y, padded, arrays.y, sample)
        fetch_all(state.p, padded, arrays.p, sample)
        fetch_all(state.q, padded, arrays.q, sample)
        if len(arrays.anchor):
            fetch_all(anchor, padded, arrays.anchor, sample)
            _keep_inside(anchor, padded, balls)
        for beta in arrays.momenta:
            _ascend(state.new_p, state, padded, balls)
            if len(arrays.anchor):
                project_backward(state.new_p, unused, anchor, padded, balls, strength)
            else:
                project(state.new_p, state.new_p, padded, balls, strength)
            _run_on(state, padded, beta)
        deliver_all(arrays.p_out, sample, padded, state.p, 1.0)
        deliver_all(arrays.q_out, sample, padded, state.q, 1.0)


@rolled_kernel
def run(
    first: int,
    last: int,
    padded: PaddedPlane,
    images: Images,
    lam: Lam,
    count: int,
    tiny: float,
    out: Array,
) -> None:
    state = _new_state(padded, out)
    balls = new_balls(padded, out, tiny)
    for sample in range(first, last):
        _start(state, padded, balls, lam, sample)
        enter(state.y, padded, images, sample)
        for step in range(count):
            _step(state.new_p, state, padded, balls, lam.strength[sample], step)
        transposed(state.x, padded, state.y, 1.0, state.p, -1.0)
        leave(out, padded, state.x, images, sample)


@rolled_kernel
def run_backward(
    first: int,
    last: int,
    padded: PaddedPlane,
    images: Images,
    lam: Lam,
    count: int,
    tiny: float,
    grad: Array,
    d_y: Array,
    d_lam: Lam,
) -> None:
    state = _new_state(padded, grad)
    d = _new_state(padded, grad)
    balls = new_balls(padded, grad, tiny)
    short = count <= LONGEST_SHORT_RUN
    history = buffers(padded, (count if short else 1) * padded.components, grad)
    d_radius = buffers(padded, 1, grad)
    for sample in range(first, last):
        strength = lam.strength[sample]
        _start(state, padded, balls, lam, sample)
        enter(state.y, padded, images, sample)
        fetch_all(d.y, padded, grad, sample)
        if short:
            _there_and_back(d, d_radius, state, history, padded, balls, strength)
        else:
            _find_anchor(history, state, padded, balls, strength, count)
            _at_anchor(d, d_radius, history, padded, balls, strength, count)

        # The data's scale cancels in the gradient for y, but not in the others.
        scale = images.scale[sample]
        deliver_all(d_y, sample, padded, d.y, 1.0)
        d_strength = full(0, grad)
        for i in range(0, padded.length, WIDTH):
            d_strength += get(d_radius, i) * get(balls.weight_map, i)
        d_lam.strength[sample] = scale * total(d_strength)
        if padded.weight_maps:
            deliver(d_lam.weight_map, sample, padded, d_radius, 0.0, scale * strength)
        clear(d.y, padded)


@routine
def _there_and_back(
    d: _State,
    d_radius: Rows,
    state: _State,
    history: Rows,
    padded: PaddedPlane,
    balls: Balls,
    strength: float,
) -> None:
    """``d.y`` goes from the gradient for the result to that for the data."""
    n = padded.components
    count = len(history) // n
    for step in range(count):
        _step(nth(history, step, n), state, padded, balls, strength, step)

    _start_back(d, padded)
    clear(d_radius, padded)
    for step in range(count - 1, -1, -1):
        _run_back(d, padded, balls, _momentum(step))
        project_backward(d.q, d_radius, nth(history, step, n), padded, balls, strength)
        transposed(d.x, padded, d.y, 0.0, d.q, STEP)
        accumulate(d.y, d.x, padded)


@routine
def _find_anchor(
    anchor: Rows, state: _State, padded: PaddedPlane, balls: Balls, strength: float, count: int
) -> None:
    for step in range(count):
        _step(state.new_p, state, padded, balls, strength, step)
    copy(state.q, state.p, padded)
    _ascend(anchor, state, padded, balls)
    keep_outside(anchor, padded, balls, strength)


@routine
def _at_anchor(
    d: _State,
    d_radius: Rows,
    anchor: Rows,
    padded: PaddedPlane,
    balls: Balls,
    strength: float,
    count: int,
) -> None:
    """As `_there_and_back`, for a long run: `portable.limit.limit_gradients`."""
    clear(d.p, padded)
    clear(d.q, padded)
    for step in range(count):
        clear(d_radius, padded)
        _ascend(d.new_p, d, padded, balls)
        project_backward(d.new_p, d_radius, anchor, padded, balls, strength)
        _run_on(d, padded, _momentum(step))
    transposed(d.x, padded, d.y, 1.0, d.p, -1.0)
    copy(d.y, d.x, padded)
    for i in range(0, padded.length, WIDTH):
        put(d_radius, i, get(d_radius, i) * (-1 / STEP))


@routine
def _start(state: _State, padded: PaddedPlane, balls: Balls, lam: Lam, sample: int) -> None:
    clear(state.p, padded)
    clear(state.q, padded)
    fetch_weight_map(balls, padded, lam, sample)


@routine
def _step(
    u: Rows, state: _State, padded: PaddedPlane, balls: Balls, strength: float, step: int
) -> None:
    """``u`` is left with what was projected."""
    _ascend(u, state, padded, balls)
    project(state.new_p, u, padded, balls, strength)
    _run_on(state, padded, _momentum(step))


@routine
def _ascend(u: Rows, state: _State, padded: PaddedPlane, balls: Balls) -> None:
    """``u = q + STEP·D(y − Dᵀq)``."""
    transposed(state.x, padded, state.y, STEP, state.q, -STEP)
    for channel in range(padded.channels):
        wrap_ahead(state.x[channel], padded)
    for k in range(padded.components):
        channel, offset = ahead(padded, k)
        x = state.x[channel]
        for i in range(0, padded.length, WIDTH):
            value = get(state.q[k], i) + (get(x, i + offset) - get(x, i))
            put(u[k], i, value * get(balls.inside[k], i))


@routine
def _run_on(state: _State, padded: PaddedPlane, beta: float) -> None:
    for k in range(padded.components):
        for i in range(0, padded.length, WIDTH):
            p = get(state.new_p[k], i)
            put(state.q[k], i, p + beta * (p - get(state.p[k], i)))
            put(state.p[k], i, p)


@routine
def _start_back(d: _State, padded: PaddedPlane) -> None:
    """From the gradient for ``x = y − Dᵀp``, which is in ``d.y``."""
    copy(d.x, d.y, padded)
    for channel in range(padded.channels):
        wrap_ahead(d.x[channel], padded)
    for k in range(padded.components):
        channel, offset = ahead(padded, k)
        for i in range(0, padded.length, WIDTH):
            put(d.p[k], i, get(d.x[channel], i) - get(d.x[channel], i + offset))
    clear(d.x, padded)
    clear(d.q, padded)


@routine
def _run_back(d: _State, padded: PaddedPlane, balls: Balls, beta: float) -> None:
    """Back through the next step's ascent and this one's momentum.

    ``d.q`` goes from the gradient for the next ``u`` to that for this step's projection.
    """
    for channel in range(padded.channels):
        wrap_ahead(d.x[channel], padded)
    for k in range(padded.components):
        channel, offset = ahead(padded, k)
        d_x = d.x[channel]
        for i in range(0, padded.length, WIDTH):
            d_q = get(d.q[k], i) - (get(d_x, i + offset) - get(d_x, i))
            put(d.q[k], i, (get(d.p[k], i) + (1 + beta) * d_q) * get(balls.inside[k], i))
            put(d.p[k], i, -beta * d_q)


@routine
def _keep_inside(rows: Rows, padded: PaddedPlane, balls: Balls) -> None:
    for k in range(padded.components):
        for i in range(0, padded.length, WIDTH):
            put(rows[k], i, get(rows[k], i) * get(balls.inside[k], i))
