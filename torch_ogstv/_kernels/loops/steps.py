"""ADMM's steps for a fidelity, perhaps bounds, and the groups, and the way back through them.

`_solvers.admm.solver` states the iteration for any terms.
"""

from typing import NamedTuple

from torch import Tensor

from ..._terms.operands import Filter, Proximal, Smoother, Split, Wanted
from ..._terms.penalty import Penalty
from .common import Kernels, Sums


class State(NamedTuple):
    x: Tensor
    blurred: Tensor | None  # psf * x, if the fidelity's split looks at it
    split: Split
    fitted: Split | None
    boxed: Split | None


class Terms(NamedTuple):
    bias: Tensor | None  # what a fidelity without a split adds to the solve's right side
    penalty: Penalty
    fit: Proximal | None
    box: Proximal | None
    system: Smoother | Filter
    axes: int
    relaxation: float


def solve(
    kernels: Kernels, direct: Tensor, blurred: Tensor | None, terms: Terms
) -> tuple[Tensor, Tensor | None]:
    """``x`` and its blur. As a map from both right sides to both results, it is symmetric."""
    if isinstance(terms.system, Smoother):
        return kernels.smooth(direct, terms.system, terms.axes), None
    x, seen = kernels.circulant(direct, blurred, terms.system, terms.axes)
    return x, None if blurred is None else seen


def step(kernels: Kernels, state: State, terms: Terms, epsilon: Tensor | None) -> State:
    """Each term takes its step and adds to the right side, and the solve follows.

    With an ``epsilon (B,)`` the shrinkage is a step of MM, and without one a soft threshold.
    """
    x, blurred, split, fitted, boxed = state
    direct, penalty, fit, box, _, _, relaxation = terms
    if fit is not None and blurred is not None:
        blurred, target, v = kernels.pointwise(blurred, None, fitted, fit, relaxation)
        fitted = Split(target, v)
    elif fit is not None:
        direct, target, v = kernels.pointwise(x, direct, fitted, fit, relaxation)
        fitted = Split(target, v)
    if box is not None:
        direct, target, v = kernels.pointwise(x, direct, boxed, box, relaxation)
        boxed = Split(target, v)
    direct, target, v = kernels.admm(x, direct, split, penalty, epsilon, relaxation)
    return State(*solve(kernels, direct, blurred, terms), Split(target, v), fitted, boxed)


def steps(
    kernels: Kernels, state: State, terms: Terms, epsilons: Tensor | None, count: int
) -> State:
    """``epsilons (count, B)`` has a row for each step."""
    for epsilon in [None] * count if epsilons is None else epsilons.unbind():
        state = step(kernels, state, terms, epsilon)
    return state


def solve_backward(
    kernels: Kernels, d: State, found: State, terms: Terms, sums: Sums
) -> tuple[Tensor, Tensor | None]:
    """The gradients for the two right sides of the solve that ``found`` its ``x``.

    The sum ``"through"`` gets the field whose total is minus the gradient for the fidelity's weight
    in the matrix.
    """
    adjoint, seen = solve(kernels, d.x, d.blurred, terms)
    if seen is not None and found.blurred is not None:
        sums.add_product("through", seen, found.blurred)
    elif "through" in sums.needed:
        sums.add_product("through", adjoint, found.x)
    return adjoint, seen


def step_backward(
    kernels: Kernels,
    d: State,
    sides: tuple[Tensor, Tensor | None],
    old_v: Tensor,
    new: State,
    terms: Terms,
    epsilon: Tensor | None,
    sums: Sums,
) -> tuple[State, Tensor]:
    """Back from the right ``sides`` to the old state. It also returns the gradient for ε."""
    d_direct, d_blurred = sides
    _, penalty, fit, box, _, _, relaxation = terms
    d_x, d_target, d_v, d_strength, d_weight_map, d_weights, d_epsilon = kernels.admm_backward(
        d_direct, *d.split, old_v, new.split.v, penalty, epsilon, relaxation
    )
    sums.add(strength=d_strength, weight_map=d_weight_map, weights=d_weights)
    d_fitted, d_boxed = d.fitted, d.boxed
    if box is not None and d_boxed is not None:
        d_ax, *rest = kernels.pointwise_backward(
            d_direct, *d_boxed, new.boxed, box, Wanted(False, False, False), relaxation
        )
        d_x, d_boxed = d_x.add_(d_ax), Split(*rest[:2])
    if fit is not None and d_fitted is not None:
        names = ("fit_first", "fit_second", "fit_share")
        wanted = Wanted._make([name in sums.needed for name in names])
        d_side = d_direct if d_blurred is None else d_blurred
        d_ax, *rest = kernels.pointwise_backward(
            d_side, *d_fitted, new.fitted, fit, wanted, relaxation
        )
        d_fitted = Split(*rest[:2])
        sums.add(**dict(zip(names, rest[2:], strict=True)))
        d_x, d_blurred = (d_x.add_(d_ax), None) if d_blurred is None else (d_x, d_ax)
    return State(d_x, d_blurred, Split(d_target, d_v), d_fitted, d_boxed), d_epsilon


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
