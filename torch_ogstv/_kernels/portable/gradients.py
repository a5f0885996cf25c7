"""The gradients of a `Penalty`'s shrinkages, written out so that they need little to be saved."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._terms.fields import per_sample, total
from ..._terms.limits import norm_floor
from ..._terms.penalty import Penalty, floored_squares


class Gradients(NamedTuple):
    """Gradients for a penalty's operands, in the order in which the schemas have them."""

    strength: Tensor
    profile: Tensor
    weights: Tensor
    floor: Tensor


def absent(like: Tensor) -> Tensor:
    """The gradient of an operand that was not given."""
    return like.new_empty(like.shape[0], 0)


def fold_profile(x: Tensor, profile: Tensor) -> Tensor:
    """Sum the gradients of a profile over its repeats along the components."""
    channels = profile.shape[1]
    if x.shape[1] == channels:
        return x
    return x.unflatten(1, (x.shape[1] // channels, channels)).sum(1)


def stiffness_backward(
    penalty: Penalty, grad: Tensor, v: Tensor, floor: Tensor | None
) -> tuple[Tensor, Gradients]:
    """The gradients of `Penalty.stiffness` for ``v`` and for the operands."""
    windows = penalty.windows
    strength = per_sample(penalty.strength, v)
    scale = penalty.scale(v)
    squares = floored_squares(v, floor)
    energy = penalty.pool(scale * squares)
    inverse_norms = penalty.inverse_norms(energy)
    spread = penalty.share(windows.spread(inverse_norms))

    d_spread = strength * penalty.pool(scale * grad)
    # One factor at a time: the cube alone can be huge where the product is not.
    d_sums = -0.5 * windows.collect(d_spread) * inverse_norms * inverse_norms * inverse_norms
    d_energy = penalty.share(windows.spread(d_sums))

    d_strength = total(scale * spread * grad)
    d_profile = absent(v)
    if penalty.profile is not None:
        d_scale = penalty.mask(strength * spread * grad + squares * d_energy)
        d_profile = 2 * penalty.profile * fold_profile(d_scale, penalty.profile)
    d_weights = absent(v)
    if windows.weights is not None:
        taps = zip(windows.taps(d_sums), windows.taps(inverse_norms), strict=True)
        d_taps = [total(energy * d_sum + d_spread * inverse) for d_sum, inverse in taps]
        d_weights = torch.stack(d_taps, 1).view(windows.weights.shape)
    d_floor = absent(v) if floor is None else 2 * floor * total(scale * d_energy)
    return 2 * scale * v * d_energy, Gradients(d_strength, d_profile, d_weights, d_floor)


def mm_step_backward(
    penalty: Penalty, grad: Tensor, v: Tensor, out: Tensor, floor: Tensor | None
) -> tuple[Tensor, Tensor, Gradients]:
    """The gradients of `Penalty.mm_step` for ``u``, ``v`` and the operands.

    The step's input ``u`` appears only through its result ``out``, which the next step saves in
    any case.
    """
    d_u = grad / (1 + penalty.stiffness(v, floor))
    d_v, grads = stiffness_backward(penalty, -d_u * out, v, floor)
    return d_u, d_v, grads


def threshold_backward(penalty: Penalty, grad: Tensor, out: Tensor) -> tuple[Tensor, Gradients]:
    """The gradients of `Penalty.threshold`, from its result alone.

    Along the result, the Jacobian is one. Across it, it is ``‖out‖ / (‖out‖ + radius)``.
    """
    radius = penalty.radius(out)
    masked = penalty.mask(out)
    energy = penalty.pool(masked * masked)
    inverse_lengths = torch.rsqrt(energy + norm_floor(out.dtype)) * (energy > 0)
    direction = masked * penalty.share(inverse_lengths)
    along = penalty.pool(direction * grad)
    across = grad - direction * penalty.share(along)
    loss = radius / (energy * inverse_lengths + radius + (radius == 0))
    d_u = grad - penalty.mask(penalty.share(loss) * across)
    return d_u, radius_backward(penalty, -along)


def project_backward(penalty: Penalty, grad: Tensor, u: Tensor) -> tuple[Tensor, Gradients]:
    """The gradients of `Penalty.project`.

    Outside the ball, only the part of a change that is across ``u`` passes, and is scaled down.
    """
    grad = penalty.mask(grad)
    inverse_lengths = penalty.inverse_lengths(u)
    gain = penalty.radius(u) * inverse_lengths
    direction = penalty.mask(u) * penalty.share(inverse_lengths)
    along = penalty.pool(direction * grad) * (gain < 1)
    d_u = penalty.share(gain.clamp(max=1)) * (grad - direction * penalty.share(along))
    return d_u, radius_backward(penalty, along)


def radius_backward(penalty: Penalty, grad: Tensor) -> Gradients:
    d_strength = total(grad if penalty.profile is None else grad * penalty.profile)
    d_profile = absent(grad)
    if penalty.profile is not None:
        d_profile = per_sample(penalty.strength, grad) * fold_profile(grad, penalty.profile)
    return Gradients(d_strength, d_profile, weights=absent(grad), floor=absent(grad))
