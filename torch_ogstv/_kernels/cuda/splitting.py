"""All of an ADMM step but its solve, in one pass over tiles, and the way back through it.

`loops.steps` and `portable.admm` state the same arithmetic on whole tensors. A program first finds
the *pressure* on each set of coupled components, and then updates one channel after another.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from ..._terms.limits import FIRST_EPSILON, STAND_IN_STRENGTH
from ..loops.steps import State
from .groups import (
    Lam,
    energy_backward,
    inverse_norms,
    inverse_root,
    map_channel,
    spread,
    weight_at,
)
from .launch import Block, Blocks, Integer, Pointer
from .pointwise import Slopes, pulled_back, stepped
from .powers import whole_power
from .tiles import (
    Tile,
    add_to,
    add_to_sum,
    difference,
    entered,
    load,
    scale_of,
    store,
    total,
    transposed,
)

_FIRST_EPSILON, _STAND_IN = tl.constexpr(FIRST_EPSILON), tl.constexpr(STAND_IN_STRENGTH)
_LAST_HALVING = tl.constexpr(1000)  # Its square is zero in float64 too.


class Terms(NamedTuple):
    lam: Lam
    exact: tl.constexpr  # whether the groups' shrinkage is a soft threshold
    relaxation: tl.constexpr
    epsilon: Any = None  # (B,), unless it follows the strength
    data: Any = None  # of a fidelity with no split. The next two are its `Normalisation`.
    offset: Any = None
    scale: Any = None
    shift: Any = None  # (B,): its weight
    fit: Any = None  # a `pointwise.Function`
    fit_kind: Any = None
    box: Any = None
    box_kind: Any = None


class Totals(NamedTuple):
    """The gradients that are summed over the steps."""

    lam: Lam
    epsilon: Any = None
    y: Any = None
    weight: Any = None  # the fidelity's: its shift, or the same sums as those for its share
    fit: Slopes = Slopes()
    box: Slopes = Slopes()


@triton.jit
def _epsilon(terms: Terms, number: Integer, tile: Tile) -> tuple[Block, Block]:
    """That of the step of this number, and its derivative for the strength."""
    strength = tl.load(terms.lam.strength + tile.sample)
    if terms.epsilon is None:
        decay = (whole_power(-tl.minimum(number, _LAST_HALVING)) * _FIRST_EPSILON).to(
            strength.dtype
        )
        epsilon = tl.where(strength > 0, decay * strength, decay * _STAND_IN)
        slope = tl.where(strength > 0, decay, 0)
    else:
        epsilon = tl.load(terms.epsilon + tile.sample)
        slope = tl.zeros_like(strength)
    return epsilon, slope


@triton.jit
def _smoothed_energy(
    v: Pointer, epsilon: Block, lam: Lam, tile: Tile, FIRST: tl.constexpr, FORM: tl.constexpr
) -> Block:
    """Of the set whose first part this is."""
    energy = tl.zeros([FORM.cells], epsilon.dtype)
    for channel in range(FORM.channels):
        for part in tl.static_range(FIRST, FIRST + FORM.parts_in_set):
            value = load(v, tile, part * FORM.channels + channel, FORM.components)
            weight = weight_at(lam, tile, part, channel, FORM)
            square = weight * weight * (value * value + epsilon * epsilon)
            energy += tl.where(tile.inside[part], square, 0)
    return energy


@triton.jit
def _input(
    x: Block,
    old: State,
    terms: Terms,
    tile: Tile,
    PART: tl.constexpr,
    channel: Integer,
    FORM: tl.constexpr,
) -> Block:
    k = PART * FORM.channels + channel
    u = terms.relaxation * difference(x, PART, FORM)
    u += (2 - terms.relaxation) * load(old.split.v, tile, k, FORM.components)
    return u - load(old.split.target, tile, k, FORM.components)


@triton.jit
def bias(terms: Terms, tile: Tile, channel: Integer, FORM: tl.constexpr) -> Block:
    """What a fidelity with no split adds to the solve's right side."""
    value = 0 if terms.data is None else entered(terms.data, terms, tile, channel, FORM)
    return value if terms.shift is None else tl.load(terms.shift + tile.sample) * value


@triton.jit
def fidelity_backward(
    d_side: Block,
    new: State,
    d_new: State,
    terms: Terms,
    totals: Totals,
    tile: Tile,
    channel: Integer,
    FORM: tl.constexpr,
) -> Block:
    """Back through the `bias` and the solve's matrix. Returns the gradient for the split's side."""
    d_seen = d_side if d_new.blurred is None else load(d_new.blurred, tile, channel, FORM.channels)
    if terms.shift is not None:
        factor = tl.load(terms.shift + tile.sample) / scale_of(terms, tile)
        add_to(totals.y, tile, channel, FORM.channels, factor * d_side)
    if totals.weight is not None:
        seen = load(new.x if d_new.blurred is None else new.blurred, tile, channel, FORM.channels)
        if terms.data is not None:
            seen -= entered(terms.data, terms, tile, channel, FORM)
        add_to_sum(totals.weight, -total(d_seen * seen, tile))
    return d_seen


