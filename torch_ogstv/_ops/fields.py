"""The operators on fields: their results, what they save, and their gradients."""

from typing import Any

import torch
from torch import Tensor

from .._kernels import portable
from .._kernels.portable.deblur import deblurring, fitting
from .._kernels.portable.denoise import alternating
from .._kernels.portable.fista import AXES
from .._kernels.portable.limit import limit_gradients, pinned_steps
from .._terms.bundles import Outline, tensors
from .._terms.differences import differences
from .._terms.fields import empty, total
from .._terms.operands import Dual, Filter, Smoother, Split, Steps
from .._terms.penalty import Penalty
from .._terms.statistics import Statistics
from .modes import tracked
from .operator import Gradients, Needed, Rule, operator, save_operands
from .results import empty_gradients

# ---- shrink


def _shrink_result(u: Tensor, v: Tensor, penalty: Penalty) -> Tensor:
    return empty(u)


def _shrink_gradients(grad: Tensor, v: Tensor, out: Tensor, penalty: Penalty) -> Gradients:
    return empty_gradients(v, v, penalty.strength, penalty.weight_map, penalty.windows.weights)


def _save_shrinkage(out: Tensor, u: Tensor, v: Tensor, penalty: Penalty) -> tuple[Any, ...]:
    return v, out, penalty


def _shrink_backward(
    needed: Needed, grad: Tensor, v: Tensor, out: Tensor, penalty: Penalty
) -> Gradients:
    return shrink_backward(grad, v, out, penalty)


shrink_backward = operator(portable.shrink_backward, _shrink_gradients)
shrink = operator(portable.shrink, _shrink_result, Rule(_save_shrinkage, _shrink_backward))

# ---- fista


def _fista_results(y: Tensor, dual: Dual, *_: Any) -> tuple[Tensor, Tensor]:
    return empty(dual.p), empty(dual.q)


def _fista_gradients(
    d_p: Tensor, d_q: Tensor, y: Tensor, dual: Dual, penalty: Penalty, steps: Steps
) -> Gradients:
    return empty_gradients(y, dual.p, dual.q, penalty.strength, penalty.weight_map)


def _save_dual(
    results: Any, y: Tensor, dual: Dual, penalty: Penalty, steps: Steps
) -> tuple[Any, ...]:
    # The gradient of a lone step does not depend on p, so a stage of one need not hold on to it.
    return y, Dual(dual.q, dual.q) if steps.length == 1 else dual, penalty, steps


fista_backward = operator(portable.fista_backward, _fista_gradients)
fista = operator(
    portable.fista, _fista_results, Rule.retracing(fista_backward)._replace(save=_save_dual)
)

# ---- primal and fista_limit


def _image_result(y: Tensor, *_: Any) -> Tensor:
    return empty(y)


def _save_nothing(*_: Any) -> tuple[Any, ...]:
    return ()


def _primal_backward(needed: Needed, grad: Tensor) -> Gradients:
    return grad, differences(-grad, AXES)


primal = operator(portable.primal, _image_result, Rule(_save_nothing, _primal_backward))


def _limit_backward(
    needed: Needed, grad: Tensor, y: Tensor, p: Tensor, penalty: Penalty, count: int
) -> Gradients:
    if not torch.is_grad_enabled():
        d_y, d_strength, d_weight_map = limit_gradients(fista_linear, grad, y, p, penalty, count)
        return d_y, None, d_strength, d_weight_map

    # A second derivative follows the anchor too, which the fast way holds constant.
    def image(y: Tensor, *lam: Tensor) -> Tensor:
        return pinned_steps(y, p, Outline.of(penalty).fill(lam), count)

    pull_back = torch.func.vjp(image, *tensors((y, penalty)))[1]
    d_y, *d_penalty = pull_back(grad)
    return d_y, None, *d_penalty


fista_linear = operator(portable.fista_linear, _fista_results)
fista_limit = operator(
    portable.fista_limit,
    _image_result,
    Rule(save_operands, _limit_backward),
    pinned_steps,
    inlines=False,
)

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

# ---- fit


def _fit_results(ax: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return empty(ax), empty(ax)


fit = operator(portable.fit, _fit_results)

# ---- denoise, deblur and deblur_fit


def _results_with_fit(x: Tensor, split: Split, *_: Any) -> tuple[Tensor, ...]:
    return empty(x), empty(split.target), empty(split.v), empty(x), empty(x), empty(x)


# With no rule of their own, they fall apart into single steps wherever a gradient is wanted.
denoise = operator(portable.denoise, _admm_results, differentiable=alternating(admm, smooth))
deblur = operator(portable.deblur, _admm_results, differentiable=deblurring(admm, circulant))
deblur_fit = operator(
    portable.deblur_fit, _results_with_fit, differentiable=fitting(fit, admm, circulant)
)

# ---- survey and progress


def _survey_result(y: Tensor, *_: Any) -> Tensor:
    return y.new_empty(y.shape[0], len(Statistics._fields))


def _progress_results(x: Tensor, earlier: Tensor) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape[0]), x.new_empty(x.shape[0])


survey = operator(portable.survey, _survey_result)
progress = operator(portable.progress, _progress_results)
