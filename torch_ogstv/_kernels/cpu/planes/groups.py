"""One MM step of shrinkage, and its gradient, on buffers. See `Penalty.mm_step`."""

from typing import NamedTuple

from ..jit import allocator, routine
from ..launch import Array
from ..registers import WIDTH, add_to, full, get, put
from ..rows import Rows, nth
from ..vectors import Vector, peek, poke, reciprocal, total
from .operands import Lam
from .padded import PaddedPlane, buffers, clear, deliver, fetch, penalised_cells
from .windows import (
    Taps,
    add_tap_products,
    collect,
    collect_inverse_norms,
    count_taps,
    fetch_weights,
    new_taps,
    spread,
)


class PlaneGroups(NamedTuple):
    inside: Rows  # for each component
    weight_map: Rows  # likewise, if there is one
    scale: Rows  # for each component: inside, times the squared weight map
    taps: Taps
    energy: Rows
    tiny: float


class Norms(NamedTuple):
    """What a step works out for each set of coupled components, which its gradient needs again."""

    inverses: Rows  # of each window's norm
    spread: Rows


class GroupGradients(NamedTuple):
    scale: Rows  # summed over the steps
    weights: Rows  # likewise
    pooled: Rows
    sums: Rows
    energy: Rows


@allocator
def new_groups(padded: PaddedPlane, lam: Lam, tiny: float) -> PlaneGroups:
    like = lam.strength
    return PlaneGroups(
        inside=penalised_cells(padded, like),
        weight_map=buffers(padded, padded.components if padded.weight_maps else 0, like),
        scale=penalised_cells(padded, like),
        taps=new_taps(padded, lam.weights),
        energy=buffers(padded, 1, like),
        tiny=tiny,
    )


