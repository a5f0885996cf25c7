"""Moreau enhancement of any convex denoiser.

With the denoiser as ``prox`` and the nonconvexity as ``a``, the minimiser obeys
``x = prox(y + a·x − prox(a·x))`` (Selesnick, 2017). Solving each ``prox`` afresh would cost many
whole solves. So two solvers run side by side, and every few steps each hands the other new data.
"""

from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from .._terms.fields import per_sample
from .._terms.normalisation import Normalisation
from .._terms.operands import Steps
from .protocol import Primal

_STRIDE = 10  # It divides the number of `LIMIT_STEP`, which therefore includes an exchange.
_OVERSHOOT = 0.6


class Denoiser(Primal, Protocol):
    def estimate(self, state: Any) -> Tensor:
        """The state's ``x``, in the shape and the units of ``y``."""

    def shifted(self, change: Tensor) -> Self:
        """The same solver, for the data ``y + change``."""


class Pair(NamedTuple):
    outer: Any  # on its way to x
    inner: Any  # on its way to prox(a·x)
    lift: Any  # on its way to a·x − prox(a·x)


class Enhanced(NamedTuple):
    outer: Any  # a `Denoiser` of the data
    inner: Any  # one whose data is zero
    nonconvexity: Tensor  # (B,)
    scale: Tensor  # (B,): what the data was divided by

    @property
    def y(self) -> Tensor:
        return self.outer.y

    def start(self) -> Pair:
        return self._paired(self.outer.start())

    def start_at(self, x: Tensor) -> Pair:
        return self._paired(self.outer.start_at(x))

    def units(self) -> Pair:
        return Pair(self.outer.units(), self.inner.units(), Normalisation(None, self.scale))

    def advance(self, state: Pair, steps: Steps) -> Pair:
        outer, inner, lift = state
        lifted = self.outer.shifted(lift)
        relaxation = self._relaxation()
        first = steps.first
        while first < steps.stop:
            if first % _STRIDE == 0:
                scaled = self._scaled(lifted, outer)
                envelope = self.inner.shifted(scaled)
                inner = envelope.advance(inner, Steps(first, _STRIDE))
                aim = scaled - envelope.estimate(inner)
                lift = torch.lerp(lift, aim, relaxation) if first else aim
                lifted = self.outer.shifted(lift)
            length = min(_STRIDE - first % _STRIDE, steps.stop - first)
            outer = lifted.advance(outer, Steps(first, length))
            first += length
        return Pair(outer, inner, lift)

    def solution(self, state: Pair) -> Tensor:
        return self.outer.shifted(state.lift).solution(state.outer)

    def linearised(self, state: Pair) -> tuple[Self, Pair]:
        scaled = self._scaled(self.outer.shifted(state.lift), state.outer)
        outer, outer_state = _linearised(self.outer, state.lift, state.outer)
        inner, inner_state = _linearised(self.inner, scaled, state.inner)
        return self._replace(outer=outer, inner=inner), Pair(outer_state, inner_state, state.lift)

    def retuned(self, factor: Tensor) -> Self:
        """If the solvers are ADMM."""
        return self._replace(outer=self.outer.retuned(factor), inner=self.inner.retuned(factor))

    def _paired(self, outer: Any) -> Pair:
        inner = self.inner.shifted(self._scaled(self.outer, outer)).start()
        return Pair(outer, inner, lift=torch.zeros_like(self.y))

    def _relaxation(self) -> Tensor:
        """A plain exchange leaves from none to ``a`` of the lift's error, so overshooting pays."""
        return per_sample(1 + _OVERSHOOT * self.nonconvexity, self.y)

    def _scaled(self, solver: Denoiser, state: Any) -> Tensor:
        x = solver.estimate(state)
        return per_sample(self.nonconvexity, x) * x


def _linearised(solver: Denoiser, change: Tensor, state: Any) -> tuple[Any, Any]:
    nearby, state = solver.shifted(change).linearised(state)
    return nearby.shifted(-change), state
