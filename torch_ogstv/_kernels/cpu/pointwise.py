"""`portable.fit`, in one pass over flat fields."""

import math
from typing import NamedTuple

from torch import Tensor

from ..._terms.fields import empty
from ..._terms.operands import Fit, Split
from .jit import kernel
from .launch import Array, Launcher, flat
from .registers import WIDTH, full, load
from .vectors import if_negative, magnitude, store

_CHUNK = 1 << 13  # values in a task


class _Shape(NamedTuple):
    channels: int
    volume: int
    chunks: int  # in a channel
    weight_channels: int
    weight_volume: int  # 1 if the weights are uniform


class _Fields(NamedTuple):
    ax: Array
    target: Array
    v: Array
    y: Array
    weights: Array
    target_out: Array
    v_out: Array


class FitSteps:
    """Steps on arguments that are prepared once. Each fills ``self.new``."""

    def __init__(self, split: Split, fidelity: Fit, relaxation: float) -> None:
        y, weights, linear = fidelity
        batch, channels = y.shape[:2]
        volume = math.prod(y.shape[2:])
        chunks = math.ceil(volume / _CHUNK)
        self.shape = _Shape(
            channels, volume, chunks, weights.shape[1], math.prod(weights.shape[2:])
        )
        self.launch = Launcher(_step, batch * channels * chunks, y.numel())
        self.new = Split(empty(y), empty(y))
        self.fields = _Fields._make(flat(x, y) for x in (None, *split, y, weights, *self.new))
        self.options = (linear, relaxation)

    def take(self, ax: Array) -> Array:
        """Returns the new target."""
        fields = self.fields._replace(ax=ax)
        self.launch(self.shape, fields, *self.options)
        self.fields = fields._replace(target=fields.target_out, v=fields.v_out)
        return fields.target_out


def fit(ax: Tensor, split: Split, fidelity: Fit, relaxation: float) -> tuple[Tensor, Tensor]:
    steps = FitSteps(split, fidelity, relaxation)
    steps.take(flat(ax, ax))
    return steps.new.target, steps.new.v


@kernel
def _step(
    first: int, last: int, shape: _Shape, fields: _Fields, linear: bool, relaxation: float
) -> None:
    for task in range(first, last):
        plane, chunk = divmod(task, shape.chunks)
        sample, channel = divmod(plane, shape.channels)
        weight_plane = sample * shape.weight_channels + channel % shape.weight_channels
        weights_at = weight_plane * shape.weight_volume
        weights = full(fields.weights[weights_at], fields.weights)
        for i in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, shape.volume), WIDTH):
            at = plane * shape.volume + i
            n = shape.volume - i
            if shape.weight_volume > 1:
                weights = load(fields.weights, weights_at + i, n)
            u = relaxation * load(fields.ax, at, n) + (2 - relaxation) * load(fields.v, at, n)
            u -= load(fields.target, at, n)
            residual = u - load(fields.y, at, n)
            if linear:
                bound = if_negative(residual, 0 - weights, weights)
                pull = if_negative(weights - magnitude(residual), bound, residual)
            else:
                pull = residual * (weights / (1 + weights))
            store(fields.v_out, at, n, u - pull)
            store(fields.target_out, at, n, u - 2 * pull)
