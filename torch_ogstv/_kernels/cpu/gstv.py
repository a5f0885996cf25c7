"""MM steps of group-sparse TV, all taken while the rows are in cache.

`portable.gstv` states the same arithmetic on whole tensors. Here rows are laid out as `lanes`
says. Buffers that are summed over windows have a rim of ``size - 1`` before their samples.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._terms.fields import absent, empty
from ..._terms.limits import majoriser_floor, norm_floor
from ..._terms.penalty import RowPenalty
from .jit import Kernel, allocator, kernel, routine
from .lanes import (
    Lanes,
    add_numbers,
    deliver,
    factorise,
    fetch,
    fetch_numbers,
    fill_rim,
    get,
    make_lanes,
    put,
    substitute,
    window_sum,
)
from .launch import Array, array, launch, short_runs
from .simd import LANES, full, scratch
from .vectors import Vector, if_negative, reciprocal, rsqrt


class _Operands(NamedTuple):
    """The operands or their gradients: as rows ``(B, ...)``, or as one task's lanes."""

    dy: Array
    v: Array
    weight_map: Array
    strength: Array
    weights: Array
    epsilons: Array


class _Limits(NamedTuple):
    norm_floor: float
    majoriser_floor: float


class _Step(NamedTuple):
    """What one step works out, in lanes."""

    energy: Array
    inverse_norms: Array
    compliance: Array
    inverse_pivots: Array
    z: Array
    work: Array
    limits: _Limits


def gstv(dy: Tensor, v: Tensor, penalty: RowPenalty, epsilons: Tensor) -> tuple[Tensor, Tensor]:
    z = empty(v)
    for run in short_runs(epsilons.shape[1], 2 * v[:LANES].numel()):
        rows = _rows(dy, v, penalty, epsilons[:, run.start : run.stop])
        v = empty(v)
        _run(_steps, rows, v, array(v), array(z))
    return v, z


def gstv_backward(
    d_v: Tensor, d_z: Tensor, dy: Tensor, v: Tensor, penalty: RowPenalty, epsilons: Tensor
) -> tuple[Tensor, ...]:
    rows = _rows(dy, v, penalty, epsilons)
    d = _Operands._make(np.zeros((len(v), part.shape[1]), part.dtype) for part in rows)
    _run(_steps_backward, rows, v, d, array(d_v), array(d_z))
    return (
        torch.from_numpy(d.dy),
        torch.from_numpy(d.v),
        torch.from_numpy(d.strength[:, 0]),
        absent(v) if penalty.weight_map is None else torch.from_numpy(d.weight_map),
        absent(v) if penalty.weights is None else torch.from_numpy(d.weights),
        torch.from_numpy(d.epsilons),
    )


def _rows(dy: Tensor, v: Tensor, penalty: RowPenalty, epsilons: Tensor) -> _Operands:
    """Absent operands are filled in with ones."""
    weight_map = v.new_ones(1, v.shape[1]) if penalty.weight_map is None else penalty.weight_map
    weights = v.new_ones(len(v), penalty.size) if penalty.weights is None else penalty.weights
    return _Operands(
        dy=array(dy),
        v=array(v),
        weight_map=array(weight_map),
        strength=array(penalty.strength[:, None]),
        weights=array(weights),
        epsilons=array(epsilons),
    )


def _run(function: Kernel, rows: _Operands, v: Tensor, *args: object) -> None:
    lanes = make_lanes(len(v), v.shape[1], rows.weights.shape[1])
    limits = _Limits(norm_floor(v.dtype), majoriser_floor(v.dtype))
    steps = rows.epsilons.shape[1]
    launch(function, lanes.tasks, v.numel() * steps, lanes, limits, rows, *args)


