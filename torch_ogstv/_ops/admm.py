"""The operators of ADMM's single steps: their results, what they save, and their gradients."""

import math
from typing import Any

from torch import Tensor

from .._kernels import portable
from .._terms.blur import power_of
from .._terms.fields import empty, per_sample, total
from .._terms.operands import Filter, Proximal, Smoother, Split, Wanted
from .._terms.penalty import Penalty
from .modes import tracked
from .operator import Gradients, Needed, Rule, operator
from .results import empty_gradients
from .schemas import Schema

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

# ---- weighted_circulant


def _weighted_circulant(
    direct: Tensor, blurred: Tensor | None, weight: Tensor, factors: Filter, axes: int
) -> tuple[Tensor, Tensor]:
    """`circulant`, whose gain is that for the present value of the fidelity's ``weight (B,)``.

    The fidelity sees the blurred ``x`` if there is one, and otherwise ``x`` itself.
    """
    change = math.prod(direct.shape[2:]) * per_sample(weight - weight.detach(), direct)
    change = change if factors.transfer is None else change * power_of(factors.transfer)
    gain = factors.gain / (1 + factors.gain * change)
    return portable.circulant(direct, blurred, factors._replace(gain=gain), axes)


def _save_seen(results: Any, direct: Tensor, blurred: Tensor | None, *others: Any) -> Any:
    weight, _, _ = others
    return results[blurred is not None] if weight.requires_grad else None, *others


def _weighted_backward(
    needed: Needed, d_x: Tensor, d_blurred: Tensor, seen: Tensor | None, *others: Any
) -> Gradients:
    _, factors, _ = others
    blurs = factors.transfer is not None
    adjoints = weighted_circulant(d_x, d_blurred if blurs else None, *others)
    return *adjoints, None if seen is None else -total(adjoints[blurs] * seen)


weighted_circulant = operator(
    _weighted_circulant,
    _circulant_results,
    Rule(_save_seen, _weighted_backward),
    fits=lambda direct, blurred, weight, factors, axes: not tracked(factors),
    schema=Schema.of(_weighted_circulant, results=2),
    kernel=lambda direct, blurred, weight, *rest, kernels: kernels.circulant(
        direct, blurred, *rest
    ),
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
