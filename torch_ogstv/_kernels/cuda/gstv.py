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
from ..._terms.normalisation import Normalisation
from ..._terms.operands import Jumps
from ..._terms.penalty import RowPenalty
from .. import portable
from ..constants import decays
from ..loops.common import Grads, Named, Results, WholeRun
from ..loops.gstv import Operands, for_unread_dual
from .groups import Lam, inverse_root
from .launch import Block, Integer, Pointer, launch, row_block
from .measure import ending
from .reduction import nearby, reduced
from .tridiagonal import solve_dual

_LARGEST_GROUP = 16


def _arguments(like: Tensor, n: int, penalty: RowPenalty) -> dict[str, Any] | None:
    """For rows of ``n`` differences, if they fit."""
    block = row_block(n + 1, like.dtype)
    if block is None or penalty.size > _LARGEST_GROUP:
        return None
    floors = {"TINY": norm_floor(like.dtype), "LEAST": majoriser_floor(like.dtype)}
    sizes = {"n": n, "SIZE": penalty.size, "TAPS": _LARGEST_GROUP, "BLOCK": block}
    return {"lam": Lam(*penalty[:3]), **floors, **sizes}


def _pulled_back(source: dict[str, Any], shared: dict[str, Any], **others: Any) -> Named:
    """It takes the steps again from the ``source``, and goes back along their history."""
    lam = shared["lam"]
    history = lam.strength.new_empty(len(lam.strength), shared["count"] + 1, shared["n"])
    launch(_steps, len(history), history=history, **source, **shared)
    d_lam = Lam._make([None if x is None else empty(x) for x in lam])
    launch(_steps_backward, len(history), history=history, d_lam=d_lam, **shared, **others)
    return {name: absent(history) if x is None else x for name, x in d_lam._asdict().items()}


def gstv(dy: Tensor, v: Tensor, penalty: RowPenalty, epsilons: Tensor) -> tuple[Tensor, Tensor]:
    shared = _arguments(v, v.shape[1], penalty)
    if shared is None:
        return portable.gstv(dy, v, penalty, epsilons, solve=solve_dual)
    new, steps = Jumps(empty(v), empty(v)), {"epsilons": epsilons, "count": epsilons.shape[1]}
    launch(_steps, len(v), dy=dy, start=Jumps(v, v), new=new, window=0, **steps, **shared)
    return new


def gstv_backward(
    d_v: Tensor, d_z: Tensor, dy: Tensor, v: Tensor, penalty: RowPenalty, epsilons: Tensor
) -> tuple[Tensor, ...]:
    shared = _arguments(v, v.shape[1], penalty)
    if shared is None:
        return portable.gstv_backward(d_v, d_z, dy, v, penalty, epsilons, solve=solve_dual)
    shared |= {"epsilons": epsilons, "count": epsilons.shape[1], "window": 0}
    d: dict[str, Any] = {"d_dy": empty(dy), "d_start": empty(v), "d_epsilons": empty(epsilons)}
    d_lam = _pulled_back({"dy": dy, "start": Jumps(v, v)}, shared, d_new=Jumps(d_v, d_z), **d)
    return d["d_dy"], d["d_start"], *d_lam.values(), d["d_epsilons"]


def _fits(*operands: Any) -> bool:
    run = Operands._make(operands)
    return _arguments(run.y, run.y.shape[-1] - 1, run.penalty) is not None


def _shared(run: Operands) -> dict[str, Any]:
    shared = _arguments(run.y, run.y.shape[-1] - 1, run.penalty)
    assert shared is not None
    steps = {"count": run.steps.length, "window": run.course.window}
    return shared | steps | {"decays": decays(run.steps, run.y), "entry": run.entry}


def _forward(*operands: Any) -> Results:
    run = Operands._make(operands)
    y, (window, keeps) = run.y, run.course
    new = Jumps._make(y.new_empty(len(y), y.shape[-1] - 1) for _ in range(2)) if keeps else None
    x, earlier = None if run.exit is None else empty(y), empty(y) if window else None
    results = {"new": new, "x": x, "earlier": earlier, "exit": None if window else run.exit}
    launch(_steps, len(y), y=y, start=run.start, **results, **_shared(run))
    return *ending(y, x, earlier, run.exit), *(new or (absent(y), absent(y)))


