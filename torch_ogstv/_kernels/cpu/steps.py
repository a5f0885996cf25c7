"""Launching the passes of the shrinkage and ADMM operators."""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from ..fused import FusedSteps, Geometry, Operands, Step, geometry_of
from ..limits import norm_floor
from ..portable.groups import Gradients, absent, fold_profile
from . import shrinkage, stencils
from .launch import array, flat, launch
from .smooth import column_diagonals, solve_columns
from .tiles import Grid, make_grid


class NumbaSteps(FusedSteps):
    def step(self, geometry: Geometry, operands: Operands, step: Step) -> None:
        kernel = shrinkage.threshold if operands.floor is None else shrinkage.majorise
        _run(kernel, make_grid(geometry), step.v, _penalty(operands), _arrays(step))

    def step_backward(
        self, geometry: Geometry, operands: Operands, v: Tensor, out: Tensor, d: Step
    ) -> Gradients:
        grid, (_, profile, weights, floor) = make_grid(geometry), operands
        sums = v.new_zeros(len(v), grid.tasks, 2 + math.prod(grid.size))
        d_profile = absent(v) if profile is None else v.new_empty(v.shape)
        d_penalty = shrinkage.PenaltyGradients(sums.flatten(0, 1).numpy(), flat(d_profile, v))
        shared = (_penalty(operands), _arrays(d), d_penalty)
        if floor is None:
            _run(shrinkage.threshold_backward, grid, v, *shared, flat(out, v))
        else:
            d_spread = flat(v.new_empty(v.shape), v)
            _run(shrinkage.divide_backward, grid, v, *shared, flat(v, v), flat(out, v), d_spread)
            _run(shrinkage.norms_backward, grid, v, *shared, flat(v, v), d_spread)
        return Gradients(
            sums[..., 0].sum(1),
            d_profile if profile is None else fold_profile(d_profile, profile),
            absent(v) if weights is None else sums[..., 2:].sum(1).view(weights.shape),
            absent(v) if floor is None else sums[..., 1].sum(1),
        )

    def transposed(
        self, geometry: Geometry, field: Tensor, scale: float, bias: Tensor | None, out: Tensor
    ) -> None:
        grid = make_grid(geometry._replace(members=geometry.components))
        _run(
            stencils.transposed, grid, out, flat(field, out), scale, flat(bias, out), flat(out, out)
        )


def denoise(
    x: Tensor,
    bias: Tensor,
    target: Tensor,
    v: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    weights: Tensor | None,
    floors: Tensor | None,
    shift: Tensor,
    laplacian: Tensor,
    size: Sequence[int],
    members: int,
    extent: Sequence[int] | None,
    relaxation: float,
    count: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Prepare the arguments once, and work in place: a step is too quick to hide the Python."""
    geometry = geometry_of(v, profile, size, members, extent, axes=v.shape[1] // x.shape[1])
    grid, whole = make_grid(geometry), make_grid(geometry._replace(members=geometry.components))
    kernel = shrinkage.threshold if floors is None else shrinkage.majorise
    penalty = _penalty(Operands(strength, profile, weights, None))
    floor_arrays = [penalty.floor] * count if floors is None else array(floors.T)
    diagonals, offset = column_diagonals(shift, laplacian), flat(bias, x)

    # An MM step reads the old v of the tiles around it, so it needs two buffers by turns.
    rhs, target_out, v_out = x.new_empty(x.shape), v.new_empty(v.shape), v.new_empty(v.shape)
    spare, rhs_array = flat(v_out if floors is None else v.new_empty(v.shape), v), flat(rhs, x)
    buffers, step = (
        (flat(v_out, v), spare),
        _arrays(Step(x, target, v, target_out, v_out, relaxation)),
    )
    for index, floor in enumerate(floor_arrays, 1 - count):
        step = step._replace(v_out=buffers[index % 2])
        _run(kernel, grid, v, penalty._replace(floor=floor), step)
        _run(stencils.transposed, whole, x, step.target_out, 1.0, offset, rhs_array)
        x = solve_columns(rhs, diagonals)
        step = step._replace(x=flat(x, x), target=step.target_out, v=step.v_out)
    return x, target_out, v_out


def _run(kernel: Callable[..., None], grid: Grid, like: Tensor, *args: object) -> None:
    launch(kernel, like.shape[0] * grid.tasks, like.numel(), grid, *args)


def _penalty(operands: Operands) -> shrinkage.Penalty:
    like = operands.strength
    return shrinkage.Penalty._make([*(flat(x, like) for x in operands), norm_floor(like.dtype)])


def _arrays(step: Step) -> shrinkage.Step:
    return shrinkage.Step._make([*(flat(x, step.v) for x in step[:5]), step.relaxation])
