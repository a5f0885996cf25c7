"""Launching the passes of the operators on fields."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._terms.fields import empty
from ..._terms.limits import norm_floor
from ..._terms.operands import Dual, Smoother, Split, Steps
from ..._terms.penalty import Penalty
from ..._terms.splitting import count_axes
from ..fused import Ascent, FusedSteps, Geometry, Groups, Step
from ..portable.fista import momentum
from ..portable.gradients import Gradients, absent, fold_profile
from . import projection, shrinkage, stencils, wavefront
from .jit import Kernel
from .launch import array, flat, launch
from .planes import calls as planes
from .smooth import column_diagonals, solve_columns
from .tiles import Grid, make_grid

_CACHE = 1 << 20  # bytes, for each core
_LINES_PER_STEP = 7  # of the wavefront, for each channel
_FEWEST_STEPS = 10  # in one pass of the wavefront


class NumbaSteps(FusedSteps):
    def step(self, groups: Groups, step: Step) -> None:
        kernel = shrinkage.threshold if groups.floor is None else shrinkage.majorise
        _run(kernel, make_grid(groups.geometry), step.v, _penalty(groups), _arrays(step))

    def step_backward(self, groups: Groups, v: Tensor, out: Tensor, d: Step) -> Gradients:
        grid = make_grid(groups.geometry)
        sums = v.new_zeros(len(v), grid.tasks, shrinkage.WEIGHTS + math.prod(grid.size))
        d_profile = absent(v) if groups.profile is None else empty(v)
        d_penalty = shrinkage.PenaltyGradients(sums.flatten(0, 1).numpy(), flat(d_profile, v))
        shared = (_penalty(groups), _arrays(d), d_penalty)
        if groups.floor is None:
            _run(shrinkage.threshold_backward, grid, v, *shared, flat(out, v))
        else:
            d_spread = flat(empty(v), v)
            _run(shrinkage.divide_backward, grid, v, *shared, flat(v, v), flat(out, v), d_spread)
            _run(shrinkage.norms_backward, grid, v, *shared, flat(v, v), d_spread)

        if groups.profile is not None:
            d_profile = fold_profile(d_profile, groups.profile)
        d_weights = absent(v)
        if groups.weights is not None:
            d_weights = sums[..., shrinkage.WEIGHTS :].sum(1).view(groups.weights.shape)
        d_floor = absent(v) if groups.floor is None else sums[..., shrinkage.FLOOR].sum(1)
        return Gradients(sums[..., shrinkage.STRENGTH].sum(1), d_profile, d_weights, d_floor)

    def ascend(
        self, groups: Groups, steps: Steps, y: Tensor, dual: Dual, anchor: Tensor | None
    ) -> Dual:
        batch, channels, _, height, width = y.shape
        bytes_per_step = _LINES_PER_STEP * channels * width * y.element_size()
        passes = math.ceil(steps.length / max(_CACHE // bytes_per_step, _FEWEST_STEPS))
        momenta = np.array_split(np.array([momentum(step) for step in steps.numbers()]), passes)
        # A band repeats some of its neighbours' work, so there are only as many as threads need.
        needed_bands = math.ceil(torch.get_num_threads() / batch)
        worthwhile_bands = math.ceil(height / (2 * len(momenta[0])))
        front = wavefront.Front(
            channels=channels,
            height=height,
            width=width,
            bands=min(needed_bands, worthwhile_bands),
            isotropic=groups.geometry.members > channels,
            circular=groups.geometry.circular,
            tiny=norm_floor(y.dtype),
        )
        for part in momenta:
            new = Dual(empty(dual.p), empty(dual.q))
            arrays = wavefront.Arrays(
                y=flat(y, y),
                p=flat(dual.p, y),
                q=flat(dual.q, y),
                p_out=flat(new.p, y),
                q_out=flat(new.q, y),
                strength=flat(groups.strength, y),
                profile=flat(groups.profile, y),
                anchor=flat(anchor, y),
                momenta=part,
            )
            if height * width <= planes.MOST_PIXELS:
                planes.ascend(groups.geometry, arrays, batch, front.tiny)
            else:
                launch(
                    wavefront.ascend, batch * front.bands, len(part) * new.p.numel(), front, arrays
                )
            dual = new
        return dual

    def ascend_backward(self, groups: Groups, step: int, fields: Ascent) -> Tensor:
        grid = make_grid(groups.geometry)
        x = fields.x
        sums = x.new_empty(len(x) * grid.tasks)
        arrays = projection.Arrays._make(flat(field, x) for field in fields)
        operands = (_penalty(groups), momentum(step), arrays, sums.numpy())
        _run(projection.ascend_backward, grid, fields.q, *operands)
        return sums.view(len(x), -1).sum(1)

    def transposed(
        self, geometry: Geometry, field: Tensor, scale: float, bias: Tensor | None, out: Tensor
    ) -> None:
        operands = (flat(field, out), scale, flat(bias, out), flat(out, out))
        _run(stencils.transposed, _whole_grid(geometry), out, *operands)


def denoise(
    x: Tensor,
    bias: Tensor,
    split: Split,
    penalty: Penalty,
    floors: Tensor | None,
    smoother: Smoother,
    relaxation: float,
    count: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Prepare the arguments once, and work in place: a step is too quick to hide the Python."""
    axes = count_axes(split.v, x)
    if planes.fits(x, penalty, count=1) and planes.fits_solve(x, axes):
        return planes.denoise(x, bias, split, penalty, floors, smoother, relaxation, count)
    groups = Groups.of(split.v, penalty, axes, floor=None)
    grid = make_grid(groups.geometry)
    whole = _whole_grid(groups.geometry)
    kernel = shrinkage.threshold if floors is None else shrinkage.majorise
    operands = _penalty(groups)
    floor_arrays = [operands.floor] * count if floors is None else array(floors.T)
    diagonals = column_diagonals(smoother)
    bias_array = flat(bias, x)
    rhs = empty(x)
    rhs_array = flat(rhs, x)

    new = Split(empty(split.target), empty(split.v))
    step = _arrays(Step(x, split.target, split.v, new.target, new.v, relaxation))
    # An MM step reads the old v of the tiles around it, so it needs two buffers by turns.
    buffers = (step.v_out, step.v_out if floors is None else flat(empty(new.v), x))
    for index, floor in enumerate(floor_arrays):
        steps_left = count - 1 - index
        step = step._replace(v_out=buffers[steps_left % 2])
        _run(kernel, grid, new.v, operands._replace(floor=floor), step)
        _run(stencils.transposed, whole, x, step.target_out, 1.0, bias_array, rhs_array)
        x = solve_columns(rhs, diagonals)
        step = step._replace(x=flat(x, x), target=step.target_out, v=step.v_out)
    return x, new.target, new.v


def _whole_grid(geometry: Geometry) -> Grid:
    """A grid whose tiles have all the components."""
    return make_grid(geometry._replace(members=geometry.components))


def _run(kernel: Kernel, grid: Grid, like: Tensor, *args: object) -> None:
    launch(kernel, like.shape[0] * grid.tasks, like.numel(), grid, *args)


def _penalty(groups: Groups) -> shrinkage.Penalty:
    like = groups.strength
    return shrinkage.Penalty(
        strength=flat(groups.strength, like),
        profile=flat(groups.profile, like),
        weights=flat(groups.weights, like),
        floor=flat(groups.floor, like),
        tiny=norm_floor(like.dtype),
    )


def _arrays(step: Step) -> shrinkage.Step:
    like = step.v
    return shrinkage.Step(
        x=flat(step.x, like),
        target=flat(step.target, like),
        v=flat(step.v, like),
        target_out=flat(step.target_out, like),
        v_out=flat(step.v_out, like),
        relaxation=step.relaxation,
    )
