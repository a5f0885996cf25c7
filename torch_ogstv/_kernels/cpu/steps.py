"""Launching the passes of the operators on fields."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._terms.fields import empty, last_axes
from ..._terms.limits import norm_floor
from ..._terms.operands import Dual, Split, Steps
from ..._terms.penalty import Penalty
from ..fused import FusedSteps, Geometry, Groups, Step
from ..portable.fista import AXES, STEP, momentum, retrace
from ..portable.gradients import Gradients, absent, fold_weight_map
from . import projection, shrinkage, stencils, wavefront
from .jit import Kernel
from .launch import Array, Launcher, array, flat, launch, threads_for
from .planes import calls as planes
from .tiles import Grid, make_grid

_CACHE = 1 << 20  # bytes, for each core
_LINES_PER_STEP = 7  # of the wavefront, for each channel
_STEPS_WORTH_A_PASS = 8  # They are in cache, and to share them out adds work.
_FEWEST_STEPS = 8  # in one pass of the wavefront


class Ascent(NamedTuple):
    """The fields of the way back through one step of `fista`."""

    x: Tensor  # y − Dᵀq
    q: Tensor
    d_x: Tensor | None
    d_p: Tensor
    d_u: Tensor  # The gradient for the step's new q is d_u − D d_x.
    d_p_out: Tensor  # These two may be the last two.
    d_u_out: Tensor
    d_weight_map: Tensor  # filled for each component


class NumbaSteps(FusedSteps):
    def step(self, groups: Groups, step: Step) -> None:
        kernel = shrinkage.threshold if groups.epsilon is None else shrinkage.majorise
        _run(kernel, make_grid(groups.geometry), step.v, _penalty(groups), _arrays(step))

    def step_backward(self, groups: Groups, v: Tensor, out: Tensor, d: Step) -> Gradients:
        grid = make_grid(groups.geometry)
        sums = v.new_zeros(len(v), grid.tasks, shrinkage.WEIGHTS + math.prod(grid.size))
        d_weight_map = absent(v) if groups.weight_map is None else empty(v)
        d_penalty = shrinkage.PenaltyGradients(sums.flatten(0, 1).numpy(), flat(d_weight_map, v))
        shared = (_penalty(groups), _arrays(d), d_penalty)
        if groups.epsilon is None:
            _run(shrinkage.threshold_backward, grid, v, *shared, flat(out, v))
        else:
            d_spread = flat(empty(v), v)
            _run(shrinkage.divide_backward, grid, v, *shared, flat(v, v), flat(out, v), d_spread)
            _run(shrinkage.norms_backward, grid, v, *shared, flat(v, v), d_spread)

        if groups.weight_map is not None:
            d_weight_map = fold_weight_map(d_weight_map, groups.weight_map)
        d_weights = absent(v)
        if groups.weights is not None:
            d_weights = sums[..., shrinkage.WEIGHTS :].sum(1).view(groups.weights.shape)
        d_epsilon = absent(v) if groups.epsilon is None else sums[..., shrinkage.EPSILON].sum(1)
        return Gradients(sums[..., shrinkage.STRENGTH].sum(1), d_weight_map, d_weights, d_epsilon)

    def fista(self, y: Tensor, dual: Dual, penalty: Penalty, steps: Steps) -> tuple[Tensor, Tensor]:
        dual = self.ascend(Groups.of(dual.p, penalty, AXES, epsilon=None), steps, y, dual, None)
        return dual.p, dual.q

    def fista_linear(
        self, y: Tensor, dual: Dual, anchor: Tensor, penalty: Penalty, steps: Steps
    ) -> tuple[Tensor, Tensor]:
        dual = self.ascend(Groups.of(dual.p, penalty, AXES, epsilon=None), steps, y, dual, anchor)
        return dual.p, dual.q

    def fista_backward(
        self, d_p: Tensor, d_q: Tensor, y: Tensor, dual: Dual, penalty: Penalty, steps: Steps
    ) -> tuple[Tensor, ...]:
        groups = Groups.of(dual.p, penalty, AXES, epsilon=None)
        d_strength = y.new_zeros(len(y))
        d_weight_map = absent(y) if penalty.weight_map is None else d_p.new_zeros(d_p.shape)
        d_x, d_y = empty(y), None
        fields = Ascent(empty(y), dual.q, None, d_p, d_q, *map(empty, (d_p, d_q, d_weight_map)))
        for step, q in reversed(retrace(self.fista, y, dual, penalty, steps)):
            self.transposed(groups.geometry, q, -1.0, y, fields.x)
            d_strength += self.ascend_backward(groups, step, fields._replace(q=q))
            self.transposed(groups.geometry, fields.d_u_out, STEP, None, d_x)
            d_y = d_x.clone() if d_y is None else d_y.add_(d_x)
            d_weight_map += fields.d_weight_map
            fields = fields._replace(d_x=d_x, d_p=fields.d_p_out, d_u=fields.d_u_out)
        assert d_y is not None
        if penalty.weight_map is not None:
            d_weight_map = fold_weight_map(d_weight_map, penalty.weight_map)
        _subtract_differences(fields.d_u, d_x)
        return d_y, fields.d_p, fields.d_u, d_strength, d_weight_map

    def ascend(
        self, groups: Groups, steps: Steps, y: Tensor, dual: Dual, anchor: Tensor | None
    ) -> Dual:
        batch, channels, _, height, width = y.shape
        small = height * width <= planes.MOST_PIXELS
        bytes_per_step = _LINES_PER_STEP * channels * width * y.element_size()
        # A band repeats some of its neighbours' work, the more the longer the pass is. So there
        # are only as many as threads need, and a pass is no longer than half a band is high.
        threads = threads_for(steps.length * y.numel() // _STEPS_WORTH_A_PASS)
        needed_bands = math.ceil(threads / batch)
        bands = min(needed_bands, math.ceil(height / (2 * _FEWEST_STEPS)))
        longest = _CACHE // bytes_per_step
        if bands > 1 and not small:
            longest = min(longest, height // (2 * bands))
        passes = math.ceil(steps.length / max(longest, _FEWEST_STEPS))
        momenta = np.array_split(np.array([momentum(step) for step in steps.numbers()]), passes)
        front = wavefront.Front(
            channels=channels,
            height=height,
            width=width,
            bands=bands,
            isotropic=groups.geometry.coupled > channels,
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
                weight_map=flat(groups.weight_map, y),
                anchor=flat(anchor, y),
                momenta=part,
            )
            if small:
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


class GroupSteps:
    """The group steps of a run of ADMM, on arguments that are prepared once."""

    def __init__(
        self, split: Split, penalty: Penalty, epsilons: Tensor | None, axes: int, relaxation: float
    ) -> None:
        groups = Groups.of(split.v, penalty, axes, epsilon=None)
        self.grid = make_grid(groups.geometry)
        kernel = shrinkage.threshold if epsilons is None else shrinkage.majorise
        self.launch = Launcher(kernel, len(split.v) * self.grid.tasks, split.v.numel())
        self.epsilons = None if epsilons is None else array(epsilons.T)
        self.penalty = _penalty(groups._replace(epsilon=empty(penalty.strength)))
        self.new = Split(empty(split.target), empty(split.v))
        self.relaxation = relaxation
        self.target, self.v, self.new_target = (flat(x, x) for x in (*split, self.new.target))
        # An MM step reads the old v of the tiles around it, so it needs two buffers by turns.
        spare = self.new.v if epsilons is None else empty(split.v)
        self.buffers = (flat(self.new.v, spare), flat(spare, spare))

    def take(self, x: Array, index: int, count: int) -> Array:
        """Step ``index`` of ``count``. Returns the new target. The last step fills ``self.new``."""
        steps_left = count - 1 - index
        new_v = self.buffers[steps_left % 2]
        if self.epsilons is not None:
            self.penalty.epsilon[:] = self.epsilons[index]
        step = shrinkage.Step(x, self.target, self.v, self.new_target, new_v, self.relaxation)
        self.launch(self.grid, self.penalty, step)
        self.target = self.new_target
        self.v = new_v
        return self.target


def fista_limit(y: Tensor, p: Tensor, penalty: Penalty, count: int) -> Tensor:
    return primal(y, p)


def primal(y: Tensor, p: Tensor) -> Tensor:
    shape, components = tuple(p.shape[2:]), p.shape[1]
    geometry = Geometry(shape, (1, 1, 1), shape, True, components, components, AXES, weight_maps=0)
    x = empty(y)
    NumbaSteps().transposed(geometry, p, -1.0, y, x)
    return x


def _subtract_differences(v: Tensor, x: Tensor) -> None:
    """``v -= Dx`` for images, with no temporary."""
    for axis, part in zip(last_axes(AXES), v.chunk(AXES, 1), strict=True):
        n = x.shape[axis]
        part += x
        part.narrow(axis, 0, n - 1).sub_(x.narrow(axis, 1, n - 1))
        part.narrow(axis, n - 1, 1).sub_(x.narrow(axis, 0, 1))


def _whole_grid(geometry: Geometry) -> Grid:
    """A grid whose tiles have all the components."""
    return make_grid(geometry._replace(coupled=geometry.components))


def _run(kernel: Kernel, grid: Grid, like: Tensor, *args: object) -> None:
    launch(kernel, like.shape[0] * grid.tasks, like.numel(), grid, *args)


def _penalty(groups: Groups) -> shrinkage.Penalty:
    like = groups.strength
    return shrinkage.Penalty(
        strength=flat(groups.strength, like),
        weight_map=flat(groups.weight_map, like),
        weights=flat(groups.weights, like),
        epsilon=flat(groups.epsilon, like),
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
