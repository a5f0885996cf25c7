"""Launching the passes of the operators on fields."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..fused import FusedSteps, Geometry, Operands, Step, geometry_of
from ..limits import norm_floor
from ..portable.fista import momentum
from ..portable.groups import Gradients, absent, fold_profile
from . import projection, shrinkage, stencils, wavefront
from .launch import array, flat, launch
from .smooth import column_diagonals, solve_columns
from .tiles import Grid, make_grid

_CACHE = 1 << 20  # bytes, for each core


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

    def ascend(
        self, geometry: Geometry, operands: Operands, steps: range, y: Tensor, p: Tensor, q: Tensor
    ) -> tuple[Tensor, Tensor]:
        batch, channels, _, height, width = y.shape
        # Seven lines for each step and channel have to stay in cache.
        passes = math.ceil(
            len(steps) / max(_CACHE // (7 * channels * width * y.element_size()), 10)
        )
        momenta = np.array_split(np.array([momentum(step) for step in steps]), passes)
        # A band repeats some of its neighbours' work, so there are only as many as threads need.
        bands = min(
            math.ceil(torch.get_num_threads() / batch), math.ceil(height / (2 * len(momenta[0])))
        )
        shape = (channels, height, width, bands, geometry.members > channels, geometry.circular)
        front = wavefront.Front(*shape, norm_floor(y.dtype))
        for part in momenta:
            results = p.new_empty(p.shape), p.new_empty(p.shape)
            arrays = wavefront.Arrays._make(
                [*(flat(x, y) for x in (y, p, q, *results, *operands[:2])), part]
            )
            launch(wavefront.ascend, batch * bands, len(part) * p.numel(), front, arrays)
            p, q = results
        return p, q

    def ascend_backward(
        self,
        geometry: Geometry,
        operands: Operands,
        step: int,
        fields: tuple[Tensor, ...],
        d_profile: Tensor,
    ) -> Tensor:
        grid, x = make_grid(geometry), fields[0]
        sums = x.new_empty(len(x) * grid.tasks, 1)
        d_penalty = shrinkage.PenaltyGradients(sums.numpy(), flat(d_profile, x))
        arrays = tuple(flat(field, x) for field in fields)
        _run(
            projection.ascend_backward,
            grid,
            fields[1],
            _penalty(operands),
            momentum(step),
            arrays,
            d_penalty,
        )
        return sums.view(len(x), -1).sum(1)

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
