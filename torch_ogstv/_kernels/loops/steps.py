"""ADMM's steps for a fidelity, perhaps bounds, and the groups, and the way back through them.

`_solvers.admm.solver` states the iteration for any terms.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._terms.blur import power_of
from ..._terms.limits import STAND_IN_STRENGTH
from ..._terms.operands import Filter, Proximal, Smoother, Split, Steps, Wanted
from ..._terms.penalty import Penalty
from .common import Kernels, Sums

FIT_OPERANDS = ("fit_first", "fit_second", "fit_share")  # their names in the schema


class State(NamedTuple):
    x: Tensor
    blurred: Tensor | None  # psf * x, if the fidelity's split looks at it
    split: Split
    fitted: Split | None
    boxed: Split | None


class Terms(NamedTuple):
    """The matrix of the solve is ``DᵀD + weight·psfᵀpsf``, and the identity for any bounds."""

    bias: Tensor | None  # what a fidelity without a split adds to the solve's right side
    penalty: Penalty
    fit: Proximal | None
    box: Proximal | None
    weight: Tensor  # (B, 1, 1, 1, 1)
    transfer: Tensor | None
    axes: int
    exact: bool  # whether the shrinkage is a soft threshold, rather than a step of MM
    relaxation: float
    steps: Steps


class Stepper:
    """The steps on the grid of ``like``, with a pass for each term. A backend may fuse them."""

    def __init__(self, kernels: Kernels, terms: Terms, like: Tensor) -> None:
        self.kernels, self.terms, self.like = kernels, terms, like
        # They are found on demand, but the compiler cannot trace a cached_property's lock.
        self._system: Smoother | Filter | None = None
        self._epsilons: Tensor | None = None

    @property
    def system(self) -> Smoother | Filter:
        if self._system is None:
            self._system = self._factored()
        return self._system

    def _factored(self) -> Smoother | Filter:
        _, _, fit, box, weight, transfer, axes, *_ = self.terms
        laplacian = self.kernels.laplacian_spectrum(self.like, axes)
        if transfer is None:
            return Smoother((weight + box.share if box else weight).flatten(), laplacian)
        rest = laplacian + box.share if box else laplacian
        eigenvalues = torch.addcmul(rest, weight, power_of(transfer))
        return Filter((1 / math.prod(self.like.shape[2:])) / eigenvalues, transfer if fit else None)

    @property
    def epsilons(self) -> Tensor | None:
        """``(steps, B)``."""
        if self._epsilons is None and not self.terms.exact:
            strength = torch.threshold(self.terms.penalty.strength, 0, STAND_IN_STRENGTH)
            self._epsilons = self.kernels.decays(self.terms.steps, self.like) * strength
        return self._epsilons

    @functools.cached_property
    def _epsilon_slopes(self) -> Tensor:
        """Their derivatives for the strength."""
        decays: Tensor = self.kernels.decays(self.terms.steps, self.like)
        return decays * (self.terms.penalty.strength > 0)

    def solve(self, direct: Tensor, blurred: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """``x`` and its blur. As a map from both right sides to both results, it is symmetric."""
        if isinstance(self.system, Smoother):
            return self.kernels.smooth(direct, self.system, self.terms.axes), None
        x, seen = self.kernels.circulant(direct, blurred, self.system, self.terms.axes)
        return x, None if blurred is None else seen

    def step(self, state: State, index: int) -> State:
        """Each term takes its step and adds to the right side, and the solve follows."""
        x, blurred, split, fitted, boxed = state
        (direct, penalty, fit, box, *_, relaxation, _), kernels = self.terms, self.kernels
        if fit is not None and blurred is not None:
            blurred, target, v = kernels.pointwise(blurred, None, fitted, fit, relaxation)
            fitted = Split(target, v)
        elif fit is not None:
            direct, target, v = kernels.pointwise(x, direct, fitted, fit, relaxation)
            fitted = Split(target, v)
        if box is not None:
            direct, target, v = kernels.pointwise(x, direct, boxed, box, relaxation)
            boxed = Split(target, v)
        epsilon = None if self.epsilons is None else self.epsilons[index]
        direct, target, v = kernels.admm(x, direct, split, penalty, epsilon, relaxation)
        return State(*self.solve(direct, blurred), Split(target, v), fitted, boxed)

    def advance(self, state: State, indices: range) -> State:
        """Steps with no gradient to come."""
        for index in indices:
            state = self.step(state, index)
        return state

    def solve_backward(self, d: State, found: State, sums: Sums) -> tuple[Tensor, Tensor | None]:
        """The gradients for the two right sides of the solve that ``found`` its ``x``.

        The sum ``"through"`` gets the field whose total is minus the gradient for the fidelity's
        weight in the matrix.
        """
        adjoint, seen = self.solve(d.x, d.blurred)
        if seen is not None and found.blurred is not None:
            sums.add_product("through", seen, found.blurred)
        elif "through" in sums.needed:
            sums.add_product("through", adjoint, found.x)
        return adjoint, seen

    def step_backward(self, d: State, old_v: Tensor, new: State, index: int, sums: Sums) -> State:
        """Back to the old state. It is called for each step, from the last."""
        d_direct, d_blurred = self.solve_backward(d, new, sums)
        (_, penalty, fit, box, *_, relaxation, _), kernels = self.terms, self.kernels
        epsilon = None if self.epsilons is None else self.epsilons[index]
        d_x, d_target, d_v, d_strength, d_weight_map, d_weights, d_epsilon = kernels.admm_backward(
            d_direct, *d.split, old_v, new.split.v, penalty, epsilon, relaxation
        )
        sums.add(strength=d_strength, weight_map=d_weight_map, weights=d_weights)
        if epsilon is not None:
            sums.add_product("strength", d_epsilon, self._epsilon_slopes[index])
        d_fitted, d_boxed = d.fitted, d.boxed
        if box is not None and d_boxed is not None:
            d_ax, *rest = kernels.pointwise_backward(
                d_direct, *d_boxed, new.boxed, box, Wanted(False, False, False), relaxation
            )
            d_x, d_boxed = d_x.add_(d_ax), Split(*rest[:2])
        if fit is not None and d_fitted is not None:
            wanted = Wanted._make([name in sums.needed for name in FIT_OPERANDS])
            d_side = d_direct if d_blurred is None else d_blurred
            d_ax, *rest = kernels.pointwise_backward(
                d_side, *d_fitted, new.fitted, fit, wanted, relaxation
            )
            d_fitted = Split(*rest[:2])
            sums.add(**dict(zip(FIT_OPERANDS, rest[2:], strict=True)))
            d_x, d_blurred = (d_x.add_(d_ax), None) if d_blurred is None else (d_x, d_ax)
        sums.add(bias=d_direct)
        return State(d_x, d_blurred, Split(d_target, d_v), d_fitted, d_boxed)


def zeros_for(grads: list[Tensor | None], state: State) -> State:
    """The gradients for a state's eight fields, with one tensor of zeros for those not given."""
    fields = fields_of(state)
    pairs = list(zip(fields, grads, strict=True))
    zeros = state.x.new_zeros(max(x.numel() * (grad is None) for x, grad in pairs if x is not None))
    filled = [
        x if x is None else zeros[: x.numel()].view(x.shape) if grad is None else grad
        for x, grad in pairs
    ]
    return state_of(filled)


def fields_of(state: State) -> list[Tensor | None]:
    nothing = (None, None)
    return [*state[:2], *state.split, *(state.fitted or nothing), *(state.boxed or nothing)]


def state_of(fields: list[Tensor | None]) -> State:
    """The inverse of `fields_of`. Any field may be missing."""
    x, blurred, *rest = fields
    splits = [None if rest[i + 1] is None else Split._make(rest[i : i + 2]) for i in (0, 2, 4)]
    return State._make([x, blurred, *splits])
