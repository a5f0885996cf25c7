"""`portable.convert` and its gradient, each in one pass. A task is a chunk of one channel."""

import math
from typing import NamedTuple

from torch import Tensor

from ..._terms.fields import absent, empty
from ..._terms.operands import Units
from ..portable.convert import rho_gradients
from .jit import rolled_kernel, routine
from .launch import Array, flat, launch
from .registers import WIDTH, full, load
from .vectors import store, total

_CHUNK = 1 << 13  # values


class _Units(NamedTuple):
    offset: Array
    scale: Array
    force: Array
    rho: Array


class _Fields(NamedTuple):
    v: Array
    target: Array


def convert(v: Tensor, target: Tensor | None, old: Units, new: Units) -> tuple[Tensor, Tensor]:
    out = empty(v), absent(v) if target is None else empty(v)
    planes = len(v) * (1 if old.offset is None else old.offset.shape[1])
    tasks = planes * math.ceil(v.numel() / planes / _CHUNK)
    launch(_convert, tasks, v.numel(), planes, *_arrays(v, old, new, (v, target), out))
    return out


def convert_backward(
    d_v: Tensor, d_target: Tensor, v: Tensor, target: Tensor, old: Units, new: Units
) -> tuple[Tensor, ...]:
    out, sums = (empty(v), empty(v)), v.new_empty(len(v), math.ceil(v[0].numel() / _CHUNK))
    arrays = _arrays(v, old, new, (v, target), (d_v, d_target), out)
    launch(_pull_back, sums.numel(), v.numel(), *arrays, flat(sums, v))
    return *out, *rho_gradients(sums.sum(1), old, new)


def _arrays(
    like: Tensor, old: Units, new: Units, *pairs: tuple[Tensor | None, ...]
) -> list[object]:
    units = [_Units._make([flat(x, like) for x in each]) for each in (old, new)]
    return [*units, *(_Fields._make([flat(x, like) for x in pair]) for pair in pairs)]


@routine
def _ratios(old: _Units, new: _Units, sample: int) -> tuple[float, float]:
    gain = old.scale[sample] / new.scale[sample]
    if len(old.rho) == 0:
        return gain, gain
    return gain, (old.force[sample] / new.force[sample]) * (old.rho[sample] / new.rho[sample])


@rolled_kernel
def _convert(
    first: int, last: int, planes: int, old: _Units, new: _Units, given: _Fields, out: _Fields
) -> None:
    size = len(given.v) // planes
    for task in range(first, last):
        plane, chunk = divmod(task, -(-size // _CHUNK))
        sample = plane // (planes // len(old.scale))
        gain, factor = _ratios(old, new, sample)
        shift = full(0, given.v)
        if len(old.offset) and len(new.offset):
            shift += (old.offset[plane] - new.offset[plane]) / new.scale[sample]
        for i in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, size), WIDTH):
            at, n = plane * size + i, size - i
            v = load(given.v, at, n)
            store(out.v, at, n, gain * v + shift)
            if len(given.target):
                store(
                    out.target, at, n, gain * v + shift + factor * (load(given.target, at, n) - v)
                )


@rolled_kernel
def _pull_back(
    first: int,
    last: int,
    old: _Units,
    new: _Units,
    given: _Fields,
    d: _Fields,
    out: _Fields,
    sums: Array,
) -> None:
    size = len(given.v) // len(old.scale)
    for task in range(first, last):
        sample, chunk = divmod(task, len(sums) // len(old.scale))
        gain, factor = _ratios(old, new, sample)
        products = full(0, sums)
        for i in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, size), WIDTH):
            at, n = sample * size + i, size - i
            d_target = load(d.target, at, n)
            products += d_target * (load(given.target, at, n) - load(given.v, at, n))
            store(out.target, at, n, factor * d_target)
            store(out.v, at, n, gain * (load(d.v, at, n) + d_target) - factor * d_target)
        sums[task] = factor * total(products)
