"""The shrinkage and ADMM operators, in terms of the three passes that a fast backend provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .portable.groups import Gradients


class Geometry(NamedTuple):
    """The shapes of one call, apart from the batch."""

    shape: tuple[int, ...]  # (Z, H, W)
    size: tuple[int, ...]  # of a window
    extent: tuple[int, ...]  # of the penalised region
    circular: bool
    components: int
    members: int  # components that share a norm
    axes: int  # along which the components are differences; 0 if they are not
    profiles: int  # channels of the profile; 0 if there is none


class Operands(NamedTuple):
    strength: Tensor
    profile: Tensor | None
    weights: Tensor | None
    floor: Tensor | None  # None for the soft threshold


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
    """The public methods have the signatures of the portable kernels."""

    @abstractmethod
    def step(self, geometry: Geometry, operands: Operands, step: Step) -> None:
        """Fill ``step.v_out`` and ``step.target_out``."""

    @abstractmethod
    def step_backward(
        self, geometry: Geometry, operands: Operands, v: Tensor, out: Tensor, d: Step
    ) -> Gradients:
        """Fill ``d.v`` and ``d.target``."""

    @abstractmethod
    def transposed(
        self, geometry: Geometry, field: Tensor, scale: float, bias: Tensor | None, out: Tensor
    ) -> None:
        """``out = bias + scale·Dᵀfield``."""

    def shrink(
        self,
        u: Tensor,
        v: Tensor,
        strength: Tensor,
        profile: Tensor | None,
        weights: Tensor | None,
        size: Sequence[int],
        circular: bool,
    ) -> Tensor:
        geometry = geometry_of(
            v, profile, size, v.shape[1], None if circular else v.shape[2:], axes=0
        )
        operands, out = Operands(strength, profile, weights, torch.zeros_like(strength)), _empty(v)
        self.step(geometry, operands, Step(None, u, v, None, out, _NO_MEMORY))
        return out

    def shrink_backward(
        self,
        grad: Tensor,
        v: Tensor,
        out: Tensor,
        strength: Tensor,
        profile: Tensor | None,
        weights: Tensor | None,
        size: Sequence[int],
        circular: bool,
    ) -> tuple[Tensor, ...]:
        geometry = geometry_of(
            v, profile, size, v.shape[1], None if circular else v.shape[2:], axes=0
        )
        operands = Operands(strength, profile, weights, torch.zeros_like(strength))
        d = Step(None, _empty(v), _empty(v), None, grad, _NO_MEMORY)
        return d.target, d.v, *self.step_backward(geometry, operands, v, out, d)[:3]

    def admm(
        self,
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
        geometry = geometry_of(v, profile, size, members, extent, axes=v.shape[1] // x.shape[1])
        rhs, target_out, v_out = _empty(x), _empty(v), _empty(v)
        step = Step(x, target, v, target_out, v_out, relaxation)
        self.step(geometry, Operands(strength, profile, weights, floor), step)
        self.transposed(geometry, target_out, 1.0, bias, rhs)
        return rhs, target_out, v_out

    def admm_backward(
        self,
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
    ) -> tuple[Tensor, ...]:
        geometry = geometry_of(v, profile, size, members, extent, axes=v.shape[1] // d_rhs.shape[1])
        d_x, d = _empty(d_rhs), Step(d_rhs, _empty(v), _empty(v), d_target, d_out, relaxation)
        grads = self.step_backward(geometry, Operands(strength, profile, weights, floor), v, out, d)
        self.transposed(geometry, d.target, -relaxation, None, d_x)
        return d_x, d.target, d.v, *grads


# At this relaxation, the input of a step does not depend on the old v, as in plain shrinkage.
_NO_MEMORY = 2.0


def geometry_of(
    v: Tensor,
    profile: Tensor | None,
    size: Sequence[int],
    members: int,
    extent: Sequence[int] | None,
    axes: int,
) -> Geometry:
    _, components, *shape = v.shape
    profiles, region = (
        0 if profile is None else profile.shape[1],
        shape if extent is None else extent,
    )
    return Geometry(
        tuple(shape),
        tuple(size),
        tuple(region),
        extent is None,
        components,
        members,
        axes,
        profiles,
    )


def _empty(like: Tensor) -> Tensor:
    return like.new_empty(like.shape)
