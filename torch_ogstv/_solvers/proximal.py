"""FISTA (Beck and Teboulle, 2009) for ``½‖Ax − y‖² + R(x)``, with a denoiser as the prox of ``R``.

With ``‖A‖ = 1``, a step is::

    x = prox(w − Aᵀ(Aw − y))
    w = x + momentum·(x − the last x)

The denoiser keeps its state, so a few of its steps make a prox. The momentum restarts when a step
turns against it (O'Donoghue and Candès, 2015), which makes the convergence linear. It also restarts
when the steps grow, as it is then piling up the error of the prox.

``A`` may mix the denoiser's samples. So to the loop, all of them are the channels of one sample.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._terms.fields import as_one_sample, padded_to, per_sample, rms, total
from .._terms.normalisation import Normalisation
from .._terms.operands import Steps

# Odd, so that over-relaxed ADMM falls short of the prox, which damps the momentum. After an even
# count it overshoots, and that can diverge.
PROX_STEPS = 5

# Of MM's ε, each time the count of steps doubles. The data keeps changing, so a group that has
# collapsed may have to grow back at any time.
_HALVINGS = 3
_GROWTH = 4 / 3  # of a step. The steps of an exact prox seldom grow so much.
_LIMIT_MOMENTUM = 1 / 3  # The adjoint has no restarts, and this much is safe with any prox.
_ROUNDINGS = 2

Map = Callable[[Tensor], Tensor]


class Maps(NamedTuple):
    """On the fields of the denoiser's problem."""

    normal: Map  # AᵀA
    extend: Map  # onto the denoiser's latent grid
    restrict: Map  # from the denoiser's solution


class Momentum(NamedTuple):
    """For each of the denoiser's samples."""

    factor: Tensor  # k / (k + 3), at k steps from the last restart
    shortest: Tensor  # of the steps from w to x since then
    last: Tensor  # the RMS of the last of them, which is zero at the minimiser

    def after(self, step: Tensor, move: Tensor) -> "Momentum":
        """``move`` is the step with the momentum that went before it."""
        factor, shortest = self.factor.detach(), self.shortest.detach()
        length = rms(step)
        restarts = (total(step * move) < 0) | (length > _GROWTH * shortest)
        return Momentum(
            torch.where(restarts, 0, (1 + 2 * factor) / (4 - factor)),
            torch.where(restarts, length, length.minimum(shortest)),
            length,
        )

    def held(self) -> "Momentum":
        """The products keep all three in the graph, as the adjoint needs all of a state to be."""
        return Momentum(0 * self.factor + _LIMIT_MOMENTUM, 0 * self.shortest, 0 * self.last)


class State(NamedTuple):
    x: Tensor
    w: Tensor
    momentum: Momentum
    prox: Any

    def residual(self) -> Tensor:
        """The RMS of the last step from ``w``, beyond what rounding keeps up, as ``(1,)``."""
        rounding = _ROUNDINGS * torch.finfo(self.x.dtype).eps * rms(self.x.detach())
        return rms(self.momentum.last.detach()[None]) - rounding


class ProximalGradient(NamedTuple):
    y: Tensor  # Aᵀy
    normalisation: Normalisation
    maps: Maps
    prox: Any  # a `Denoiser` of Aᵀy
    anchor: Tensor  # that data, which stays as it is when y follows the operator
    at_limit: bool = False  # whether the momentum is held constant

    @staticmethod
    def of(y: Tensor, scale: Tensor, maps: Maps, prox: Any) -> "ProximalGradient":
        normalisation = Normalisation(None, scale)
        y = normalisation.enter(as_one_sample(y))
        return ProximalGradient(y, normalisation, maps, prox, anchor=y)

    def start(self) -> State:
        return self.start_at(self._unfolded(self.normalisation.leave(self.y)))

    def start_at(self, x: Tensor) -> State:
        prox = self.prox.start_at(self.maps.extend(x))
        zeros = x.new_zeros(x.shape[0])
        x = self.normalisation.enter(as_one_sample(x))
        return State(x, x, Momentum(zeros, zeros, zeros), prox)

    def units(self) -> tuple[Any, ...]:
        own = self.normalisation
        return own, own, (None, own, own), self.prox.units()

    def advance(self, state: State, steps: Steps) -> State:
        for number in steps.numbers():
            state = self._step(state, number)
        return state

    def solution(self, state: State) -> Tensor:
        return self.normalisation.leave(state.x)

    def linearised(self, state: State) -> tuple["ProximalGradient", State]:
        change = self._change_of_data(state.w)
        prox, prox_state = self.prox.shifted(change).linearised(state.prox)
        nearby = self._replace(prox=prox.shifted(-change), at_limit=True)
        return nearby, state._replace(prox=prox_state)

    def retuned(self, factor: Tensor) -> "ProximalGradient":
        """If the denoiser is ADMM."""
        return self._replace(prox=self.prox.retuned(factor.expand(self.prox.y.shape[0])))

    def following_operator(self, state: State) -> "ProximalGradient":
        """At a fixed point, the tensors that ``A`` holds act on ``x`` as a change of ``y`` does."""
        response = self._normal(state.x.detach())
        return self._replace(y=self.y - (response - response.detach()))

    def _step(self, state: State, number: int) -> State:
        prox = self.prox.shifted(self._change_of_data(state.w))
        steps = Steps(round(_HALVINGS * math.log2(number + 1)), PROX_STEPS)
        prox_state = prox.advance(state.prox, steps)
        x = self.normalisation.enter(as_one_sample(self.maps.restrict(prox.solution(prox_state))))

        move = self._unfolded(x - state.x)
        if self.at_limit:
            momentum = state.momentum.held()
        else:
            momentum = state.momentum.after(self._unfolded(x - state.w).detach(), move.detach())
        w = self._unfolded(x).addcmul(per_sample(momentum.factor, move), move)
        return State(x, as_one_sample(w), momentum, prox_state)

    def _change_of_data(self, w: Tensor) -> Tensor:
        """From the denoiser's own to the gradient step from ``w``, in its shape and its units."""
        change = self._unfolded(w - self._normal(w) + (self.y - self.anchor))
        ratio = self.normalisation.scale / self.prox.normalisation.scale
        change = self.maps.extend(change * per_sample(ratio, change))
        return change.flatten(1) if self.prox.y.ndim == 2 else padded_to(change, self.prox.y)

    def _normal(self, x: Tensor) -> Tensor:
        return as_one_sample(self.maps.normal(self._unfolded(x)))

    def _unfolded(self, x: Tensor) -> Tensor:
        return x.reshape(self.prox.y.shape[0], -1, *x.shape[2:])