@kernel
def _steps(
    first: int,
    last: int,
    lanes: Lanes,
    limits: _Limits,
    rows: _Operands,
    v: Array,
    z: Array,
) -> None:
    given = _new_operands(lanes, rows)
    apart = _new_step(lanes, rows.v, limits)
    # Nothing is kept for a gradient, so all the stages up to the solve can share the buffer of v.
    step = _Step(given.v, given.v, given.v, apart.inverse_pivots, apart.z, apart.work, limits)
    for task in range(first, last):
        _fetch(given, rows, lanes, task, step.work)
        for k in range(rows.epsilons.shape[1]):
            _advance(given.v, given.v, get(given.epsilons, k), given, step, lanes)
        deliver(v, given.v, lanes, task, step.work)
        deliver(z, step.z, lanes, task, step.work)


@kernel
def _steps_backward(
    first: int,
    last: int,
    lanes: Lanes,
    limits: _Limits,
    rows: _Operands,
    d_rows: _Operands,
    d_v: Array,
    d_z: Array,
) -> None:
    steps = rows.epsilons.shape[1]
    given = _new_operands(lanes, rows)
    step = _new_step(lanes, rows.v, limits)
    d_step = _new_step(lanes, rows.v, limits)
    history = scratch(steps + 1, lanes.length * LANES, rows.v)
    for task in range(first, last):
        d = _new_operands(lanes, rows)
        _fetch(given, rows, lanes, task, step.work)
        fetch(history[0], rows.v, lanes, task, step.work)
        fetch(d.v, d_v, lanes, task, step.work)
        fetch(d_step.z, d_z, lanes, task, step.work)
        for k in range(steps - 1):
            _advance(history[k + 1], history[k], get(given.epsilons, k), given, step, lanes)
        for k in range(steps - 1, -1, -1):
            epsilon = get(given.epsilons, k)
            _advance(history[k + 1], history[k], epsilon, given, step, lanes)
            _solve_backward(history[k + 1], given, step, d, d_step, lanes)
            put(d.epsilons, k, _norms_backward(history[k], epsilon, given, step, d, d_step, lanes))
        deliver(d_rows.dy, d.dy, lanes, task, step.work)
        deliver(d_rows.v, d.v, lanes, task, step.work)
        deliver(d_rows.weight_map, d.weight_map, lanes, task, step.work)
        add_numbers(d_rows.strength, d.strength, lanes, task)
        add_numbers(d_rows.weights, d.weights, lanes, task)
        add_numbers(d_rows.epsilons, d.epsilons, lanes, task)


@allocator
def _new_operands(lanes: Lanes, rows: _Operands) -> _Operands:
    long = scratch(3, (lanes.length + 2 * lanes.size) * LANES, rows.v)
    short = scratch(3, max(lanes.size, rows.epsilons.shape[1]) * LANES, rows.v)
    return _Operands(long[0], long[1], long[2], short[0], short[1], short[2])


@allocator
def _new_step(lanes: Lanes, like: Array, limits: _Limits) -> _Step:
    rows = scratch(5, (lanes.length + 2 * lanes.size) * LANES, like)
    work = scratch(1, 2 * LANES * LANES, like)[0]
    return _Step(rows[0], rows[1], rows[2], rows[3], rows[4], work, limits)


@routine
def _fetch(given: _Operands, rows: _Operands, lanes: Lanes, task: int, work: Array) -> None:
    # Past the end of a row the weight map is zero, which pins z to zero there.
    fetch(given.weight_map, rows.weight_map, lanes, task, work)
    fetch(given.dy, rows.dy, lanes, task, work)
    fetch(given.v, rows.v, lanes, task, work)
    fetch_numbers(given.strength, rows.strength, lanes, task)
    fetch_numbers(given.weights, rows.weights, lanes, task)
    fetch_numbers(given.epsilons, rows.epsilons, lanes, task)


