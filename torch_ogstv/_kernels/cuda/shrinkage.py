"""Overlapping-group shrinkage on tiles: several steps of MM in a launch, and their gradient.

After a step, each channel is ``y / (1 + strength·weight²·pressure)``, where the *pressure* is the
sum of the inverse norms of the windows that hold a place. So that one field is the whole state,
however many channels are coupled.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import absent, empty
from ..._terms.normalisation import Normalisation
from ..._terms.penalty import Penalty
from ..geometry import Geometry
from ..loops.common import Grads, Named, Results, WholeRun
from ..loops.shrinkage import Operands
from .groups import Lam, energy_backward, inverse_norms, map_channel, spread, weight_at
from .launch import Block, Grid, Integer, Pointer
from .measure import ending
from .tiles import (
    Reach,
    Tile,
    Tiling,
    add_to,
    add_to_sum,
    afresh,
    entered,
    leave,
    load,
    locate,
    scale_of,
    store,
    tiling,
    total,
)


def _tiling(y: Tensor, penalty: Penalty, count: int) -> Tiling | None:
    reach = Reach(tuple(k - 1 for k in penalty.windows.size))
    return tiling(Geometry.of_image(y, penalty, axes=0), y.dtype, reach, count)


def _field(y: Tensor, *leading: int) -> Tensor:
    return y.new_empty(*leading, y.shape[0], 1, *y.shape[2:])


def _stepped(
    run: Operands, pressure: Tensor | None, count: int, history: Tensor | None, **results: Any
) -> Tensor | None:
    """From the ``pressure``, or else from the run's start. ``history`` gets that of each step."""
    y, lam, taken = run.y.contiguous(), Lam.of(run.penalty), 0
    goes_on = results.pop("goes_on", False)
    while taken < count:
        tiles = _tiling(y, run.penalty, count - taken)
        assert tiles is not None
        last, part = taken + tiles.steps == count, None if history is None else history[taken:]
        new = _field(y) if history is None and (goes_on or not last) else None
        given = {"start": run.start} if pressure is None else {"pressure": pressure}
        fields = {"y": y, "entry": run.entry, "lam": lam, "new": new, "history": part, **given}
        sizes = {"count": tiles.steps, "pitch": y[:, 0].numel()}
        tiles.launch(
            _shrink, len(y), crowded=tiles.light, **fields, **sizes, **(results if last else {})
        )
        taken += tiles.steps
        pressure = new if history is None else history[taken - 1]
    return pressure


def _fits(*operands: Any) -> bool:
    run = Operands._make(operands)
    return _tiling(run.y, run.penalty, 1) is not None


def _forward(*operands: Any) -> Results:
    run = Operands._make(operands)
    y, exit, (window, keeps) = run.y, run.exit, run.course
    earlier = pressure = None
    if window == run.length:
        earlier = (
            run.start if run.start is not None else y if run.entry is None else run.entry.enter(y)
        )
    elif window:
        earlier = empty(y)
        pressure = _stepped(run, None, run.length - window, None, state=earlier, goes_on=True)
    state = empty(y) if keeps or window else None
    x = None if window or exit is None else empty(y)
    _stepped(run, pressure, window or run.length, None, state=state, x=x, exit=exit)
    kept = state if keeps and state is not None else absent(y)
    return *ending(y, state if window else x, earlier, exit), kept


