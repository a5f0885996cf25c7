"""Several steps of `portable.fista` in one launch, and their gradient.

A program keeps a square tile in registers, a channel after another. A step spoils one more ring of
its cells, so a tile with a rim of ``halo`` can take that many. A plane that fits in one tile needs
no rim, and takes any number. Tiles wrap around the image, as differences do.

Blocks have one axis. With two, Triton would gather within each warp, by thousands of shuffles.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from .launch import Block, Integer, Pointer

_SIZES = ["channels", "height", "width", "halo", "first", "count", "pitch"]


class _Tile(NamedTuple):
    sample: Integer
    plane: Block  # offsets into a field with one channel,
    image: Block  # with C, which are also those of the vertical differences,
    across: Block  # and to the horizontal ones
    live: Block  # the channels that exist
    owned: Block  # what this program writes
    has_below: Block  # where each difference is penalised
    has_right: Block
    above: Block  # the index of each cell's neighbour
    below: Block
    left: Block
    right: Block


class _Pair(NamedTuple):
    """A value for the differences along each axis."""

    down: Block
    across: Block


@triton.jit
def _locate(
    channels: Integer,
    height: Integer,
    width: Integer,
    halo: Integer,
    CHANNELS: tl.constexpr,
    SIDE: tl.constexpr,
    CIRCULAR: tl.constexpr,
) -> _Tile:
    core = SIDE - 2 * halo
    per_row = tl.cdiv(width, core)
    per_sample = per_row * tl.cdiv(height, core)
    sample = (tl.program_id(0) // per_sample).to(tl.int64)
    index = tl.program_id(0) % per_sample
    cell = tl.arange(0, CHANNELS * SIDE * SIDE)
    channel = cell // (SIDE * SIDE)
    i = cell // SIDE % SIDE
    j = cell % SIDE
    row = index // per_row * core + i - halo
    column = index % per_row * core + j - halo
    live = channel < channels
    owned = live & (i >= halo) & (i < SIDE - halo) & (row < height)
    owned &= (j >= halo) & (j < SIDE - halo) & (column < width)

    # Triton's remainder keeps the sign, so whole turns are added first.
    row = (row + halo * height) % height
    column = (column + halo * width) % width
    pixel = row * width + column
    area = height * width
    rows = tl.where(halo > 0, SIDE, height)
    columns = tl.where(halo > 0, SIDE, width)
    return _Tile(
        sample,
        pixel,
        channel * area + pixel,
        (channels + channel) * area + pixel,
        live,
        owned,
        live if CIRCULAR else live & (row < height - 1),
        live if CIRCULAR else live & (column < width - 1),
        cell + tl.where(i > 0, -1, rows - 1) * SIDE,
        cell + tl.where(i + 1 < rows, 1, -i) * SIDE,
        cell + tl.where(j > 0, -1, columns - 1),
        cell + tl.where(j + 1 < columns, 1, -j),
    )


@triton.jit
def _load(field: Pointer, tile: _Tile) -> _Pair:
    return _Pair(
        tl.load(field + tile.image, tile.live, 0), tl.load(field + tile.across, tile.live, 0)
    )


@triton.jit
def _store(field: Pointer, tile: _Tile, value: _Pair) -> None:
    tl.store(field + tile.image, value.down, tile.owned)
    tl.store(field + tile.across, value.across, tile.owned)


@triton.jit
def _combined(a: Block, x: _Pair, b: Block, y: _Pair) -> _Pair:
    return _Pair(a * x.down + b * y.down, a * x.across + b * y.across)


@triton.jit
def _masked(value: _Pair, tile: _Tile) -> _Pair:
    return _Pair(tl.where(tile.has_below, value.down, 0), tl.where(tile.has_right, value.across, 0))


@triton.jit
def _differences(x: Block, tile: _Tile) -> _Pair:
    return _Pair(tl.gather(x, tile.below, 0) - x, tl.gather(x, tile.right, 0) - x)


@triton.jit
def _transposed(v: _Pair, tile: _Tile) -> Block:
    vertical = tl.gather(v.down, tile.above, 0) - v.down
    return vertical + (tl.gather(v.across, tile.left, 0) - v.across)


@triton.jit
def _over_channels(x: Block, CHANNELS: tl.constexpr) -> Block:
    """The sum, in every channel."""
    if CHANNELS > 1:
        planes = tl.reshape(x, (CHANNELS, x.shape[0] // CHANNELS))
        sums = tl.broadcast_to(tl.sum(planes, 0, keep_dims=True), planes.shape)
        x = tl.reshape(sums, x.shape)
    return x


@triton.jit
def _products(a: _Pair, b: _Pair, CHANNELS: tl.constexpr, ISOTROPIC: tl.constexpr) -> _Pair:
    """Summed over each set of coupled components."""
    down = a.down * b.down
    across = a.across * b.across
    if ISOTROPIC:
        down = _over_channels(down + across, CHANNELS)
        across = down
    else:
        down = _over_channels(down, CHANNELS)
        across = _over_channels(across, CHANNELS)
    return _Pair(down, across)


@triton.jit
def _inverse_lengths(
    u: _Pair, CHANNELS: tl.constexpr, ISOTROPIC: tl.constexpr, TINY: tl.constexpr
) -> _Pair:
    energy = _products(u, u, CHANNELS, ISOTROPIC)
    return _Pair(1 / tl.sqrt(energy.down + TINY), 1 / tl.sqrt(energy.across + TINY))


@triton.jit
def _shortened(u: Block, gain: Block) -> Block:
    return u * tl.where(gain > 1, 1, gain)


@triton.jit
def _turned(
    grad: Block, u: Block, along: Block, inverse: Block, radius: Block
) -> tuple[Block, Block]:
    gain = radius * inverse
    along = tl.where(gain < 1, along * inverse, 0)
    return _shortened(grad - u * inverse * along, gain), along


@triton.jit
def _through_jacobian(
    grad: _Pair,
    u: _Pair,
    radius: Block,
    CHANNELS: tl.constexpr,
    ISOTROPIC: tl.constexpr,
    TINY: tl.constexpr,
) -> tuple[_Pair, Block]:
    """`portable.gradients.project_backward`: the gradients for ``u`` and for the radius."""
    inverse = _inverse_lengths(u, CHANNELS, ISOTROPIC, TINY)
    along = _products(u, grad, CHANNELS, ISOTROPIC)
    down, d_radius = _turned(grad.down, u.down, along.down, inverse.down, radius)
    across, other = _turned(grad.across, u.across, along.across, inverse.across, radius)
    return _Pair(down, across), d_radius if ISOTROPIC else d_radius + other


@triton.jit
def _radius(strength: Pointer, weight_map: Pointer, tile: _Tile, area: Integer) -> Block:
    radius = tl.load(strength + tile.sample)
    if weight_map is not None:
        radius *= tl.load(weight_map + tile.sample * area + tile.plane)
    return radius


@triton.jit
def _momentum(step: Integer, like: Pointer, DAMPING: tl.constexpr) -> Block:
    step = (step + tl.zeros([], tl.int32)).to(like.dtype.element_ty)
    return step / (step + DAMPING)


@triton.jit(do_not_specialize=_SIZES)
def ascend(
    y: Pointer,
    p: Pointer,
    q: Pointer,
    anchor: Pointer,
    strength: Pointer,
    weight_map: Pointer,
    p_out: Pointer,
    q_out: Pointer,
    history: Pointer,
    channels: Integer,
    height: Integer,
    width: Integer,
    halo: Integer,
    first: Integer,
    count: Integer,
    pitch: Integer,
    CHANNELS: tl.constexpr,
    SIDE: tl.constexpr,
    CIRCULAR: tl.constexpr,
    ISOTROPIC: tl.constexpr,
    STEP: tl.constexpr,
    DAMPING: tl.constexpr,
    TINY: tl.constexpr,
) -> None:
    """With an ``anchor``, these are steps of `portable.fista_linear`.

    ``history`` gets what each step projects, a ``pitch`` apart.
    """
    tile = _locate(channels, height, width, halo, CHANNELS, SIDE, CIRCULAR)
    image = tile.sample * channels * height * width
    data = tl.load(y + image + tile.image, tile.live, 0)
    radius = _radius(strength, weight_map, tile, height * width)
    last = _load(p + 2 * image, tile)
    ahead = _load(q + 2 * image, tile)
    if anchor is not None:
        normal = _masked(_load(anchor + 2 * image, tile), tile)
    for step in range(first, first + count):
        x = data - _transposed(ahead, tile)
        u = _masked(_combined(1, ahead, STEP, _differences(x, tile)), tile)
        if history is not None:
            _store(history + 2 * image, tile, u)
            history += pitch
        if anchor is None:
            inverse = _inverse_lengths(u, CHANNELS, ISOTROPIC, TINY)
            down = _shortened(u.down, radius * inverse.down)
            new = _Pair(down, _shortened(u.across, radius * inverse.across))
        else:
            new, _d_radius = _through_jacobian(u, normal, radius, CHANNELS, ISOTROPIC, TINY)
        ahead = _combined(1, new, _momentum(step, y, DAMPING), _combined(1, new, -1, last))
        last = new
    _store(p_out + 2 * image, tile, last)
    _store(q_out + 2 * image, tile, ahead)


@triton.jit(do_not_specialize=_SIZES)
def ascend_backward(
    d_p: Pointer,
    d_q: Pointer,
    history: Pointer,
    strength: Pointer,
    weight_map: Pointer,
    d_p_out: Pointer,
    d_q_out: Pointer,
    d_y: Pointer,
    d_radius: Pointer,
    channels: Integer,
    height: Integer,
    width: Integer,
    halo: Integer,
    first: Integer,
    count: Integer,
    pitch: Integer,
    CHANNELS: tl.constexpr,
    SIDE: tl.constexpr,
    CIRCULAR: tl.constexpr,
    ISOTROPIC: tl.constexpr,
    STEP: tl.constexpr,
    DAMPING: tl.constexpr,
    TINY: tl.constexpr,
) -> None:
    """Back through the steps whose ``history`` this is. It adds to ``d_y`` and ``d_radius``."""
    tile = _locate(channels, height, width, halo, CHANNELS, SIDE, CIRCULAR)
    image = tile.sample * channels * height * width
    radius = _radius(strength, weight_map, tile, height * width)
    d_last = _load(d_p + 2 * image, tile)
    d_ahead = _load(d_q + 2 * image, tile)
    at_y = d_y + image + tile.image
    at_radius = d_radius + tile.sample * height * width + tile.plane
    in_first_channel = tile.owned & (tile.image == tile.plane)
    for_y = tl.load(at_y, tile.owned, 0)
    for_radius = tl.load(at_radius, in_first_channel, 0)
    history += count.to(tl.int64) * pitch + 2 * image
    for back in range(count):
        history -= pitch
        beta = _momentum(first + count - 1 - back, d_y, DAMPING)
        grad = _masked(_combined(1, d_last, 1 + beta, d_ahead), tile)
        d_u, along = _through_jacobian(
            grad, _load(history, tile), radius, CHANNELS, ISOTROPIC, TINY
        )
        d_x = STEP * _transposed(d_u, tile)
        d_last = _Pair(-beta * d_ahead.down, -beta * d_ahead.across)
        d_ahead = _combined(1, d_u, -1, _differences(d_x, tile))
        for_y += d_x
        for_radius += along
    _store(d_p_out + 2 * image, tile, d_last)
    _store(d_q_out + 2 * image, tile, d_ahead)
    tl.debug_barrier()
    tl.store(at_y, for_y, tile.owned)
    tl.store(at_radius, for_radius, in_first_channel)
