"""The operators of TGV."""

from typing import Any

from torch import Tensor

from .._kernels import portable
from .._kernels.portable.generalised import Elimination
from .._terms.fields import empty
from .._terms.operands import Inside, Split
from .._terms.penalty import Penalty
from .._terms.stencils import STENCILS
from .admm import admm, smooth
from .modes import tracked
from .operator import Gradients, Needed, Rule, operator
from .results import empty_gradients

# ---- stencil


def _stencil_result(field: Tensor, onto: Tensor | None, scale: Tensor | None, name: str) -> Tensor:
    batch, channels, *space = field.shape
    table = STENCILS[name]
    return field.new_empty(batch, channels // table.sources * table.outputs, *space)


def _save_scale(
    result: Tensor, field: Tensor, onto: Tensor | None, *others: Any
) -> tuple[Any, ...]:
    return others


def _stencil_backward(needed: Needed, grad: Tensor, scale: Tensor | None, name: str) -> Gradients:
    transposed = name.removesuffix("T") if name.endswith("T") else name + "T"
    return stencil(grad, None, scale, transposed), grad


def _scale_is_constant(field: Tensor, onto: Tensor | None, scale: Tensor | None, name: str) -> bool:
    return not tracked([scale])


stencil = operator(
    portable.stencil, _stencil_result, Rule(_save_scale, _stencil_backward), fits=_scale_is_constant
)

# ---- threshold


def _threshold_results(w: Tensor, scale: Tensor, split: Split, *_: Any) -> tuple[Tensor, Tensor]:
    return empty(split.v), empty(split.v)


def _threshold_gradients(
    d_target: Tensor, d_v: Tensor, v: Tensor, penalty: Penalty, *_: Any
) -> Gradients:
    return empty_gradients(v, v, v, penalty.strength, penalty.weight_map)


def _save_new_v(
    results: Any, w: Tensor, scale: Tensor, split: Split, *others: Any
) -> tuple[Any, ...]:
    return scale, results[1], *others


def _threshold_backward(
    needed: Needed, d_target: Tensor, d_v: Tensor, scale: Tensor, *saved: Any
) -> Gradients:
    d_strain, *others = threshold_backward(d_target, d_v, *saved)
    return stencil(d_strain, None, scale, "ET"), None, *others


def _map_is_constant(
    w: Tensor, scale: Tensor, split: Split, penalty: Penalty, inside: Inside, *_: Any
) -> bool:
    return not tracked((scale, *inside))


threshold_backward = operator(portable.threshold_backward, _threshold_gradients)
threshold = operator(
    portable.threshold,
    _threshold_results,
    Rule(_save_new_v, _threshold_backward),
    fits=_map_is_constant,
)

# ---- generalised


def _generalised_results(
    x: Tensor, bias: Tensor, deficit: Tensor, split: Split, second: Split, *_: Any
) -> tuple[Tensor, ...]:
    return tuple(map(empty, (x, deficit, *split, *second)))


# With no rule of its own, it falls apart into these wherever a gradient is wanted.
elimination = Elimination(admm, smooth, stencil, threshold)
generalised = operator(
    portable.generalised, _generalised_results, differentiable=elimination.generalised
)
