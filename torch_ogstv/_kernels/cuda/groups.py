"""The sums over a penalty's windows, on tiles. A cell stands for the window that begins there."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.penalty import Penalty
from .launch import Block, Integer, Pointer
from .tiles import Tile, Tiling, load, moved, total


class Lam(NamedTuple):
    """A penalty's tensors, or their gradients."""

    strength: Any
    weight_map: Any
    weights: Any

    @staticmethod
    def of(penalty: Penalty) -> "Lam":
        given = (penalty.strength, penalty.weight_map, penalty.windows.weights)
        return Lam._make([None if x is None else x.contiguous() for x in given])

    def zeros(self, tiling: Tiling, needed: set[str], fresh: bool = False) -> "Lam":
        """For the gradients that are needed. Only the map's is not kept as `Tiling.sums`.

        If the kernel sets the strength's ``fresh``, that is left empty.
        """
        strength, weight_map, weights = (
            x if name in needed else None for name, x in self._asdict().items()
        )
        return Lam(
            None if strength is None else tiling.sums(strength, fresh=fresh),
            None if weight_map is None else weight_map.new_zeros(weight_map.shape),
            None if weights is None else tiling.sums(weights, *weights.shape[1:]),
        )

    def totals(self) -> dict[str, Tensor]:
        """The gradients, once the kernels have added to `zeros`."""
        named = {name: x for name, x in self._asdict().items() if x is not None}
        return {name: x if name == "weight_map" else summed(x) for name, x in named.items()}


def summed(sums: Tensor) -> Tensor:
    """Over the programs of each sample."""
    return sums[:, 0] if sums.shape[1] == 1 else sums.sum(1)


@triton.jit
def sign(v: Block) -> Block:
    """It keeps a NaN."""
    return tl.where(v < 0, -1, tl.where(v > 0, 1, v))


@triton.jit
def inverse_root(x: Block) -> Block:
    return tl.rsqrt(x) if x.dtype == tl.float32 else 1 / tl.sqrt(x)


@triton.jit
def map_channel(component: Integer, FORM: tl.constexpr) -> Integer:
    """The interpreter's own integers take no remainder by a constant."""
    return tl.cast(component, tl.int32) % FORM.maps


@triton.jit
def weight_at(
    lam: Lam, tile: Tile, PART: tl.constexpr, channel: Integer, FORM: tl.constexpr
) -> Block:
    """The weight map: one if there is none, and zero where nothing is penalised."""
    if lam.weight_map is None:
        weight = tile.inside[PART].to(lam.strength.dtype.element_ty)
    else:
        index = map_channel(PART * FORM.channels + channel, FORM)
        weight = tl.where(tile.inside[PART], load(lam.weight_map, tile, index, FORM.maps), 0)
    return weight


@triton.jit
def _cells_to(tap: Integer, FORM: tl.constexpr) -> Integer:
    """From a window's first place."""
    tap = tl.cast(tap, tl.int32)
    line = tap // FORM.window[2]
    down = line // FORM.window[1] * FORM.strides[0] + line % FORM.window[1] * FORM.strides[1]
    return down + tap % FORM.window[2]


@triton.jit
def from_last_place(windows: Block, FORM: tl.constexpr) -> Block:
    """Move each window's value from the cell where it ends to that where it begins."""
    return moved(windows, _cells_to(FORM.taps - 1, FORM))


@triton.jit
def _summed(x: Block, lam: Lam, tile: Tile, WAY: tl.constexpr, FORM: tl.constexpr) -> Block:
    if lam.weights is None:  # A box is summed one axis at a time.
        for axis in tl.static_range(3):
            line = x
            for distance in tl.static_range(1, FORM.window[axis]):
                x += moved(line, WAY * distance * FORM.strides[axis])
        sums = x
    else:
        sums = tl.zeros_like(x)
        for tap in range(FORM.taps):
            weight = tl.load(lam.weights + tile.sample * FORM.taps + tap)
            sums += weight * moved(x, WAY * _cells_to(tap, FORM))
    return sums


@triton.jit
def collect(places: Block, lam: Lam, tile: Tile, FORM: tl.constexpr) -> Block:
    """For each window, the weighted sum of its places."""
    return _summed(places, lam, tile, 1, FORM)


@triton.jit
def spread(windows: Block, lam: Lam, tile: Tile, FORM: tl.constexpr) -> Block:
    """For each place, the weighted sum over the windows that hold it."""
    return _summed(windows, lam, tile, -1, FORM)


@triton.jit
def inverse_norms(energy: Block, lam: Lam, tile: Tile, FORM: tl.constexpr) -> Block:
    return inverse_root(collect(energy, lam, tile, FORM) + FORM.tiny)


@triton.jit
def energy_backward(
    d_spread: Block,
    energy: Block,
    inverses: Block,
    lam: Lam,
    d_weights: Pointer,
    tile: Tile,
    FORM: tl.constexpr,
) -> Block:
    """Back through ``spread(inverse_norms(energy))``. It adds to the sums ``d_weights``."""
    # One factor at a time: the cube alone can be huge where the product is not.
    d_sums = -0.5 * collect(d_spread, lam, tile, FORM) * inverses * inverses * inverses
    if d_weights is not None:
        taps = tl.arange(0, FORM.tap_block)
        at = d_weights + tl.program_id(0).to(tl.int64) * FORM.taps + taps
        d_taps = tl.load(at, taps < FORM.taps, 0)
        for tap in range(FORM.taps):
            back = -_cells_to(tap, FORM)
            terms = energy * moved(d_sums, back) + d_spread * moved(inverses, back)
            d_taps += tl.where(taps == tap, total(terms, tile), 0)
        tl.store(at, d_taps, taps < FORM.taps)
        tl.debug_barrier()
    return spread(d_sums, lam, tile, FORM)