def _backward(grads: Grads, needed: set[str], *operands: Any) -> Named:
    run, (grad, _, _, d_state) = Operands._make(operands), grads
    y, lam, count = run.y, Lam.of(run.penalty), run.length
    history = _field(y, count)
    _stepped(run, None, count, history)
    tiles = _tiling(y, run.penalty, count)
    assert tiles is not None
    d_y, d_start = empty(y), None if run.start is None else empty(y)
    d_lam, d_pressure = lam.zeros(tiles, needed, fresh=True), None
    for first in reversed(range(0, count, tiles.steps)):
        length, d_old = min(tiles.steps, count - first), _field(y) if first else None
        seeds = {"grad": grad, "d_state": d_state} if d_pressure is None else {"d_new": d_pressure}
        before = {"pressure": history[first - 1]} if first else {"start": run.start}
        tiles.launch(
            _shrink_backward,
            len(y),
            y=y,
            entry=run.entry,
            exit=run.exit,
            lam=lam,
            history=history[first:],
            d_old=d_old,
            d_y=d_y,
            d_start=None if first else d_start,
            d_lam=d_lam,
            pitch=y[:, 0].numel(),
            count=length,
            **seeds,
            **before,
        )
        d_pressure = d_old
    return {"y": d_y, **({} if d_start is None else {"start": d_start}), **d_lam.totals()}


whole_run = WholeRun(_fits, _forward, _backward, resumes=True)


@triton.jit
def _iterate(
    y: Pointer,
    entry: Normalisation,
    pressure: Block,
    lam: Lam,
    tile: Tile,
    channel: Integer,
    FORM: tl.constexpr,
) -> tuple[Block, Block, Block]:
    """One channel's ``v``, its weight, and the gain that took ``y`` to ``v``."""
    weight = weight_at(lam, tile, 0, channel, FORM)
    gain = 1 / (1 + tl.load(lam.strength + tile.sample) * weight * weight * pressure)
    return gain * entered(y, entry, tile, channel, FORM), weight, gain


@triton.jit
def _energy(
    y: Pointer, entry: Normalisation, pressure: Block, lam: Lam, tile: Tile, FORM: tl.constexpr
) -> Block:
    energy = tl.zeros_like(pressure)
    for channel in range(FORM.channels):
        v, weight, _gain = _iterate(y, entry, pressure, lam, tile, channel, FORM)
        energy += tl.where(tile.inside[0], (weight * v) * (weight * v), 0)
    return energy


@triton.jit(do_not_specialize=["pitch", "count"])
def _shrink(
    y: Pointer,
    entry: Normalisation,
    exit: Normalisation,
    lam: Lam,
    start: Pointer,
    pressure: Pointer,
    new: Pointer,
    history: Pointer,
    state: Pointer,
    x: Pointer,
    pitch: Integer,
    count: Integer,
    grid: Grid,
    FORM: tl.constexpr,
) -> None:
    """It fills whichever results are given. ``new`` is the pressure, and ``state`` is ``v``."""
    tile = locate(grid, FORM)
    now = tl.zeros([FORM.cells], y.dtype.element_ty)
    if pressure is not None:
        now = load(pressure, tile, 0, 1)
    for step in range(count):
        if start is not None and step == 0:
            energy = _energy(start, Normalisation(None, None), now, lam, tile, FORM)  # type: ignore[arg-type]
        else:
            energy = _energy(y, entry, now, lam, tile, FORM)
        now = spread(inverse_norms(energy, lam, tile, FORM), lam, tile, FORM)
        if history is not None:
            store(history, tile, 0, 1, now)
            history += pitch
    store(new, tile, 0, 1, now)
    if state is not None or x is not None:
        for channel in range(FORM.channels):
            v, _weight, _gain = _iterate(y, entry, now, lam, tile, channel, FORM)
            store(state, tile, channel, FORM.channels, v)
            leave(x, v, exit, tile, channel, FORM)


@triton.jit
def _through_iterate(
    d_v: Block,
    v: Block,
    weight: Block,
    gain: Block,
    pressure: Block,
    lam: Lam,
    d_lam: Lam,
    tile: Tile,
    channel: Integer,
    FORM: tl.constexpr,
) -> Block:
    """The gradient for ``strength·pressure``. It adds to that of the weight map."""
    d_divisor = tl.where(tile.inside[0], -d_v * v * gain, 0)
    if d_lam.weight_map is not None:
        d_weight = 2 * tl.load(lam.strength + tile.sample) * weight * pressure * d_divisor
        add_to(d_lam.weight_map, tile, map_channel(channel, FORM), FORM.maps, d_weight)
    return weight * weight * d_divisor


