"""ADMM's term for total generalised variation (Bredies, Kunisch and Pock, 2010).

It has a vector field ``w``, and two splits: of the first order, ``Dx − w``, and of the second,
``Ew``, whose penalty parameter is ``μ`` times the other's. The solve is for ``x`` and ``w``::

    (rest + L) x − Dᵀw = rhs + Dᵀfirst
    (1 + μ·EᵀE) w − Dx = μ·Eᵀsecond − first = load

Here ``L = DᵀD``, and each split stands for its target. ``EᵀE`` is ``L`` on gradients, and half that
on what has no divergence. So scalar filters eliminate ``w``, and find it again in the next step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _ops
from ..._terms.differences import differences, differences_transposed, laplacian_spectrum
from ..._terms.fields import per_sample
from ..._terms.normalisation import Normalisation
from ..._terms.operands import Inside, SecondOrder, Split, Steps, Views
from ..._terms.penalty import Penalty
from ..._terms.splitting import RELAXATION
from ..._terms.strain import AXES, COMPONENTS, strain_inside
from ..units import Scaling, SplitUnits, without_offset
from .maps import RightSide


class Splits(NamedTuple):
    first: Split
    second: Split
    deficit: Tensor  # −load


class Curvature(NamedTuple):
    """What is left of the map once ``w`` has dropped out."""

    rho_ratio: Tensor  # μ, as (B,)
    laplacian: Tensor

    def spectrum(self, like: Tensor) -> Tensor:
        weighted = per_sample(self.rho_ratio, like) * self.laplacian
        return self.laplacian * weighted / (1 + weighted)


class Generalised(NamedTuple):
    map: Curvature
    first: Penalty  # already divided by rho
    ratio: Tensor  # (B,)
    inside: Inside
    outlier_limit: Tensor | None

    @staticmethod
    def of(
        like: Tensor, first: Penalty, ratio: Tensor, rho_ratio: Tensor, limit: Tensor | None
    ) -> "Generalised":
        curvature = Curvature(rho_ratio, laplacian_spectrum(like, AXES))
        return Generalised(curvature, first, ratio, strain_mask(first, like), limit)

    @property
    def order(self) -> SecondOrder:
        return SecondOrder(self.ratio, *self.map)

    def start(self, rhs: RightSide, like: Tensor) -> tuple[RightSide, Splits]:
        """The first split starts with the seam, which is free, and with any outliers."""
        dy = differences(like, AXES)
        smooth_part = self.first.on_differences(dy, AXES).mask(dy)
        if self.outlier_limit is not None:
            limit = per_sample(self.outlier_limit, dy)
            smooth_part = smooth_part.clamp(-limit, limit)
        first = dy - smooth_part
        batch, channels, *space = like.shape
        second = like.new_zeros(batch, COMPONENTS * channels, *space)
        splits = self.loaded(Split(first, first), Split(second, second))
        rhs = rhs.plus(differences_transposed(first, AXES))
        return rhs.plus(_ops.elimination.filtered_divergence(splits.deficit, self.order)), splits

    def step(
        self, rhs: RightSide, x: Views, splits: Splits, number: int
    ) -> tuple[RightSide, Splits]:
        bias = torch.zeros_like(x.sharp) if rhs.direct is None else rhs.direct
        state = (x.sharp, bias, splits.deficit, splits.first, splits.second)
        direct, deficit, *new = _ops.generalised(
            *state, self.first, self.order, self.inside, RELAXATION
        )
        return RightSide(direct, rhs.blurred), Splits(Split(*new[:2]), Split(*new[2:]), deficit)

    def field(self, x: Tensor, deficit: Tensor) -> Tensor:
        """The ``w`` that the solve found along with ``x``."""
        w, scale = _ops.elimination.field_and_scale(x, deficit, self.order)
        return per_sample(scale, w) * w

    def loaded(self, first: Split, second: Split) -> Splits:
        deficit = _ops.elimination.deficit(first.target, second.target, self.order)
        return Splits(first, second, deficit)

    def retuned(self, factor: Tensor) -> "Generalised":
        return self._replace(first=self.first.divided_by(factor.flatten()))

    def split_at(self, x: Views) -> Splits:
        """``w`` starts as the differences of ``x``, smoothed, and without the seam."""
        dx = differences(x.sharp, AXES)
        w = self.field(x.sharp, deficit=dx - self.first.on_differences(dx, AXES).mask(dx))
        first, second = dx - w, _ops.stencil(w, None, None, "E")
        return self.loaded(Split(first, first), Split(second, second))

    def units(self, scaling: Scaling, rho: Tensor) -> tuple[SplitUnits, SplitUnits, Normalisation]:
        """Changing ``rho`` preserves ``w``, because its right-hand side is not recomputed."""
        first = SplitUnits(without_offset(scaling.latent), scaling.force, rho)
        return first, first._replace(rho=rho * self.map.rho_ratio), first.values

    def without_growth(self, x: Views, splits: Splits) -> Splits:
        return splits


class FieldSearch(NamedTuple):
    """The term's steps with ``x`` held at ``y``. Its solution is the ``w`` of least penalty."""

    y: Tensor
    normalisation: Normalisation
    term: Generalised

    def start(self) -> Splits:
        return self.term.start(RightSide(), self.y)[1]

    def advance(self, splits: Splits, steps: Steps) -> Splits:
        for number in steps.numbers():
            _, splits = self.term.step(RightSide(), Views(self.y), splits, number)
        return splits

    def solution(self, splits: Splits) -> Tensor:
        return self.normalisation.leave(self.term.field(self.y, splits.deficit))


def strain_mask(first: Penalty, like: Tensor) -> Inside:
    """Where ``Ew`` is penalised."""
    extent: Sequence[int] = like.shape[2:] if first.extent is None else first.extent
    inside = strain_inside(like, extent)
    shape = (like.shape[0], -1, -1, -1, -1)
    return Inside(*[inside.amax(axis, keepdim=True).expand(shape) for axis in (-1, -2)])
