"""All the steps of `portable.gstv` in one launch, with a program for each row.

The windows reach past the block, so each place sums those that hold it for itself. Longer rows and
larger groups take the portable steps around a Triton solve.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import absent, empty
from ..._terms.limits import majoriser_floor, norm_floor
from ..._terms.penalty import RowPenalty
from .. import portable
from .launch import Block, Integer, Pointer, launch, row_block
from .reduction import nearby, reduced
from .tridiagonal import solve_dual

_LARGEST_GROUP = 16


def gstv(dy: Tensor, v: Tensor, penalty: RowPenalty, epsilons: Tensor) -> tuple[Tensor, Tensor]:
    shared = _arguments(v, penalty, epsilons)
    if shared is None:
        return portable.gstv(dy, v, penalty, epsilons, solve=solve_dual)
    out = empty(v)
    z = empty(v)
    launch(_steps, len(v), dy=dy, v=v, out=out, z=z, history=None, **shared)
    return out, z


def gstv_backward(
    d_v: Tensor, d_z: Tensor, dy: Tensor, v: Tensor, penalty: RowPenalty, epsilons: Tensor
) -> tuple[Tensor, ...]:
    shared = _arguments(v, penalty, epsilons)
    if shared is None:
        return portable.gstv_backward(d_v, d_z, dy, v, penalty, epsilons, solve=solve_dual)
    history = v.new_empty(len(v), epsilons.shape[1] + 1, v.shape[1])
    launch(_steps, len(v), dy=dy, v=v, out=None, z=None, history=history, **shared)
    grads = {
        "d_dy": empty(dy),
        "d_start": empty(v),
        "d_strength": empty(penalty.strength),
        "d_weight_map": None if penalty.weight_map is None else empty(v),
        "d_weights": None if penalty.weights is None else empty(penalty.weights),
        "d_epsilons": empty(epsilons),
    }
    launch(_steps_backward, len(v), d_out=d_v, d_z=d_z, history=history, **grads, **shared)
    return tuple(absent(v) if grad is None else grad for grad in grads.values())


def _arguments(v: Tensor, penalty: RowPenalty, epsilons: Tensor) -> dict[str, Any] | None:
    block = row_block(v.shape[1], v.dtype)
    if block is None or penalty.size > _LARGEST_GROUP:
        return None
    return {
        "strength": penalty.strength,
        "weight_map": penalty.weight_map,
        "weights": penalty.weights,
        "epsilons": epsilons,
        "n": v.shape[1],
        "count": epsilons.shape[1],
        "SIZE": penalty.size,
        "TINY": norm_floor(v.dtype),
        "LEAST": majoriser_floor(v.dtype),
        "TAPS": _LARGEST_GROUP,
        "BLOCK": block,
    }


@triton.jit
def _weighed(x: Block, weights: Pointer, tap: Integer, SIZE: tl.constexpr) -> Block:
    if weights is not None:
        x *= tl.load(weights + tl.program_id(0).to(tl.int64) * SIZE + tap)
    return x


@triton.jit
def _window_sum(x: Block, weights: Pointer, tap: Integer, SIZE: tl.constexpr) -> Block:
    """Over the window that has each place under this tap."""
    sums = tl.zeros_like(x)
    for other in range(SIZE):
        sums += _weighed(nearby(x, other - tap), weights, other, SIZE)
    return sums


@triton.jit
def _spread(energy: Block, weights: Pointer, SIZE: tl.constexpr, TINY: tl.constexpr) -> Block:
    """The papers' ``Λ``."""
    sums = tl.zeros_like(energy)
    for tap in range(SIZE):
        inverse = 1 / tl.sqrt(_window_sum(energy, weights, tap, SIZE) + TINY)
        sums += _weighed(inverse, weights, tap, SIZE)
    return sums


@triton.jit
def _solve_dual(compliance: Block, rhs: Block, n: Integer) -> Block:
    i = tl.arange(0, rhs.shape[0])
    before = ((i > 0) & (i < n)).to(rhs.dtype)
    after = (i < n - 1).to(rhs.dtype)
    return reduced(before, compliance + (2 - before - after), after, rhs, n)


@triton.jit
def _weight_map(weight_map: Pointer, at: Block, live: Block) -> Block:
    return live.to(tl.float32) if weight_map is None else tl.load(weight_map + at, live, 0)


