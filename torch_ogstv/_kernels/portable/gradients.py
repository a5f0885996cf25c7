"""The gradients of a `Penalty`'s shrinkages, written out so that they need little to be saved."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._terms.fields import absent, per_sample, total
from ..._terms.limits import norm_floor
from ..._terms.penalty import Penalty, smoothed_squares


class Gradients(NamedTuple):
    """Gradients for a penalty's operands, in the order in which the schemas have them."""

    strength: Tensor
    weight_map: Tensor
    weights: Tensor
    epsilon: Tensor


def fold_weight_map(x: Tensor, weight_map: Tensor) -> Tensor:
    """Sum the gradients of a weight map over its repeats along the components."""
    channels = weight_map.shape[1]
    if x.shape[1] == channels:
        return x
    return x.unflatten(1, (x.shape[1] // channels, channels)).sum(1)


def folded_to(grad: Tensor | None, operand: Tensor) -> Tensor:
    """The gradient of an operand that was broadcast, or `absent` for none."""
    return absent(operand) if grad is None else grad.sum_to_size(operand.shape)


def majoriser_backward(
    penalty: Penalty, grad: Tensor, v: Tensor, epsilon: Tensor | None
) -> tuple[Tensor, Gradients]:
    """The gradients of `Penalty.majoriser_weights` for ``v`` and for the operands."""
    windows = penalty.windows
    strength = per_sample(penalty.strength, v)
    squared_weights = penalty.squared_weights(v)
    squares = smoothed_squares(v, epsilon)
    energy = penalty.pool(squared_weights * squares)
    inverse_norms = penalty.inverse_norms(energy)
    spread = penalty.share(windows.spread(inverse_norms))

    d_spread = strength * penalty.pool(squared_weights * grad)
    # One factor at a time: the cube alone can be huge where the product is not.
    d_sums = -0.5 * windows.collect(d_spread) * inverse_norms * inverse_norms * inverse_norms
    d_energy = penalty.share(windows.spread(d_sums))

    d_strength = total(squared_weights * spread * grad)
    d_weight_map = absent(v)
    if penalty.weight_map is not None:
        d_scale = penalty.mask(strength * spread * grad + squares * d_energy)
        d_weight_map = 2 * penalty.weight_map * fold_weight_map(d_scale, penalty.weight_map)
    d_weights = absent(v)
    if windows.weights is not None:
        taps = zip(windows.taps(d_sums), windows.taps(inverse_norms), strict=True)
        d_taps = [total(energy * d_sum + d_spread * inverse) for d_sum, inverse in taps]
        d_weights = torch.stack(d_taps, 1).view(windows.weights.shape)
    d_epsilon = absent(v) if epsilon is None else 2 * epsilon * total(squared_weights * d_energy)
    return 2 * squared_weights * v * d_energy, Gradients(
        d_strength, d_weight_map, d_weights, d_epsilon
    )


def mm_step_backward(
    penalty: Penalty, grad: Tensor, v: Tensor, out: Tensor, epsilon: Tensor | None
) -> tuple[Tensor, Tensor, Gradients]:
    """The gradients of `Penalty.mm_step` for ``u``, ``v`` and the operands.

    The step's input ``u`` appears only through its result ``out``, which the next step saves in
    any case.
    """
    d_u = grad / (1 + penalty.majoriser_weights(v, epsilon))
    d_v, grads = majoriser_backward(penalty, -d_u * out, v, epsilon)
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
    d_strength = total(grad if penalty.weight_map is None else grad * penalty.weight_map)
    d_weight_map = absent(grad)
    if penalty.weight_map is not None:
        d_weight_map = per_sample(penalty.strength, grad) * fold_weight_map(
            grad, penalty.weight_map
        )
    return Gradients(d_strength, d_weight_map, weights=absent(grad), epsilon=absent(grad))
