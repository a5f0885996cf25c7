"""ADMM's term for the group penalty, with the split ``v = Dx``."""

from typing import NamedTuple

import torch
from torch import Tensor

from ... import _ops
from ..._terms.fields import per_sample
from ..._terms.limits import STAND_IN_STRENGTH, norm_floor
from ..._terms.operands import Course, Split, Steps, Views
from ..._terms.penalty import Penalty
from ..._terms.splitting import RELAXATION, reflect, relax
from ..mm import epsilons_of
from ..recompute import saving_little
from ..units import Scaling, SplitUnits, without_offset
from .maps import Differences, RightSide


class Groups(NamedTuple):
    """The default. Its shrinkage is one MM step from the last ``v``, in one fused operator."""

    map: Differences
    penalty: Penalty
    outlier_limit: Tensor | None  # (B,); None if no difference is an outlier
    exact: bool  # whether the shrinkage is a soft threshold, and needs no MM
    inner_iters: int | None = None  # of MM, in `PublishedGroups`; None for the explicit formula

    def start(self, rhs: RightSide, like: Tensor) -> tuple[RightSide, Split]:
        """``v`` starts at zero, but for the outliers of ``Dy``, which a solve would smear."""
        if self.outlier_limit is None:
            batch, channels, *space = like.shape
            zeros = like.new_zeros(batch, self.map.axes * channels, *space)
            return rhs, Split(target=zeros, v=zeros)
        dy = self.map.apply(Views(like))
        limit = per_sample(self.outlier_limit, like)
        outliers = dy - dy.clamp(-limit, limit)
        return self.map.add_transposed(rhs, outliers), Split(target=outliers, v=outliers)

    def step(self, rhs: RightSide, x: Views, split: Split, number: int) -> tuple[RightSide, Split]:
        epsilons = self.epsilons(Steps(number, 1))
        epsilon = None if epsilons is None else epsilons[:, 0]
        bias = torch.zeros_like(x.sharp) if rhs.direct is None else rhs.direct
        direct, target, v = _ops.admm(x.sharp, bias, split, self.penalty, epsilon, RELAXATION)
        return RightSide(direct, rhs.blurred), Split(target, v)

    def retuned(self, factor: Tensor) -> "Groups":
        return self._replace(penalty=self.penalty.divided_by(factor.flatten()))

    def split_at(self, x: Views) -> Split:
        v = self.map.apply(x)
        return Split(target=v, v=v)

    def units(self, scaling: Scaling, rho: Tensor) -> SplitUnits:
        return SplitUnits(without_offset(scaling.latent), scaling.force, rho)

    def without_growth(self, x: Views, split: Split) -> Split:
        """The nearby split from which a step lets no entry of ``v`` grow."""
        if self.exact:
            return split
        penalty = self.penalty.on_differences(split.v, self.map.axes)
        u = relax(self.map.apply(x), split, RELAXATION)
        return Split(split.target + (u - penalty.without_growth(u, split.v)), split.v)

    def epsilons(self, steps: Steps) -> Tensor | None:
        if self.exact:
            return None
        strength = self.penalty.strength
        return epsilons_of(torch.where(strength > 0, strength, STAND_IN_STRENGTH), steps)


class WeightedThreshold(Groups):
    """Windows of one whose components have unequal weights ``w``, for a tight ``tol``.

    The shrinkage is ``v = u·r / (r + strength·w²)``, where the norm ``r = ‖w ∘ v‖`` makes
    ``q = w ∘ u / (r + strength·w²)`` a unit vector. MM stalls where ``r`` is near zero. This takes
    one Newton step on ``1/‖q‖ = 1`` from the last ``r``, which is exact for equal weights.
    """

    __slots__ = ()

    def step(self, rhs: RightSide, x: Views, split: Split, number: int) -> tuple[RightSide, Split]:
        u = relax(self.map.apply(x), split, RELAXATION)
        penalty = self.penalty.on_differences(u, self.map.axes)
        squared_weights = penalty.squared_weights(u)
        radii = per_sample(penalty.strength, u) * squared_weights
        free = radii == 0
        radii = torch.where(free, 1, radii)

        # At its fixed point, a Newton step depends on neither its start nor its slope.
        r = penalty.pool(squared_weights * split.v.square()).sqrt().detach()
        divisors = penalty.share(r) + radii
        squares = squared_weights * (u / divisors).square() * ~free
        floor = norm_floor(u.dtype)
        length = (penalty.pool(squares) + floor).sqrt()
        reach = (length.square() / (penalty.pool(squares / divisors) + floor)).detach()
        r = penalty.share((r + (length - 1) * reach).relu())

        v = torch.where(free, u, u * r / (r + radii))
        split = Split(reflect(u, v), v)
        return self.map.add_transposed(rhs, split.target), split


class PublishedGroups(Groups):
    """The papers' shrinkages, which start afresh from ``u`` at each step."""

    __slots__ = ()

    def step(self, rhs: RightSide, x: Views, split: Split, number: int) -> tuple[RightSide, Split]:
        u = relax(self.map.apply(x), split, RELAXATION)
        # Saving the inner steps would cost several times the rest of the step.
        v = saving_little(self._shrink, u)
        split = Split(reflect(u, v), v)
        return self.map.add_transposed(rhs, split.target), split

    def without_growth(self, x: Views, split: Split) -> Split:
        return split

    def _shrink(self, u: Tensor) -> Tensor:
        penalty = self.penalty.on_differences(u, self.map.axes)
        if self.inner_iters is None:
            return penalty.explicit(u)

        # The operator takes one set of coupled components in each sample.
        sets = u.shape[1] // penalty.coupled
        shape = (u.shape[0] * sets, penalty.coupled, *u.shape[2:])
        source = penalty.mask(u).view(shape)
        separate = _one_set_a_sample(self.penalty, u, sets)
        steps = (self.inner_iters, Course(0, keeps=True))
        v = _ops.run_mm(source, None, None, None, separate, *steps)[-1].view(u.shape)
        return v if penalty.inside is None else torch.lerp(u, v, penalty.inside)


def _one_set_a_sample(penalty: Penalty, u: Tensor, sets: int) -> Penalty:
    weight_map = penalty.weight_map
    if weight_map is not None:
        weight_map = weight_map.repeat(1, u.shape[1] // weight_map.shape[1], 1, 1, 1)
        weight_map = weight_map.view(u.shape[0] * sets, penalty.coupled, *u.shape[2:])
    windows = penalty.windows.repeated(sets)
    return Penalty(
        penalty.strength.repeat_interleave(sets, 0), weight_map, windows, penalty.coupled
    )
