"""`portable.prepare_blur`. A program takes a sample's kernels."""

import triton
import triton.language as tl
from torch import Tensor

from ..portable import blur
from .launch import Block, Integer, Pointer, launch, strided
from .powers import power_of_two

_BLOCK = 1024
_SIZES = ["kernels", "kernel_depth", "kernel_height", "kernel_width"]
_SIZES += ["channels", "depth", "height", "width"]


def prepare_blur(
    psf: Tensor, like: Tensor, origin: Tensor, reach: Tensor, axes: int
) -> tuple[Tensor, ...]:
    if any(k > n for k, n in zip(psf.shape[2:], like.shape[2:], strict=True)):
        return blur.prepare_blur(psf, like, origin, reach, axes)
    found = blur.empty_blur(psf, like, origin, reach)
    found.taps.zero_()
    sizes = dict(zip(_SIZES, (*psf.shape[1:], *like.shape[1:]), strict=True))
    given = {**strided(psf=psf), "origin": origin, "reach": reach}
    launch(_prepare_blur, len(psf), **given, **found._asdict(), **sizes, BLOCK=_BLOCK)
    return found


@triton.jit
def _centred(tap: Block, taps: Integer, n: Integer) -> Block:
    return (tap % taps - taps // 2 + n) % n


@triton.jit(do_not_specialize=["psf_stride", *_SIZES])
def _prepare_blur(
    psf: Pointer,
    origin: Pointer,
    reach: Pointer,
    taps: Pointer,
    gain: Pointer,
    offset: Pointer,
    scale: Pointer,
    force: Pointer,
    psf_stride: Integer,
    kernels: Integer,
    kernel_depth: Integer,
    kernel_height: Integer,
    kernel_width: Integer,
    channels: Integer,
    depth: Integer,
    height: Integer,
    width: Integer,
    BLOCK: tl.constexpr,
) -> None:
    """There is one kernel for all channels, or one for each."""
    sample = tl.program_id(0).to(tl.int64)
    count = kernel_depth * kernel_height * kernel_width
    psf += sample * psf_stride * kernels * count
    most = tl.zeros([], tl.float64)
    for kernel in range(kernels):
        sums = tl.zeros([BLOCK], tl.float64)
        sizes = sums
        for start in range(0, count, BLOCK):
            tap = start + tl.arange(0, BLOCK)
            value = tl.load(psf + kernel * count + tap, tap < count, 0).to(tl.float64)
            sums += value
            sizes += tl.abs(value)
        most = tl.maximum(most, tl.sum(sizes))
        for channel in range(kernel, channels, kernels):
            plane = sample * channels + channel
            tl.store(offset + plane, tl.load(origin + plane) / tl.sum(sums))

    most = power_of_two(most)
    tl.store(gain + sample, most)
    tl.store(scale + sample, tl.load(reach + sample) / most)
    tl.store(force + sample, tl.load(reach + sample) * most)
    for start in range(0, kernels * count, BLOCK):
        tap = start + tl.arange(0, BLOCK)
        line = tap // kernel_width
        at = (sample * kernels + tap // count) * depth
        at = (at + _centred(line // kernel_height, kernel_depth, depth)) * height
        at = (at + _centred(line, kernel_height, height)) * width
        live = tap < kernels * count
        value = tl.load(psf + tap, live, 0) * (1 / most)
        tl.store(taps + at + _centred(tap, kernel_width, width), value, live)
