"""The primal-dual iteration (Chambolle and Pock, 2011) for ``f(Ax) + R(x)``, around a denoiser.

With ``‖A‖ = 1``, a dual variable ``p`` and a penalty parameter ``σ``, a step is::

    z = argmin_z f(z) / σ + ½‖z − (Aw − p / σ)‖²
    p' = p + σ·(z − Aw)
    x = argmin_x R(x) / σ + ½‖x − (w + Aᵀ(2p' − p) / σ)‖²
    w, p = w + RELAXATION·(x − w), p + RELAXATION·(p' − p)

The denoiser finds ``x``, and keeps its state. If it is ADMM, one of its steps is enough: the whole
is then ADMM again, with ``AᵀA`` linearised. With ``σ`` in proportion to ``lam``, a small ``lam`` is
no slower than a large one.

``A`` may mix the denoiser's samples. So to the loop, all of them are the channels of one sample.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._terms.fidelities import DataTerm
from .._terms.fields import padded_to, per_sample, rms
from .._terms.normalisation import Normalisation
from .._terms.operands import Steps
from .._terms.splitting import RELAXATION

# Of MM's ε, each time the count of steps doubles. The data keeps changing, so a group that has
# collapsed may have to grow back at any time.
_HALVINGS = 3
_ROUNDINGS = 2

Map = Callable[[Tensor], Tensor]


class Maps(NamedTuple):
    forward: Map  # A, from fields to the rows of the data
    adjoint: Map
    extend: Map  # onto the denoiser's latent grid
    restrict: Map  # from the denoiser's solution


class State(NamedTuple):
    w: Tensor  # The implicit adjoint is measured in the first part, and no step reads x.
    x: Tensor
    dual: Tensor
    prox: Any


class PrimalDual(NamedTuple):
    y: Tensor  # the first guess, which is the data of the denoiser as it is given here
    normalisation: Normalisation
    data: DataTerm
    data_scale: Tensor  # that of x, times ‖A‖
    gain: Tensor  # 1 / ‖A‖, shaped for the rows
    maps: Maps
    prox: Any
    prox_steps: int
    ratio: Tensor  # of the scale of x to that of each of the denoiser's samples
    sigma: Tensor | None  # Without one, it falls with the number of the step.
    leaks: tuple[Tensor, Tensor] | None = None  # zeros, with the gradient for what A holds

    def start(self) -> State:
        return self.start_at(self.normalisation.leave(self.y))

    def start_at(self, x: Tensor) -> State:
        prox = self.prox.start_at(self.maps.extend(self._unfolded(x)))
        x = self.normalisation.enter(x.reshape(self.y.shape))
        return State(x, x, torch.zeros_like(self.data.y), prox)

    def units(self) -> tuple[Any, ...]:
        own = self.normalisation
        return own, own, Normalisation(None, self.data_scale), self.prox.units()

    def advance(self, state: State, steps: Steps) -> State:
        for number in steps.numbers():
            state = self._step(state, number)
        return state

    def solution(self, state: State) -> Tensor:
        return self.normalisation.leave(state.x)

    def imbalance(self, state: State, number: int) -> Tensor:
        """The RMS of the forces on ``x`` that the step of this number has left unbalanced.

        At the minimiser those of the fidelity and of the penalty cancel.
        """
        x, w = state.x.detach(), state.w.detach()
        rounding = _ROUNDINGS * torch.finfo(x.dtype).eps * rms(x)
        sigma, relaxation = self._parameters(number)
        return ((rms(x - w) / (relaxation - 1) - rounding).clamp(min=0) * sigma).detach()

    def linearised(self, state: State) -> tuple["PrimalDual", State]:
        assert self.sigma is not None
        *_, change = self._dual_step(state, self.sigma)
        prox, prox_state = self._posed(change, self.sigma).linearised(state.prox)
        unposed = prox.shifted(-change).weighted(self.sigma.reciprocal())
        return self._replace(prox=unposed), state._replace(prox=prox_state)

    def retuned(self, factor: Tensor) -> "PrimalDual":
        assert self.sigma is not None
        prox = self.prox
        if hasattr(prox, "retuned"):
            prox = prox.retuned(factor.expand(prox.y.shape[0]))
        return self._replace(prox=prox, sigma=factor * self.sigma)

    def following_operator(self, state: State) -> "PrimalDual":
        """At a fixed point, the tensors that ``A`` holds act as changes of its two results do."""
        forward = self.maps.forward(state.w.detach()).clone()
        backward = self.maps.adjoint(state.dual.detach().clone())
        return self._replace(leaks=(forward - forward.detach(), backward - backward.detach()))

    def _parameters(self, number: int) -> tuple[Tensor | float, float]:
        """σ and the relaxation. Much of that would make the first steps overshoot what A sees."""
        if self.sigma is not None:
            return self.sigma, RELAXATION
        return 1 / (4 + 0.7 * number), min(1.3 + 0.05 * number, RELAXATION)

    def _step(self, state: State, number: int) -> State:
        sigma, relaxation = self._parameters(number)
        target, share, change = self._dual_step(state, sigma)
        prox = self._posed(change, sigma)
        steps = Steps(round(_HALVINGS * math.log2(number + 1)), self.prox_steps)
        prox_state = prox.advance(state.prox, steps)
        x = self.maps.restrict(prox.solution(prox_state))
        x = self.normalisation.enter(x.reshape(self.y.shape))
        dual = torch.lerp(state.dual, target, relaxation * share)
        return State(torch.lerp(state.w, x, relaxation), x, dual, prox_state)

    def _dual_step(self, state: State, sigma: Tensor | float) -> tuple[Tensor, Any, Tensor]:
        """The `DataTerm.dual_step`, and the change of the denoiser's data, in its own layout."""
        seen = self.maps.forward(state.w)
        seen = seen if self.leaks is None else seen + self.leaks[0]
        target, share = self.data.dual_step(state.dual, self.gain, seen, sigma)
        pull = self.maps.adjoint(torch.lerp(state.dual, target, 2 * share))
        pull = pull if self.leaks is None else pull + self.leaks[1]
        length = self.gain.flatten()
        length, factor = (length / sigma, 1) if isinstance(sigma, Tensor) else (length, 1 / sigma)
        change = torch.addcmul(state.w - self.y, per_sample(length, pull), pull, value=factor)
        change = self._unfolded(change)
        change = self.maps.extend(change * per_sample(self.ratio, change))
        change = change.flatten(1) if self.prox.y.ndim == 2 else padded_to(change, self.prox.y)
        return target, share, change

    def _posed(self, change: Tensor, sigma: Tensor | float) -> Any:
        return self.prox.shifted(change).weighted(sigma)

    def _unfolded(self, x: Tensor) -> Tensor:
        return x.reshape(self.prox.y.shape[0], -1, *x.shape[2:])
