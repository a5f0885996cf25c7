"""ADMM's term for total generalised variation (Bredies, Kunisch and Pock, 2010).

It has a vector field ``w``, and two splits: of the first order, ``Dx − w``, and of the second,
``Ew``, whose penalty parameter is ``μ`` times the other's. The solve is for ``x`` and ``w``::

    (rest + L) x − Dᵀw = rhs + Dᵀfirst
    (1 + μ·EᵀE) w − Dx = μ·Eᵀsecond − first

Here ``L = DᵀD``, and each split stands for its target. ``EᵀE`` is ``L`` on gradients, and half that
on what has no divergence. So at each frequency, the solution is a short formula.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ... import _ops
from ..._terms.differences import differences_transposed
from ..._terms.fields import per_sample
from ..._terms.normalisation import Normalisation
from ..._terms.operands import SecondOrder, Split, Steps, Views
from ..._terms.penalty import Penalty
from ..._terms.splitting import RELAXATION
from ..._terms.strain import AXES, COMPONENTS, strain
from ..units import Scaling, SplitUnits, without_offset
from .maps import Differences, RightSide

Splits = tuple[Split, Split]


class Generalised(NamedTuple):
    """The right side that it hands on has the channels of ``w`` after those of ``x``."""

    map: Differences
    first: Penalty  # already divided by rho
    order: SecondOrder
    outlier_limit: Tensor | None

    @staticmethod
    def of(first: Penalty, ratio: Tensor, rho_ratio: Tensor, limit: Tensor | None) -> "Generalised":
        order = SecondOrder(first.strength * (ratio / rho_ratio), rho_ratio)
        return Generalised(Differences(AXES), first, order, limit)

    def start(self, rhs: RightSide, like: Tensor) -> tuple[RightSide, Splits]:
        """The first split starts with the seam, which is free, and with any outliers."""
        dy = self.map.apply(Views(like))
        smooth_part = self._without_seam(dy)
        if self.outlier_limit is not None:
            limit = per_sample(self.outlier_limit, dy)
            smooth_part = smooth_part.clamp(-limit, limit)
        first = dy - smooth_part
        batch, channels, *space = like.shape
        second = like.new_zeros(batch, COMPONENTS * channels, *space)
        direct = rhs.plus(differences_transposed(first, AXES)).direct
        assert direct is not None
        splits = Split(first, first), Split(second, second)
        return RightSide(torch.cat([direct, -first], 1), rhs.blurred), splits

    def step(
        self, rhs: RightSide, x: Views, splits: Splits, number: int
    ) -> tuple[RightSide, Splits]:
        assert x.field is not None
        operands = (x.sharp, x.field, rhs.direct, *splits, self.first, self.order)
        sides, *new = _ops.both_orders(*operands, RELAXATION)
        return RightSide(sides, rhs.blurred), (Split(*new[:2]), Split(*new[2:]))

    def field(self, load: Tensor) -> Tensor:
        """``(1 + μ·EᵀE)⁻¹ load``. An infinite weight holds ``x`` at zero."""
        mu = self.order.rho_ratio
        sides = torch.cat([torch.zeros_like(load.chunk(AXES, 1)[0]), load], 1)
        return _ops.solve_jointly(sides, None, torch.full_like(mu, torch.inf), None, mu)[1]

    def first_field(self, x: Views) -> Tensor:
        """For a first guess, ``w`` starts as its differences, smoothed."""
        return self.field(self._without_seam(self.map.apply(x)))

    def retuned(self, factor: Tensor) -> "Generalised":
        strength, mu = self.order
        order = SecondOrder(strength / factor.flatten(), mu)
        return self._replace(first=self.first.divided_by(factor.flatten()), order=order)

    def split_at(self, x: Views) -> Splits:
        assert x.field is not None
        first, second = self.map.apply(x) - x.field, strain(x.field)
        return Split(first, first), Split(second, second)

    def units(self, scaling: Scaling, rho: Tensor) -> tuple[SplitUnits, SplitUnits]:
        first = SplitUnits(without_offset(scaling.latent), scaling.force, rho)
        return first, first._replace(rho=rho * self.order.rho_ratio)

    def without_growth(self, x: Views, splits: Splits) -> Splits:
        return splits

    def _without_seam(self, v: Tensor) -> Tensor:
        return self.first.on_differences(v, AXES).mask(v)


class FieldSearch(NamedTuple):
    """The term's steps with ``x`` held at ``y``. Its solution is the ``w`` of least penalty."""

    y: Tensor
    normalisation: Normalisation
    term: Generalised

    def start(self) -> tuple[Tensor, Splits]:
        return self._solved(*self.term.start(RightSide(), self.y))

    def advance(self, state: tuple[Tensor, Splits], steps: Steps) -> tuple[Tensor, Splits]:
        for number in steps.numbers():
            views = Views(self.y, field=state[0])
            state = self._solved(*self.term.step(RightSide(), views, state[1], number))
        return state

    def solution(self, state: tuple[Tensor, Splits]) -> Tensor:
        return self.normalisation.leave(state[0])

    def _solved(self, rhs: RightSide, splits: Splits) -> tuple[Tensor, Splits]:
        assert rhs.direct is not None
        load = rhs.direct[:, self.y.shape[1] :] + self.term.map.apply(Views(self.y))
        return self.term.field(load), splits
