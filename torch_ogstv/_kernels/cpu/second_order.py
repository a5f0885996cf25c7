"""`portable.both_orders` and its gradient, each in two passes. A task is one row of a sample.

The first pass shrinks, and the second takes the transposes, which need the rows on both sides.
"""

from typing import NamedTuple

from torch import Tensor

from ..._terms.bundles import map_tensors
from ..._terms.fields import empty
from ..._terms.limits import norm_floor
from ..._terms.operands import SecondOrder, Split
from ..._terms.penalty import Penalty
from ..._terms.strain import MIXED
from ..portable.gradients import radius_backward
from ..portable.second_order import empty_parts
from .differences import right
from .jit import kernel, routine, streaming, subroutine
from .launch import Array, flat, launch
from .registers import WIDTH, add_to, full, get, load, put
from .rows import Rows, aligned
from .vectors import Vector, head, if_negative, peek, rsqrt, store

_PARTS = 5  # of both splits


class _Shape(NamedTuple):
    channels: int
    height: int
    width: int
    inner_height: int  # the extent
    inner_width: int


class _Unknowns(NamedTuple):
    """``x`` and ``w``, or their like. They may be parts of one field."""

    x: Array
    w: Array
    x_pitch: int  # from one sample to the next
    w_pitch: int


class _Order(NamedTuple):
    """One split's fields, or their gradients, and its penalty."""

    first: int  # of its parts
    parts: int
    target: Array
    v: Array
    new_target: Array
    new_v: Array
    strength: Array
    weight_map: Array
    relaxation: float
    tiny: float


def both_orders(
    x: Tensor,
    w: Tensor,
    bias: Tensor | None,
    first: Split,
    second: Split,
    penalty: Penalty,
    order: SecondOrder,
    relaxation: float,
) -> tuple[Tensor, ...]:
    sides, new = empty(second.v), map_tensors(empty, (first, second))
    shape, tasks = _shape(x, penalty), len(x) * x.shape[3]
    orders = _orders((first, second), new, penalty, order, relaxation)
    launch(_shrink, tasks, _PARTS * x.numel(), shape, _apart(x, w), orders)
    targets, factors = (orders[0].new_target, orders[1].new_target), (1.0, flat(order.rho_ratio, x))
    launch(_transpose, tasks, sides.numel(), shape, targets, *factors, flat(bias, x), _joint(sides))
    return sides, *new[0], *new[1]


def both_orders_backward(
    d_sides: Tensor,
    d_first: Split,
    d_second: Split,
    v: Tensor,
    strain_v: Tensor,
    penalty: Penalty,
    order: SecondOrder,
    relaxation: float,
) -> tuple[Tensor, ...]:
    (d_x, d_w), d_old = empty_parts(d_sides), map_tensors(empty, (d_first, d_second))
    shape, tasks, nothing = _shape(d_x, penalty), len(v) * v.shape[3], flat(None, v)
    orders = _orders(d_old, (d_first, d_second), penalty, order, relaxation)
    d_radii = empty(v[:, :1]), empty(v[:, :1])
    outs, radii = ((flat(a, v), flat(b, v)) for a, b in ((v, strain_v), d_radii))
    given = (_joint(d_sides), flat(order.rho_ratio, v), orders, outs)
    launch(_pull_back, tasks, _PARTS * d_x.numel(), shape, *given, radii)
    targets, factors = (orders[0].target, orders[1].target), (-relaxation, nothing)
    launch(_transpose, tasks, d_sides.numel(), shape, targets, *factors, nothing, _apart(d_x, d_w))
    one = radius_backward(penalty, d_radii[0])
    other = radius_backward(penalty._replace(strength=order.second_strength), d_radii[1])
    d_operands = (one.strength, other.strength, one.weight_map + other.weight_map)
    return d_x, d_w, *d_old[0], *d_old[1], *d_operands


def _shape(x: Tensor, penalty: Penalty) -> _Shape:
    return _Shape._make((x.shape[1], *x.shape[3:], *(penalty.extent or x.shape[2:])[1:]))


