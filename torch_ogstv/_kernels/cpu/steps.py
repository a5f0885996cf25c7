"""Launching the passes of the operators on fields."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._terms.fields import absent, empty
from ..._terms.limits import norm_floor
from ..._terms.operands import Dual, Split, Steps
from ..._terms.penalty import Penalty
from ..._terms.splitting import count_axes
from ..geometry import Geometry
from ..portable.fista import momentum, retrace, step_size
from ..portable.gradients import Gradients, fold_weight_map
from . import projection, shrinkage
from .ascent import ascend
from .differences import differenced, transposed
from .jit import Kernel
from .launch import Array, Launcher, array, flat, launch
from .tiles import Grid, make_grid

# At this relaxation, the input of a step does not depend on the old v, as in plain shrinkage.
_NO_MEMORY = 2.0


class TiledGroups(NamedTuple):
    """A penalty as the passes take it: its shapes, and its tensors."""

    geometry: Geometry
    strength: Tensor
    weight_map: Tensor | None
    weights: Tensor | None
    epsilon: Tensor | None  # None for the soft threshold

    @staticmethod
    def of(v: Tensor, penalty: Penalty, axes: int, epsilon: Tensor | None) -> "TiledGroups":
        geometry = Geometry.of(v, penalty, axes)
        return TiledGroups(
            geometry, penalty.strength, penalty.weight_map, penalty.windows.weights, epsilon
        )


class GroupStep(NamedTuple):
    """The fields of one step, or their gradients, with that of the solve's right side for ``x``.

    Plain shrinkage has no ``x`` and no ``target_out``, and ``target`` is its input.
    """

    x: Tensor | None
    target: Tensor
    v: Tensor
    target_out: Tensor | None
    v_out: Tensor
    relaxation: float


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


class NumbaSteps:
    def primal(self, y: Tensor, p: Tensor) -> Tensor:
        x = empty(y)
        transposed(p, -1.0, y, x)
        return x

    def shrink(self, u: Tensor, v: Tensor, penalty: Penalty) -> Tensor:
        groups = TiledGroups.of(v, penalty, axes=0, epsilon=torch.zeros_like(penalty.strength))
        step = GroupStep(
            x=None, target=u, v=v, target_out=None, v_out=empty(v), relaxation=_NO_MEMORY
        )
        self.step(groups, step)
        return step.v_out

    def shrink_backward(
        self, grad: Tensor, v: Tensor, out: Tensor, penalty: Penalty
    ) -> tuple[Tensor, ...]:
        groups = TiledGroups.of(v, penalty, axes=0, epsilon=torch.zeros_like(penalty.strength))
        d = GroupStep(
            x=None, target=empty(v), v=empty(v), target_out=None, v_out=grad, relaxation=_NO_MEMORY
        )
        grads = self.step_backward(groups, v, out, d)
        return d.target, d.v, grads.strength, grads.weight_map, grads.weights

    def admm(
        self,
        x: Tensor,
        bias: Tensor | None,
        split: Split,
        penalty: Penalty,
        epsilon: Tensor | None,
        relaxation: float,
    ) -> tuple[Tensor, Tensor, Tensor]:
        groups = TiledGroups.of(split.v, penalty, count_axes(split.v, x), epsilon)
        rhs = empty(x)
        new = Split(target=empty(split.v), v=empty(split.v))
        self.step(groups, GroupStep(x, split.target, split.v, new.target, new.v, relaxation))
        transposed(new.target, 1.0, bias, rhs)
        return rhs, new.target, new.v

    def admm_backward(
        self,
        d_rhs: Tensor,
        d_target: Tensor,
        d_out: Tensor,
        v: Tensor,
        out: Tensor,
        penalty: Penalty,
        epsilon: Tensor | None,
        relaxation: float,
    ) -> tuple[Tensor, ...]:
        groups = TiledGroups.of(v, penalty, count_axes(v, d_rhs), epsilon)
        d_x = empty(d_rhs)
        d = GroupStep(
            x=d_rhs,
            target=empty(v),
            v=empty(v),
            target_out=d_target,
            v_out=d_out,
            relaxation=relaxation,
        )
        grads = self.step_backward(groups, v, out, d)
        transposed(d.target, -relaxation, None, d_x)
        return d_x, d.target, d.v, *grads

    def step(self, groups: TiledGroups, step: GroupStep) -> None:
        kernel = shrinkage.threshold if groups.epsilon is None else shrinkage.majorise
        _run(kernel, make_grid(groups.geometry), step.v, _penalty(groups), _arrays(step))

    def step_backward(self, groups: TiledGroups, v: Tensor, out: Tensor, d: GroupStep) -> Gradients:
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

    def fista(
        self, y: Tensor, dual: Dual, penalty: Penalty, steps: Steps, spare: bool = False
    ) -> tuple[Tensor, Tensor]:
        out = dual if spare else Dual(empty(dual.p), empty(dual.q))
        p, q = ascend(y, dual, None, penalty, steps, out)
        return p, q

    def fista_linear(
        self, y: Tensor, dual: Dual, anchor: Tensor, penalty: Penalty, steps: Steps
    ) -> tuple[Tensor, Tensor]:
        p, q = ascend(y, dual, anchor, penalty, steps, Dual(empty(dual.p), empty(dual.q)))
        return p, q

    def fista_backward(
        self,
        d_p: Tensor,
        d_q: Tensor,
        y: Tensor,
        dual: Dual,
        penalty: Penalty,
        steps: Steps,
        anchor: Tensor | None = None,
    ) -> tuple[Tensor, ...]:
        axes = count_axes(dual.p, y)
        groups = TiledGroups.of(dual.p, penalty, axes, epsilon=None)
        d_strength = y.new_zeros(len(y))
        d_weight_map = absent(y) if penalty.weight_map is None else d_p.new_zeros(d_p.shape)
        d_x = d_y = empty(y)
        fields = Ascent(empty(y), dual.q, None, d_p, d_q, *map(empty, (d_p, d_q, d_weight_map)))
        if anchor is not None:  # It is what is projected, so no differences are added to it.
            fields.x.zero_()
        for step, q in reversed(retrace(self.fista, y, dual, penalty, steps, anchor)):
            if anchor is None:
                transposed(q, -1.0, y, fields.x)
            d_strength += self.ascend_backward(groups, step, fields._replace(q=q))
            if step == steps.stop - 2:  # The last step's has become the sum.
                d_x = empty(y)
            transposed(fields.d_u_out, step_size(axes), None, d_x)
            if d_x is not d_y:
                d_y += d_x
            d_weight_map += fields.d_weight_map
            fields = fields._replace(d_x=d_x, d_p=fields.d_p_out, d_u=fields.d_u_out)
        if penalty.weight_map is not None:
            d_weight_map = fold_weight_map(d_weight_map, penalty.weight_map)
        differenced(d_x, axes, -1.0, fields.d_u, out=fields.d_u)
        return d_y, fields.d_p, fields.d_u, d_strength, d_weight_map

    def ascend_backward(self, groups: TiledGroups, step: int, fields: Ascent) -> Tensor:
        grid = make_grid(groups.geometry)
        x = fields.x
        sums = x.new_empty(len(x) * grid.tasks)
        arrays = projection.Arrays._make(flat(field, x) for field in fields)
        operands = (_penalty(groups), step_size(grid.axes), momentum(step), arrays, sums.numpy())
        _run(projection.ascend_backward, grid, fields.q, *operands)
        return sums.view(len(x), -1).sum(1)


class GroupSteps:
    """The group steps of a run of ADMM, on arguments that are prepared once."""

    def __init__(
        self, split: Split, penalty: Penalty, epsilons: Tensor | None, axes: int, relaxation: float
    ) -> None:
        groups = TiledGroups.of(split.v, penalty, axes, epsilon=None)
        self.grid = make_grid(groups.geometry)
        kernel = shrinkage.threshold if epsilons is None else shrinkage.majorise
        self.launch = Launcher(kernel, len(split.v) * self.grid.tasks, split.v.numel())
        self.epsilons = None if epsilons is None else array(epsilons)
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
        step = shrinkage.FlatStep(x, self.target, self.v, self.new_target, new_v, self.relaxation)
        self.launch(self.grid, self.penalty, step)
        self.target = self.new_target
        self.v = new_v
        return self.target


def _run(kernel: Kernel, grid: Grid, like: Tensor, *args: object) -> None:
    launch(kernel, like.shape[0] * grid.tasks, like.numel(), grid, *args)


def _penalty(groups: TiledGroups) -> shrinkage.Penalty:
    like = groups.strength
    return shrinkage.Penalty(
        strength=flat(groups.strength, like),
        weight_map=flat(groups.weight_map, like),
        weights=flat(groups.weights, like),
        epsilon=flat(groups.epsilon, like),
        tiny=norm_floor(like.dtype),
    )


def _arrays(step: GroupStep) -> shrinkage.FlatStep:
    like = step.v
    return shrinkage.FlatStep(
        x=flat(step.x, like),
        target=flat(step.target, like),
        v=flat(step.v, like),
        target_out=flat(step.target_out, like),
        v_out=flat(step.v_out, like),
        relaxation=step.relaxation,
    )