def _backward(grads: Grads, needed: set[str], *operands: Any) -> Named:
    run, (grad, _, _, *d_new) = Operands._make(operands), grads
    d_y, d_start = empty(run.y), None if run.start is None else empty(run.start.v)
    seeds = {"grad": grad, "exit": run.exit, "d_new": Jumps._make(d_new)}
    source = {"y": run.y, "start": run.start}
    found = _pulled_back(source, _shared(run), d_y=d_y, d_start=d_start, **seeds)
    found |= {"y": d_y} if d_start is None else {"y": d_y, "start_v": d_start}
    return found | for_unread_dual(needed, run.start)


whole_run = WholeRun(_fits, _forward, _backward, resumes=True)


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
        inverse = inverse_root(_window_sum(energy, weights, tap, SIZE) + TINY)
        sums += _weighed(inverse, weights, tap, SIZE)
    return sums


@triton.jit
def _solve_dual(compliance: Block, rhs: Block, n: Integer) -> Block:
    i = tl.arange(0, rhs.shape[0])
    before = ((i > 0) & (i < n)).to(rhs.dtype)
    after = (i < n - 1).to(rhs.dtype)
    return reduced(before, compliance + (2 - before - after), after, rhs, i, n)


@triton.jit
def _weight_map(weight_map: Pointer, at: Block, live: Block) -> Block:
    return live.to(tl.float32) if weight_map is None else tl.load(weight_map + at, live, 0)


@triton.jit
def _epsilon(
    epsilons: Pointer, decays: Pointer, strength: Block, step: Integer, count: Integer
) -> Block:
    if epsilons is None:
        epsilon = strength * tl.load(decays + step)
    else:
        epsilon = tl.load(epsilons + tl.program_id(0).to(tl.int64) * count + step)
    return epsilon


