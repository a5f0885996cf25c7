"""`portable.verdict`. A thread takes a sample."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._terms.gauge import FINEST, LEAST_ROUNDINGS, Gauge
from ..portable.verdict import empty_verdict
from .launch import BLOCK, Integer, Pointer, blocks, launch, strided

_FINEST = tl.constexpr(FINEST)


def verdict(
    move: Tensor, spread: Tensor | None, gauge: Gauge, share: float, taken: int
) -> tuple[Tensor, ...]:
    found = dict(zip(("steps", "excess", "converged"), empty_verdict(move), strict=True))
    launch(
        _verdict,
        blocks(len(move), BLOCK),
        move=move,
        spread=spread,
        **gauge._asdict() | strided(pull=gauge.pull),
        **found,
        taken=taken,
        share=share,
        rounding=LEAST_ROUNDINGS * torch.finfo(move.dtype).eps,
        batch=len(move),
        channels=gauge.origin.shape[1],
        ORDER=gauge.order,
        BLOCK=BLOCK,
    )
    return tuple(found.values())


@triton.jit(do_not_specialize=["taken", "pull_stride", "batch", "channels"])
def _verdict(
    move: Pointer,
    spread: Pointer,
    noise: Pointer,
    deviation: Pointer,
    outlier_ratio: Pointer,
    origin: Pointer,
    reach: Pointer,
    pull: Pointer,
    gain: Pointer,
    steps: Pointer,
    excess: Pointer,
    converged: Pointer,
    per_contrast: float,
    factor: float,
    share: float,
    rounding: float,
    taken: Integer,
    pull_stride: Integer,
    batch: Integer,
    channels: Integer,
    ORDER: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    at = tl.minimum(index, batch - 1)
    ratio = tl.load(outlier_ratio + at)
    clean = per_contrast * tl.load(deviation + at) / ratio
    largest = tl.load(reach + at)
    for channel in range(channels):
        largest = tl.maximum(largest, tl.abs(tl.load(origin + at * channels + channel)))
    finest = tl.maximum(clean, rounding * largest)
    level = finest
    if pull is not None:
        pulled = tl.load(pull + at * pull_stride)
        level = tl.maximum(tl.load(noise + at), tl.minimum(pulled, clean))
        level /= tl.minimum(tl.maximum(ratio, 1.0), 2.0)
        if ORDER:
            kept = tl.where(level < pulled, tl.exp(tl.log(level / pulled) / (2 * ORDER - 1)), 1)
            level = tl.minimum(tl.maximum(kept * level, finest), level)
        level *= factor
        if gain is not None:
            level /= tl.load(gain + at)
    if spread is not None:
        level = tl.minimum(tl.maximum(tl.load(spread + at), _FINEST * level), level)
    beyond = tl.load(move + at) - share * level
    tl.store(steps + at, taken, index < batch)
    tl.store(excess + at, beyond, index < batch)
    tl.store(converged + at, beyond <= 0, index < batch)
