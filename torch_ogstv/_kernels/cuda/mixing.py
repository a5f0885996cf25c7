"""`portable.mix`. A program takes a block of pixels, and all its channels in one product."""

import triton
import triton.language as tl
from torch import Tensor, float32

from .. import portable
from .launch import Integer, Pointer, blocks, launch, strided

_BLOCK = 128  # pixels
_FEWEST, _MOST = 16, 32  # channels, for a product in registers


def mix(
    x: Tensor,
    weights: Tensor,
    bias: Tensor | None,
    onto: Tensor | None,
    floor: float | None,
    top: float | None,
) -> Tensor:
    (batch, outputs, inputs), size = weights.shape, x.shape[2] * x.shape[3]
    if x.dtype != float32 or max(outputs, inputs) > _MOST:
        return portable.mix(x, weights, bias, onto, floor, top)
    out = x.new_empty(batch, outputs, *x.shape[2:])
    launch(
        _mix,
        batch * blocks(size, _BLOCK),
        x=x,
        **strided(weights=weights, bias=bias),
        onto=onto,
        out=out,
        floor=floor,
        top=top,
        size=size,
        inputs=inputs,
        outputs=outputs,
        INPUTS=max(triton.next_power_of_2(inputs), _FEWEST),
        OUTPUTS=max(triton.next_power_of_2(outputs), _FEWEST),
        BLOCK=_BLOCK,
    )
    return out


@triton.jit(do_not_specialize=["weights_stride", "bias_stride", "size", "inputs", "outputs"])
def _mix(
    x: Pointer,
    weights: Pointer,
    bias: Pointer,
    onto: Pointer,
    out: Pointer,
    floor: tl.tensor,
    top: tl.tensor,
    weights_stride: Integer,
    bias_stride: Integer,
    size: Integer,
    inputs: Integer,
    outputs: Integer,
    INPUTS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    sample = program // tl.cdiv(size, BLOCK)
    pixel = program % tl.cdiv(size, BLOCK) * BLOCK + tl.arange(0, BLOCK)[None, :]
    source, row = tl.arange(0, INPUTS), tl.arange(0, OUTPUTS)[:, None]
    given = (source[:, None] < inputs) & (pixel < size)
    values = tl.load(x + (sample * inputs + source[:, None]) * size + pixel, given, 0)
    if floor is not None:
        values = tl.where(given, tl.log(floor + values * values), 0)
    at = (sample * weights_stride * outputs + row) * inputs + source[None, :]
    matrix = tl.load(weights + at, (row < outputs) & (source[None, :] < inputs), 0)
    mixed = tl.dot(matrix, values, input_precision="ieee")  # TF32 would be too coarse.
    if bias is not None:
        mixed += tl.load(bias + sample * bias_stride * outputs + row, row < outputs, 0)
    at, live = (sample * outputs + row) * size + pixel, (row < outputs) & (pixel < size)
    if onto is not None:
        mixed += tl.load(onto + at, live, 0)
    tl.store(out + at, mixed if top is None else top * tl.sigmoid(mixed), live)
