"""Projection onto the dual balls of TV, and its Jacobian, on buffers. See `Penalty.project`."""

from typing import NamedTuple

from ...portable.limit import MARGIN
from ..jit import allocator, routine
from ..launch import Array
from ..registers import WIDTH, add_to, full, get, put
from ..rows import Rows
from ..vectors import if_negative, rsqrt
from .operands import Lam
from .padded import PaddedPlane, buffers, fetch, penalised_cells


class Balls(NamedTuple):
    inside: Rows  # for each component
    weight_map: Rows  # one buffer, of ones if there is no weight map
    tiny: float


@allocator
def new_balls(padded: PaddedPlane, like: Array, tiny: float) -> Balls:
    weight_map = buffers(padded, 1, like)
    for i in range(0, padded.length, WIDTH):
        put(weight_map, i, full(1, like))
    return Balls(penalised_cells(padded, like), weight_map, tiny)


@routine
def fetch_weight_map(balls: Balls, padded: PaddedPlane, lam: Lam, sample: int) -> None:
    if padded.weight_maps:
        fetch(balls.weight_map, padded, lam.weight_map, sample, 0.0, 1.0)


@routine
def project(p: Rows, u: Rows, padded: PaddedPlane, balls: Balls, strength: float) -> None:
    for first in range(0, padded.components, padded.coupled):
        for i in range(0, padded.length, WIDTH):
            energy = full(balls.tiny, u)
            for k in range(first, first + padded.coupled):
                value = get(u[k], i) * get(balls.inside[k], i)
                energy += value * value
            gain = strength * get(balls.weight_map, i) * rsqrt(energy)
            gain = if_negative(1 - gain, 1, gain)
            for k in range(first, first + padded.coupled):
                put(p[k], i, gain * get(u[k], i) * get(balls.inside[k], i))


@routine
def keep_outside(u: Rows, padded: PaddedPlane, balls: Balls, strength: float) -> None:
    """Set ``u`` to zero unless it is clearly outside its ball. See `portable.limit`."""
    for first in range(0, padded.components, padded.coupled):
        for i in range(0, padded.length, WIDTH):
            energy = full(balls.tiny, u)
            for k in range(first, first + padded.coupled):
                energy += get(u[k], i) * get(u[k], i)
            gain = (1 + MARGIN) * (strength * get(balls.weight_map, i)) * rsqrt(energy)
            for k in range(first, first + padded.coupled):
                put(u[k], i, if_negative(gain - 1, get(u[k], i), 0))


@routine
def project_backward(
    grad: Rows, d_radius: Rows, u: Rows, padded: PaddedPlane, balls: Balls, strength: float
) -> None:
    """Multiply ``grad`` by the Jacobian at ``u``, and add to the buffer ``d_radius``.

    Both are zero wherever nothing is penalised.
    """
    for first in range(0, padded.components, padded.coupled):
        for i in range(0, padded.length, WIDTH):
            energy = full(balls.tiny, u)
            along = full(0, u)
            for k in range(first, first + padded.coupled):
                value = get(u[k], i)
                energy += value * value
                along += value * get(grad[k], i)
            inverse = rsqrt(energy)
            gain = strength * get(balls.weight_map, i) * inverse
            along = if_negative(gain - 1, along * inverse, 0)
            gain = if_negative(1 - gain, 1, gain)
            add_to(d_radius, i, along)
            for k in range(first, first + padded.coupled):
                put(grad[k], i, gain * (get(grad[k], i) - (get(u[k], i) * inverse) * along))
