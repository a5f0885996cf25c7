"""ADMM's steps for a fidelity, perhaps bounds, and the groups, and the way back through them.

`_solvers.admm.solver` states the iteration for any terms.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._terms.blur import power_of
from ..._terms.fields import per_sample, total
from ..._terms.limits import STAND_IN_STRENGTH
from ..._terms.normalisation import Normalisation
from ..._terms.operands import Filter, Proximal, Smoother, Split, Steps, Wanted
from ..._terms.penalty import Penalty
from .common import Kernels, Named, Sums, added, before_entry

FIT_OPERANDS = ("fit_first", "fit_second", "fit_share")  # their names in the schema


class State(NamedTuple):
    x: Tensor
    blurred: Tensor | None  # psf * x, if the fidelity's split looks at it
    split: Split
    fitted: Split | None
    boxed: Split | None


class Terms(NamedTuple):
    """The matrix of the solve is ``DᵀD + weight·psfᵀpsf``, and the identity for any bounds."""

    y: Tensor  # as in `admm.Operands`, like most of the rest
    entry: Normalisation | None
    penalty: Penalty
    fit: Proximal | None
    fit_divisor: Tensor | None
    box: Proximal | None
    weight: Tensor  # (B, 1, 1, 1, 1)
    transfer: Tensor | None
    axes: int
    exact: bool  # whether the shrinkage is a soft threshold, rather than a step of MM
    relaxation: float
    steps: Steps


class Constants(NamedTuple):
    """What the steps need of their terms."""

    bias: Tensor | None  # what a fidelity without a split adds to the solve's right side
    fit: Proximal | None  # divided
    system: Smoother | Filter
    epsilons: Tensor | None  # (steps, B)


class Stepper:
    """The steps, with a pass for each term. A backend may fuse them, and then needs no constants.

    The way back calls `sums_for`, then `step_backward` for each step from the last, perhaps
    `start_backward`, and at last `gradients`.
    """

    def __init__(self, kernels: Kernels, terms: Terms, constants: Constants | None = None) -> None:
        self.kernels, self.terms, self._constants = kernels, terms, constants

    @property
    def constants(self) -> Constants:
        if self._constants is None:  # The compiler cannot trace a cached_property's lock.
            self._constants = self._find_constants(biased=True)
        return self._constants

    def _find_constants(self, biased: bool) -> Constants:
        y, entry, penalty, fit, divisor, box, weight, transfer, axes, exact, _, steps = self.terms
        bias = self.kernels.enter(y, entry, weight.flatten()) if biased and not fit else None
        if fit and divisor is not None:
            fit = fit._replace(second=fit.second / per_sample(divisor, y))
        epsilons = None
        if not exact:
            strength = torch.threshold(penalty.strength, 0, STAND_IN_STRENGTH)
            epsilons = self.kernels.decays(steps, y) * strength
        laplacian = self.kernels.laplacian_spectrum(y, axes)
        if transfer is None:
            smoother = Smoother((weight + box.share if box else weight).flatten(), laplacian)
            return Constants(bias, fit, smoother, epsilons)
        rest = laplacian + box.share if box else laplacian
        gain = (1 / math.prod(y.shape[2:])) / torch.addcmul(rest, weight, power_of(transfer))
        return Constants(bias, fit, Filter(gain, transfer if fit else None), epsilons)

    @functools.cached_property
    def _epsilon_slopes(self) -> Tensor:
        """Their derivatives for the strength."""
        decays: Tensor = self.kernels.decays(self.terms.steps, self.terms.y)
        return decays * (self.terms.penalty.strength > 0)

    def solve(self, direct: Tensor, blurred: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """``x`` and its blur. As a map from both right sides to both results, it is symmetric."""
        system = self.constants.system
        if isinstance(system, Smoother):
            return self.kernels.smooth(direct, system, self.terms.axes), None
        x, seen = self.kernels.circulant(direct, blurred, system, self.terms.axes)
        return x, None if blurred is None else seen

    def start(self, limit: Tensor | None, fitted: Split | None, boxed: Split | None) -> State:
        """The first solve. The groups' split holds the differences of ``y`` beyond ``limit``."""
        terms, direct, blurred = self.terms, self.constants.bias, None
        if terms.fit and fitted:
            side = terms.fit.share * fitted.target
            direct, blurred = (side, None) if terms.transfer is None else (None, side)
        if terms.box and boxed:
            direct = added(direct, terms.box.share * boxed.target)
        batch, channels, *space = terms.y.shape
        if limit is None:
            v = terms.y.new_zeros(batch, terms.axes * channels, *space)
            direct = v[:, :channels] if direct is None else direct
        else:
            v, direct = self.kernels.outliers(terms.y, terms.entry, limit, direct, terms.axes)
        return State(*self.solve(direct, blurred), Split(v, v), fitted, boxed)

    def step(self, state: State, index: int) -> State:
        """Each term takes its step and adds to the right side, and the solve follows."""
        x, blurred, split, fitted, boxed = state
        (direct, fit, _, epsilons), kernels = self.constants, self.kernels
        penalty, box, relaxation = self.terms.penalty, self.terms.box, self.terms.relaxation
        if fit is not None and blurred is not None:
            blurred, target, v = kernels.pointwise(blurred, None, fitted, fit, relaxation)
            fitted = Split(target, v)
        elif fit is not None:
            direct, target, v = kernels.pointwise(x, direct, fitted, fit, relaxation)
            fitted = Split(target, v)
        if box is not None:
            direct, target, v = kernels.pointwise(x, direct, boxed, box, relaxation)
            boxed = Split(target, v)
        epsilon = None if epsilons is None else epsilons[index]
        direct, target, v = kernels.admm(x, direct, split, penalty, epsilon, relaxation)
        return State(*self.solve(direct, blurred), Split(target, v), fitted, boxed)

    def advance(self, state: State, indices: range) -> State:
        """Steps with no gradient to come."""
        for index in indices:
            state = self.step(state, index)
        return state

    def sums_for(self, needed: set[str]) -> Sums:
        self._constants = self._find_constants(biased=False)
        own = {"through"} if needed & {"shift", "fit_share"} else set()
        own |= {"bias"} if self.terms.fit is None and needed & {"y", "shift"} else set()
        own |= {"fit_second"} if "fit_divisor" in needed else set()
        return Sums(needed | own)

    def _solve_backward(self, d: State, found: State, sums: Sums) -> tuple[Tensor, Tensor | None]:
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
        """The gradients for the old state."""
        d_direct, d_blurred = self._solve_backward(d, new, sums)
        (_, fit, _, epsilons), kernels = self.constants, self.kernels
        penalty, box, relaxation = self.terms.penalty, self.terms.box, self.terms.relaxation
        epsilon = None if epsilons is None else epsilons[index]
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

    def start_backward(self, d: State, start: State, had_limit: bool, sums: Sums) -> None:
        """It adds to the gradients ``d`` for the splits that `start` was given."""
        fit, box = self.terms.fit, self.terms.box
        d_direct, d_blurred = self._solve_backward(d, start, sums)
        if fit and start.fitted and d.fitted:
            d_side = d_direct if d_blurred is None else d_blurred
            d.fitted.target.addcmul_(fit.share, d_side)
            if "fit_share" in sums.needed:
                sums.add(fit_share=per_sample(total(d_side * start.fitted.target), d_side))
        if box and d.boxed:
            d.boxed.target.addcmul_(box.share, d_direct)
        if had_limit and "y" in sums.needed:
            sums.add(y=self.kernels.outliers_backward(d_direct, d.split, start.split.v))
        sums.add(bias=d_direct)

    def gradients(self, sums: Sums) -> Named:
        """By the names of the schema."""
        terms, found, fit = self.terms, sums.found, self.constants.fit
        d_bias, through = found.get("bias"), found.get("through")
        if "shift" in sums.needed and through is not None and d_bias is not None:
            y = self.kernels.enter(terms.y, terms.entry)
            found["shift"] = -total(through.addcmul_(d_bias, y, value=-1))
        if "fit_share" in sums.needed and through is not None:
            found["fit_share"] = found["fit_share"] - per_sample(total(through), through)
        if fit and terms.fit_divisor is not None and "fit_second" in sums.needed:
            d_second = found["fit_second"].div_(per_sample(terms.fit_divisor, terms.y))
            found["fit_divisor"] = -total(d_second * fit.second)
        if "y" in sums.needed:
            if d_bias is not None:
                sums.add_product("y", d_bias, terms.weight)
            d_y = found["y"] if "y" in found else terms.y.new_zeros(terms.y.shape)
            found["y"] = before_entry(d_y, terms.entry)
        return found


def zeros_for(grads: list[Tensor | None], state: State) -> State:
    """The gradients for a state's eight fields, with one tensor of zeros for those not given."""
    fields = fields_of(state)
    pairs = list(zip(fields, grads, strict=True))
    sizes = [x.numel() for x, grad in pairs if x is not None and grad is None]
    if not sizes:
        return state_of([None if x is None else grad for x, grad in pairs])
    zeros = state.x.new_zeros(max(sizes))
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
