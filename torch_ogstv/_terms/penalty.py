"""The group penalty ``strength · φ(weight_map ∘ v)``, its majoriser and its shrinkages."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .differences import inside_extent
from .fields import as_field, per_sample, root, total, within
from .limits import least_weight, norm_floor
from .normalisation import normalise
from .windows import Windows

# On data of order one, a stronger penalty would change nothing, but its square could overflow.
STRONGEST = 1e12


class Penalty(NamedTuple):
    """A group penalty on fields ``v (B, J, Z, H, W)``, whose ``J`` channels are its components.

    Attributes:
        strength: ``(B,)``, the size of ``lam`` in each sample.
        weight_map: ``(B, P, Z, H, W)``, how ``lam`` varies, repeated along the components.
        windows: the places that make up a group.
        coupled: each run of this many components shares its norms.
        extent: the image's shape, if ``v`` are the differences of a field that is padded beyond it.
        inside: 1 where ``v`` is penalised and 0 elsewhere. `on_differences` sets it.
    """

    strength: Tensor
    weight_map: Tensor | None
    windows: Windows
    coupled: int
    extent: Sequence[int] | None = None
    inside: Tensor | None = None

    def lifted(self, tol: float | None) -> "Penalty":
        """The penalty with the zeros of its weight map raised a little, and the same gradient path.

        Norms see the weight map through its square, which hides the one-sided derivative at zero.
        """
        if self.weight_map is None:
            return self
        lift = (least_weight(self.weight_map.dtype, tol) - self.weight_map.detach()).clamp(min=0)
        return self._replace(weight_map=self.weight_map + lift)

    def divided_by(self, scale: Tensor | float) -> "Penalty":
        """The penalty that goes with data that has been divided by ``scale (B,)``."""
        return self._replace(strength=(self.strength / scale).clamp(max=STRONGEST))

    def on_differences(self, v: Tensor, axes: int) -> "Penalty":
        """The penalty of differences like ``v``. It leaves out those that cross a free boundary."""
        if self.windows.circular or axes == 0:
            return self
        extent = v.shape[2:] if self.extent is None else self.extent
        return self._replace(inside=inside_extent(v, axes, extent))

    def apart(self, sets: int, channels: int) -> "Penalty":
        """The penalty for images whose ``channels`` are dealt out to ``sets`` samples each."""
        weight_map = self.weight_map
        if weight_map is not None and weight_map.shape[1] == 1:
            weight_map = weight_map.repeat_interleave(sets, 0)
        elif weight_map is not None:
            weight_map = weight_map.unflatten(1, (-1, sets, channels // sets)).transpose(1, 2)
            weight_map = weight_map.flatten(2, 3).flatten(0, 1)
        strength = self.strength.repeat_interleave(sets, 0)
        return self._replace(
            strength=strength, weight_map=weight_map, windows=self.windows.repeated(sets)
        )

    @property
    def separable(self) -> bool:
        """Whether each entry is a group of its own, so that the penalty is a weighted L1 norm."""
        return self.windows.single and self.windows.weights is None and self.coupled == 1

    def value(self, v: Tensor, smoothing: Tensor | None = None) -> Tensor:
        """The penalty ``(B,)``, at any scale of ``v``. A group of zeros has a zero gradient.

        With a `group_smoothing` of ``s``, each norm ``r`` becomes ``sqrt(r² + s²) − s``.
        """
        v, scale = normalise(v)
        if self.separable and smoothing is None:
            sizes = v.abs() if self.weight_map is None else self.weight_map_of(v) * v.abs()
            return scale * (self.strength * total(self.mask(sizes)))
        squared_norms = self.windows.collect(self.pool(self.squared_weights(v) * v * v))
        if smoothing is None:
            norms = root(squared_norms)
        else:
            s = smoothing / per_sample(scale, v)
            divisors = root(squared_norms + s * s) + s
            norms = squared_norms / torch.where(divisors == 0, 1, divisors)
        return scale * (self.strength * total(self.windows.distinct(norms)))

    def group_smoothing(self, smoothing: Tensor | None, x: Tensor, axes: int) -> Tensor | None:
        """``smoothing (B,)`` times the RMS of the weight map over each group of ``Dx``."""
        if smoothing is None:
            return None
        smoothing = per_sample(smoothing, x)
        if self.weight_map is None:
            return smoothing
        ones = x.new_ones(1, max(axes, 1) * x.shape[1], *x.shape[2:])
        masked = self.on_differences(ones, axes)
        weights = self.windows.collect(self.pool(masked.mask(ones)))
        squares = self.windows.collect(self.pool(masked.squared_weights(ones) * ones))
        return smoothing * root(squares / torch.where(weights == 0, 1, weights))

    def majoriser_weights(self, v: Tensor, epsilon: Tensor | None = None) -> Tensor:
        """The papers' ``λΛ(v)``: the curvature of the quadratic that touches the penalty at ``v``.

        ``epsilon (B,)`` is added to each entry of ``v`` in quadrature.
        """
        squared_weights = self.squared_weights(v)
        inverse_norms = self.inverse_norms(
            self.pool(squared_weights * smoothed_squares(v, epsilon))
        )
        spread = self.windows.spread(inverse_norms)
        return self.share(per_sample(self.strength, v) * spread) * squared_weights

    def mm_step(self, u: Tensor, v: Tensor, epsilon: Tensor | None = None) -> Tensor:
        """One step of majorisation-minimisation, from ``v`` toward the shrinkage of ``u``."""
        return u / (1 + self.majoriser_weights(v, epsilon))

    def without_growth(self, u: Tensor, v: Tensor) -> Tensor:
        """``u``, cut back so that an `mm_step` from ``v`` lets no entry grow.

        While a collapsed group grows back, the step's derivative is above one, and its powers
        diverge. Held at its size, the group has the derivative that it will have when it is done.
        """
        return within(u, v * (1 + self.majoriser_weights(v)))

    def threshold(self, u: Tensor) -> Tensor:
        """The exact shrinkage for windows of one, if coupled components share their weight map."""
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
        squared_weights = self.squared_weights(u)
        losses = per_sample(self.strength, u) * self.inverse_norms(
            self.pool(squared_weights * u * u)
        )
        weights = windows.weights
        if weights is None:
            weights = u.new_ones(u.shape[0], *windows.size)
        most = per_sample(1 / total(weights), u)

        def limited(loss: Tensor) -> Tensor:
            if nonconvexity is not None:
                a = per_sample(nonconvexity, u)
                loss = ((loss - a * most) / (1 - a)).clamp(min=0)
            return torch.minimum(loss, most)

        if self.weight_map is None:
            return u * (1 - squared_weights * self.share(windows.spread(limited(losses))))
        # With a weight map, a group takes a different share from each of its samples.
        taps = zip(weights.flatten(1).unbind(1), windows.taps(self.share(losses)), strict=True)
        shares = [per_sample(w, u) * limited(squared_weights * loss) for w, loss in taps]
        return u * (1 - sum(shares))

    def squared_weights(self, v: Tensor) -> Tensor | float:
        """The factor on each square of ``v``: the squared weight map, or zero outside the image."""
        if self.weight_map is None:
            return 1.0 if self.inside is None else self.inside
        return self.mask(self.weight_map_of(v).square())

    def radius(self, v: Tensor) -> Tensor:
        """For windows of one, ``lam`` at each place: the radius of the dual ball."""
        strength = per_sample(self.strength, v)
        return strength if self.weight_map is None else strength * self.weight_map

    def inverse_lengths(self, u: Tensor) -> Tensor:
        """For windows of one, one over the norm of each set of coupled components."""
        return torch.rsqrt(self.pool(self.mask(u * u)) + norm_floor(u.dtype))

    def inverse_norms(self, energy: Tensor) -> Tensor:
        """One over each group's norm, from the pooled squares at each place."""
        return torch.rsqrt(self.windows.collect(energy) + norm_floor(energy.dtype))

    def mask(self, v: Tensor) -> Tensor:
        return v if self.inside is None else v * self.inside

    def pool(self, v: Tensor) -> Tensor:
        """Sum over each set of coupled components."""
        if self.coupled == 1:
            return v
        return v.unflatten(1, (v.shape[1] // self.coupled, self.coupled)).sum(2)

    def share(self, pooled: Tensor) -> Tensor:
        """The transpose of `pool`: give each component the value of its set."""
        return pooled if self.coupled == 1 else pooled.repeat_interleave(self.coupled, 1)

    def weight_map_of(self, v: Tensor) -> Tensor:
        """The weight map, for each component."""
        assert self.weight_map is not None
        return self.weight_map.repeat(1, v.shape[1] // self.weight_map.shape[1], 1, 1, 1)


class RowPenalty(NamedTuple):
    """A `Penalty` on signals ``(B, n)``, with ``weight_map (B, n)`` and ``weights (B, size)``."""

    strength: Tensor
    weight_map: Tensor | None
    weights: Tensor | None
    size: int

    @staticmethod
    def of(penalty: Penalty) -> "RowPenalty":
        windows = penalty.windows
        return RowPenalty(
            strength=penalty.strength,
            weight_map=None if penalty.weight_map is None else penalty.weight_map.flatten(1),
            weights=None if windows.weights is None else windows.weights.flatten(1),
            size=windows.size[2],
        )

    def on_fields(self) -> Penalty:
        weight_map = None if self.weight_map is None else as_field(self.weight_map)
        weights = None if self.weights is None else self.weights[:, None, None]
        windows = Windows((1, 1, self.size), weights, circular=False)
        return Penalty(self.strength, weight_map, windows, coupled=1)


def smoothed_squares(v: Tensor, epsilon: Tensor | None) -> Tensor:
    return v * v if epsilon is None else v * v + per_sample(epsilon * epsilon, v)
