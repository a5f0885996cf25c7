"""A whole run of ADMM in one launch, for denoising small planes such as a network's feature maps.

A program takes one sample through the passes of `splitting`, and its fields stay in cache between
them. Hartley's transform diagonalises the solve, which is then four products of small matrices.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import absent, empty
from ..._terms.operands import Split
from ..constants import hartley_tables
from ..loops.admm import Operands
from ..loops.common import Grads, Named, Results, WholeRun
from ..loops.steps import State
from .admm import tiling_for, with_data
from .groups import Lam
from .launch import Block, Grid, Integer, Pointer
from .measure import ending
from .splitting import Terms, Totals, step, step_backward
from .starting import start, start_backward
from .tiles import (
    Tile,
    Tiling,
    add_to_sum,
    afresh,
    leave,
    load,
    locate,
    scale_of,
    store,
)

_LONGEST_SIDE = 32  # The solve's cost for each pixel grows with it.
_SIZES = ["height", "width", "pitch", "count", "window", "slots"]


class _Fields(NamedTuple):
    """Those of a state, in slots that the steps fill by turns, or one after another for a tape."""

    x: Any
    target: Any  # in two slots
    v: Any
    side: Any  # the solve's right side; in one slot


def _fits(*operands: Any) -> bool:
    run = Operands._make(operands)
    if not (run.denoises_from_cold and run.axes == 2 and run.y.dtype == torch.float32):
        return False
    both = (tiling_for(run.y, run.penalty, 2, backward) for backward in (False, True))
    small = max(run.y.shape[2:]) <= _LONGEST_SIDE
    return small and all(tiles is not None and tiles.tiles == 1 for tiles in both)


def _shared(run: Operands, backward: bool) -> tuple[Tiling, dict[str, Any]]:
    y, tiles = run.y, tiling_for(run.y, run.penalty, 2, backward)
    assert tiles is not None
    *_, height, width = y.shape
    side = _LONGEST_SIDE if max(height, width) > _LONGEST_SIDE // 2 else _LONGEST_SIDE // 2
    constants = tl.constexpr(run.exact), tl.constexpr(run.relaxation)
    assert run.shift is not None
    return tiles, {
        "per_thread": 8,
        "limit": run.outlier_limit,
        "terms": with_data(Terms(Lam.of(run.penalty), *constants), y, run.entry, run.shift),
        "tables": hartley_tables(y, side),
        "height": height,
        "width": width,
        "pitch": y.numel(),
        "count": run.steps.length,
        "SIDE": side,
    }


def _fields(y: Tensor, slots: int, images: int) -> _Fields:
    batch, channels, *space = y.shape
    target, v = (y.new_empty(n, batch, 2 * channels, *space) for n in (2, slots))
    return _Fields(y.new_empty(images, *y.shape), target, v, empty(y))


def _forward(*operands: Any) -> Results:
    run = Operands._make(operands)
    y, (window, keeps), last = run.y, run.course, run.steps.length % 2
    fields, (tiles, shared) = _fields(y, slots=2, images=1), _shared(run, backward=False)
    x, earlier = (None, empty(y)) if window else (empty(y), None)
    results = {"fields": fields, "x": x, "earlier": earlier, "window": window, "slots": 2}
    tiles.launch(_denoise, len(y), **shared, **results, TAPES=False)
    state = [absent(y) for _ in range(8)]
    if keeps:
        state[0], state[2], state[3] = (
            fields.x[0],
            fields.target[last].clone(),
            fields.v[last].clone(),
        )
    return *ending(y, fields.x[0] if window else x, earlier, run.exit), *state


def _backward(grads: Grads, needed: set[str], *operands: Any) -> Named:
    run = Operands._make(operands)
    y, slots = run.y, run.steps.length + 1
    tape, (tiles, shared) = _fields(y, slots, images=slots), _shared(run, backward=False)
    tiles.launch(_denoise, len(y), **shared, fields=tape, window=0, slots=slots, TAPES=True)
    tiles, shared = _shared(run, backward=True)
    totals = Totals(shared["terms"].lam.zeros(tiles, needed), None, empty(y), y.new_empty(len(y)))
    d = tape._replace(x=empty(y), v=empty(tape.target))
    fields = {"grad": grads[0], "x": tape.x, "v": tape.v, "d": d, "totals": totals}
    tiles.launch(_denoise_backward, len(y), **shared, **fields)
    return {"y": totals.y, "shift": totals.weight, **totals.lam.totals()}


whole_run = WholeRun(_fits, _forward, _backward, resumes=False)


@triton.jit
def _transformed(plane: Block, tables: Pointer, square: Block) -> Block:
    """It is its own inverse. TF32, which is the default, would be too coarse."""
    plane = tl.dot(plane, tl.load(tables + square.numel + square), input_precision="ieee")
    tl.debug_barrier()  # Or both products' operands would be in registers at once.
    return tl.dot(tl.load(tables + square), plane, input_precision="ieee")


@triton.jit
def _solve(
    side: Pointer,
    x: Pointer,
    shift: Block,
    tables: Pointer,
    height: Integer,
    width: Integer,
    tile: Tile,
    SIDE: tl.constexpr,
    FORM: tl.constexpr,
) -> None:
    """Solve from the right ``side`` into ``x``, by `constants.hartley_tables`."""
    i = tl.arange(0, SIDE)[:, None]
    j = tl.arange(0, SIDE)[None, :]
    live = (i < height) & (j < width)
    tl.debug_barrier()
    for channel in range(FORM.channels):
        at = (tile.sample * FORM.channels + channel) * tile.volume + i * width + j
        spectrum = _transformed(tl.load(side + at, live, 0), tables, i * SIDE + j)
        spectrum /= shift + tl.load(tables + (2 * SIDE + i) * SIDE + j)
        tl.store(x + at, _transformed(spectrum, tables, i * SIDE + j), live)
    tl.debug_barrier()


@triton.jit
def _split_in(fields: _Fields, index: Integer, slots: Integer, pitch: Integer) -> Split:
    pitch = 2 * pitch.to(tl.int64)
    return Split(fields.target + index % 2 * pitch, fields.v + index % slots * pitch)


@triton.jit(do_not_specialize=_SIZES)
def _denoise(
    tables: Pointer,
    limit: Pointer,
    terms: Terms,
    fields: _Fields,
    x: Pointer,
    earlier: Pointer,
    height: Integer,
    width: Integer,
    pitch: Integer,
    count: Integer,
    window: Integer,
    slots: Integer,
    grid: Grid,
    TAPES: tl.constexpr,
    SIDE: tl.constexpr,
    FORM: tl.constexpr,
) -> None:
    tile = locate(grid, FORM)
    weight = tl.load(terms.shift + tile.sample)
    first = State(fields.side, None, Split(fields.target, fields.v), None, None)
    start(terms.data, limit, first, terms, tile, FORM)

    image = fields.x
    for index in range(count + 1):
        tile = afresh(tile, index, count + 1)
        _solve(fields.side, image, weight, tables, height, width, tile, SIDE, FORM)
        if earlier is not None and index == count - window:
            for channel in range(FORM.channels):
                store(
                    earlier, tile, channel, FORM.channels, load(image, tile, channel, FORM.channels)
                )
        if index < count:
            old = State(image, None, _split_in(fields, index, slots, pitch), None, None)
            new = State(fields.side, None, _split_in(fields, index + 1, slots, pitch), None, None)
            step(old, new, terms, index, tile, FORM)
            if TAPES:
                image += pitch
    if x is not None:
        for channel in range(FORM.channels):
            leave(x, load(image, tile, channel, FORM.channels), terms, tile, channel, FORM)


@triton.jit(do_not_specialize=_SIZES[:4])
def _denoise_backward(
    tables: Pointer,
    limit: Pointer,
    terms: Terms,
    grad: Pointer,
    x: Pointer,
    v: Pointer,
    d: _Fields,
    totals: Totals,
    height: Integer,
    width: Integer,
    pitch: Integer,
    count: Integer,
    grid: Grid,
    SIDE: tl.constexpr,
    FORM: tl.constexpr,
) -> None:
    """Back along the tape of ``x`` and ``v``, as `loops.admm.run_admm_backward` goes."""
    tile = locate(grid, FORM)
    weight = tl.load(terms.shift + tile.sample)
    add_to_sum(totals.weight, 0 * weight, True)
    zero = tl.zeros([FORM.cells], weight.dtype)
    for channel in range(FORM.channels):
        seed = scale_of(terms, tile) * load(grad, tile, channel, FORM.channels)
        store(d.x, tile, channel, FORM.channels, seed)
        store(totals.y, tile, channel, FORM.channels, zero)
    for k in range(FORM.components):
        store(d.target, tile, k, FORM.components, zero)
        store(d.v, tile, k, FORM.components, zero)

    for back in range(count + 1):
        tile = afresh(tile, back, count + 1)
        shift = tl.load(terms.shift + tile.sample)  # Held through the loop, it would spill.
        _solve(d.x, d.side, shift, tables, height, width, tile, SIDE, FORM)
        if back < count:
            tile = afresh(tile, back, count)
            at = (count - back).to(tl.int64) * pitch
            new = State(x + at, None, Split(v, v + 2 * at), None, None)
            d_new = State(d.side, None, _split_in(d, back, 2, pitch), None, None)
            d_old = State(d.x, None, _split_in(d, back + 1, 2, pitch), None, None)
            number = count - 1 - back
            step_backward(
                v + 2 * (at - pitch), new, d_new, d_old, terms, totals, number, tile, FORM
            )

    tile = afresh(tile, count, count + 1)
    d_first = State(d.side, None, _split_in(d, count, 2, pitch), None, None)
    first = State(x, None, Split(v, v), None, None)
    start_backward(first, d_first, terms, totals, tile, limit is not None, FORM)
