"""The operators on rows ``(B, n)``: their results, what they save, and their gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._kernels import portable
from .._kernels.portable.tv import averaging, from_signs
from .._terms.fields import empty
from .._terms.operands import Bands
from .._terms.penalty import RowPenalty
from .operator import Gradients, Needed, Rule, operator
from .results import empty_gradients
from .schemas import Schema

# ---- tridiagonal


def _tridiagonal_result(bands: Bands, rhs: Tensor) -> Tensor:
    return empty(rhs)


def _save_bands_and_solution(x: Tensor, bands: Bands, rhs: Tensor) -> tuple[Any, ...]:
    return bands, x


def _tridiagonal_backward(needed: Needed, grad: Tensor, bands: Bands, x: Tensor) -> Gradients:
    # From A dx = d rhs − dA x: the gradient is a = A⁻ᵀ grad for rhs, and −a xᵀ for A.
    adjoint = tridiagonal(bands.transposed(), grad)
    d_lower = -adjoint[:, 1:] * x[:, :-1] if "lower" in needed else None
    d_diag = -adjoint * x if "diag" in needed else None
    d_upper = -adjoint[:, :-1] * x[:, 1:] if "upper" in needed else None
    return d_lower, d_diag, d_upper, adjoint


tridiagonal = operator(
    portable.tridiagonal, _tridiagonal_result, Rule(_save_bands_and_solution, _tridiagonal_backward)
)

# ---- diffuse


def _diffuse_result(weights: Tensor, edge_weights: Tensor, rhs: Tensor) -> Tensor:
    return empty(rhs)


def _save_matrix_and_solution(
    x: Tensor, weights: Tensor, edge_weights: Tensor, rhs: Tensor
) -> tuple[Any, ...]:
    return weights, edge_weights, x


def _diffuse_backward(
    needed: Needed, grad: Tensor, weights: Tensor, edge_weights: Tensor, x: Tensor
) -> Gradients:
    adjoint = diffuse(weights, edge_weights, grad)
    d_weights = -adjoint * x if "weights" in needed else None
    d_edge_weights = -adjoint.diff() * x.diff() if "edge_weights" in needed else None
    return d_weights, d_edge_weights, adjoint


diffuse: Callable[[Tensor, Tensor, Tensor], Tensor] = operator(
    portable.diffuse, _diffuse_result, Rule(_save_matrix_and_solution, _diffuse_backward)
)

# ---- segment_mean


def _segment_mean_result(x: Tensor, ends: Tensor) -> Tensor:
    return empty(x)


def _save_ends(means: Tensor, x: Tensor, ends: Tensor) -> tuple[Any, ...]:
    return (ends,)


def _segment_mean_backward(needed: Needed, grad: Tensor, ends: Tensor) -> Gradients:
    # An orthogonal projection, and so its own transpose.
    return (segment_mean(grad, ends),)


segment_mean: Callable[[Tensor, Tensor], Tensor] = operator(
    portable.segment_mean, _segment_mean_result, Rule(_save_ends, _segment_mean_backward)
)

# ---- tv


def _tv_results(y: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
    batch, n = y.shape
    return empty(y), y.new_empty(batch, n - 1, dtype=torch.int8)


def _save_jumps(results: tuple[Tensor, Tensor], y: Tensor, lam: Tensor) -> tuple[Any, ...]:
    _, signs = results
    return lam, signs


def _tv_backward(
    needed: Needed, grad: Tensor, d_signs: None, lam: Tensor, signs: Tensor
) -> Gradients:
    return tv_backward(grad, lam, signs, "lam" in needed)


def _tv_differentiable(y: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
    _, signs = tv(y.detach(), lam.detach())
    return from_signs(y, lam, signs), signs


tv_backward = operator(
    portable.tv_backward,
    lambda grad, lam, signs, for_lam: empty_gradients(grad, lam if for_lam else None),
    differentiable=averaging(segment_mean),
    schema=Schema.of(portable.tv_backward, results=2),
)
tv = operator(
    portable.tv,
    _tv_results,
    Rule(_save_jumps, _tv_backward, constants=[1]),
    differentiable=_tv_differentiable,
)

# ---- weighted_jumps


def _signs_result(y: Tensor, weights: Tensor, lam: Tensor) -> Tensor:
    return y.new_empty(lam.shape, dtype=torch.int8)


weighted_jumps = operator(portable.weighted_jumps, _signs_result)

# ---- gstv


def _gstv_results(dy: Tensor, v: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return empty(v), empty(v)


def _gstv_gradients(
    d_v: Tensor, d_z: Tensor, dy: Tensor, v: Tensor, penalty: RowPenalty, epsilons: Tensor
) -> tuple[Tensor, ...]:
    return empty_gradients(dy, v, penalty.strength, penalty.weight_map, penalty.weights, epsilons)


gstv_backward = operator(portable.gstv_backward, _gstv_gradients)
gstv = operator(portable.gstv, _gstv_results, Rule.retracing(gstv_backward))
