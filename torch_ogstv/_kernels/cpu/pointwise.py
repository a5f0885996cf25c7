"""`portable.pointwise` and its gradient, each in one pass over flat fields."""

import math
from typing import NamedTuple

from torch import Tensor

from ..._terms.fidelities import STEEPEST
from ..._terms.fields import absent, empty
from ..._terms.limits import norm_floor
from ..._terms.operands import KINDS, Proximal, Split, Wanted
from ..portable.gradients import folded_to
from .jit import routine, streaming
from .launch import Array, Launcher, flat, launch
from .registers import WIDTH, full, load
from .vectors import Vector, if_negative, magnitude, sqrt, store, total

_CHUNK = 1 << 13  # values in a task
_L2, _L1, _BOX = (KINDS.index(kind) for kind in ("l2", "l1", "box"))


class _Operand(NamedTuple):
    values: Array
    channels: int
    volume: int  # 1 if it is uniform


class _Function(NamedTuple):
    """A `Proximal`, with the shape of its field."""

    first: _Operand
    second: _Operand
    share: Array
    kind: int
    channels: int
    volume: int
    chunks: int  # in a channel
    relaxation: float
    tiny: float


class _Fields(NamedTuple):
    """Those that go into a step, or come out of it, or their gradients."""

    rhs: Array
    target: Array
    v: Array


class _FunctionGradients(NamedTuple):
    """The first two are shaped as the field, and are empty unless they are wanted."""

    first: Array
    second: Array
    share: Array  # for each task


class PointwiseSteps:
    """Steps on arguments that are prepared once. Each fills ``self.new``."""

    def __init__(self, split: Split, function: Proximal, relaxation: float) -> None:
        like = split.v
        self.function = _prepared(function, like, relaxation)
        self.launch = Launcher(_step, _tasks(self.function), like.numel())
        self.new = Split(empty(like), empty(like))
        self.split = [flat(x, like) for x in split]
        self.new_split = [flat(x, like) for x in self.new]

    def take(self, ax: Array, onto: Array, out: Array) -> Array:
        """``out`` may be either of the others."""
        self.launch(self.function, ax, _Fields(onto, *self.split), _Fields(out, *self.new_split))
        self.split = self.new_split
        return out


def pointwise(
    ax: Tensor, onto: Tensor | None, split: Split, function: Proximal, relaxation: float
) -> tuple[Tensor, Tensor, Tensor]:
    steps, rhs = PointwiseSteps(split, function, relaxation), empty(ax)
    steps.take(flat(ax, ax), flat(onto, ax), flat(rhs, ax))
    return rhs, *steps.new


def pointwise_backward(
    d_rhs: Tensor,
    d_target: Tensor,
    d_v: Tensor,
    split: Split,
    function: Proximal,
    wanted: Wanted,
    relaxation: float,
) -> tuple[Tensor, ...]:
    like = split.v
    prepared = _prepared(function, like, relaxation)
    d_inputs = [empty(like) for _ in _Fields._fields]
    d_first, d_second = (empty(like) if want else None for want in wanted[:2])
    d_shares = like.new_empty(len(like), _tasks(prepared) // len(like))
    groups = ((None, *split), (d_rhs, d_target, d_v), d_inputs)
    fields = (_Fields._make(flat(x, like) for x in group) for group in groups)
    d_function = _FunctionGradients._make(flat(x, like) for x in (d_first, d_second, d_shares))
    launch(_step_backward, d_shares.numel(), like.numel(), prepared, *fields, d_function)
    d_share = d_shares.sum(1).view(function.share.shape) if wanted.for_share else absent(like)
    d_operands = folded_to(d_first, function.first), folded_to(d_second, function.second)
    return *d_inputs, *d_operands, d_share


def _prepared(function: Proximal, like: Tensor, relaxation: float) -> _Function:
    def operand(x: Tensor) -> _Operand:
        return _Operand(flat(x, like), x.shape[1], math.prod(x.shape[2:]))

    volume = math.prod(like.shape[2:])
    return _Function(
        first=operand(function.first),
        second=operand(function.second),
        share=flat(function.share, like),
        kind=KINDS.index(function.kind),
        channels=like.shape[1],
        volume=volume,
        chunks=math.ceil(volume / _CHUNK),
        relaxation=relaxation,
        tiny=norm_floor(like.dtype),
    )


def _tasks(function: _Function) -> int:
    return len(function.share) * function.channels * function.chunks


@streaming
def _step(
    first: int, last: int, function: _Function, ax: Array, old: _Fields, new: _Fields
) -> None:
    relaxation = function.relaxation
    for task in range(first, last):
        plane, chunk = divmod(task, function.chunks)
        share = function.share[plane // function.channels]
        starts = _starts(function, plane)
        for i in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, function.volume), WIDTH):
            at, n = plane * function.volume + i, function.volume - i
            u = relaxation * load(ax, at, n) + (2 - relaxation) * load(old.v, at, n)
            u -= load(old.target, at, n)
            a, b = _at(function.first, starts[0], i, n), _at(function.second, starts[1], i, n)
            v = _prox(function, u, a, b)[0]
            target = v + (v - u)
            rhs = share * target + load(old.rhs, at, n) if len(old.rhs) else share * target
            store(new.rhs, at, n, rhs)
            store(new.target, at, n, target)
            store(new.v, at, n, v)


