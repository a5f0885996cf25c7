"""Trend filtering by ADMM on the first differences ``v = Dx`` (Ramdas and Tibshirani, 2016).

The penalty is the total variation of ``v``. So a step is one exact TV solve for ``v``, and
one tridiagonal solve for ``x``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _ops
from .._terms.bundles import tensors
from .._terms.fields import as_field, per_sample
from .._terms.jumps import divergence, over_gaps
from .._terms.normalisation import Normalisation
from .._terms.operands import Split, Steps
from .._terms.splitting import RELAXATION, reflect, relax
from .recompute import saving_little
from .spline import bends, fitted_spline
from .units import SplitUnits, without_offset


class State(NamedTuple):
    x: Tensor
    split: Split


class TrendFilter(NamedTuple):
    """On rows ``y (B, n)``, with ``rho (B, 1)``."""

    y: Tensor  # bridged across the gaps
    normalisation: Normalisation
    lam_scale: Tensor  # (B,): what lam was divided by
    lam: Tensor
    weights: Tensor
    force: Tensor  # the weights times the data
    rho: Tensor
    unrolled: bool  # whether the gradient is that of the steps, rather than of their limit
    gaps: Tensor | None = None  # (B, n − 1): between the samples, if they are uneven

    def start(self) -> State:
        if self.gaps is None:
            return self._without_multiplier(self.y)
        # The slopes between close samples are all noise, and would take long to shrink.
        edge_weights = (self.gaps.square().reciprocal() - 1).relu()
        return self._without_multiplier(_ops.diffuse(torch.ones_like(self.y), edge_weights, self.y))

    def start_at(self, x: Tensor) -> State:
        return self._without_multiplier(self.normalisation.enter(x).flatten(1))

    def units(self) -> tuple[Normalisation, SplitUnits]:
        differences = without_offset(self.normalisation)
        return self.normalisation, SplitUnits(differences, self.lam_scale, self.rho[:, 0])

    def advance(self, state: State, steps: Steps) -> State:
        x, split = state
        lam = self.lam / self.rho
        pull = over_gaps(self.rho, self.gaps)
        edge_weights = over_gaps(pull, self.gaps).expand_as(split.v).contiguous()
        for _ in steps.numbers():
            u = relax(over_gaps(x.diff(), self.gaps), split, RELAXATION)
            v, _signs = _ops.tv(u, lam)
            split = Split(target=reflect(u, v), v=v)
            rhs = self.force - divergence(pull * split.target)
            x = _ops.diffuse(self.weights, edge_weights, rhs)
        return State(x, split)

    def solution(self, state: State) -> Tensor:
        x = state.x
        varying = tensors((self.force, self.weights, self.lam, self.gaps))
        if not self.unrolled and any(map(_ops.differentiated, varying)):
            # On a long signal, the steps' derivative takes far longer to settle than their value.
            signs = bends(state.split.v.detach())
            operands = (x.detach(), self.weights, self.force, self.lam, signs, self.gaps)
            fitted = saving_little(fitted_spline, *operands)
            x = x.detach() + (fitted - fitted.detach()).nan_to_num(0)
        return self.normalisation.leave(as_field(x))

    def shifted(self, change: Tensor) -> "TrendFilter":
        return self._replace(y=self.y + change, force=self.force.addcmul(self.weights, change))

    def weighted(self, factor: Tensor | float) -> "TrendFilter":
        factor = per_sample(factor, self.force)
        return self._replace(weights=factor * self.weights, force=factor * self.force)

    def linearised(self, state: State) -> tuple["TrendFilter", State]:
        return self, state  # Its proximal map is exact, so a step expands nothing.

    def retuned(self, factor: Tensor) -> "TrendFilter":
        return self._replace(rho=self.rho * factor[:, None])

    def _without_multiplier(self, x: Tensor) -> State:
        v = over_gaps(x.diff(), self.gaps)
        return State(x, Split(target=v, v=v))
