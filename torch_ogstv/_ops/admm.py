"""The operators of ADMM: their results, what they save, and their gradients."""

from typing import Any

from torch import Tensor

from .._kernels import portable
from .._kernels.portable.iterate import Parts, iterating, state_results
from .._terms.bundles import map_tensors
from .._terms.fields import empty, total
from .._terms.operands import Filter, Proximal, Smoother, Split, Wanted
from .._terms.penalty import Penalty
from .modes import tracked
from .operator import Gradients, Needed, Rule, operator
from .results import empty_gradients

# ---- admm


def _admm_results(x: Tensor, bias: Tensor, split: Split, *_: Any) -> tuple[Tensor, ...]:
    return empty(x), empty(split.target), empty(split.v)


def _admm_gradients(
    d_rhs: Tensor,
    d_target: Tensor,
    d_out: Tensor,
    v: Tensor,
    out: Tensor,
    penalty: Penalty,
    epsilon: Tensor | None,
    relaxation: float,
) -> Gradients:
    weights = penalty.windows.weights
    return empty_gradients(d_rhs, v, v, penalty.strength, penalty.weight_map, weights, epsilon)


def _save_old_and_new_v(
    results: tuple[Tensor, ...],
    x: Tensor,
    bias: Tensor,
    split: Split,
    penalty: Penalty,
    epsilon: Tensor | None,
    relaxation: float,
) -> tuple[Any, ...]:
    # One step's new v is the next one's old, so a step costs the memory of one of them.
    _, _, new_v = results
    return split.v, new_v, penalty, epsilon, relaxation


def _admm_backward(
    needed: Needed, d_rhs: Tensor, d_target: Tensor, d_v: Tensor, *saved: Any
) -> Gradients:
    d_x, *others = admm_backward(d_rhs, d_target, d_v, *saved)
    d_bias = d_rhs
    return d_x, d_bias, *others


admm_backward = operator(portable.admm_backward, _admm_gradients)
admm = operator(portable.admm, _admm_results, Rule(_save_old_and_new_v, _admm_backward))

# ---- rescale


def _rescale_result(split: Split, factor: Tensor) -> Tensor:
    return empty(split.v)


def _rescale_gradients(grad: Tensor, split: Split, factor: Tensor) -> Gradients:
    return empty_gradients(*split, factor)


rescale_backward = operator(portable.rescale_backward, _rescale_gradients)
rescale = operator(portable.rescale, _rescale_result, Rule.retracing(rescale_backward))

# ---- smooth


def _smooth_result(rhs: Tensor, smoother: Smoother, axes: int) -> Tensor:
    return empty(rhs)


def _save_smoother(x: Tensor, rhs: Tensor, smoother: Smoother, axes: int) -> tuple[Any, ...]:
    return x if smoother.shift.requires_grad else None, smoother, axes


def _smooth_backward(
    needed: Needed, grad: Tensor, x: Tensor | None, smoother: Smoother, axes: int
) -> Gradients:
    # The matrix is symmetric, and its derivative for the shift is the identity.
    adjoint = smooth(grad, smoother, axes)
    d_shift = None if x is None else -total(adjoint * x)
    return adjoint, d_shift, None


smooth = operator(portable.smooth, _smooth_result, Rule(_save_smoother, _smooth_backward))

# ---- circulant


def _circulant_results(direct: Tensor, blurred: Tensor | None, *_: Any) -> tuple[Tensor, ...]:
    return empty_gradients(direct, blurred)


def _save_filter(
    results: Any, direct: Tensor, blurred: Tensor | None, factors: Filter, axes: int
) -> tuple[Any, ...]:
    return factors, axes


def _circulant_backward(
    needed: Needed, d_x: Tensor, d_blurred: Tensor, factors: Filter, axes: int
) -> Gradients:
    # Taken as a map from both fields to both results, it is symmetric.
    return circulant(d_x, None if factors.transfer is None else d_blurred, factors, axes)


def _filter_is_constant(direct: Tensor, blurred: Tensor | None, factors: Filter, axes: int) -> bool:
    return not tracked(factors)


circulant = operator(
    portable.circulant,
    _circulant_results,
    Rule(_save_filter, _circulant_backward),
    fits=_filter_is_constant,
)

# ---- pointwise


def _pointwise_results(ax: Tensor, *_: Any) -> tuple[Tensor, ...]:
    return empty(ax), empty(ax), empty(ax)


def _pointwise_gradients(
    d_rhs: Tensor, d_target: Tensor, d_v: Tensor, split: Split, function: Proximal, *others: Any
) -> Gradients:
    wanted, _ = others
    d_function = (x if want else None for x, want in zip(function[:3], wanted, strict=True))
    return empty_gradients(d_rhs, d_rhs, d_rhs, *d_function)


def _save_new_split(
    results: tuple[Tensor, ...], ax: Tensor, onto: Tensor | None, split: Split, *others: Any
) -> tuple[Any, ...]:
    return Split(*results[1:]), *others


def _pointwise_backward(
    needed: Needed, d_rhs: Tensor, d_target: Tensor, d_v: Tensor, *saved: Any
) -> Gradients:
    split, function, relaxation = saved
    wanted = Wanted._make(name in needed for name in ("first", "second", "share"))
    d_ax, *others = pointwise_backward(d_rhs, d_target, d_v, split, function, wanted, relaxation)
    d_onto = d_rhs
    return d_ax, d_onto, *others


pointwise_backward = operator(portable.pointwise_backward, _pointwise_gradients)
pointwise = operator(
    portable.pointwise, _pointwise_results, Rule(_save_new_split, _pointwise_backward)
)

# ---- iterate


def _iterate_results(x: Tensor, blurred: Tensor | None, bias: Tensor | None, *rest: Any) -> Any:
    state: Any = map_tensors(empty, (x, blurred, *rest[:3]))
    return state_results(*state)


# With no rule of its own, it falls apart into single steps wherever a gradient is wanted.
_by_single_steps = iterating(Parts(pointwise, admm, smooth, circulant))
iterate = operator(portable.iterate, _iterate_results, differentiable=_by_single_steps)