def _apart(x: Tensor, w: Tensor) -> _Unknowns:
    return _Unknowns(flat(x, x), flat(w, x), x.numel() // len(x), w.numel() // len(w))


def _joint(sides: Tensor) -> _Unknowns:
    values, pitch = flat(sides, sides), sides.numel() // len(sides)
    return _Unknowns(values, values[pitch // 3 :], pitch, pitch)


def _orders(
    old: tuple[Split, ...],
    new: tuple[Split, ...],
    penalty: Penalty,
    order: SecondOrder,
    relaxation: float,
) -> tuple[_Order, ...]:
    like, found = old[0].v, []
    for index, strength in enumerate((penalty.strength, order.second_strength)):
        arrays = (flat(x, like) for x in (*old[index], *new[index], strength, penalty.weight_map))
        found.append(
            _Order._make((2 * index, 2 + index, *arrays, relaxation, norm_floor(like.dtype)))
        )
    return tuple(found)


@kernel
def _shrink(
    first: int, last: int, shape: _Shape, given: _Unknowns, orders: tuple[_Order, ...]
) -> None:
    rows = aligned(_PARTS * shape.channels + 1, shape.width + WIDTH, WIDTH, given.x)
    for task in range(first, last):
        _map(rows, shape, given, task, 1.0)
        for order in orders:
            _shrink_row(rows, shape, order, task)


@kernel
def _pull_back(
    first: int,
    last: int,
    shape: _Shape,
    d_sides: _Unknowns,
    rho_ratio: Array,
    orders: tuple[_Order, ...],
    outs: tuple[Array, Array],
    d_radii: tuple[Array, Array],
) -> None:
    rows = aligned(_PARTS * shape.channels + 3, shape.width + WIDTH, WIDTH, rho_ratio)
    for task in range(first, last):
        _map(rows, shape, d_sides, task, rho_ratio[task // shape.height])
        for index in range(2):
            _pull_back_row(rows, shape, orders[index], outs[index], d_radii[index], task)


@subroutine
def _map(rows: Rows, shape: _Shape, given: _Unknowns, task: int, mu: float) -> None:
    """``Dx − w`` and ``μ·Ew``, into a row for each part of each channel."""
    channels, n = shape.channels, shape.width
    sample, y = divmod(task, shape.height)
    above, below = _lines_beside(shape, y)
    for channel in range(channels):
        at = (channel * shape.height + y) * n
        image, down = sample * given.x_pitch + at, sample * given.w_pitch + at
        across = down + channels * shape.height * n
        for i in range(0, n, WIDTH):
            x = load(given.x, image + i, n - i)
            vertical, horizontal = load(given.w, down + i, n - i), load(given.w, across + i, n - i)
            put(rows[channel], i, load(given.x, image + below + i, n - i) - x - vertical)
            put(rows[channels + channel], i, right(given.x, image, i, n) - x - horizontal)
            put(
                rows[2 * channels + channel],
                i,
                mu * (vertical - load(given.w, down + above + i, n - i)),
            )
            put(rows[3 * channels + channel], i, mu * (horizontal - _left(given.w, across, i, n)))
            mixed = right(given.w, down, i, n) - vertical
            mixed += load(given.w, across + below + i, n - i) - horizontal
            put(rows[4 * channels + channel], i, (mu * MIXED) * mixed)


@routine
def _shrink_row(rows: Rows, shape: _Shape, order: _Order, task: int) -> None:
    """One component at a time: a plane apart, they would all share a few sets of the cache."""
    losses, n = rows[_PARTS * shape.channels], shape.width  # It holds the energies first.
    for i in range(0, n, WIDTH):
        put(losses, i, full(order.tiny, order.v))
    for k in range(order.parts * shape.channels):
        row, at, ends = _component(rows, shape, order, task, k)
        for i in range(0, n, WIDTH):
            u = order.relaxation * get(row, i) - load(order.target, at + i, n - i)
            u += (2 - order.relaxation) * load(order.v, at + i, n - i)
            put(row, i, u)
            add_to(losses, i, _masked(u * u, ends, i))
    for i in range(0, n, WIDTH):
        loss = _radius(shape, order, task, i) * rsqrt(get(losses, i))
        put(losses, i, if_negative(1 - loss, 1, loss))
    for k in range(order.parts * shape.channels):
        row, at, ends = _component(rows, shape, order, task, k)
        for i in range(0, n, WIDTH):
            u = get(row, i)
            v = u - _masked(get(losses, i) * u, ends, i)
            store(order.new_v, at + i, n - i, v)
            store(order.new_target, at + i, n - i, v + (v - u))


@routine
def _pull_back_row(
    rows: Rows, shape: _Shape, d: _Order, out: Array, d_radius: Array, task: int
) -> None:
    """See `portable.gradients.threshold_backward`."""
    spare, n = _PARTS * shape.channels, shape.width
    energies, alongs, losses = rows[spare], rows[spare + 1], rows[spare + 2]
    for i in range(0, n, WIDTH):
        put(energies, i, full(0, out))
        put(alongs, i, full(0, out))
    for k in range(d.parts * shape.channels):
        row, at, ends = _component(rows, shape, d, task, k)
        for i in range(0, n, WIDTH):
            d_target = get(row, i) + load(d.new_target, at + i, n - i)
            v = _masked(load(out, at + i, n - i), ends, i)
            put(row, i, d_target)
            add_to(energies, i, v * v)
            add_to(alongs, i, v * (load(d.new_v, at + i, n - i) + 2 * d_target))
    for i in range(0, n, WIDTH):
        energy, radius = get(energies, i), _radius(shape, d, task, i)
        inverse = rsqrt(energy + d.tiny)
        along = get(alongs, i) * inverse
        store(d_radius, task * n + i, n - i, 0 - along)
        put(losses, i, if_negative(0 - radius, radius / (energy * inverse + radius), 0))
        put(energies, i, inverse)
        put(alongs, i, along)
    for k in range(d.parts * shape.channels):
        row, at, ends = _component(rows, shape, d, task, k)
        for i in range(0, n, WIDTH):
            d_target = get(row, i)
            d_v = load(d.new_v, at + i, n - i) + 2 * d_target
            across = d_v - (load(out, at + i, n - i) * get(energies, i)) * get(alongs, i)
            d_u = d_v - _masked(get(losses, i) * across, ends, i) - d_target
            store(d.target, at + i, n - i, 0 - d_u)
            store(d.v, at + i, n - i, (2 - d.relaxation) * d_u)


@streaming
def _transpose(
    first: int,
    last: int,
    shape: _Shape,
    splits: tuple[Array, Array],
    factor: float,
    rho_ratio: Array,
    bias: Array,
    out: _Unknowns,
) -> None:
    """``bias``, and ``factor`` times the transpose of `_map`."""
    (one, two), n = splits, shape.width
    part = shape.channels * shape.height * n
    for task in range(first, last):
        sample, y = divmod(task, shape.height)
        above, below = _lines_beside(shape, y)
        mu = rho_ratio[sample] * 1.0 if len(rho_ratio) else 1.0
        for channel in range(shape.channels):
            at = (channel * shape.height + y) * n
            a, b = 2 * sample * part + at, 3 * sample * part + at
            image, field = sample * out.x_pitch + at, sample * out.w_pitch + at
            for i in range(0, n, WIDTH):
                down, across = load(one, a + i, n - i), load(one, a + part + i, n - i)
                x = load(one, a + above + i, n - i) - down + (_left(one, a + part, i, n) - across)
                x = factor * x + load(bias, sample * part + at + i, n - i if len(bias) else 0)
                store(out.x, image + i, n - i, x)
                mixed = load(two, b + 2 * part + i, n - i)
                vertical = load(two, b + i, n - i) - load(two, b + below + i, n - i)
                vertical += MIXED * (_left(two, b + 2 * part, i, n) - mixed)
                store(out.w, field + i, n - i, factor * (mu * vertical - down))
                horizontal = load(two, b + part + i, n - i) - right(two, b + part, i, n)
                horizontal += MIXED * (load(two, b + 2 * part + above + i, n - i) - mixed)
                store(out.w, field + part + i, n - i, factor * (mu * horizontal - across))


@routine
def _lines_beside(shape: _Shape, y: int) -> tuple[int, int]:
    """The offsets of those above and below, around the image."""
    around = (shape.height - 1) * shape.width
    return -shape.width if y else around, shape.width if y < shape.height - 1 else -around


@routine
def _left(field: Array, start: int, i: int, n: int) -> Vector:
    """The line must not be the first in its field."""
    value = load(field, start + i - 1, n - i)
    return value if i else head(full(peek(field, start + n - 1), field), value, 1)


@routine
def _component(
    rows: Rows, shape: _Shape, order: _Order, task: int, k: int
) -> tuple[Rows, int, tuple[int, int]]:
    """Its row of scratch, its offset in a field, and between which columns it is penalised."""
    sample, y = divmod(task, shape.height)
    part = order.first + k // shape.channels
    downward, sideways = part % 2 == 0, part % 2 == 1 or part == 4
    penalised = (part == 2) <= y < shape.inner_height - downward
    ends = (1 if part == 3 else 0, shape.inner_width - sideways if penalised else 0)
    at = ((sample * order.parts * shape.channels + k) * shape.height + y) * shape.width
    return rows[order.first * shape.channels + k], at, ends


@routine
def _masked(value: Vector, ends: tuple[int, int], i: int) -> Vector:
    value = head(value, 0, ends[1] - i)
    return value if i >= ends[0] else value - head(value, 0, 1)


@routine
def _radius(shape: _Shape, order: _Order, task: int, i: int) -> Vector:
    strength = full(peek(order.strength, task // shape.height), order.strength)
    if len(order.weight_map) == 0:
        return strength
    return strength * load(order.weight_map, task * shape.width + i, shape.width - i)
