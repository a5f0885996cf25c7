"""The group penalty ``strength · φ(profile ∘ v)``, its quadratic majoriser and its shrinkages."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .differences import inside_extent
from .fields import as_field, per_sample, total, within
from .limits import least_profile, norm_floor
from .units import normalise
from .windows import Windows

# On data of order one, a stronger penalty would change nothing, but its square could overflow.
_STRONGEST = 1e12


class Penalty(NamedTuple):
    """A group penalty on fields ``v (B, J, Z, H, W)``, whose ``J`` channels are its components.

    Attributes:
        strength: ``(B,)``, the size of ``lam`` in each sample.
        profile: ``(B, P, Z, H, W)``, how ``lam`` varies, repeated along the components.
        windows: the places that make up a group.
        members: each run of this many components shares its norms.
        extent: the image's shape, if ``v`` are the differences of a field that is padded beyond it.
        inside: 1 where ``v`` is penalised and 0 elsewhere. `on_differences` sets it.
    """

    strength: Tensor
    profile: Tensor | None
    windows: Windows
    members: int
    extent: Sequence[int] | None = None
    inside: Tensor | None = None

    @staticmethod
    def from_lam(lam: Tensor, windows: Windows, members: int, space: Sequence[int]) -> "Penalty":
        """Factor a field of ``lam`` into a number for each sample and, if it varies, a profile."""
        if all(n == 1 for n in lam.shape[1:]):
            return Penalty(lam.flatten(), None, windows, members)
        profile, strength = normalise(lam)
        return Penalty(strength, profile.expand(-1, -1, *space), windows, members)

    def lifted(self, tol: float | None) -> "Penalty":
        """The penalty with the zeros of its profile raised a little, and the same gradient path.

        Norms see the profile through its square, which hides the one-sided derivative at zero.
        """
        if self.profile is None:
            return self
        lift = (least_profile(self.profile.dtype, tol) - self.profile.detach()).clamp(min=0)
        return self._replace(profile=self.profile + lift)

    def in_unit(self, unit: Tensor) -> "Penalty":
        """The penalty that goes with data that has been divided by ``unit (B,)``."""
        return self._replace(strength=(self.strength / unit).clamp(max=_STRONGEST))

    def on_differences(self, v: Tensor, axes: int) -> "Penalty":
        """The penalty of differences like ``v``. It leaves out those that cross a free boundary."""
        if self.windows.circular:
            return self
        extent = v.shape[2:] if self.extent is None else self.extent
        return self._replace(inside=inside_extent(v, axes, extent))

    def apart(self, sets: int, channels: int) -> "Penalty":
        """The penalty for images whose ``channels`` are dealt out to ``sets`` samples each."""
        profile = self.profile
        if profile is not None and profile.shape[1] == 1:
            profile = profile.repeat_interleave(sets, 0)
        elif profile is not None:
            profile = profile.unflatten(1, (-1, sets, channels // sets)).transpose(1, 2)
            profile = profile.flatten(2, 3).flatten(0, 1)
        strength = self.strength.repeat_interleave(sets, 0)
        return self._replace(
            strength=strength, profile=profile, windows=self.windows.repeated(sets)
        )

    def value(self, v: Tensor, smoothing: Tensor | None = None) -> Tensor:
        """The penalty ``(B,)``, at any scale of ``v``. A group of zeros has a zero gradient.

        With a ``smoothing (B,)`` of ``s``, each norm ``r`` of ``v`` becomes ``sqrt(r² + s²) − s``.
        """
        v, unit = normalise(v)
        squared_norms = self.windows.collect(self.pool(self.scale(v) * v * v))
        if smoothing is None:
            norms = _root(squared_norms)
        else:
            s = per_sample(smoothing / unit, v) * self._group_profile(v)
            divisors = _root(squared_norms + s * s) + s
            norms = squared_norms / torch.where(divisors == 0, 1, divisors)
        return unit * (self.strength * total(self.windows.distinct(norms)))

    def stiffness(self, v: Tensor, floor: Tensor | None = None) -> Tensor:
        """The papers' ``λΛ(v)``: the curvature of the quadratic that touches the penalty at ``v``.

        ``floor (B,)`` is added to each entry of ``v`` in quadrature.
        """
        scale = self.scale(v)
        inverse_norms = self.inverse_norms(self.pool(scale * floored_squares(v, floor)))
        spread = self.windows.spread(inverse_norms)
        return self.share(per_sample(self.strength, v) * spread) * scale

    def mm_step(self, u: Tensor, v: Tensor, floor: Tensor | None = None) -> Tensor:
        """One step of majorisation-minimisation, from ``v`` toward the shrinkage of ``u``."""
        return u / (1 + self.stiffness(v, floor))

    def without_growth(self, u: Tensor, v: Tensor) -> Tensor:
        """``u``, cut back so that an `mm_step` from ``v`` lets no entry grow.

        While a collapsed group grows back, the step's derivative is above one, and its powers
        diverge. Held at its size, the group has the derivative that it will have when it is done.
        """
        return within(u, v * (1 + self.stiffness(v)))

    def threshold(self, u: Tensor) -> Tensor:
        """The exact shrinkage for windows of one, with a profile that all members share."""
        return u - self.project(u)

    def project(self, u: Tensor) -> Tensor:
        """What `threshold` takes away: the nearest point of the dual ball."""
        gain = self.radius(u) * self.inverse_lengths(u)
        return self.mask(u) * self.share(gain.clamp(max=1))

    def explicit(self, u: Tensor, nonconvexity: Tensor | None = None) -> Tensor:
        """Formula 2 of Liu et al.: threshold each group as if it were alone, and average.

        With a ``nonconvexity (B,)`` the threshold is firm, and leaves large groups as they are.
        """
        windows = self.windows
        scale = self.scale(u)
        losses = per_sample(self.strength, u) * self.inverse_norms(self.pool(scale * u * u))
        weights = windows.weights
        if weights is None:
            weights = u.new_ones(u.shape[0], *windows.size)
        most = per_sample(1 / total(weights), u)

        def limited(loss: Tensor) -> Tensor:
            if nonconvexity is not None:
                a = per_sample(nonconvexity, u)
                loss = ((loss - a * most) / (1 - a)).clamp(min=0)
            return torch.minimum(loss, most)

        if self.profile is None:
            return u * (1 - scale * self.share(windows.spread(limited(losses))))
        # With a profile, a group takes a different share from each of its samples.
        taps = zip(weights.flatten(1).unbind(1), windows.taps(self.share(losses)), strict=True)
        shares = [per_sample(w, u) * limited(scale * loss) for w, loss in taps]
        return u * (1 - sum(shares))

    def scale(self, v: Tensor) -> Tensor | float:
        """The factor on each square of ``v``: the squared profile, or zero outside the image."""
        if self.profile is None:
            return 1.0 if self.inside is None else self.inside
        repeats = v.shape[1] // self.profile.shape[1]
        return self.mask(self.profile.square().repeat(1, repeats, 1, 1, 1))

    def radius(self, v: Tensor) -> Tensor:
        """For windows of one, ``lam`` at each place: the radius of the dual ball."""
        strength = per_sample(self.strength, v)
        return strength if self.profile is None else strength * self.profile

    def inverse_lengths(self, u: Tensor) -> Tensor:
        """For windows of one, one over the norm of each set of members."""
        return torch.rsqrt(self.pool(self.mask(u * u)) + norm_floor(u.dtype))

    def inverse_norms(self, energy: Tensor) -> Tensor:
        """One over each group's norm, from the pooled squares at each place."""
        return torch.rsqrt(self.windows.collect(energy) + norm_floor(energy.dtype))

    def mask(self, v: Tensor) -> Tensor:
        return v if self.inside is None else v * self.inside

    def pool(self, v: Tensor) -> Tensor:
        """Sum over each set of members."""
        if self.members == 1:
            return v
        return v.unflatten(1, (v.shape[1] // self.members, self.members)).sum(2)

    def share(self, pooled: Tensor) -> Tensor:
        """The transpose of `pool`: give each member the value of its set."""
        return pooled if self.members == 1 else pooled.repeat_interleave(self.members, 1)

    def _group_profile(self, v: Tensor) -> Tensor | float:
        """The RMS of the profile over each group."""
        if self.profile is None:
            return 1.0
        ones = torch.ones_like(v)
        weights = self.windows.collect(self.pool(self.mask(ones)))
        squares = self.windows.collect(self.pool(self.scale(v) * ones))
        return _root(squares / torch.where(weights == 0, 1, weights))


class RowPenalty(NamedTuple):
    """A `Penalty` on signals ``(B, n)``, with ``profile (B, n)`` and ``weights (B, size)``."""

    strength: Tensor
    profile: Tensor | None
    weights: Tensor | None
    size: int

    @staticmethod
    def of(penalty: Penalty) -> "RowPenalty":
        windows = penalty.windows
        return RowPenalty(
            strength=penalty.strength,
            profile=None if penalty.profile is None else penalty.profile.flatten(1),
            weights=None if windows.weights is None else windows.weights.flatten(1),
            size=windows.size[2],
        )

    def on_fields(self) -> Penalty:
        profile = None if self.profile is None else as_field(self.profile)
        weights = None if self.weights is None else self.weights[:, None, None]
        windows = Windows((1, 1, self.size), weights, circular=False)
        return Penalty(self.strength, profile, windows, members=1)


def floored_squares(v: Tensor, floor: Tensor | None) -> Tensor:
    return v * v if floor is None else v * v + per_sample(floor * floor, v)


def _root(x: Tensor) -> Tensor:
    """The square root, with a gradient of zero at zero."""
    zero = x == 0
    return torch.where(zero, 1, x).sqrt() * ~zero
