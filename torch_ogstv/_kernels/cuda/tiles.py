"""Tiles: the part of one sample's field ``(B, J, Z, H, W)`` that a program holds in registers.

A tile is a box of *cells*, laid out as one flat block, so that a neighbour is a fixed number of
cells away. With more axes, Triton would gather within each warp, by thousands of shuffles.

Each look at a neighbour spoils the cells at the tile's edge. So a program loads a *rim* around the
*core* that it writes, and a wider rim lets it take several steps. An axis with a free boundary that
fits in one tile spoils nothing, however many steps are taken. Loads wrap around the field, as
differences do, and so need no mask.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._terms.limits import norm_floor
from ..._terms.normalisation import Normalisation
from ..geometry import Geometry
from .launch import Block, Blocks, Grid, Integer, Pointer, blocks, largest_block, launch, warps_for

_FEWEST_CELLS = 256
_SIDES_PER_RIM = 8  # With more steps in a launch, the rim would waste more than they save.
_WIDE = 2**30  # places in a channel, from which their offsets need 64 bits

# Triton 3.6 cannot ask whether a tuple that holds None or a string is itself None.
_UNCHANGED = Normalisation._make((None, None))

Triple = tuple[int, ...]  # along (Z, H, W)


@dataclass(frozen=True, eq=False)
class Form:
    """What a kernel is compiled for. Equal forms are one object, which is quick to look up."""

    sides: tuple[tl.constexpr, ...]  # of a tile
    strides: tuple[tl.constexpr, ...]
    window: tuple[tl.constexpr, ...]
    cells: tl.constexpr
    axes: tl.constexpr  # along which the components are differences; 0 if they are not
    channels: tl.constexpr
    parts: tl.constexpr  # of the components: one for each axis, with one for each channel
    components: tl.constexpr
    parts_in_set: tl.constexpr  # that share their norms
    coupled: tl.constexpr  # the components in such a set
    maps: tl.constexpr  # channels of the weight map
    taps: tl.constexpr  # of a window
    tap_block: tl.constexpr
    circular: tl.constexpr
    wide: tl.constexpr
    tiny: tl.constexpr


@functools.cache
def _form(sizeless: Geometry, sides: Triple, wide: bool, dtype: torch.dtype) -> Form:
    parts, taps = max(sizeless.axes, 1), math.prod(sizeless.size)
    channels = sizeless.components // parts
    parts_in_set = max(sizeless.coupled // channels, 1)
    triples = (sides, (sides[1] * sides[2], sides[2], 1), sizeless.size)
    counts = (math.prod(sides), sizeless.axes, channels, parts, sizeless.components, parts_in_set)
    penalty = (parts_in_set * channels, sizeless.weight_maps, taps, triton.next_power_of_2(taps))
    numbers = (*counts, *penalty, sizeless.circular, wide, norm_floor(dtype))
    constants: list[Any] = [tuple(map(tl.constexpr, triple)) for triple in triples]
    return Form(*constants, *map(tl.constexpr, numbers))


class Reach(NamedTuple):
    """How many cells a kernel spoils."""

    per_step: Triple  # on each side
    before: int = 0  # once, on the near side of each axis with differences
    after: int = 0
    seam: bool = False  # whether it needs the differences that wrap, even at a free boundary


class Tiling(NamedTuple):
    form: Form
    grid: Triple  # see `locate`
    tiles: int  # in one sample
    steps: int  # that one launch can take
    light: bool  # whether a cell holds so little that a kernel can be `crowded`

    def launch(self, kernel: Any, batch: int, /, **arguments: Any) -> None:
        """Among the arguments may be the cells ``per_thread``."""
        warps = warps_for(self.form.cells.value, arguments.get("per_thread", 4))
        arguments |= {name: arguments.get(name) or _UNCHANGED for name in ("entry", "exit")}
        launch(
            kernel, batch * self.tiles, grid=self.grid, FORM=self.form, num_warps=warps, **arguments
        )

    def sums(self, like: Tensor, *shape: int, fresh: bool = False) -> Tensor:
        """Zeros, to which each program adds its share. That needs no atomic additions."""
        return (like.new_empty if fresh else like.new_zeros)(like.shape[0], self.tiles, *shape)


@functools.lru_cache(1024)
def tiling(
    geometry: Geometry, dtype: torch.dtype, reach: Reach, steps: int = 1, most_cells: int = 4096
) -> Tiling | None:
    """With the smallest tile that takes all the steps, or else with the largest.

    It is ``None`` if a window is too large for any.
    """
    found = None
    for sides in _tile_shapes(geometry, reach, min(most_cells, largest_block(dtype))):
        found = _laid_out(geometry, dtype, reach, steps, sides)
        if found is not None and found.tiles == 1 and found.steps == steps:
            break
    return found


def flat_tiling(field: Tensor) -> Tiling:
    """For a kernel that looks at no neighbour."""
    geometry = Geometry.of_differences(field.shape[1], (1, 1, math.prod(field.shape[2:])), 0)
    found = _laid_out(geometry, field.dtype, Reach((0, 0, 0)), 1, (1, 1, 1024))
    assert found is not None
    return found


def along_differences(axes: int, cells: int = 1) -> Triple:
    return (0,) * (3 - axes) + (cells,) * axes


def _tile_shapes(geometry: Geometry, reach: Reach, most_cells: int) -> list[Triple]:
    """They are few, so that a new size seldom compiles anything."""
    axes = [axis for axis in (2, 1, 0) if reach.per_step[axis] or geometry.shape[axis] > 1] or [2]
    sides, shapes = [1, 1, 1], []
    while (cells := 2 * math.prod(sides)) <= most_cells:
        sides[min(axes, key=lambda axis: sides[axis] / (reach.per_step[axis] + 1))] *= 2
        if cells >= _FEWEST_CELLS and (cells.bit_length() % 2 or 2 * cells > most_cells):
            shapes.append(tuple(sides))
    return shapes


def _laid_out(
    geometry: Geometry, dtype: torch.dtype, reach: Reach, steps: int, sides: Triple
) -> Tiling | None:
    seams = along_differences(geometry.axes, reach.seam)
    axes = list(zip(geometry.shape, geometry.size, sides, reach.per_step, seams, strict=True))
    whole = [
        not geometry.circular and n + max(k - 1, 2 * seam) <= side for n, k, side, _, seam in axes
    ]
    for (_, _, side, per_step, _), fits in zip(axes, whole, strict=True):
        if per_step and not fits:
            steps = min(steps, max(side // (_SIDES_PER_RIM * per_step), 1))

    grid: list[int] = []
    tiles = 1
    for axis, (n, _, side, per_step, seam) in enumerate(axes):
        rim, core = seam, n
        if not whole[axis]:
            differenced = axis >= 3 - geometry.axes
            rim = steps * per_step + reach.before * differenced
            core = side - rim - steps * per_step - reach.after * differenced
        if core < 1:
            return None
        tiles *= blocks(n, core)
        grid += [n, geometry.extent[axis], rim, core]
    wide = math.prod(geometry.shape) >= _WIDE
    form = _form(geometry._replace(shape=(), extent=()), sides, wide, dtype)
    light = dtype == torch.float32 and geometry.components <= 2 and not geometry.weight_maps
    return Tiling(form, tuple(2 * n + 3 for n in grid), tiles, steps, light)


class Tile(NamedTuple):
    sample: Integer
    volume: Integer  # of one channel
    place: Block  # each cell's offset in that
    owned: Block  # the core, as far as the field goes
    inside: tuple[Block, ...]  # for each part of the components, where it is penalised
    windows: Integer  # in one set, as `Windows.collect` lays them out
    window: Block  # the offset of the one that ends at each cell


@triton.jit
def locate(grid: Grid, FORM: tl.constexpr) -> Tile:
    """For each axis, ``grid`` has the field's size, the penalised extent, the rim and the core.

    Triton compiles a kernel anew for integers that are one, or a multiple of 16, and no option
    reaches inside a tuple. So each ``n`` travels as ``2n + 3``.
    """
    index = tl.program_id(0)
    cell = tl.arange(0, FORM.cells)
    place = tl.zeros([FORM.cells], tl.int64 if FORM.wide else tl.int32)
    volume = tl.full([], 1, tl.int64)
    window = place.to(tl.int64)
    windows = volume
    owned = cell >= 0
    within = owned
    has_next: Blocks = ()  # from the last axis
    for back in tl.static_range(3):
        if FORM.sides[2 - back] > 1:
            size = grid[8 - 4 * back] // 2 - 1
            extent = grid[9 - 4 * back] // 2 - 1
            core = grid[11 - 4 * back] // 2 - 1
            tiles = tl.cdiv(size, core).to(tl.int32)
            in_core = cell // FORM.strides[2 - back] % FORM.sides[2 - back]
            in_core -= grid[10 - 4 * back] // 2 - 1
            at = (index % tiles).to(place.dtype) * core + in_core
            index //= tiles
            owned &= (in_core >= 0) & (in_core < core) & (at < size)
            within &= (at >= 0) & (at < extent)
            has_next += (at < extent - 1,)
            wrapped = at % size  # Triton's remainder keeps the sign.
            wrapped = tl.where(wrapped < 0, wrapped + size, wrapped)
            place += wrapped * volume.to(place.dtype)
            volume *= size
            last = size + FORM.window[2 - back] - 2
            window += (wrapped if FORM.circular else tl.minimum(tl.abs(at), last)) * windows
            windows *= last + 1
    inside: Blocks = ()
    for part in tl.static_range(FORM.parts):
        if FORM.circular:
            inside += (cell >= 0,)
        elif FORM.axes == 0:
            inside += (within,)
        else:
            inside += (within & has_next[FORM.axes - 1 - part],)
    return Tile(index.to(tl.int64), volume, place, owned, inside, windows, window)


@triton.jit
def afresh(tile: Tile, index: Integer, count: Integer) -> Tile:
    """The same tile, for turn ``index < count`` of a loop.

    The compiler cannot tell that the quotient is zero. It would otherwise keep an address for each
    cell of each field through the whole loop, and run out of registers.
    """
    place = tile.place + index // count
    return Tile(tile.sample, tile.volume, place, tile.owned, tile.inside, tile.windows, tile.window)


# ---- Memory


@triton.jit
def address(field: Pointer, tile: Tile, index: Integer, COUNT: tl.constexpr) -> Pointer:
    """Of the cells in one of the ``COUNT`` channels that the field has for each sample."""
    return field + (tile.sample * COUNT + index) * tile.volume + tile.place


@triton.jit
def load(field: Pointer, tile: Tile, index: Integer, COUNT: tl.constexpr) -> Block:
    return tl.load(address(field, tile, index, COUNT))


@triton.jit
def store(field: Pointer, tile: Tile, index: Integer, COUNT: tl.constexpr, value: Block) -> None:
    if field is not None:
        tl.store(address(field, tile, index, COUNT), value, tile.owned)


@triton.jit
def add_to(field: Pointer, tile: Tile, index: Integer, COUNT: tl.constexpr, value: Block) -> None:
    if field is not None:
        value += tl.load(address(field, tile, index, COUNT), tile.owned, 0)
        tl.debug_barrier()
        store(field, tile, index, COUNT, value)
        tl.debug_barrier()


@triton.jit
def total(value: Block, tile: Tile) -> Block:
    return tl.sum(tl.where(tile.owned, value, 0))


@triton.jit
def add_to_sum(sums: Pointer, value: Block, FRESH: tl.constexpr = False) -> None:
    """Add a number to this program's entry of `Tiling.sums`, or if that is ``FRESH``, set it."""
    if sums is not None:
        if not FRESH:
            value += tl.load(sums + tl.program_id(0))
            tl.debug_barrier()
        tl.store(sums + tl.program_id(0), value)


