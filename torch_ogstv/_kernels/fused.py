"""The operators on fields, in terms of the few passes that a fast backend provides."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from .._terms.fields import empty
from .._terms.operands import Split
from .._terms.penalty import Penalty
from .._terms.splitting import count_axes
from .portable.gradients import Gradients

# At this relaxation, the input of a step does not depend on the old v, as in plain shrinkage.
_NO_MEMORY = 2.0


class Geometry(NamedTuple):
    """The shapes of one call, apart from the batch."""

    shape: tuple[int, ...]  # (Z, H, W)
    size: tuple[int, ...]  # of a window
    extent: tuple[int, ...]  # of the penalised region
    circular: bool
    components: int
    coupled: int  # components that share a norm
    axes: int  # along which the components are differences; 0 if they are not
    weight_maps: int  # channels of the weight map; 0 if there is none

    @staticmethod
    def of(v: Tensor, penalty: Penalty, axes: int, repeats: int = 1) -> "Geometry":
        _, channels, *sizes = v.shape
        shape = tuple(sizes)
        return Geometry(
            shape=shape,
            size=tuple(penalty.windows.size),
            extent=shape if penalty.extent is None else tuple(penalty.extent),
            circular=penalty.windows.circular,
            components=repeats * channels,
            coupled=penalty.coupled,
            axes=axes,
            weight_maps=0 if penalty.weight_map is None else penalty.weight_map.shape[1],
        )

    @staticmethod
    def of_differences(components: int, shape: tuple[int, ...], axes: int) -> "Geometry":
        """For the passes that have no penalty."""
        return Geometry(shape, (1, 1, 1), shape, True, components, 1, axes, 0)

    @staticmethod
    def of_image(x: Tensor, penalty: Penalty, axes: int) -> "Geometry":
        """That of the differences of ``x``, or of ``x`` itself for no axes."""
        return Geometry.of(x, penalty, axes, repeats=max(axes, 1))


class Groups(NamedTuple):
    """A penalty as the passes take it: its shapes, and its tensors."""

    geometry: Geometry
    strength: Tensor
    weight_map: Tensor | None
    weights: Tensor | None
    epsilon: Tensor | None  # None for the soft threshold

    @staticmethod
    def of(v: Tensor, penalty: Penalty, axes: int, epsilon: Tensor | None) -> "Groups":
        geometry = Geometry.of(v, penalty, axes)
        return Groups(
            geometry, penalty.strength, penalty.weight_map, penalty.windows.weights, epsilon
        )


class Step(NamedTuple):
    """The fields of one step, or their gradients, with that of the solve's right side for ``x``.

    Plain shrinkage has no ``x`` and no ``target_out``, and ``target`` is its input.
    """

    x: Tensor | None
    target: Tensor
    v: Tensor
    target_out: Tensor | None
    v_out: Tensor
    relaxation: float


class FusedSteps(ABC):
    """A backend provides the abstract methods. The others are the kernels that they make up."""

    @abstractmethod
    def step(self, groups: Groups, step: Step) -> None:
        """Fill ``step.v_out`` and ``step.target_out``."""

    @abstractmethod
    def step_backward(self, groups: Groups, v: Tensor, out: Tensor, d: Step) -> Gradients:
        """Fill ``d.v`` and ``d.target``."""

    @abstractmethod
    def transposed(
        self, geometry: Geometry, field: Tensor, scale: float, bias: Tensor | None, out: Tensor
    ) -> None:
        """``out = bias + scale·Dᵀfield``."""

    def primal(self, y: Tensor, p: Tensor) -> Tensor:
        x = empty(y)
        geometry = Geometry.of_differences(p.shape[1], tuple(p.shape[2:]), count_axes(p, y))
        self.transposed(geometry, p, -1.0, y, x)
        return x

    def shrink(self, u: Tensor, v: Tensor, penalty: Penalty) -> Tensor:
        groups = Groups.of(v, penalty, axes=0, epsilon=torch.zeros_like(penalty.strength))
        step = Step(x=None, target=u, v=v, target_out=None, v_out=empty(v), relaxation=_NO_MEMORY)
        self.step(groups, step)
        return step.v_out

    def shrink_backward(
        self, grad: Tensor, v: Tensor, out: Tensor, penalty: Penalty
    ) -> tuple[Tensor, ...]:
        groups = Groups.of(v, penalty, axes=0, epsilon=torch.zeros_like(penalty.strength))
        d = Step(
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
        groups = Groups.of(split.v, penalty, count_axes(split.v, x), epsilon)
        rhs = empty(x)
        new = Split(target=empty(split.v), v=empty(split.v))
        self.step(groups, Step(x, split.target, split.v, new.target, new.v, relaxation))
        self.transposed(groups.geometry, new.target, 1.0, bias, rhs)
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
        groups = Groups.of(v, penalty, count_axes(v, d_rhs), epsilon)
        d_x = empty(d_rhs)
        d = Step(
            x=d_rhs,
            target=empty(v),
            v=empty(v),
            target_out=d_target,
            v_out=d_out,
            relaxation=relaxation,
        )
        grads = self.step_backward(groups, v, out, d)
        self.transposed(groups.geometry, d.target, -relaxation, None, d_x)
        return d_x, d.target, d.v, *grads
