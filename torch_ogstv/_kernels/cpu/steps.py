"""The shrinkage and ADMM operators: allocate the results, and launch the kernels on tiles."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..limits import norm_floor
from ..portable.groups import Gradients, absent, fold_profile
from . import shrinkage, stencils
from .launch import flat, launch
from .shrinkage import Penalty, PenaltyGradients, Step
from .tiles import Grid, make_grid

_ONE = (1, 1, 1)


def shrink(
    u: Tensor,
    v: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    weights: Tensor | None,
    size: Sequence[int],
    circular: bool,
) -> Tensor:
    grid = _grid(v, profile, size, v.shape[1], None if circular else v.shape[2:], axes=0)
    penalty = _penalty(strength, profile, weights, torch.zeros_like(strength))
    out = v.new_empty(v.shape)
    _run(shrinkage.majorise, grid, v, penalty, _step(None, u, v, None, out))
    return out


def shrink_backward(
    grad: Tensor,
    v: Tensor,
    out: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    weights: Tensor | None,
    size: Sequence[int],
    circular: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    grid = _grid(v, profile, size, v.shape[1], None if circular else v.shape[2:], axes=0)
    d_u, d_v = v.new_empty(v.shape), v.new_empty(v.shape)
    d_step = _step(None, d_u, d_v, None, grad)
    grads = _backward(grid, v, out, d_step, strength, profile, weights, torch.zeros_like(strength))
    return d_u, d_v, grads.strength, grads.profile, grads.weights


def admm(
    x: Tensor,
    bias: Tensor,
    target: Tensor,
    v: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    weights: Tensor | None,
    floor: Tensor | None,
    size: Sequence[int],
    members: int,
    extent: Sequence[int] | None,
    relaxation: float,
) -> tuple[Tensor, Tensor, Tensor]:
    grid = _grid(v, profile, size, members, extent, axes=v.shape[1] // x.shape[1])
    target_out, v_out = v.new_empty(v.shape), v.new_empty(v.shape)
    step = _step(x, target, v, target_out, v_out, relaxation)
    kernel = shrinkage.threshold if floor is None else shrinkage.majorise
    _run(kernel, grid, v, _penalty(strength, profile, weights, floor), step)
    return _transposed(target_out, 1.0, bias, x), target_out, v_out


def admm_backward(
    d_rhs: Tensor,
    d_target: Tensor,
    d_out: Tensor,
    v: Tensor,
    out: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    weights: Tensor | None,
    floor: Tensor | None,
    size: Sequence[int],
    members: int,
    extent: Sequence[int] | None,
    relaxation: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    grid = _grid(v, profile, size, members, extent, axes=v.shape[1] // d_rhs.shape[1])
    d_target_in, d_v = v.new_empty(v.shape), v.new_empty(v.shape)
    d_step = _step(d_rhs, d_target_in, d_v, d_target, d_out, relaxation)
    grads = _backward(grid, v, out, d_step, strength, profile, weights, floor)
    return _transposed(d_target_in, -relaxation, None, d_rhs), d_target_in, d_v, *grads


def _backward(
    grid: Grid,
    v: Tensor,
    out: Tensor,
    d_step: Step,
    strength: Tensor,
    profile: Tensor | None,
    weights: Tensor | None,
    floor: Tensor | None,
) -> Gradients:
    sums = v.new_zeros(len(v) * grid.tasks, 2 + math.prod(grid.size))
    d_profile = absent(v) if profile is None else v.new_empty(v.shape)
    d_penalty = PenaltyGradients(sums.numpy(), flat(d_profile, v))
    args = (_penalty(strength, profile, weights, floor), _step(None, None, v, None, out), d_step, d_penalty)
    if floor is None:
        _run(shrinkage.threshold_backward, grid, v, *args)
    else:
        d_spread = flat(v.new_empty(v.shape), v)
        _run(shrinkage.divide_backward, grid, v, *args, d_spread)
        _run(shrinkage.norms_backward, grid, v, *args, d_spread)
    sums = sums.unflatten(0, (len(v), grid.tasks))
    return Gradients(
        sums[..., 0].sum(1),
        d_profile if profile is None else fold_profile(d_profile, profile),
        absent(v) if weights is None else sums[..., 2:].sum(1).view(weights.shape),
        absent(v) if floor is None else sums[..., 1].sum(1),
    )


def _transposed(field: Tensor, scale: float, bias: Tensor | None, like: Tensor) -> Tensor:
    grid = _grid(field, None, _ONE, field.shape[1], None, axes=field.shape[1] // like.shape[1])
    out = like.new_empty(like.shape)
    _run(stencils.transposed, grid, out, flat(field, like), scale, flat(bias, like), flat(out, like))
    return out


def _run(kernel: Callable[..., None], grid: Grid, like: Tensor, *args: object) -> None:
    launch(kernel, len(like) * grid.tasks, like.numel(), grid, *args)


def _grid(
    v: Tensor,
    profile: Tensor | None,
    size: Sequence[int],
    members: int,
    extent: Sequence[int] | None,
    axes: int,
) -> Grid:
    profiles = 0 if profile is None else profile.shape[1]
    region = tuple(v.shape[2:] if extent is None else extent)
    return make_grid(v.shape[1:], tuple(size), region, extent is None, members, axes, profiles)


def _penalty(
    strength: Tensor, profile: Tensor | None, weights: Tensor | None, floor: Tensor | None
) -> Penalty:
    operands = (flat(operand, strength) for operand in (strength, profile, weights, floor))
    return Penalty._make([*operands, norm_floor(strength.dtype)])


def _step(
    x: Tensor | None,
    target: Tensor | None,
    v: Tensor,
    target_out: Tensor | None,
    v_out: Tensor,
    relaxation: float = 1.0,
) -> Step:
    return Step._make([*(flat(field, v) for field in (x, target, v, target_out, v_out)), relaxation])