@triton.jit
def scale_of(units: Normalisation, tile: Tile) -> Block:
    """That of a `Normalisation`, or one without any."""
    return 1 if units.scale is None else tl.load(units.scale + tile.sample)


@triton.jit
def entered(
    y: Pointer, units: Normalisation, tile: Tile, channel: Integer, FORM: tl.constexpr
) -> Block:
    """A channel of the data, in the units of any `Normalisation`."""
    value = load(y, tile, channel, FORM.channels)
    if units.offset is not None:
        value -= tl.load(units.offset + tile.sample * FORM.channels + channel)
    return value * (1 / scale_of(units, tile))


@triton.jit
def leave(
    out: Pointer,
    value: Block,
    units: Normalisation,
    tile: Tile,
    channel: Integer,
    FORM: tl.constexpr,
) -> None:
    """Store a channel of the result, back in the units of the data."""
    value *= scale_of(units, tile)
    if units.offset is not None:
        value += tl.load(units.offset + tile.sample * FORM.channels + channel)
    store(out, tile, channel, FORM.channels, value)


# ---- Neighbours


@triton.jit
def moved(x: Block, cells: Integer) -> Block:
    """``x[i + cells]``, around the block."""
    return tl.gather(x, (tl.arange(0, x.shape[0]) + cells) & (x.shape[0] - 1), 0)


@triton.jit
def difference(x: Block, PART: tl.constexpr, FORM: tl.constexpr) -> Block:
    """One part of ``Dx``."""
    return moved(x, FORM.strides[3 - FORM.axes + PART]) - x


@triton.jit
def transposed(v: Block, PART: tl.constexpr, FORM: tl.constexpr) -> Block:
    """What one part of ``v`` adds to ``Dᵀv``."""
    return moved(v, -FORM.strides[3 - FORM.axes + PART]) - v