@triton.jit
def step(
    old: State, new: State, terms: Terms, number: Integer, tile: Tile, FORM: tl.constexpr
) -> None:
    """In the place of ``x`` and its blur, ``new`` gets the solve's two right sides."""
    lam = terms.lam
    strength = tl.load(lam.strength + tile.sample)
    pressures: Blocks = ()
    for first in tl.static_range(0, FORM.axes, FORM.parts_in_set):
        if terms.exact:
            energy = tl.zeros([FORM.cells], strength.dtype)
            for channel in range(FORM.channels):
                image = load(old.x, tile, channel, FORM.channels)
                for part in tl.static_range(first, first + FORM.parts_in_set):
                    entry = _input(image, old, terms, tile, part, channel, FORM)
                    energy += tl.where(tile.inside[part], entry * entry, 0)
            pressures += (strength * inverse_root(energy + FORM.tiny),)
        else:
            epsilon, _slope = _epsilon(terms, number, tile)
            energy = _smoothed_energy(old.split.v, epsilon, lam, tile, first, FORM)
            pressures += (
                strength * spread(inverse_norms(energy, lam, tile, FORM), lam, tile, FORM),
            )

    for channel in range(FORM.channels):
        x = load(old.x, tile, channel, FORM.channels)
        side = tl.zeros_like(x)
        for part in tl.static_range(FORM.axes):
            u = _input(x, old, terms, tile, part, channel, FORM)
            weight = weight_at(lam, tile, part, channel, FORM)
            force = tl.where(tile.inside[part], weight * pressures[part // FORM.parts_in_set], 0)
            v = u * tl.where(force > 1, 0, 1 - force) if terms.exact else u / (1 + weight * force)
            store(new.split.v, tile, part * FORM.channels + channel, FORM.components, v)
            store(
                new.split.target, tile, part * FORM.channels + channel, FORM.components, 2 * v - u
            )
            side += transposed(2 * v - u, part, FORM)
        side += bias(terms, tile, channel, FORM)
        if old.boxed is not None:
            side += stepped(
                x,
                terms.box,
                old.boxed,
                new.boxed,
                tile,
                channel,
                terms.box_kind,
                terms.relaxation,
                FORM,
            )
        if old.fitted is not None:
            seen = x if old.blurred is None else load(old.blurred, tile, channel, FORM.channels)
            own = stepped(
                seen,
                terms.fit,
                old.fitted,
                new.fitted,
                tile,
                channel,
                terms.fit_kind,
                terms.relaxation,
                FORM,
            )
            store(new.blurred, tile, channel, FORM.channels, own)
            if old.blurred is None:
                side += own
        store(new.x, tile, channel, FORM.channels, side)


@triton.jit
def _results_backward(
    d_side: Block,
    d_new: State,
    tile: Tile,
    PART: tl.constexpr,
    channel: Integer,
    FORM: tl.constexpr,
) -> tuple[Block, Block]:
    """The gradients that a component's results pass to ``u`` and to its shrinkage."""
    k = PART * FORM.channels + channel
    d_target = load(d_new.split.target, tile, k, FORM.components) + difference(d_side, PART, FORM)
    return -d_target, load(d_new.split.v, tile, k, FORM.components) + 2 * d_target


@triton.jit
def _pooled_backward(
    pressure: Block,
    out: Pointer,
    d_new: State,
    terms: Terms,
    tile: Tile,
    FIRST: tl.constexpr,
    FORM: tl.constexpr,
) -> tuple[Block, Block]:
    """Over a set: the gradient for its ``pressure``, and the energy of its result ``out``.

    For a soft threshold, the first is the product of the result and its gradient, negated.
    """
    pooled = tl.zeros_like(pressure)
    energy = tl.zeros_like(pressure)
    for channel in range(FORM.channels):
        d_side = load(d_new.x, tile, channel, FORM.channels)
        for part in tl.static_range(FIRST, FIRST + FORM.parts_in_set):
            v = load(out, tile, part * FORM.channels + channel, FORM.components)
            _d_u, d_v = _results_backward(d_side, d_new, tile, part, channel, FORM)
            if not terms.exact:
                weight = weight_at(terms.lam, tile, part, channel, FORM)
                d_v *= weight * weight / (1 + weight * weight * pressure)
            pooled -= tl.where(tile.inside[part], v * d_v, 0)
            energy += tl.where(tile.inside[part], v * v, 0)
    return pooled, energy


@triton.jit
def step_backward(
    old_v: Pointer,
    new: State,
    d_new: State,
    d_old: State,
    terms: Terms,
    totals: Totals,
    number: Integer,
    tile: Tile,
    FORM: tl.constexpr,
) -> None:
    """In the place of ``x`` and its blur, ``d_new`` has the gradients for the two right sides."""
    lam = terms.lam
    strength = tl.load(lam.strength + tile.sample)
    epsilon, epsilon_slope = _epsilon(terms, number, tile)
    zero = tl.zeros([FORM.cells], strength.dtype)
    sets: Blocks = ()
    for first in tl.static_range(0, FORM.axes, FORM.parts_in_set):
        if terms.exact:
            sets += (_pooled_backward(zero, new.split.v, d_new, terms, tile, first, FORM),)
        else:
            energy = _smoothed_energy(old_v, epsilon, lam, tile, first, FORM)
            inverses = inverse_norms(energy, lam, tile, FORM)
            sums = spread(inverses, lam, tile, FORM)
            pooled, _energy = _pooled_backward(
                strength * sums, new.split.v, d_new, terms, tile, first, FORM
            )
            d_energy = energy_backward(
                strength * pooled, energy, inverses, lam, totals.lam.weights, tile, FORM
            )
            sets += ((sums, d_energy),)

    d_strength = tl.zeros([], strength.dtype)
    d_epsilon = tl.zeros([], strength.dtype)
    for channel in range(FORM.channels):
        d_side = load(d_new.x, tile, channel, FORM.channels)
        d_x = zero
        for part in tl.static_range(FORM.axes):
            k = part * FORM.channels + channel
            inside = tile.inside[part]
            weight = weight_at(lam, tile, part, channel, FORM)
            out = load(new.split.v, tile, k, FORM.components)
            d_u, d_out = _results_backward(d_side, d_new, tile, part, channel, FORM)
            if terms.exact:  # See `portable.gradients.threshold_backward`.
                against, square = sets[part // FORM.parts_in_set]
                inverse = inverse_root(square + FORM.tiny)
                radius = strength * weight
                loss = radius / tl.where(radius > 0, square * inverse + radius, 1)
                d_u += d_out - tl.where(
                    inside, loss * (d_out + (out * inverse) * (against * inverse)), 0
                )
                d_force = tl.where(inside, -out * inverse * d_out, 0)
                d_strength += total(weight * d_force, tile)
                d_weight = strength * d_force
                d_v = zero
            else:
                pressure, d_square = sets[part // FORM.parts_in_set]
                d_out /= 1 + tl.where(inside, strength * weight * weight * pressure, 0)
                d_u += d_out
                d_force = tl.where(inside, -out * d_out * weight * pressure, 0)
                d_square = tl.where(inside, 2 * weight * d_square, 0)
                v = load(old_v, tile, k, FORM.components)
                d_strength += total(weight * d_force, tile)
                d_epsilon += total(weight * d_square, tile)
                d_weight = 2 * strength * d_force + d_square * (v * v + epsilon * epsilon)
                d_v = weight * d_square * v
            if totals.lam.weight_map is not None:
                add_to(totals.lam.weight_map, tile, map_channel(k, FORM), FORM.maps, d_weight)
            store(d_old.split.target, tile, k, FORM.components, -d_u)
            store(d_old.split.v, tile, k, FORM.components, d_v + (2 - terms.relaxation) * d_u)
            d_x += terms.relaxation * transposed(d_u, part, FORM)
        d_x += _others_backward(d_side, new, d_new, d_old, terms, totals, tile, channel, FORM)
        store(d_old.x, tile, channel, FORM.channels, d_x)
    add_to_sum(totals.lam.strength, d_strength + epsilon * d_epsilon * epsilon_slope)
    add_to_sum(totals.epsilon, epsilon * d_epsilon)


@triton.jit
def _others_backward(
    d_side: Block,
    new: State,
    d_new: State,
    d_old: State,
    terms: Terms,
    totals: Totals,
    tile: Tile,
    channel: Integer,
    FORM: tl.constexpr,
) -> Block:
    """Back through the fidelity and the bounds, in one channel. It returns their part of d_x."""
    d_x = tl.zeros_like(d_side)
    d_seen = fidelity_backward(d_side, new, d_new, terms, totals, tile, channel, FORM)
    if new.boxed is not None:
        d_x += pulled_back(
            d_side,
            terms.box,
            new.boxed,
            d_new.boxed,
            d_old.boxed,
            totals.box,
            tile,
            channel,
            terms.box_kind,
            terms.relaxation,
            FORM,
        )
    if new.fitted is not None:
        d_ax = pulled_back(
            d_seen,
            terms.fit,
            new.fitted,
            d_new.fitted,
            d_old.fitted,
            totals.fit,
            tile,
            channel,
            terms.fit_kind,
            terms.relaxation,
            FORM,
        )
        store(d_old.blurred, tile, channel, FORM.channels, d_ax)
        if d_new.blurred is None:
            d_x += d_ax
    return d_x