@triton.jit
def _step_backward(
    d_product: Block,
    source: Pointer,
    entry: Normalisation,
    pressure: Block,
    lam: Lam,
    d_source: Pointer,
    d_lam: Lam,
    tile: Tile,
    FRESH: tl.constexpr,
    FORM: tl.constexpr,
) -> Block:
    """From the gradient for the next ``strength·pressure`` to that for this one."""
    energy = _energy(source, entry, pressure, lam, tile, FORM)
    inverses = inverse_norms(energy, lam, tile, FORM)
    d_spread = tl.load(lam.strength + tile.sample) * d_product
    d_energy = energy_backward(d_spread, energy, inverses, lam, d_lam.weights, tile, FORM)
    d_product = tl.zeros_like(pressure)
    for channel in range(FORM.channels):
        v, weight, gain = _iterate(source, entry, pressure, lam, tile, channel, FORM)
        d_v = 2 * weight * weight * v * d_energy
        if FRESH:
            store(d_source, tile, channel, FORM.channels, d_v)
        else:
            add_to(d_source, tile, channel, FORM.channels, d_v * gain / scale_of(entry, tile))
        if d_lam.weight_map is not None:
            add_to(
                d_lam.weight_map,
                tile,
                map_channel(channel, FORM),
                FORM.maps,
                2 * weight * v * v * d_energy,
            )
        d_product += _through_iterate(
            d_v, v, weight, gain, pressure, lam, d_lam, tile, channel, FORM
        )
    return d_product


@triton.jit(do_not_specialize=["pitch", "count"])
def _shrink_backward(
    y: Pointer,
    entry: Normalisation,
    exit: Normalisation,
    lam: Lam,
    start: Pointer,
    pressure: Pointer,
    history: Pointer,
    grad: Pointer,
    d_state: Pointer,
    d_new: Pointer,
    d_old: Pointer,
    d_y: Pointer,
    d_start: Pointer,
    d_lam: Lam,
    pitch: Integer,
    count: Integer,
    grid: Grid,
    FORM: tl.constexpr,
) -> None:
    """Back through a launch of `_shrink`. ``d_new`` and ``d_old`` are for ``strength·pressure``."""
    tile = locate(grid, FORM)
    history += (count - 1).to(tl.int64) * pitch
    now = load(history, tile, 0, 1)
    if d_new is None:
        d_product = tl.zeros_like(now)
        for channel in range(FORM.channels):
            v, weight, gain = _iterate(y, entry, now, lam, tile, channel, FORM)
            d_v = tl.zeros_like(now)
            if grad is not None:
                d_v += scale_of(exit, tile) * load(grad, tile, channel, FORM.channels)
            if d_state is not None:
                d_v += load(d_state, tile, channel, FORM.channels)
            store(d_y, tile, channel, FORM.channels, d_v * gain / scale_of(entry, tile))
            d_product += _through_iterate(
                d_v, v, weight, gain, now, lam, d_lam, tile, channel, FORM
            )
        tl.debug_barrier()
    else:
        d_product = tl.where(tile.inside[0], load(d_new, tile, 0, 1), 0)

    d_strength = tl.zeros([], now.dtype)
    for back in range(count):
        tile = afresh(tile, back, count)
        d_strength += total(d_product * now, tile)
        history -= pitch
        if back < count - 1:
            now = load(history, tile, 0, 1)
        else:
            now = tl.zeros_like(now) if pressure is None else load(pressure, tile, 0, 1)
        if start is not None and back == count - 1:
            _step_backward(
                d_product,
                start,
                Normalisation(None, None),  # type: ignore[arg-type]
                now,
                lam,
                d_start,
                d_lam,
                tile,
                True,
                FORM,
            )
        else:
            d_product = _step_backward(d_product, y, entry, now, lam, d_y, d_lam, tile, False, FORM)
    store(d_old, tile, 0, 1, d_product)
    add_to_sum(d_lam.strength, d_strength, d_new is None)
