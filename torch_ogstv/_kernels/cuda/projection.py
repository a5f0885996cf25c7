"""Dual projection on tiles: several steps of `portable.fista` in a launch, and their gradient.

An image is a tuple of blocks, one for each channel, and a dual has one for each component.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import absent, empty
from ..._terms.normalisation import Normalisation
from ..._terms.operands import Course, Dual, Steps
from ..._terms.penalty import Penalty
from ..._terms.splitting import count_axes
from .. import portable
from ..geometry import Geometry
from ..loops.common import Grads, Named, Results, WholeRun
from ..loops.projection import Operands
from ..portable.fista import DAMPING
from .groups import Lam, inverse_root
from .launch import Block, Blocks, Grid, Integer, Pointer
from .measure import ending
from .tiles import (
    Reach,
    Tile,
    Tiling,
    add_to,
    add_to_sum,
    afresh,
    along_differences,
    difference,
    entered,
    leave,
    load,
    locate,
    scale_of,
    store,
    tiling,
    total,
    transposed,
)

_DAMPING = tl.constexpr(DAMPING)
_MOST_CELLS = 4096  # over all the channels


def _tiling(
    y: Tensor, penalty: Penalty, axes: int, count: int, anchored: bool = False, **once: Any
) -> Tiling | None:
    """``None`` if so many channels are coupled that no tile holds them."""
    reach, cells = (
        Reach(along_differences(axes), **once),
        _MOST_CELLS // ((1 + anchored) * y.shape[1]),
    )
    return tiling(Geometry.of_image(y, penalty, axes), y.dtype, reach, count, cells)


def _ascended(
    y: Tensor,
    dual: Dual | None,
    penalty: Penalty,
    axes: int,
    steps: Steps,
    keeps: bool = True,
    x: Tensor | None = None,
    history: Tensor | None = None,
    **others: Any,
) -> Dual | None:
    """It fills any ``x`` with the last image, and any ``history`` with what each step projects."""
    y, lam, first = y.contiguous(), Lam.of(penalty), steps.first
    shape = (y.shape[0], axes * y.shape[1], *y.shape[2:])
    while True:
        tiles = _tiling(y, penalty, axes, steps.stop - first, "anchor" in others)
        assert tiles is not None
        last = first + tiles.steps == steps.stop
        if last and x is not None:  # The image needs one more ring of cells.
            tiles = _tiling(y, penalty, axes, tiles.steps, before=1)
            assert tiles is not None
        new = Dual(y.new_empty(shape), y.new_empty(shape)) if keeps or not last else None
        part = None if history is None else history[first - steps.first :]
        fields = {"y": y, "lam": lam, "x": x if last else None}
        run = {"first": first, "count": tiles.steps, "history": part, "pitch": axes * y.numel()}
        crowded = tiles.light and history is None and "anchor" not in others
        tiles.launch(
            _ascend, len(y), crowded=crowded, dual=dual, new=new, **fields, **run, **others
        )
        dual, first = new, first + tiles.steps
        if last:
            return dual


def _pulled_back(
    grad: Tensor | None, d_dual: Dual | None, anchor: Tensor | None, needed: set[str], run: Operands
) -> Named:
    y, lam, steps = run.y, Lam.of(run.penalty), run.steps
    shape = (y.shape[0], run.axes * y.shape[1], *y.shape[2:])
    history = anchor
    if anchor is None:
        history = y.new_empty(steps.length, *shape)
        operands = (y, run.start, run.penalty, run.axes, steps)
        _ascended(*operands, keeps=False, history=history, entry=run.entry)
    assert history is not None
    tiles = _tiling(y, run.penalty, run.axes, steps.length, after=1)
    assert tiles is not None
    d_y, d_lam = empty(y), lam.zeros(tiles, needed, fresh=True)
    for first in reversed(range(0, steps.length, tiles.steps)):
        count = min(tiles.steps, steps.length - first)
        wanted = first or needed & {"start_p", "start_q"}
        d_old = Dual(y.new_empty(shape), y.new_empty(shape)) if wanted else None
        tiles.launch(
            _ascend_backward,
            len(y),
            crowded=tiles.light,
            history=history[first:] if anchor is None else anchor,
            pitch=run.axes * y.numel() if anchor is None else 0,
            grad=grad,
            entry=run.entry,
            exit=run.exit,
            lam=lam,
            d_new=d_dual,
            d_old=d_old,
            d_y=d_y,
            d_lam=d_lam,
            first=steps.first + first,
            count=count,
            FRESH=first + count == steps.length,
        )
        grad, d_dual = None, d_old
    d_start = {} if d_dual is None else {"start_p": d_dual.p, "start_q": d_dual.q}
    return {"y": d_y, **d_start, **d_lam.totals()}


# ---- The whole run


def _fits(*operands: Any) -> bool:
    run = Operands._make(operands)
    return _tiling(run.y, run.penalty, run.axes, 1, anchored=True, before=1, after=1) is not None


def _forward(*operands: Any) -> Results:
    y, entry, exit, dual, penalty, axes, steps, (window, keeps), _ = operands
    x, earlier = None if exit is None else empty(y), empty(y) if window else None
    head = Steps(steps.first, steps.length - window)
    # The dual between the two parts has no name here, so that its memory serves the next.
    dual = _ascended(
        y,
        _ascended(y, dual, penalty, axes, head, x=earlier, entry=entry) if window else dual,
        penalty,
        axes,
        Steps(head.stop, window) if window else steps,
        keeps and steps.length > 0,
        x,
        entry=entry,
        exit=None if window else exit,
    )
    return *ending(y, x, earlier, exit), *(dual or (absent(y), absent(y)))


def _backward(grads: Grads, needed: set[str], *operands: Any) -> Named:
    grad, _, _, d_p, d_q = grads
    return _pulled_back(grad, Dual(d_p, d_q), None, needed, Operands._make(operands))  # type: ignore[arg-type]


whole_run = WholeRun(_fits, _forward, _backward, resumes=True)

# ---- The passes of a run whose derivative is frozen


def fista(y: Tensor, dual: Dual, penalty: Penalty, steps: Steps, spare: bool = False) -> Any:
    axes = count_axes(dual.p, y)
    if not _fits(*_plain(y, dual, penalty, steps)):
        return portable.fista(y, dual, penalty, steps)
    return _ascended(y, dual, penalty, axes, steps)


def fista_linear(y: Tensor, dual: Dual, anchor: Tensor, penalty: Penalty, steps: Steps) -> Any:
    if not _fits(*_plain(y, dual, penalty, steps)):
        return portable.fista_linear(y, dual, anchor, penalty, steps)
    return _ascended(y, dual, penalty, count_axes(dual.p, y), steps, anchor=anchor)


def fista_backward(
    d_p: Tensor,
    d_q: Tensor,
    y: Tensor,
    dual: Dual,
    penalty: Penalty,
    steps: Steps,
    anchor: Tensor | None = None,
) -> tuple[Tensor, ...]:
    run, names = _plain(y, dual, penalty, steps), ("y", "start_p", "start_q", *Lam._fields[:2])
    if not (_fits(*run) and steps.length):
        return portable.fista_backward(d_p, d_q, y, dual, penalty, steps, anchor)
    found = _pulled_back(None, Dual(d_p, d_q), anchor, set(names), run)
    return tuple(found.get(name, absent(y)) for name in names)


def _plain(y: Tensor, dual: Dual, penalty: Penalty, steps: Steps) -> Operands:
    course: Any = (Course(0, keeps=True), None)
    return Operands(y, None, None, dual, penalty, count_axes(dual.p, y), steps, *course)


# ---- Kernels


@triton.jit
def _load(field: Pointer, like: Block, tile: Tile, FORM: tl.constexpr) -> Blocks:
    """A dual, which is zero if it is absent."""
    v: Blocks = ()
    for k in tl.static_range(FORM.components):
        if field is None:
            v += (tl.zeros_like(like),)
        else:
            v += (
                tl.where(tile.inside[k // FORM.channels], load(field, tile, k, FORM.components), 0),
            )
    return v


@triton.jit
def _store(field: Pointer, v: Blocks, tile: Tile, FORM: tl.constexpr) -> None:
    for k in tl.static_range(FORM.components):
        store(field, tile, k, FORM.components, v[k])


@triton.jit
def _scaled(a: Block, x: Blocks) -> Blocks:
    products: Blocks = ()
    for k in tl.static_range(len(x)):
        products += (a * x[k],)
    return products


@triton.jit
def _combined(a: Block, x: Blocks, b: Block, y: Blocks) -> Blocks:
    sums: Blocks = ()
    for k in tl.static_range(len(x)):
        sums += (a * x[k] + b * y[k],)
    return sums


@triton.jit
def _plus_differences(
    v: Blocks, factor: Block, x: Blocks, tile: Tile, FORM: tl.constexpr
) -> Blocks:
    """``v + factor·Dx``, where that is penalised."""
    sums: Blocks = ()
    for k in tl.static_range(FORM.components):
        change = factor * difference(x[k % FORM.channels], k // FORM.channels, FORM)
        sums += (tl.where(tile.inside[k // FORM.channels], v[k] + change, 0),)
    return sums


@triton.jit
def _transposed(v: Blocks, FORM: tl.constexpr) -> Blocks:
    image: Blocks = ()
    for channel in tl.static_range(FORM.channels):
        sums = transposed(v[channel], 0, FORM)
        for part in tl.static_range(1, FORM.axes):
            sums += transposed(v[part * FORM.channels + channel], part, FORM)
        image += (sums,)
    return image


@triton.jit
def _product(a: Blocks, b: Blocks, FIRST: tl.constexpr, COUNT: tl.constexpr) -> Block:
    sums = a[FIRST] * b[FIRST]
    for k in tl.static_range(FIRST + 1, FIRST + COUNT):
        sums += a[k] * b[k]
    return sums


@triton.jit
def _projected(u: Blocks, radius: Block, FORM: tl.constexpr) -> Blocks:
    p: Blocks = ()
    for first in tl.static_range(0, FORM.components, FORM.coupled):
        gain = radius * inverse_root(_product(u, u, first, FORM.coupled) + FORM.tiny)
        for k in tl.static_range(first, first + FORM.coupled):
            p += (u[k] * tl.where(gain > 1, 1, gain),)
    return p


@triton.jit
def _through_jacobian(
    grad: Blocks, u: Blocks, radius: Block, FORM: tl.constexpr
) -> tuple[Blocks, Block]:
    """`portable.gradients.project_backward`: the gradients for ``u`` and for the radius."""
    d_u: Blocks = ()
    d_radius = tl.zeros_like(u[0])
    for first in tl.static_range(0, FORM.components, FORM.coupled):
        inverse = inverse_root(_product(u, u, first, FORM.coupled) + FORM.tiny)
        gain = radius * inverse
        along = tl.where(gain < 1, _product(u, grad, first, FORM.coupled) * inverse, 0)
        d_radius += along
        for k in tl.static_range(first, first + FORM.coupled):
            d_u += ((grad[k] - u[k] * inverse * along) * tl.where(gain > 1, 1, gain),)
    return d_u, d_radius


@triton.jit
def _radius(lam: Lam, tile: Tile) -> Block:
    radius = tl.load(lam.strength + tile.sample)
    if lam.weight_map is not None:
        radius *= load(lam.weight_map, tile, 0, 1)
    return radius


@triton.jit
def _momentum(step: Integer, like: Block) -> Block:
    step = (step + tl.zeros([], tl.int32)).to(like.dtype)
    return step / (step + _DAMPING)


@triton.jit(do_not_specialize=["pitch", "first", "count"])
def _ascend(
    y: Pointer,
    entry: Normalisation,
    exit: Normalisation,
    lam: Lam,
    dual: Dual,
    anchor: Pointer,
    new: Dual,
    x: Pointer,
    history: Pointer,
    pitch: Integer,
    first: Integer,
    count: Integer,
    grid: Grid,
    FORM: tl.constexpr,
) -> None:
    """With an ``anchor``, these are steps of `portable.fista_linear`."""
    tile = locate(grid, FORM)
    data: Blocks = ()
    for channel in tl.static_range(FORM.channels):
        data += (entered(y, entry, tile, channel, FORM),)
    radius = _radius(lam, tile)
    p = _load(None if dual is None else dual.p, data[0], tile, FORM)
    q = _load(None if dual is None else dual.q, data[0], tile, FORM)
    normal = _load(anchor, data[0], tile, FORM)
    for step in range(first, first + count):
        image = _combined(1, data, -1, _transposed(q, FORM))
        u = _plus_differences(q, tl.full([], 0.25 / FORM.axes, data[0].dtype), image, tile, FORM)
        if history is not None:
            _store(history, u, afresh(tile, step - first, count), FORM)
            history += pitch
        if anchor is None:
            u = _projected(u, radius, FORM)
        else:
            u, _d_radius = _through_jacobian(u, normal, radius, FORM)
        q = _combined(1, u, _momentum(step, data[0]), _combined(1, u, -1, p))
        p = u
    if new is not None:
        _store(new.q, q, afresh(tile, count, count + 1), FORM)
        _store(new.p, p, afresh(tile, count, count + 2), FORM)
    if x is not None:
        tile = afresh(tile, first, first + 1)
        result = _combined(1, data, -1, _transposed(p, FORM))
        for channel in tl.static_range(FORM.channels):
            leave(x, result[channel], exit, tile, channel, FORM)


@triton.jit(do_not_specialize=["pitch", "first", "count"])
def _ascend_backward(
    history: Pointer,
    grad: Pointer,
    entry: Normalisation,
    exit: Normalisation,
    lam: Lam,
    d_new: Dual,
    d_old: Dual,
    d_y: Pointer,
    d_lam: Lam,
    pitch: Integer,
    first: Integer,
    count: Integer,
    grid: Grid,
    FRESH: tl.constexpr,
    FORM: tl.constexpr,
) -> None:
    """Back through the steps whose ``history`` this is. Unless it is ``FRESH``, it adds to d_y."""
    tile = locate(grid, FORM)
    radius = _radius(lam, tile)
    d_radius = tl.zeros([FORM.cells], radius.dtype)
    d_p = _load(d_new.p, d_radius, tile, FORM)
    d_q = _load(d_new.q, d_radius, tile, FORM)
    d_data: Blocks = ()
    for channel in tl.static_range(FORM.channels):
        if grad is None:
            d_data += (d_radius,)
        else:
            d_data += (scale_of(exit, tile) * load(grad, tile, channel, FORM.channels),)
    if grad is not None:
        d_p = _plus_differences(d_p, -1, d_data, tile, FORM)

    step_size = tl.full([], 0.25 / FORM.axes, radius.dtype)
    d_strength = tl.zeros([], radius.dtype)
    history += count.to(tl.int64) * pitch
    for back in range(count):
        history -= pitch
        beta = _momentum(first + count - 1 - back, radius)
        u: Blocks = ()
        for k in tl.static_range(FORM.components):
            u += (load(history, afresh(tile, back, count), k, FORM.components),)
        d_u, along = _through_jacobian(_combined(1, d_p, 1 + beta, d_q), u, radius, FORM)
        d_image = _transposed(d_u, FORM)
        d_p = _scaled(-beta, d_q)
        d_q = _plus_differences(d_u, -step_size, d_image, tile, FORM)
        d_data = _combined(1, d_data, step_size, d_image)
        if d_lam.weight_map is None:
            d_strength += total(
                along if lam.weight_map is None else along * load(lam.weight_map, tile, 0, 1), tile
            )
        else:
            d_radius += along

    tile = afresh(tile, first, first + count)
    if d_old is not None:
        _store(d_old.p, d_p, tile, FORM)
        _store(d_old.q, d_q, tile, FORM)
    for channel in tl.static_range(FORM.channels):
        if FRESH:
            store(d_y, tile, channel, FORM.channels, d_data[channel] / scale_of(entry, tile))
        else:
            add_to(d_y, tile, channel, FORM.channels, d_data[channel] / scale_of(entry, tile))
    if d_lam.weight_map is not None:
        add_to(d_lam.weight_map, tile, 0, 1, tl.load(lam.strength + tile.sample) * d_radius)
        d_strength = total(d_radius * load(lam.weight_map, tile, 0, 1), tile)
    add_to_sum(d_lam.strength, d_strength, FRESH)
