"""Wide vectors, of several registers. They hide the latency of recurrences, and short loops."""

from typing import Any

import numpy as np

from .jit import allocator, routine
from .vectors import filler, getter, interleave, loader, store

LANES = 32

load = loader(LANES)
get_wide = getter(LANES)
full = filler(LANES)


@allocator
def scratch(count: int, length: int, like: Any) -> Any:
    """Zeroed rows that start on cache lines and have room for a vector past their ``length``."""
    pitch = (length // LANES + 2) * LANES
    memory = np.zeros(count * pitch + LANES, like.dtype)
    skip = (64 - np.int64(memory.ctypes.data) % 64) // like.itemsize
    return memory[skip : skip + count * pitch].reshape(count, pitch)


@routine
def copy(to: Any, source: Any) -> None:
    """Copy between `scratch` rows."""
    for i in range(0, len(source), LANES):
        store(to, i, LANES, load(source, i, LANES))


@routine
def transpose(block: Any) -> None:
    """Transpose the square that starts ``block`` into the one after it, by perfect shuffles."""
    source = 0
    target = LANES * LANES
    half = LANES * LANES // 2
    for _ in range(5):  # log2(LANES), which is odd.
        for i in range(0, half, LANES):
            low, high = interleave(
                load(block, source + i, LANES), load(block, source + half + i, LANES)
            )
            store(block, target + 2 * i, LANES, low)
            store(block, target + 2 * i + LANES, LANES, high)
        source, target = target, source