@triton.jit(do_not_specialize=["n", "count", "window"])
def _steps(
    lam: Lam,
    y: Pointer,
    dy: Pointer,
    entry: Normalisation,
    exit: Normalisation,
    start: Jumps,
    epsilons: Pointer,
    decays: Pointer,
    new: Jumps,
    x: Pointer,
    earlier: Pointer,
    history: Pointer,
    n: Integer,
    count: Integer,
    window: Integer,
    SIZE: tl.constexpr,
    TINY: tl.constexpr,
    LEAST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """It takes ``y`` or ``dy``, and ``epsilons`` or their ``decays``, and fills what is given.

    The ``history (B, count + 1, n)`` is that of ``v``.
    """
    row = tl.program_id(0).to(tl.int64)
    i = tl.arange(0, BLOCK)
    live = i < n
    strength = tl.load(lam.strength + row)
    scale = _weight_map(lam.weight_map, row * n + i, live)
    scale *= scale
    if y is None:
        rhs = tl.load(dy + row * n + i, live, 0)
    else:
        data = tl.load(y + row * (n + 1) + i, i <= n, 0)
        if entry is not None:
            data = (data - tl.load(entry.offset + row)) * (1 / tl.load(entry.scale + row))
        rhs = tl.where(live, nearby(data, 1) - data, 0)
    now = rhs if start is None else tl.load(start.v + row * n + i, live, 0)
    dual = tl.zeros_like(now) if start is None else tl.load(start.z + row * n + i, live, 0)
    if history is not None:
        history += row * (count + 1) * n
        tl.store(history + i, now, live)
    for step in range(count):
        if earlier is not None and step == count - window:
            tl.store(earlier + row * (n + 1) + i, data + (dual - nearby(dual, -1)), i <= n)
        epsilon = _epsilon(epsilons, decays, strength, step, count)
        spread = _spread(scale * (now * now + epsilon * epsilon), lam.weights, SIZE, TINY)
        compliance = 1 / (strength * spread * scale + LEAST)
        dual = _solve_dual(compliance, rhs, n)
        now = compliance * dual
        if history is not None:
            history += n
            tl.store(history + i, now, live)
    if new is not None:
        tl.store(new.v + row * n + i, now, live)
        tl.store(new.z + row * n + i, dual, live)
    if x is not None:
        result = data + (dual - nearby(dual, -1))
        if exit is not None:
            result = result * tl.load(exit.scale + row) + tl.load(exit.offset + row)
        tl.store(x + row * (n + 1) + i, result, i <= n)


@triton.jit(do_not_specialize=["n", "count"])
def _steps_backward(
    history: Pointer,
    grad: Pointer,
    d_new: Jumps,
    entry: Normalisation,
    exit: Normalisation,
    lam: Lam,
    epsilons: Pointer,
    decays: Pointer,
    d_y: Pointer,
    d_dy: Pointer,
    d_start: Pointer,
    d_lam: Lam,
    d_epsilons: Pointer,
    n: Integer,
    count: Integer,
    SIZE: tl.constexpr,
    TINY: tl.constexpr,
    LEAST: tl.constexpr,
    TAPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`portable.gstv_backward`, with `portable.gradients.majoriser_backward` written out."""
    row = tl.program_id(0).to(tl.int64)
    i = tl.arange(0, BLOCK)
    live = i < n
    taps = tl.arange(0, TAPS)
    strength = tl.load(lam.strength + row)
    scale = _weight_map(lam.weight_map, row * n + i, live)
    scale *= scale
    zero = tl.zeros([BLOCK], strength.dtype)
    d_v = zero if d_new.v is None else tl.load(d_new.v + row * n + i, live, 0)
    d_dual = zero if d_new.z is None else tl.load(d_new.z + row * n + i, live, 0)
    if grad is not None:
        d_x = tl.load(exit.scale + row) * tl.load(grad + row * (n + 1) + i, i <= n, 0)
        d_dual += tl.where(live, d_x - nearby(d_x, 1), 0)
    for_dy = zero
    for_scale = zero
    for_strength = tl.zeros([], d_v.dtype)
    for_weights = tl.zeros([TAPS], d_v.dtype)
    for back in range(count):
        step = count - 1 - back
        before = history + (row * (count + 1) + step) * n
        epsilon = _epsilon(epsilons, decays, strength, step, count)
        v = tl.load(before + i, live, 0)
        spread = _spread(scale * (v * v + epsilon * epsilon), lam.weights, SIZE, TINY)
        compliance = 1 / (strength * spread * scale + LEAST)
        adjoint = _solve_dual(compliance, d_dual + compliance * d_v, n)
        for_dy += adjoint

        by_curvature = 2 * adjoint - nearby(adjoint, -1) - nearby(adjoint, 1) - d_dual
        excess = tl.where(compliance > 1, by_curvature, compliance * (d_v - adjoint))
        d_majoriser_weights = -tl.load(before + n + i, live, 0) * excess
        for_strength += tl.sum(scale * spread * d_majoriser_weights)
        if lam.weight_map is not None:
            for_scale += strength * spread * d_majoriser_weights

        d_spread = strength * scale * d_majoriser_weights
        energy = scale * (v * v + epsilon * epsilon)
        d_energy = tl.zeros_like(d_v)
        for tap in range(SIZE):
            inverse = inverse_root(_window_sum(energy, lam.weights, tap, SIZE) + TINY)
            d_sum = (
                -0.5 * _window_sum(d_spread, lam.weights, tap, SIZE) * inverse * inverse * inverse
            )
            d_energy += _weighed(d_sum, lam.weights, tap, SIZE)
            if lam.weights is not None:
                for_weights += tl.where(taps == tap, tl.sum(energy * d_sum + d_spread * inverse), 0)
        if lam.weight_map is not None:
            for_scale += (v * v + epsilon * epsilon) * d_energy
        d_epsilon = 2 * epsilon * tl.sum(scale * d_energy)
        if epsilons is None:
            for_strength += d_epsilon * tl.load(decays + step)
        else:
            tl.store(d_epsilons + row * count + step, d_epsilon)
        d_dual = zero  # Only the last step's z is a result.
        d_v = 2 * scale * v * d_energy

    if d_start is None:
        for_dy += d_v
    else:
        tl.store(d_start + row * n + i, d_v, live)
    if d_y is None:
        tl.store(d_dy + row * n + i, for_dy, live)
    else:
        d_data = nearby(for_dy, -1) - for_dy
        if grad is not None:
            d_data += tl.load(exit.scale + row) * tl.load(grad + row * (n + 1) + i, i <= n, 0)
        if entry is not None:
            d_data /= tl.load(entry.scale + row)
        tl.store(d_y + row * (n + 1) + i, d_data, i <= n)
    tl.store(d_lam.strength + row, for_strength)
    if lam.weight_map is not None:
        d_map = 2 * _weight_map(lam.weight_map, row * n + i, live) * for_scale
        tl.store(d_lam.weight_map + row * n + i, d_map, live)
    if lam.weights is not None:
        tl.store(d_lam.weights + row * SIZE + taps, for_weights, taps < SIZE)
