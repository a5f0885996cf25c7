"""ADMM's term for total generalised variation (Bredies, Kunisch and Pock, 2010).

It has a field of slopes ``w``, and two splits: the edges ``Dx − w``, and the bends ``Ew``, whose
penalty parameter is ``μ`` times the other's. ADMM's linear solve is for ``x`` and ``w`` together::

    (rest + L) x − Dᵀw = rhs + Dᵀedges
    (1 + μ·EᵀE) w − Dx = μ·Eᵀbends − edges = load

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
from ..._terms.operands import Smoother, Split, Steps
from ..._terms.penalty import Penalty
from ..._terms.splitting import RELAXATION, reflect, relax, rescaled
from ..._terms.strain import COMPONENTS, strain, strain_inside, strain_transposed
from ..._terms.units import Frame
from .maps import RightSide, Views

AXES = 2


class Splits(NamedTuple):
    edges: Split
    bends: Split
    load: Tensor


class Curvature(NamedTuple):
    """What is left of the map once ``w`` has dropped out."""

    stiffness: Tensor  # μ, as (B,)
    laplacian: Tensor

    def spectrum(self, like: Tensor) -> Tensor:
        bending = per_sample(self.stiffness, like) * self.laplacian
        return self.laplacian * bending / (1 + bending)

    def filtered(self, field: Tensor, share: float) -> Tensor:
        """``(1 + share·μ·L)⁻¹ field``."""
        shift = 1 / (share * self.stiffness)
        solved = _ops.smooth(field, Smoother(shift, self.laplacian), AXES)
        return per_sample(shift, field) * solved


class Generalised(NamedTuple):
    map: Curvature
    edges: Penalty  # already divided by rho
    ratio: Tensor  # (B,)
    inside: Tensor  # `bends_inside`
    outlier_limit: Tensor | None

    @staticmethod
    def of(
        like: Tensor, edges: Penalty, ratio: Tensor, stiffness: Tensor, limit: Tensor | None
    ) -> "Generalised":
        curvature = Curvature(stiffness, laplacian_spectrum(like, AXES))
        return Generalised(curvature, edges, ratio, bends_inside(edges, like), limit)

    @property
    def weight(self) -> float:
        return 1.0

    def start(self, rhs: RightSide, like: Tensor) -> tuple[RightSide, Splits]:
        """The edges start with what costs nothing or would be smeared: the seam, and outliers."""
        dy = differences(like, AXES)
        smooth_part = self.edges.on_differences(dy, AXES).mask(dy)
        if self.outlier_limit is not None:
            limit = per_sample(self.outlier_limit, dy)
            smooth_part = smooth_part.clamp(-limit, limit)
        edges = dy - smooth_part
        batch, channels, *space = like.shape
        bends = like.new_zeros(batch, COMPONENTS * channels, *space)
        splits = self.loaded(Split(edges, edges), Split(bends, bends))
        return self._add(rhs.plus(differences_transposed(edges, AXES)), splits), splits

    def step(
        self, rhs: RightSide, x: Views, splits: Splits, number: int
    ) -> tuple[RightSide, Splits]:
        w = self.slopes(x.sharp, splits)
        # The operator is for the split Dx. Moving its target makes that Dx − w.
        moved = Split(torch.add(splits.edges.target, w, alpha=RELAXATION), splits.edges.v)
        bias = torch.zeros_like(x.sharp) if rhs.direct is None else rhs.direct
        direct, target, v = _ops.admm(x.sharp, bias, moved, self.edges, None, RELAXATION)

        u = relax(strain(w), splits.bends, RELAXATION)
        bends = bend_penalty(self.edges, self.ratio / self.map.stiffness, self.inside).threshold(u)
        splits = self.loaded(Split(target, v), Split(reflect(u, bends), bends))
        return self._add(RightSide(direct, rhs.blurred), splits), splits

    def slopes(self, x: Tensor, splits: Splits) -> Tensor:
        """The ``w`` that the solve found along with ``x``."""
        pulled = splits.load + differences(x, AXES)
        sources = self.map.filtered(differences_transposed(pulled, AXES), share=1.0)
        sources = per_sample(0.5 * self.map.stiffness, x) * sources
        return self.map.filtered(pulled - differences(sources, AXES), share=0.5)

    def loaded(self, edges: Split, bends: Split) -> Splits:
        stiffness = per_sample(self.map.stiffness, bends.target)
        return Splits(edges, bends, stiffness * strain_transposed(bends.target) - edges.target)

    def retuned(self, factor: Tensor) -> "Generalised":
        return self._replace(edges=self.edges.in_unit(factor.flatten()))

    def rescaled(self, splits: Splits, factor: Tensor) -> Splits:
        """The slopes stay as they were, since the load is not taken anew."""
        return Splits(rescaled(splits.edges, factor), rescaled(splits.bends, factor), splits.load)

    def without_growth(self, x: Views, splits: Splits) -> Splits:
        return splits

    def _add(self, rhs: RightSide, splits: Splits) -> RightSide:
        return rhs.plus(self.map.filtered(differences_transposed(splits.load, AXES), share=1.0))


class SlopeSearch(NamedTuple):
    """The term's steps with ``x`` held at ``y``. Its solution is the slopes of least penalty."""

    y: Tensor
    frame: Frame
    term: Generalised

    def start(self) -> Splits:
        return self.term.start(RightSide(), self.y)[1]

    def advance(self, splits: Splits, steps: Steps) -> Splits:
        for number in steps.numbers():
            _, splits = self.term.step(RightSide(), Views(self.y), splits, number)
        return splits

    def solution(self, splits: Splits) -> Tensor:
        return self.frame.leave(self.term.slopes(self.y, splits))


def bends_inside(edges: Penalty, like: Tensor) -> Tensor:
    extent: Sequence[int] = like.shape[2:] if edges.extent is None else edges.extent
    return strain_inside(like, extent).expand(like.shape[0], -1, -1, -1, -1)


def bend_penalty(edges: Penalty, factor: Tensor, inside: Tensor) -> Penalty:
    """The penalty of ``Ew``, which is ``factor (B,)`` times as strong as that of the edges."""
    members = edges.members // AXES * COMPONENTS
    return edges._replace(strength=factor * edges.strength, members=members, inside=inside)
