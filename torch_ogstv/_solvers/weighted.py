"""1-D total variation with weights on the fidelity, which may be zero."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _ops
from .._terms.fields import as_field, within
from .._terms.gaps import glued
from .._terms.jumps import cuts, divergence, pull
from .._terms.limits import majoriser_floor
from .._terms.normalisation import Normalisation
from .._terms.operands import Steps
from .._terms.penalty import RowPenalty
from .mm import epsilons_of
from .protocol import LIMIT_STEP


class WeightedTV(NamedTuple):
    """The exact proximal map of ``‖lam ∘ Dx‖₁`` beside ``½ Σ weights·(x − y)²``, on rows."""

    weights: Tensor  # not all zero in any row
    lam: Tensor
    glued_lam: Tensor

    @staticmethod
    def of(weights: Tensor, lam: Tensor) -> "WeightedTV":
        return WeightedTV(weights, lam, glued(lam.detach(), weights > 0))

    def prox(self, y: Tensor) -> Tensor:
        """With the jumps known, each segment is level at its weighted mean."""
        weights = self.weights.detach()
        seen = torch.where(weights > 0, y.detach(), 0)  # A gap may hide a value of any size.
        signs = _ops.weighted_jumps(seen, weights, self.glued_lam)
        ends = cuts(self.glued_lam, signs)
        forces = self.weights * y + pull(self.lam, signs)
        return _ops.segment_mean(forces, ends) / _ops.segment_mean(self.weights, ends)


class WeightedGroupSparseTV(NamedTuple):
    """The steps of `GroupSparseTV`, solved for ``x``: its dual form would divide by the weights."""

    y: Tensor  # (B, n), bridged across the gaps
    normalisation: Normalisation
    penalty: RowPenalty
    weights: Tensor
    force: Tensor  # the weights times the data

    def start(self) -> Tensor:
        return self.y

    def start_at(self, x: Tensor) -> Tensor:
        return self.normalisation.enter(x).flatten(1)

    def units(self) -> Normalisation:
        return self.normalisation

    def advance(self, x: Tensor, steps: Steps) -> Tensor:
        for epsilon in epsilons_of(self.penalty.strength, steps).unbind(1):
            x = _ops.diffuse(self.weights, self._majoriser_weights(x, epsilon), self.force)
        return x

    def estimate(self, x: Tensor) -> Tensor:
        return x

    def solution(self, x: Tensor) -> Tensor:
        return self.normalisation.leave(as_field(x))

    def shifted(self, change: Tensor) -> "WeightedGroupSparseTV":
        return self._replace(y=self.y + change, force=self.force + self.weights * change)

    def without_data(self) -> "WeightedGroupSparseTV":
        zeros = torch.zeros_like(self.y)
        return self._replace(y=zeros, force=zeros)

    def linearised(self, x: Tensor) -> tuple["WeightedGroupSparseTV", Tensor]:
        """With a force that holds back each difference which the next step would let grow."""
        v = self.advance(x, LIMIT_STEP).diff()
        growth = v - within(v, x.diff())
        restraint = divergence(self._majoriser_weights(x, None) * growth)
        return self._replace(force=self.force + restraint), x

    def _majoriser_weights(self, x: Tensor, epsilon: Tensor | None) -> Tensor:
        majoriser_weights = self.penalty.on_fields().majoriser_weights(as_field(x.diff()), epsilon)
        return majoriser_weights.flatten(1) + majoriser_floor(x.dtype)