@triton.jit(do_not_specialize=["n", "count"])
def _steps(
    dy: Pointer,
    v: Pointer,
    strength: Pointer,
    weight_map: Pointer,
    weights: Pointer,
    epsilons: Pointer,
    out: Pointer,
    z: Pointer,
    history: Pointer,
    n: Integer,
    count: Integer,
    SIZE: tl.constexpr,
    TINY: tl.constexpr,
    LEAST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """It fills either ``out`` and ``z``, or a ``history (B, count + 1, n)`` of ``v``."""
    row = tl.program_id(0).to(tl.int64)
    i = tl.arange(0, BLOCK)
    live = i < n
    lam = tl.load(strength + row)
    scale = _weight_map(weight_map, row * n + i, live)
    scale *= scale
    rhs = tl.load(dy + row * n + i, live, 0)
    now = tl.load(v + row * n + i, live, 0)
    dual = tl.zeros_like(now)
    if history is not None:
        history += row * (count + 1) * n
        tl.store(history + i, now, live)
    for step in range(count):
        epsilon = tl.load(epsilons + row * count + step)
        spread = _spread(scale * (now * now + epsilon * epsilon), weights, SIZE, TINY)
        compliance = 1 / (lam * spread * scale + LEAST)
        dual = _solve_dual(compliance, rhs, n)
        now = compliance * dual
        if history is not None:
            history += n
            tl.store(history + i, now, live)
    if history is None:
        tl.store(out + row * n + i, now, live)
        tl.store(z + row * n + i, dual, live)


@triton.jit(do_not_specialize=["n", "count"])
def _steps_backward(
    d_out: Pointer,
    d_z: Pointer,
    history: Pointer,
    strength: Pointer,
    weight_map: Pointer,
    weights: Pointer,
    epsilons: Pointer,
    d_dy: Pointer,
    d_start: Pointer,
    d_strength: Pointer,
    d_weight_map: Pointer,
    d_weights: Pointer,
    d_epsilons: Pointer,
    n: Integer,
    count: Integer,
    SIZE: tl.constexpr,
    TINY: tl.constexpr,
    LEAST: tl.constexpr,
    TAPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`portable.gstv_backward`, with `portable.gradients.stiffness_backward` written out."""
    row = tl.program_id(0).to(tl.int64)
    i = tl.arange(0, BLOCK)
    live = i < n
    taps = tl.arange(0, TAPS)
    lam = tl.load(strength + row)
    scale = _weight_map(weight_map, row * n + i, live)
    scale *= scale
    d_v = tl.load(d_out + row * n + i, live, 0)
    for_dy = tl.zeros_like(d_v)
    for_scale = tl.zeros_like(d_v)
    for_strength = tl.zeros([], d_v.dtype)
    for_weights = tl.zeros([TAPS], d_v.dtype)
    for back in range(count):
        step = count - 1 - back
        before = history + (row * (count + 1) + step) * n
        epsilon = tl.load(epsilons + row * count + step)
        v = tl.load(before + i, live, 0)
        spread = _spread(scale * (v * v + epsilon * epsilon), weights, SIZE, TINY)
        compliance = 1 / (lam * spread * scale + LEAST)
        d_dual = tl.load(d_z + row * n + i, live & (back == 0), 0)
        adjoint = _solve_dual(compliance, d_dual + compliance * d_v, n)
        for_dy += adjoint

        by_curvature = 2 * adjoint - nearby(adjoint, -1) - nearby(adjoint, 1) - d_dual
        excess = tl.where(compliance > 1, by_curvature, compliance * (d_v - adjoint))
        d_majoriser_weights = -tl.load(before + n + i, live, 0) * excess
        for_strength += tl.sum(scale * spread * d_majoriser_weights)
        if weight_map is not None:
            for_scale += lam * spread * d_majoriser_weights

        d_spread = lam * scale * d_majoriser_weights
        energy = scale * (v * v + epsilon * epsilon)
        d_energy = tl.zeros_like(d_v)
        for tap in range(SIZE):
            inverse = 1 / tl.sqrt(_window_sum(energy, weights, tap, SIZE) + TINY)
            d_sum = -0.5 * _window_sum(d_spread, weights, tap, SIZE) * inverse * inverse * inverse
            d_energy += _weighed(d_sum, weights, tap, SIZE)
            if weights is not None:
                for_weights += tl.where(taps == tap, tl.sum(energy * d_sum + d_spread * inverse), 0)
        if weight_map is not None:
            for_scale += (v * v + epsilon * epsilon) * d_energy
        tl.store(d_epsilons + row * count + step, 2 * epsilon * tl.sum(scale * d_energy))
        d_v = 2 * scale * v * d_energy

    tl.store(d_dy + row * n + i, for_dy, live)
    tl.store(d_start + row * n + i, d_v, live)
    tl.store(d_strength + row, for_strength)
    if weight_map is not None:
        tl.store(
            d_weight_map + row * n + i,
            2 * _weight_map(weight_map, row * n + i, live) * for_scale,
            live,
        )
    if weights is not None:
        tl.store(d_weights + row * SIZE + taps, for_weights, taps < SIZE)
