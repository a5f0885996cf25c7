"""Trend filtering by ADMM on the first differences ``v = Dx`` (Ramdas and Tibshirani, 2016).

The penalty is the total variation of ``v``. So a step is one exact TV solve for ``v``, and
one tridiagonal solve for ``x``.
"""

from typing import NamedTuple

from torch import Tensor

from .. import _ops
from .._terms.fields import as_field
from .._terms.jumps import divergence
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

    def start(self) -> State:
        return _without_multiplier(self.y)

    def start_at(self, x: Tensor) -> State:
        return _without_multiplier(self.normalisation.enter(x).flatten(1))

    def units(self) -> tuple[Normalisation, SplitUnits]:
        differences = without_offset(self.normalisation)
        return self.normalisation, SplitUnits(differences, self.lam_scale, self.rho[:, 0])

    def advance(self, state: State, steps: Steps) -> State:
        x, split = state
        lam = self.lam / self.rho
        stiffness = self.rho.expand_as(split.v).contiguous()
        for _ in steps.numbers():
            u = relax(x.diff(), split, RELAXATION)
            v, _signs = _ops.tv(u, lam)
            split = Split(target=reflect(u, v), v=v)
            rhs = self.force.addcmul(self.rho, divergence(split.target), value=-1)
            x = _ops.diffuse(self.weights, stiffness, rhs)
        return State(x, split)

    def solution(self, state: State) -> Tensor:
        x = state.x
        if not self.unrolled and any(
            map(_ops.differentiated, (self.force, self.weights, self.lam))
        ):
            # On a long signal, the steps' derivative takes far longer to settle than their value.
            signs = bends(state.split.v.detach())
            operands = (x.detach(), self.weights, self.force, self.lam, signs)
            fitted = saving_little(fitted_spline, *operands)
            x = x.detach() + (fitted - fitted.detach()).nan_to_num(0)
        return self.normalisation.leave(as_field(x))

    def shifted(self, change: Tensor) -> "TrendFilter":
        return self._replace(y=self.y + change, force=self.force.addcmul(self.weights, change))

    def linearised(self, state: State) -> tuple["TrendFilter", State]:
        return self, state  # Its proximal map is exact, so a step expands nothing.

    def retuned(self, factor: Tensor) -> "TrendFilter":
        return self._replace(rho=self.rho * factor[:, None])


def _without_multiplier(x: Tensor) -> State:
    v = x.diff()
    return State(x, Split(target=v, v=v))
