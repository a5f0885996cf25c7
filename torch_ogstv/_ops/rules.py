"""Each operator's results, what it saves, and its gradients."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._kernels import portable
from .._kernels.portable.denoise import alternate
from .._kernels.portable.tv import cuts, from_signs
from .operator import empty, empty_gradients, operator

Needed = tuple[bool, ...]
Gradients = tuple[Tensor | None, ...]


def _tridiagonal_rule(
    needed: Needed, grad: Tensor, lower: Tensor, diag: Tensor, upper: Tensor, x: Tensor
) -> Gradients:
    # From A dx = d rhs − dA x: the gradient is a = A⁻ᵀ grad for rhs, and −a xᵀ for A.
    adjoint = tridiagonal(upper, diag, lower, grad)
    return (
        -adjoint[:, 1:] * x[:, :-1] if needed[0] else None,
        -adjoint * x if needed[1] else None,
        -adjoint[:, :-1] * x[:, 1:] if needed[2] else None,
        adjoint,
    )


tridiagonal = operator(
    portable.tridiagonal,
    allocate=lambda lower, diag, upper, rhs: empty(rhs),
    save=lambda x, lower, diag, upper, rhs: (lower, diag, upper, x),
    rule=_tridiagonal_rule,
)

# An orthogonal projection, and so its own transpose.
segment_mean: Callable[[Tensor, Tensor], Tensor] = operator(
    portable.segment_mean,
    allocate=lambda x, ends: empty(x),
    save=lambda means, x, ends: (ends,),
    rule=lambda needed, grad, ends: (segment_mean(grad, ends),),
)


def _tv_rule(needed: Needed, grad: Tensor, _: Tensor, lam: Tensor, signs: Tensor) -> Gradients:
    # While the jumps stay where they are, x = segment_mean(y − Dᵀ(lam ∘ signs)) is linear.
    means = segment_mean(grad, cuts(lam, signs))
    return means, (-means.diff() * signs).sum_to_size(lam.shape) if needed[1] else None


def _tv_differentiable(y: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
    _, signs = tv(y.detach(), lam.detach())
    return from_signs(y, lam, signs), signs


tv = operator(
    portable.tv,
    allocate=lambda y, lam: (empty(y), y.new_empty(y.shape[0], y.shape[1] - 1, dtype=torch.int8)),
    save=lambda result, y, lam: (lam, result[1]),
    rule=_tv_rule,
    differentiable=_tv_differentiable,
)

gstv_backward = operator(
    portable.gstv_backward, allocate=lambda d_v, d_z, *args: empty_gradients(*args[:6])
)
gstv = operator(
    portable.gstv,
    allocate=lambda dy, v, *args: (empty(v), empty(v)),
    save=lambda result, *args: args,
    rule=lambda needed, *args: gstv_backward(*args),
)

fista_backward = operator(
    portable.fista_backward, allocate=lambda d_p, d_q, *args: empty_gradients(*args[:5])
)
fista = operator(
    portable.fista,
    allocate=lambda y, p, *args: (empty(p), empty(p)),
    save=lambda result, *args: args,
    rule=lambda needed, *args: fista_backward(*args),
)

shrink_backward = operator(
    portable.shrink_backward, allocate=lambda grad, v, out, *args: empty_gradients(v, v, *args[:3])
)
shrink = operator(
    portable.shrink,
    allocate=lambda u, *args: empty(u),
    save=lambda out, u, v, *args: (v, out, *args),
    rule=lambda needed, *args: shrink_backward(*args),
)


def _admm_rule(needed: Needed, d_rhs: Tensor, *args: Any) -> Gradients:
    d_x, *others = admm_backward(d_rhs, *args)
    return d_x, d_rhs, *others


admm_backward = operator(
    portable.admm_backward,
    allocate=lambda d_rhs, d_target, d_out, v, out, *args: empty_gradients(d_rhs, v, v, *args[:4]),
)
admm = operator(
    portable.admm,
    allocate=lambda x, bias, target, v, *args: (empty(x), empty(v), empty(v)),
    save=lambda result, x, bias, target, v, *args: (v, result[2], *args),
    rule=_admm_rule,
)


def _smooth_rule(
    needed: Needed, grad: Tensor, x: Tensor | None, shift: Tensor, laplacian: Tensor, axes: int
) -> Gradients:
    # The matrix is symmetric, and its derivative for the shift is the identity.
    adjoint = smooth(grad, shift, laplacian, axes)
    return adjoint, None if x is None else -(adjoint * x).flatten(1).sum(1), None


smooth = operator(
    portable.smooth,
    allocate=lambda rhs, *args: empty(rhs),
    save=lambda x, rhs, shift, *args: (x if shift.requires_grad else None, shift, *args),
    rule=_smooth_rule,
)

# With no rule of its own, it falls apart into single steps wherever a gradient is wanted.
denoise = operator(
    portable.denoise,
    allocate=lambda x, bias, target, v, *args: (empty(x), empty(v), empty(v)),
    differentiable=partial(alternate, admm, smooth),
)
