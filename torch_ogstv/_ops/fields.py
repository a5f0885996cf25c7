"""The other operators on fields: their results, what they save, and their gradients."""

from typing import Any

import torch
from torch import Tensor

from .._kernels import for_device, portable
from .._kernels.portable.limit import limit_gradients, pinned_steps
from .._terms.bundles import Outline, tensors
from .._terms.differences import differences
from .._terms.fields import empty
from .._terms.operands import Dual, Steps
from .._terms.penalty import Penalty
from .._terms.splitting import count_axes
from .._terms.statistics import Statistics
from .modes import plain_inference, unobserved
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


def consuming_fista(y: Tensor, dual: Dual, penalty: Penalty, steps: Steps) -> tuple[Tensor, Tensor]:
    """`fista`, for a dual that is of no further use. Overwriting it halves the memory."""
    in_place = getattr(for_device(y.device.type), "fista_in_place", None)
    apart = dual.p is not dual.q and dual.p.is_contiguous() and dual.q.is_contiguous()
    operands = tensors((y, dual, penalty))
    if in_place is None or not (unobserved(operands) and plain_inference(*operands) and apart):
        return fista(y, dual, penalty, steps)
    in_place(y, dual, penalty, steps)
    return dual.p, dual.q


# ---- primal and fista_limit


def _image_result(y: Tensor, *_: Any) -> Tensor:
    return empty(y)


def _save_axes(x: Tensor, y: Tensor, p: Tensor) -> tuple[Any, ...]:
    return (count_axes(p, y),)


def _primal_backward(needed: Needed, grad: Tensor, axes: int) -> Gradients:
    return grad, differences(-grad, axes)


primal = operator(portable.primal, _image_result, Rule(_save_axes, _primal_backward))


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

# ---- survey and progress


def _survey_result(y: Tensor, *_: Any) -> Tensor:
    return y.new_empty(y.shape[0], len(Statistics._fields))


def _progress_results(x: Tensor, earlier: Tensor) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape[0]), x.new_empty(x.shape[0])


survey = operator(portable.survey, _survey_result)
progress = operator(portable.progress, _progress_results)