@routine
def _advance(
    out: Array, v: Array, epsilon: Vector, given: _Operands, step: _Step, lanes: Lanes
) -> None:
    length = lanes.length
    size = lanes.size
    strength = get(given.strength, 0)
    for i in range(length - 1, -1, -1):
        scale = get(given.weight_map, i)
        value = get(v, i)
        put(step.energy, i + size - 1, scale * scale * (value * value + epsilon * epsilon))
    fill_rim(step.energy, lanes)
    for i in range(1 - size, length):
        sums = window_sum(step.energy, i + size - 1, given.weights, size, False)
        put(step.inverse_norms, i + size - 1, rsqrt(sums + step.limits.norm_floor))
        if i >= 0:
            scale = get(given.weight_map, i)
            spread = window_sum(step.inverse_norms, i, given.weights, size, True)
            majoriser_weights = strength * scale * scale * spread
            put(step.compliance, i, reciprocal(majoriser_weights + step.limits.majoriser_floor))
    factorise(step.inverse_pivots, step.compliance, lanes, step.work)
    substitute(step.z, given.dy, step.inverse_pivots, lanes, step.work)
    for i in range(length):
        put(out, i, get(step.compliance, i) * get(step.z, i))


@routine
def _solve_backward(
    out: Array, given: _Operands, step: _Step, d: _Operands, d_step: _Step, lanes: Lanes
) -> None:
    """From ``d.v`` and ``d_step.z`` back to the window sums, into ``d_step.energy``."""
    length = lanes.length
    size = lanes.size
    strength = get(given.strength, 0)
    adjoint = d_step.inverse_pivots  # with a rim of one, for its second difference
    for i in range(length):
        put(adjoint, i + 1, get(d_step.z, i) + get(step.compliance, i) * get(d.v, i))
    substitute(adjoint[LANES:], adjoint[LANES:], step.inverse_pivots, lanes, step.work)
    fill_rim(adjoint, Lanes(chained=lanes.chained, length=length, size=2, batch=0, tasks=0))
    d_strength = full(0, out)
    for i in range(length):
        w = get(step.compliance, i)
        a = get(adjoint, i + 1)
        scale = get(given.weight_map, i)
        curvature = 2 * a - get(adjoint, i) - get(adjoint, i + 2)
        excess = if_negative(1 - w, curvature - get(d_step.z, i), w * (get(d.v, i) - a))
        d_scaled = 0 - get(out, i) * excess * scale
        spread = window_sum(step.inverse_norms, i, given.weights, size, True)
        d_strength += d_scaled * scale * spread
        put(d.weight_map, i, get(d.weight_map, i) + 2 * strength * d_scaled * spread)
        put(d_step.energy, i + size - 1, strength * d_scaled * scale)
        put(d.dy, i, get(d.dy, i) + a)
        put(d_step.z, i, full(0, out))  # Only the last step's z is a result.
    put(d.strength, 0, get(d.strength, 0) + d_strength)
    fill_rim(d_step.energy, lanes)


@routine
def _norms_backward(
    v: Array,
    epsilon: Vector,
    given: _Operands,
    step: _Step,
    d: _Operands,
    d_step: _Step,
    lanes: Lanes,
) -> Vector:
    """From the window sums back to ``d.v``. Returns the gradient of ε."""
    length = lanes.length
    size = lanes.size
    d_sums = d_step.inverse_norms
    for i in range(length + size - 1):
        inverse = get(step.inverse_norms, i)
        d_inverse = window_sum(d_step.energy, i, given.weights, size, False)
        put(d_sums, i, -0.5 * d_inverse * inverse * inverse * inverse)
    for tap in range(size):
        products = full(0, v)
        for i in range(size - 1, length + size - 1):
            products += get(step.energy, i) * get(d_sums, i - tap)
            products += get(d_step.energy, i) * get(step.inverse_norms, i - tap)
        put(d.weights, tap, get(d.weights, tap) + products)
    d_epsilon = full(0, v)
    for i in range(length):
        scale = get(given.weight_map, i)
        value = get(v, i)
        d_scaled = 2 * scale * window_sum(d_sums, i, given.weights, size, True)
        put(d.v, i, d_scaled * scale * value)
        put(d.weight_map, i, get(d.weight_map, i) + d_scaled * (value * value + epsilon * epsilon))
        d_epsilon += d_scaled * scale
    return epsilon * d_epsilon
