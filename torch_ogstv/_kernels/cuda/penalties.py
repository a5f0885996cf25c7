"""`portable.penalise` and its gradient, on places and windows that are laid out as `grid` says.

Each window is divided by its own largest entry, so that no square overflows.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import absent, empty
from ..._terms.penalty import Penalty
from ..geometry import Geometry
from ..portable.gradients import fold_weight_map
from .grid import (
    Grid,
    Launches,
    Layout,
    Site,
    behind,
    component_at,
    count_taps,
    difference,
    grid_of,
    locate,
    locate_windows,
    penalised,
    sample_of,
    site_under,
    spread,
    weigh,
    weight_map_at,
)
from .launch import BLOCK, Block, Integer, Pointer, blocks, launch


def penalise(x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int) -> Tensor:
    grid = Launches.of(Geometry.of_image(x, penalty, axes))
    return _value(grid, _operands(x, penalty, grid), smoothing, inverses=None)


def penalise_with_gradients(
    x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int, for_map: bool
) -> tuple[Tensor, Tensor, Tensor]:
    geometry = Geometry.of_image(x, penalty, axes)
    grid = Launches.of(geometry)
    shared = _operands(x, penalty, grid)
    needs_norms = smoothing is not None or not penalty.separable
    inverses = x.new_empty(len(x) * grid.sets, grid.windows) if needs_norms else None
    value = _value(grid, shared, smoothing, inverses)
    d_x = empty(x)
    d_weight_map = x.new_empty(len(x), geometry.components, *x.shape[2:]) if for_map else None
    programs = len(x) * x.shape[1] * blocks(grid.volume, BLOCK)
    launch(_gradients, programs, inverses=inverses, d_x=d_x, d_weight_map=d_weight_map, **shared)
    if d_weight_map is None or penalty.weight_map is None:
        return value, d_x, absent(x)
    return value, d_x, fold_weight_map(d_weight_map, penalty.weight_map)


def _value(
    grid: Launches, shared: dict[str, Any], smoothing: Tensor | None, inverses: Tensor | None
) -> Tensor:
    x = shared["x"]
    values = x.new_empty(len(x), grid.sets * blocks(grid.windows, BLOCK))
    uniform = smoothing is None or smoothing[0].numel() == 1
    results = {"values": values, "inverses": inverses}
    launch(_norms, values.numel(), smoothing=smoothing, UNIFORM=uniform, **results, **shared)
    return values.sum(1)


def _operands(x: Tensor, penalty: Penalty, grid: Launches) -> dict[str, Any]:
    repeated = penalty.strength.stride(0) == 0  # Spelling it out would take a launch.
    return {
        "x": x,
        "strength": penalty.strength[:1] if repeated else penalty.strength,
        "weight_map": penalty.weight_map,
        "weights": penalty.windows.weights,
        "layout": grid.layout,
        "STRENGTH_STRIDE": int(not repeated),
        "BLOCK": BLOCK,
    }


@triton.jit
def _entry(
    x: Pointer, weight_map: Pointer, grid: Grid, site: Site, index: Integer, live: Block
) -> tuple[Block, Block]:
    """In one component of the site's set, and its weight."""
    component = component_at(grid, site, index)
    inside = penalised(grid, site, component, live)
    if grid.axes == 0:
        v = tl.load(x + component.image, inside, 0)
    else:
        v = difference(x, grid, site, component, inside)
    return v, weight_map_at(weight_map, component, inside)


@triton.jit
def _norms(
    x: Pointer,
    strength: Pointer,
    weight_map: Pointer,
    weights: Pointer,
    smoothing: Pointer,
    values: Pointer,
    inverses: Pointer,
    layout: Layout,
    STRENGTH_STRIDE: tl.constexpr,
    UNIFORM: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Each program's share of the ``values``, and the ``inverses`` of the norms if wanted."""
    grid = grid_of(layout)
    window, live = locate_windows(grid, BLOCK)
    at = window.set * grid.windows + window.place
    s = tl.zeros([BLOCK], x.dtype.element_ty)
    if smoothing is not None:
        s += tl.load(smoothing + (sample_of(grid, window) + 0 * at if UNIFORM else at), live, 0)

    # As in BLAS's nrm2, the sum follows the largest entry so far.
    largest = s
    energy = tl.zeros_like(s)
    for tap in range(count_taps(grid)):
        site, exists = site_under(grid, window, tap, live)
        for index in range(grid.coupled):
            v, weight = _entry(x, weight_map, grid, site, index, exists)
            size = tl.abs(weight * v)
            grows = size > largest
            larger = tl.where(grows, size, largest)
            ratio = tl.where(grows, largest, size) / tl.where(larger > 0, larger, 1)
            term = weigh(tl.where(grows, 1, ratio * ratio), weights, grid, site, tap)
            energy = tl.where(grows, energy * ratio * ratio, energy) + term
            largest = larger
    s /= tl.where(largest > 0, largest, 1)
    root = tl.sqrt(energy + s * s)

    if inverses is not None:
        norm = largest * root
        tl.store(inverses + at, tl.where(norm > 0, 1 / norm, 0), live)
    if grid.open == 0:  # The first windows repeat the last.
        live &= (window.z >= grid.kz - 1) & (window.y >= grid.ky - 1) & (window.x >= grid.kx - 1)
    norm = largest * (energy / tl.where(root > 0, root + s, 1))
    lam = tl.load(strength + STRENGTH_STRIDE * sample_of(grid, window))
    tl.store(values + tl.program_id(0), lam * tl.sum(tl.where(live, norm, 0)))


@triton.jit
def _slope(
    x: Pointer,
    weight_map: Pointer,
    weights: Pointer,
    inverses: Pointer,
    grid: Grid,
    site: Site,
    index: Integer,
    live: Block,
) -> tuple[Block, Block, Block]:
    """`_entry`, and the derivative of the norms for the weighted entry."""
    v, weight = _entry(x, weight_map, grid, site, index, live)
    if inverses is None:
        slope = tl.where(v < 0, -1, tl.where(v > 0, 1, v))
    else:
        slope = weight * v * spread(inverses, weights, grid, site, live)
    return v, weight, slope


@triton.jit
def _gradients(
    x: Pointer,
    strength: Pointer,
    weight_map: Pointer,
    weights: Pointer,
    inverses: Pointer,
    d_x: Pointer,
    d_weight_map: Pointer,
    layout: Layout,
    STRENGTH_STRIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Here each channel of ``x`` takes the place of a set."""
    grid = grid_of(layout)
    pixel, live = locate(grid, BLOCK)
    sample = pixel.set // grid.channels
    factor = tl.load(strength + STRENGTH_STRIDE * sample)
    sums = tl.zeros([BLOCK], x.dtype.element_ty)
    for part in range(grid.sets * grid.coupled // grid.channels):
        component = part * grid.channels + pixel.set % grid.channels
        index = component % grid.coupled
        its_set = sample * grid.sets + component // grid.coupled
        site = Site(its_set, pixel.place, pixel.z, pixel.y, pixel.x)
        v, weight, slope = _slope(x, weight_map, weights, inverses, grid, site, index, live)
        if d_weight_map is not None:
            at = component_at(grid, site, index).field
            tl.store(d_weight_map + at, factor * (v * slope), live)
        if grid.axes == 0:
            sums += weight * slope
        else:
            sums -= weight * slope
            before = behind(grid, part + 3 - grid.axes, site)
            v, weight, slope = _slope(x, weight_map, weights, inverses, grid, before, index, live)
            sums += weight * slope
    tl.store(d_x + pixel.set * grid.volume + pixel.place, factor * sums, live)
