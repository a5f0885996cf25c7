"""The group penalty ``strength · φ(profile ∘ v)``, its quadratic majoriser and its shrinkages."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..limits import norm_floor
from .windows import Windows, per_sample


class Gradients(NamedTuple):
    """Gradients for a penalty's operands, in the order in which the operators take them."""

    strength: Tensor
    profile: Tensor
    weights: Tensor
    floor: Tensor


class Penalty(NamedTuple):
    """A group penalty on fields of shape ``(B, J, Z, H, W)``.

    Each run of ``members`` components among the ``J`` shares its norms. ``strength`` is ``(B,)``.
    ``profile (B, P, Z, H, W)`` is repeated along the components. Only the places where ``inside``
    is 1 are penalised.
    """

    strength: Tensor
    profile: Tensor | None
    windows: Windows
    members: int
    inside: Tensor | None = None

    def value(self, v: Tensor) -> Tensor:
        """The penalty, ``(B,)``. A group of zeros contributes a zero gradient."""
        energy = self.windows.distinct(self.windows.collect(self._pool(self._scale(v) * v * v)))
        empty = energy == 0
        return self.strength * _sum(torch.where(empty, 1, energy).sqrt() * ~empty)

    def stiffness(self, v: Tensor, floor: Tensor | None = None) -> Tensor:
        """The papers' ``λΛ(v)``: the curvature of the quadratic that touches the penalty at ``v``.

        ``floor (B,)`` is added to each entry of ``v`` in quadrature.
        """
        scale = self._scale(v)
        inverse_norms = self._inverse_norms(self._pool(scale * _squares(v, floor)))
        return (
            self._share(per_sample(self.strength, v) * self.windows.spread(inverse_norms)) * scale
        )

    def stiffness_backward(
        self, grad: Tensor, v: Tensor, floor: Tensor | None = None
    ) -> tuple[Tensor, Gradients]:
        """The gradients of `stiffness` for ``v`` and for the operands."""
        windows, scale, squares = self.windows, self._scale(v), _squares(v, floor)
        strength = per_sample(self.strength, v)
        energy = self._pool(scale * squares)
        inverse_norms = self._inverse_norms(energy)
        spread = self._share(windows.spread(inverse_norms))

        d_spread = strength * self._pool(scale * grad)
        # One factor at a time: the cube alone can be huge where the product is not.
        d_sums = -0.5 * windows.collect(d_spread) * inverse_norms * inverse_norms * inverse_norms
        d_energy = self._share(windows.spread(d_sums))

        d_profile, d_weights, d_floor = absent(v), absent(v), absent(v)
        if self.profile is not None:
            d_scale = strength * spread * grad + squares * d_energy
            d_profile = 2 * self.profile * fold_profile(self._mask(d_scale), self.profile)
        if windows.weights is not None:
            taps = zip(windows.taps(d_sums), windows.taps(inverse_norms), strict=True)
            d_taps = [_sum(energy * d_sum + d_spread * inverse) for d_sum, inverse in taps]
            d_weights = torch.stack(d_taps, 1).view(windows.weights.shape)
        if floor is not None:
            d_floor = 2 * floor * _sum(scale * d_energy)
        d_strength = _sum(scale * spread * grad)
        return 2 * scale * v * d_energy, Gradients(d_strength, d_profile, d_weights, d_floor)

    def threshold(self, u: Tensor) -> Tensor:
        """The exact shrinkage for windows of one, with a profile that all members share."""
        return u - self.project(u)

    def threshold_backward(self, grad: Tensor, out: Tensor) -> tuple[Tensor, Gradients]:
        """The gradients of `threshold`, from its result alone.

        Along the result, the Jacobian is one. Across it, it is ``‖out‖ / (‖out‖ + threshold)``.
        """
        thresholds, masked = self._thresholds(out), self._mask(out)
        energy = self._pool(masked * masked)
        inverse_norms = torch.rsqrt(energy + norm_floor(out.dtype)) * (energy > 0)
        direction = masked * self._share(inverse_norms)
        along = self._pool(direction * grad)
        loss = thresholds / (energy * inverse_norms + thresholds + (thresholds == 0))
        d_u = grad - self._mask(self._share(loss) * (grad - direction * self._share(along)))
        return d_u, self._threshold_gradients(-along)

    def project(self, u: Tensor) -> Tensor:
        """What `threshold` takes away: the nearest point of the dual ball."""
        return self._mask(u) * self._share(self._to_ball(u)[0].clamp(max=1))

    def project_backward(self, grad: Tensor, u: Tensor) -> tuple[Tensor, Gradients]:
        """Outside the ball, only the part of a change across ``u`` passes, and is scaled down."""
        (gain, inverse_norms), grad = self._to_ball(u), self._mask(grad)
        direction = self._mask(u) * self._share(inverse_norms)
        along = self._pool(direction * grad) * (gain < 1)
        d_u = self._share(gain.clamp(max=1)) * (grad - direction * self._share(along))
        return d_u, self._threshold_gradients(along)

    def explicit(self, u: Tensor) -> Tensor:
        """Formula 2 of Liu et al.: threshold each group as if it were alone, and average."""
        windows, scale = self.windows, self._scale(u)
        losses = per_sample(self.strength, u) * self._inverse_norms(self._pool(scale * u * u))
        weights = windows.weights
        if weights is None:
            weights = u.new_ones(u.shape[0], *windows.size)
        most = per_sample(1 / _sum(weights), u)
        if self.profile is None:
            return u * (1 - scale * self._share(windows.spread(torch.minimum(losses, most))))
        # With a profile, a group takes a different share from each of its samples.
        taps = zip(weights.flatten(1).unbind(1), windows.taps(self._share(losses)), strict=True)
        return u * (1 - sum(per_sample(w, u) * torch.minimum(scale * x, most) for w, x in taps))

    def _to_ball(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """For windows of one, the threshold over the norm, and one over the norm."""
        inverse_norms = torch.rsqrt(self._pool(self._mask(u * u)) + norm_floor(u.dtype))
        return self._thresholds(u) * inverse_norms, inverse_norms

    def _threshold_gradients(self, grad: Tensor) -> Gradients:
        if self.profile is None:
            return Gradients(_sum(grad), absent(grad), absent(grad), absent(grad))
        d_profile = per_sample(self.strength, grad) * fold_profile(grad, self.profile)
        return Gradients(_sum(grad * self.profile), d_profile, absent(grad), absent(grad))

    def _scale(self, v: Tensor) -> Tensor | float:
        if self.profile is None:
            return 1.0 if self.inside is None else self.inside
        repeats = v.shape[1] // self.profile.shape[1]
        return self._mask(self.profile.square().repeat(1, repeats, 1, 1, 1))

    def _thresholds(self, v: Tensor) -> Tensor:
        strength = per_sample(self.strength, v)
        return strength if self.profile is None else strength * self.profile

    def _mask(self, v: Tensor) -> Tensor:
        return v if self.inside is None else v * self.inside

    def _inverse_norms(self, energy: Tensor) -> Tensor:
        return torch.rsqrt(self.windows.collect(energy) + norm_floor(energy.dtype))

    def _pool(self, v: Tensor) -> Tensor:
        if self.members == 1:
            return v
        return v.unflatten(1, (v.shape[1] // self.members, self.members)).sum(2)

    def _share(self, pooled: Tensor) -> Tensor:
        return pooled if self.members == 1 else pooled.repeat_interleave(self.members, 1)


def absent(like: Tensor) -> Tensor:
    """The gradient of an operand that was not given."""
    return like.new_empty(like.shape[0], 0)


def inside_extent(field: Tensor, axes: int, extent: Sequence[int] | None) -> Tensor | None:
    """1 for each difference that has both its ends within ``extent``, else 0."""
    if extent is None:
        return None
    z, y, x = (torch.arange(n, device=field.device) for n in field.shape[2:])
    masks = []
    for axis in range(3 - axes, 3):
        nz, ny, nx = (n - (axis == other) for other, n in enumerate(extent))
        masks.append((z < nz)[:, None, None] & (y < ny)[:, None] & (x < nx))
    return torch.stack(masks).repeat_interleave(field.shape[1] // axes, 0).to(field.dtype)


def _squares(v: Tensor, floor: Tensor | None) -> Tensor:
    return v * v if floor is None else v * v + per_sample(floor * floor, v)


def _sum(x: Tensor) -> Tensor:
    return x.flatten(1).sum(1)


def fold_profile(x: Tensor, like: Tensor) -> Tensor:
    """Sum the gradients of a profile over its repeats along the components."""
    if x.shape[1] == like.shape[1]:
        return x
    return x.unflatten(1, (x.shape[1] // like.shape[1], like.shape[1])).sum(1)