@streaming
def _step_backward(
    first: int,
    last: int,
    function: _Function,
    new: _Fields,
    d_new: _Fields,
    d_old: _Fields,
    d_function: _FunctionGradients,
) -> None:
    """``d_old.rhs`` gets the gradient for ``ax``."""
    relaxation = function.relaxation
    for task in range(first, last):
        plane, chunk = divmod(task, function.chunks)
        share = function.share[plane // function.channels]
        starts = _starts(function, plane)
        d_share = full(0, new.v)
        for i in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, function.volume), WIDTH):
            at, n = plane * function.volume + i, function.volume - i
            target, v, d_rhs = load(new.target, at, n), load(new.v, at, n), load(d_new.rhs, at, n)
            a, b = _at(function.first, starts[0], i, n), _at(function.second, starts[1], i, n)
            _, by_u, by_first, by_second = _prox(function, v + (v - target), a, b)
            d_target = load(d_new.target, at, n) + share * d_rhs
            d_v = load(d_new.v, at, n) + 2 * d_target
            d_u = by_u * d_v - d_target
            d_share += d_rhs * target
            store(d_old.rhs, at, n, relaxation * d_u)
            store(d_old.target, at, n, 0 - d_u)
            store(d_old.v, at, n, (2 - relaxation) * d_u)
            if len(d_function.first):
                store(d_function.first, at, n, by_first * d_v)
            if len(d_function.second):
                store(d_function.second, at, n, by_second * d_v)
        d_function.share[task] = total(d_share)


@routine
def _starts(function: _Function, plane: int) -> tuple[int, int]:
    """Where the two operands have this plane of the field."""
    sample, channel = divmod(plane, function.channels)
    first, second = function.first, function.second
    return (
        (sample * first.channels + channel % first.channels) * first.volume,
        (sample * second.channels + channel % second.channels) * second.volume,
    )


@routine
def _at(operand: _Operand, start: int, i: int, n: int) -> Vector:
    if operand.volume == 1:
        return full(operand.values[start], operand.values)
    return load(operand.values, start + i, n)


@routine
def _prox(function: _Function, u: Vector, first: Vector, second: Vector) -> tuple[Vector, ...]:
    """Its value, and its derivatives for ``u`` and the two operands."""
    if function.kind == _BOX:
        raised = if_negative(u - first, first, u)
        below, above = if_negative(u - first, 1, 0), if_negative(second - u, 1, 0)
        return if_negative(second - u, second, raised), 1 - below - above, below, above
    y, weights = first, second
    if function.kind == _L2:
        kept = 1 / (1 + weights)
        return u + (weights * kept) * (y - u), kept, weights * kept, (y - u) * kept * kept
    if function.kind == _L1:
        sign = if_negative(u - y, -1, if_negative(y - u, 1, 0))
        room = magnitude(u - y) - weights
        reaches = if_negative(room, 1, 0)
        v = u - if_negative(room, u - y, weights * sign)
        return v, 1 - reaches, reaches, sign * (reaches - 1)
    return _photon_prox(u, y, weights, function.tiny)


@routine
def _photon_prox(u: Vector, y: Vector, weights: Vector, tiny: float) -> tuple[Vector, ...]:
    """See `PhotonNoise.prox`."""
    middle = u - weights
    root = sqrt(middle * middle + 4 * weights * y + tiny)
    larger = 0.5 * (root + magnitude(middle))
    z = if_negative(0 - middle, larger, weights * y / larger)
    steepest = STEEPEST * magnitude(middle)
    by_y = if_negative(
        0 - magnitude(y), weights, if_negative(steepest - weights, steepest, weights)
    )
    constrained = if_negative(0 - weights, -1, 0 - u)  # where this is negative
    inverse = if_negative(constrained, 1 / root, 0)
    by_u = if_negative(constrained, z * inverse, 1)
    return if_negative(constrained, z, u), by_u, by_y * inverse, (y - z) * inverse
