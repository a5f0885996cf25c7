"""`portable.threshold` and its gradient. A task is one row of all the components of a sample."""

from typing import NamedTuple

from torch import Tensor

from ..._terms.fields import empty
from ..._terms.limits import norm_floor
from ..._terms.operands import Inside, Split
from ..._terms.penalty import Penalty
from ..._terms.stencils import STRAIN
from ..portable.gradients import radius_backward
from . import stencil
from .jit import kernel, routine, streaming
from .launch import Array, flat, launch
from .registers import WIDTH, add_to, full, get, load, put
from .rows import Rows, aligned
from .vectors import Vector, if_negative, peek, rsqrt, store


class _Balls(NamedTuple):
    strength: Array
    weight_map: Array
    rows: Array
    columns: Array
    components: int
    height: int
    width: int
    relaxation: float
    tiny: float


class _Step(NamedTuple):
    """Its fields, or their gradients."""

    ax: Array
    target: Array
    v: Array
    target_out: Array
    v_out: Array


def threshold(
    w: Tensor, scale: Tensor, split: Split, penalty: Penalty, inside: Inside, relaxation: float
) -> tuple[Tensor, Tensor]:
    target, v = empty(split.v), empty(split.v)
    strain = stencil.job_of(STRAIN, w, 1.0, scale, None, out=v)  # Each row waits there, in cache.
    balls = _balls(v, penalty, inside, relaxation)
    step = _Step._make(flat(x, v) for x in (v, *split, target, v))
    launch(_threshold, len(v) * balls.height, v.numel(), strain, balls, step)
    return target, v


def threshold_backward(
    d_target: Tensor, d_v: Tensor, v: Tensor, penalty: Penalty, inside: Inside, relaxation: float
) -> tuple[Tensor, ...]:
    d_inputs, d_radius = (empty(v), empty(v), empty(v)), empty(v[:, :1])
    balls = _balls(v, penalty, inside, relaxation)
    d = _Step._make(flat(x, v) for x in (*d_inputs, d_target, d_v))
    launch(_pull_back, len(v) * balls.height, v.numel(), balls, flat(v, v), d, flat(d_radius, v))
    grads = radius_backward(penalty, d_radius)
    return *d_inputs, grads.strength, grads.weight_map


def _balls(like: Tensor, penalty: Penalty, inside: Inside, relaxation: float) -> _Balls:
    arrays = (flat(x, like) for x in (penalty.strength, penalty.weight_map, *inside))
    sizes = (like.shape[1], *like.shape[3:])
    return _Balls._make((*arrays, *sizes, relaxation, norm_floor(like.dtype)))


@kernel
def _threshold(first: int, last: int, strain: stencil.Job, balls: _Balls, step: _Step) -> None:
    _threshold_rows(first, last, aligned(1, balls.width, WIDTH, step.v), strain, balls, step)


@routine
def _threshold_rows(
    first: int, last: int, losses: Rows, strain: stencil.Job, balls: _Balls, step: _Step
) -> None:
    """One component at a time: a plane apart, they would all share a few sets of the cache."""
    channels, width = strain.shape.channels, balls.width
    for task in range(first, last):
        sample, y = divmod(task, balls.height)
        for channel in range(sample * channels, (sample + 1) * channels):
            stencil.apply_to_line(strain, channel * balls.height + y)
        components = range(sample * balls.components, (sample + 1) * balls.components)
        for x in range(0, width, WIDTH):
            put(losses, x, full(balls.tiny, step.v))
        for k in components:  # The row holds the energies first.
            for x in range(0, width, WIDTH):
                (at, inside), n = _place(balls, k, y, x), width - x
                u = balls.relaxation * load(step.ax, at, n) - load(step.target, at, n)
                u += (2 - balls.relaxation) * load(step.v, at, n)
                store(step.v_out, at, n, u)
                add_to(losses, x, inside * u * u)
        for x in range(0, width, WIDTH):
            loss = _radius(balls, sample, y, x) * rsqrt(get(losses, x))
            put(losses, x, if_negative(1 - loss, 1, loss))
        for k in components:
            for x in range(0, width, WIDTH):
                (at, inside), n = _place(balls, k, y, x), width - x
                u = load(step.v_out, at, n)
                v = u - (inside * get(losses, x)) * u
                store(step.v_out, at, n, v)
                store(step.target_out, at, n, v + (v - u))


@streaming
def _pull_back(first: int, last: int, balls: _Balls, out: Array, d: _Step, d_radius: Array) -> None:
    """See `portable.gradients.threshold_backward`."""
    for task in range(first, last):
        sample, y = divmod(task, balls.height)
        components = range(sample * balls.components, (sample + 1) * balls.components)
        for x in range(0, balls.width, WIDTH):
            n = balls.width - x
            energy = along = full(0, out)
            for k in components:
                at, inside = _place(balls, k, y, x)
                v = inside * load(out, at, n)
                energy += v * v
                along += v * (load(d.v_out, at, n) + 2 * load(d.target_out, at, n))
            inverse = rsqrt(energy + balls.tiny)
            along *= inverse
            radius = _radius(balls, sample, y, x)
            loss = if_negative(0 - radius, radius / (energy * inverse + radius), 0)
            store(d_radius, task * balls.width + x, n, 0 - along)
            for k in components:
                at, inside = _place(balls, k, y, x)
                d_target = load(d.target_out, at, n)
                d_v = load(d.v_out, at, n) + 2 * d_target
                across = d_v - (load(out, at, n) * inverse) * along
                d_u = d_v - inside * loss * across - d_target
                store(d.ax, at, n, balls.relaxation * d_u)
                store(d.target, at, n, 0 - d_u)
                store(d.v, at, n, (2 - balls.relaxation) * d_u)


@routine
def _place(balls: _Balls, plane: int, y: int, x: int) -> tuple[int, Vector]:
    """Its offset in a field, and 1 where it is penalised."""
    line = plane * balls.height + y
    columns = load(balls.columns, plane * balls.width + x, balls.width - x)
    return line * balls.width + x, peek(balls.rows, line) * columns


@routine
def _radius(balls: _Balls, sample: int, y: int, x: int) -> Vector:
    strength = full(peek(balls.strength, sample), balls.strength)
    if len(balls.weight_map) == 0:
        return strength
    at = (sample * balls.height + y) * balls.width + x
    return strength * load(balls.weight_map, at, balls.width - x)