@allocator
def new_norms(padded: PaddedPlane, steps: int, like: Array) -> Norms:
    count = steps * (padded.components // padded.coupled)
    return Norms(buffers(padded, count, like), buffers(padded, count, like))


@routine
def norms_of_step(norms: Norms, padded: PaddedPlane, step: int) -> Norms:
    sets = padded.components // padded.coupled
    return Norms(nth(norms.inverses, step, sets), nth(norms.spread, step, sets))


@allocator
def new_gradients(padded: PaddedPlane, lam: Lam) -> GroupGradients:
    like = lam.strength
    return GroupGradients(
        scale=buffers(padded, padded.components if padded.weight_maps else 0, like),
        weights=new_taps(padded, lam.weights).weights,
        pooled=buffers(padded, 1, like),
        sums=buffers(padded, 1, like),
        energy=buffers(padded, 1, like),
    )


@routine
def fetch_groups(groups: PlaneGroups, padded: PaddedPlane, lam: Lam, sample: int) -> None:
    fetch_weights(groups.taps, padded, lam.weights, sample)
    for k in range(len(groups.weight_map)):
        weight_map = groups.weight_map[k]
        fetch(
            weight_map,
            padded,
            lam.weight_map,
            sample * padded.weight_maps + k % padded.weight_maps,
            0.0,
            1.0,
        )
        for i in range(0, padded.length, WIDTH):
            put(
                groups.scale[k],
                i,
                get(groups.inside[k], i) * get(weight_map, i) * get(weight_map, i),
            )


@routine
def mm_step(
    out: Rows,
    u: Rows,
    v: Rows,
    padded: PaddedPlane,
    groups: PlaneGroups,
    norms: Norms,
    strength: float,
    epsilon: float,
) -> None:
    """``out`` may be ``v``."""
    for index in range(len(norms.spread)):
        pressure = weigh(norms, index, v, padded, groups, epsilon)
        for k in range(index * padded.coupled, (index + 1) * padded.coupled):
            for i in range(0, padded.length, WIDTH):
                majoriser_weights = strength * get(groups.scale[k], i) * get(pressure, i)
                put(out[k], i, get(u[k], i) * reciprocal(1 + majoriser_weights))


@routine
def weigh(
    norms: Norms, index: int, v: Rows, padded: PaddedPlane, groups: PlaneGroups, epsilon: float
) -> Rows:
    """Fill in the norms of one set of coupled components, and return their spread."""
    inverses = norms.inverses[index]
    _pool_energy(v, index * padded.coupled, padded, groups, epsilon)
    collect_inverse_norms(inverses, groups.energy, padded, groups.taps, groups.tiny)
    spread(norms.spread[index], inverses, padded, groups.taps)
    return norms.spread[index]


@routine
def _pool_energy(
    v: Rows, first: int, padded: PaddedPlane, groups: PlaneGroups, epsilon: float
) -> None:
    least = full(epsilon * epsilon, v)
    for k in range(first, first + padded.coupled):
        for i in range(0, padded.length, WIDTH):
            value = get(v[k], i)
            energy = get(groups.scale[k], i) * (value * value + least)
            if k > first:
                energy += get(groups.energy, i)
            put(groups.energy, i, energy)


class Saved(NamedTuple):
    """One step's operands and results."""

    v: Rows
    out: Rows
    norms: Norms
    strength: float
    epsilon: float


@routine
def mm_step_backward(
    d_u: Rows, d_v: Rows, step: Saved, padded: PaddedPlane, groups: PlaneGroups, d: GroupGradients
) -> float:
    """``d_v`` goes from the gradient for the result to that for ``v``. Returns the strength's."""
    d_strength = full(0, d_v)
    for index in range(len(step.norms.spread)):
        for k in range(index * padded.coupled, (index + 1) * padded.coupled):
            for i in range(0, padded.length, WIDTH):
                d_input, share = divide_backward(
                    get(d_v[k], i), index, k, i, step, padded, groups, d
                )
                d_strength += share
                put(d_u[k], i, d_input)
                put(d_v[k], i, full(0, d_v))
        weigh_backward(d_v, index, step, padded, groups, d)
    return total(d_strength)


@routine
def divide_backward(
    d_out: Vector,
    index: int,
    k: int,
    i: int,
    step: Saved,
    padded: PaddedPlane,
    groups: PlaneGroups,
    d: GroupGradients,
) -> tuple[Vector, Vector]:
    """For a vector of component ``k`` of a set: the gradients for ``u`` and the strength.

    That for the spread is pooled over the components, for `weigh_backward`.
    """
    scale = get(groups.scale[k], i)
    pressure = get(step.norms.spread[index], i)
    d_u = d_out * reciprocal(1 + step.strength * scale * pressure)
    d_majoriser_weights = 0 - d_u * get(step.out[k], i)
    if padded.weight_maps:
        add_to(d.scale[k], i, step.strength * pressure * d_majoriser_weights)
    d_spread = step.strength * scale * d_majoriser_weights
    if k > index * padded.coupled:
        d_spread += get(d.pooled, i)
    put(d.pooled, i, d_spread)
    return d_u, scale * pressure * d_majoriser_weights


@routine
def weigh_backward(
    d_v: Rows, index: int, step: Saved, padded: PaddedPlane, groups: PlaneGroups, d: GroupGradients
) -> float:
    """Add to ``d_v`` what reaches it through a set's norms. Returns the gradient of ε."""
    first = index * padded.coupled
    inverses = step.norms.inverses[index]
    collect(d.sums, d.pooled, padded, groups.taps)
    for i in range(-padded.rim, padded.length, WIDTH):
        inverse = get(inverses, i)
        put(d.sums, i, -0.5 * get(d.sums, i) * inverse * inverse * inverse)
    spread(d.energy, d.sums, padded, groups.taps)
    if len(d.weights):
        _pool_energy(step.v, first, padded, groups, step.epsilon)
        add_tap_products(d.weights, groups.energy, d.sums, padded)
        add_tap_products(d.weights, d.pooled, inverses, padded)

    d_epsilon = full(0, d_v)
    for k in range(first, first + padded.coupled):
        for i in range(0, padded.length, WIDTH):
            value = get(step.v[k], i)
            d_square = get(groups.scale[k], i) * get(d.energy, i)
            add_to(d_v[k], i, 2 * value * d_square)
            d_epsilon += d_square
            if padded.weight_maps:
                square = value * value + step.epsilon * step.epsilon
                add_to(d.scale[k], i, square * get(d.energy, i))
    return 2 * step.epsilon * total(d_epsilon)


@routine
def start_gradients(d: GroupGradients, padded: PaddedPlane, groups: PlaneGroups) -> None:
    clear(d.scale, padded)
    for tap in range(count_taps(padded, groups.taps)):
        poke(d.weights, tap, 0)


@routine
def deliver_gradients(
    d_lam: Lam,
    sample: int,
    padded: PaddedPlane,
    groups: PlaneGroups,
    d: GroupGradients,
    scale: float,
) -> None:
    """Those of the weight map and the weights, times the data's ``scale``."""
    for k in range(len(d.scale)):
        for i in range(0, padded.length, WIDTH):
            slope = 2 * get(groups.inside[k], i) * get(groups.weight_map[k], i)
            put(d.scale[k], i, slope * get(d.scale[k], i))
        deliver(d_lam.weight_map, sample * padded.components + k, padded, d.scale[k], 0.0, scale)
    taps = count_taps(padded, groups.taps)
    for tap in range(taps):
        poke(d_lam.weights, sample * taps + tap, scale * peek(d.weights, tap))
