"""One MM step of shrinkage, and its gradient, on buffers. See `Penalty.mm_step`."""

from typing import NamedTuple

from ..jit import allocator, routine
from ..launch import Array
from ..registers import WIDTH, add_to, full, get, put
from ..rows import Rows, nth
from ..vectors import Vector, peek, poke, reciprocal, total
from .operands import Lam
from .sheet import Sheet, buffers, clear, deliver, fetch, penalised_cells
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


class Groups(NamedTuple):
    inside: Rows  # for each component
    profile: Rows  # likewise, if there is one
    scale: Rows  # for each component: inside, times the squared profile
    taps: Taps
    energy: Rows
    tiny: float


class Norms(NamedTuple):
    """What a step works out for each set of members, which its gradient needs again."""

    inverses: Rows  # of each window's norm
    spread: Rows


class GroupGradients(NamedTuple):
    scale: Rows  # summed over the steps
    weights: Rows  # likewise
    pooled: Rows
    sums: Rows
    energy: Rows


@allocator
def new_groups(sheet: Sheet, lam: Lam, tiny: float) -> Groups:
    like = lam.strength
    return Groups(
        inside=penalised_cells(sheet, like),
        profile=buffers(sheet, sheet.components if sheet.profiles else 0, like),
        scale=penalised_cells(sheet, like),
        taps=new_taps(sheet, lam.weights),
        energy=buffers(sheet, 1, like),
        tiny=tiny,
    )


