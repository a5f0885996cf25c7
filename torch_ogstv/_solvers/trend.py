"""Trend filtering by ADMM on the slopes ``v = Dx`` (Ramdas and Tibshirani, 2016).

The penalty is the total variation of the slopes. So a step is one exact TV solve for ``v``, and
one tridiagonal solve for ``x``.
"""

from typing import NamedTuple

from torch import Tensor

from .. import _ops
from .._terms.fields import as_field
from .._terms.jumps import divergence
from .._terms.operands import Split, Steps
from .._terms.splitting import RELAXATION, reflect, relax, rescaled
from .._terms.units import Frame


class State(NamedTuple):
    x: Tensor
    slopes: Split


class TrendFilter(NamedTuple):
    """On rows ``y (B, n)``, with ``rho (B, 1)``."""

    y: Tensor  # bridged across the gaps
    frame: Frame
    lam: Tensor
    weights: Tensor
    force: Tensor  # the weights times the data
    rho: Tensor

    def start(self) -> State:
        slopes = self.y.diff()
        return State(self.y, Split(target=slopes, v=slopes))

    def advance(self, state: State, steps: Steps) -> State:
        x, slopes = state
        lam = self.lam / self.rho
        stiffness = self.rho.expand_as(slopes.v).contiguous()
        for _ in steps.numbers():
            u = relax(x.diff(), slopes, RELAXATION)
            v, _signs = _ops.tv(u, lam)
            slopes = Split(target=reflect(u, v), v=v)
            rhs = self.force.addcmul(self.rho, divergence(slopes.target), value=-1)
            x = _ops.diffuse(self.weights, stiffness, rhs)
        return State(x, slopes)

    def solution(self, state: State) -> Tensor:
        return self.frame.leave(as_field(state.x))

    def linearised(self, state: State) -> tuple["TrendFilter", State]:
        return self, state  # Its proximal map is exact, so a step expands nothing.

    def retuned(self, factor: Tensor) -> "TrendFilter":
        return self._replace(rho=self.rho * factor[:, None])

    def rescaled(self, state: State, factor: Tensor) -> State:
        return State(state.x, rescaled(state.slopes, factor[:, None]))