@allocator
def new_norms(sheet: Sheet, steps: int, like: Array) -> Norms:
    count = steps * (sheet.components // sheet.members)
    return Norms(buffers(sheet, count, like), buffers(sheet, count, like))


@routine
def norms_of_step(norms: Norms, sheet: Sheet, step: int) -> Norms:
    sets = sheet.components // sheet.members
    return Norms(nth(norms.inverses, step, sets), nth(norms.spread, step, sets))


@allocator
def new_gradients(sheet: Sheet, lam: Lam) -> GroupGradients:
    like = lam.strength
    return GroupGradients(
        scale=buffers(sheet, sheet.components if sheet.profiles else 0, like),
        weights=new_taps(sheet, lam.weights).weights,
        pooled=buffers(sheet, 1, like),
        sums=buffers(sheet, 1, like),
        energy=buffers(sheet, 1, like),
    )


@routine
def fetch_groups(groups: Groups, sheet: Sheet, lam: Lam, sample: int) -> None:
    fetch_weights(groups.taps, sheet, lam.weights, sample)
    for k in range(len(groups.profile)):
        profile = groups.profile[k]
        fetch(profile, sheet, lam.profile, sample * sheet.profiles + k % sheet.profiles, 0.0, 1.0)
        for i in range(0, sheet.length, WIDTH):
            put(groups.scale[k], i, get(groups.inside[k], i) * get(profile, i) * get(profile, i))


@routine
def mm_step(
    out: Rows,
    u: Rows,
    v: Rows,
    sheet: Sheet,
    groups: Groups,
    norms: Norms,
    strength: float,
    floor: float,
) -> None:
    """``out`` may be ``v``."""
    for index in range(len(norms.spread)):
        pressure = weigh(norms, index, v, sheet, groups, floor)
        for k in range(index * sheet.members, (index + 1) * sheet.members):
            for i in range(0, sheet.length, WIDTH):
                stiffness = strength * get(groups.scale[k], i) * get(pressure, i)
                put(out[k], i, get(u[k], i) * reciprocal(1 + stiffness))


@routine
def weigh(norms: Norms, index: int, v: Rows, sheet: Sheet, groups: Groups, floor: float) -> Rows:
    """Fill in the norms of one set of members, and return their spread."""
    inverses = norms.inverses[index]
    _pool_energy(v, index * sheet.members, sheet, groups, floor)
    collect_inverse_norms(inverses, groups.energy, sheet, groups.taps, groups.tiny)
    spread(norms.spread[index], inverses, sheet, groups.taps)
    return norms.spread[index]


@routine
def _pool_energy(v: Rows, first: int, sheet: Sheet, groups: Groups, floor: float) -> None:
    least = full(floor * floor, v)
    for k in range(first, first + sheet.members):
        for i in range(0, sheet.length, WIDTH):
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
    floor: float


@routine
def mm_step_backward(
    d_u: Rows, d_v: Rows, step: Saved, sheet: Sheet, groups: Groups, d: GroupGradients
) -> float:
    """``d_v`` goes from the gradient for the result to that for ``v``. Returns the strength's."""
    d_strength = full(0, d_v)
    for index in range(len(step.norms.spread)):
        for k in range(index * sheet.members, (index + 1) * sheet.members):
            for i in range(0, sheet.length, WIDTH):
                d_input, share = divide_backward(
                    get(d_v[k], i), index, k, i, step, sheet, groups, d
                )
                d_strength += share
                put(d_u[k], i, d_input)
                put(d_v[k], i, full(0, d_v))
        weigh_backward(d_v, index, step, sheet, groups, d)
    return total(d_strength)


@routine
def divide_backward(
    d_out: Vector,
    index: int,
    k: int,
    i: int,
    step: Saved,
    sheet: Sheet,
    groups: Groups,
    d: GroupGradients,
) -> tuple[Vector, Vector]:
    """For a vector of member ``k`` of a set: the gradients for ``u`` and the strength.

    That for the spread is pooled over the members, for `weigh_backward`.
    """
    scale = get(groups.scale[k], i)
    pressure = get(step.norms.spread[index], i)
    d_u = d_out * reciprocal(1 + step.strength * scale * pressure)
    d_stiffness = 0 - d_u * get(step.out[k], i)
    if sheet.profiles:
        add_to(d.scale[k], i, step.strength * pressure * d_stiffness)
    d_spread = step.strength * scale * d_stiffness
    if k > index * sheet.members:
        d_spread += get(d.pooled, i)
    put(d.pooled, i, d_spread)
    return d_u, scale * pressure * d_stiffness


@routine
def weigh_backward(
    d_v: Rows, index: int, step: Saved, sheet: Sheet, groups: Groups, d: GroupGradients
) -> float:
    """Add to ``d_v`` what reaches it through a set's norms. Returns the gradient of the floor."""
    first = index * sheet.members
    inverses = step.norms.inverses[index]
    collect(d.sums, d.pooled, sheet, groups.taps)
    for i in range(-sheet.rim, sheet.length, WIDTH):
        inverse = get(inverses, i)
        put(d.sums, i, -0.5 * get(d.sums, i) * inverse * inverse * inverse)
    spread(d.energy, d.sums, sheet, groups.taps)
    if len(d.weights):
        _pool_energy(step.v, first, sheet, groups, step.floor)
        add_tap_products(d.weights, groups.energy, d.sums, sheet)
        add_tap_products(d.weights, d.pooled, inverses, sheet)

    d_floor = full(0, d_v)
    for k in range(first, first + sheet.members):
        for i in range(0, sheet.length, WIDTH):
            value = get(step.v[k], i)
            d_square = get(groups.scale[k], i) * get(d.energy, i)
            add_to(d_v[k], i, 2 * value * d_square)
            d_floor += d_square
            if sheet.profiles:
                square = value * value + step.floor * step.floor
                add_to(d.scale[k], i, square * get(d.energy, i))
    return 2 * step.floor * total(d_floor)


@routine
def start_gradients(d: GroupGradients, sheet: Sheet, groups: Groups) -> None:
    clear(d.scale, sheet)
    for tap in range(count_taps(sheet, groups.taps)):
        poke(d.weights, tap, 0)


@routine
def deliver_gradients(
    d_lam: Lam, sample: int, sheet: Sheet, groups: Groups, d: GroupGradients, unit: float
) -> None:
    """Those of the profile and the weights, times the frame's ``unit``."""
    for k in range(len(d.scale)):
        for i in range(0, sheet.length, WIDTH):
            slope = 2 * get(groups.inside[k], i) * get(groups.profile[k], i)
            put(d.scale[k], i, slope * get(d.scale[k], i))
        deliver(d_lam.profile, sample * sheet.components + k, sheet, d.scale[k], 0.0, unit)
    taps = count_taps(sheet, groups.taps)
    for tap in range(taps):
        poke(d_lam.weights, sample * taps + tap, unit * peek(d.weights, tap))
