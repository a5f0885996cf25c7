"""The operators on fields, in terms of the few passes that a fast backend provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .portable.admm import differences
from .portable.fista import STEP, retrace
from .portable.groups import Gradients, absent, fold_profile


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

    @abstractmethod
    def ascend(
        self, geometry: Geometry, operands: Operands, steps: range, y: Tensor, p: Tensor, q: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Take these steps of `fista`."""

    @abstractmethod
    def ascend_backward(
        self,
        geometry: Geometry,
        operands: Operands,
        step: int,
        fields: tuple[Tensor, ...],
        d_profile: Tensor,
    ) -> Tensor:
        """Go back through one of them, and return the gradient of the strength.

        ``fields`` are ``x = y − Dᵀq``, ``q``, ``d_x``, ``d_p`` and ``d_u``, the last two updated in
        place. ``d_profile`` is filled for each component.
        """

    def fista(
        self,
        y: Tensor,
        p: Tensor,
        q: Tensor,
        strength: Tensor,
        profile: Tensor | None,
        members: int,
        circular: bool,
        first: int,
        count: int,
    ) -> tuple[Tensor, Tensor]:
        geometry = geometry_of(p, profile, (1, 1, 1), members, None if circular else p.shape[2:], 2)
        return self.ascend(
            geometry, Operands(strength, profile, None, None), range(first, first + count), y, p, q
        )

    def fista_backward(
        self,
        d_p: Tensor,
        d_q: Tensor,
        y: Tensor,
        p: Tensor,
        q: Tensor,
        strength: Tensor,
        profile: Tensor | None,
        members: int,
        circular: bool,
        first: int,
        count: int,
    ) -> tuple[Tensor, ...]:
        geometry = geometry_of(p, profile, (1, 1, 1), members, None if circular else p.shape[2:], 2)
        operands = Operands(strength, profile, None, None)
        x, d_x, d_y = _empty(y), y.new_zeros(y.shape), y.new_zeros(y.shape)
        d_p, d_u, d_strength = _empty(p).copy_(d_p), _empty(p).copy_(d_q), y.new_zeros(len(y))
        d_profile = absent(y) if profile is None else p.new_zeros(p.shape)
        part = _empty(d_profile)
        for step, start in retrace(
            self.fista, y, p, q, strength, profile, members, circular, first, count
        ):
            self.transposed(geometry, start, -1.0, y, x)
            d_strength += self.ascend_backward(
                geometry, operands, step, (x, start, d_x, d_p, d_u), part
            )
            self.transposed(geometry, d_u, STEP, None, d_x)
            d_y += d_x
            d_profile += part
        d_profile = d_profile if profile is None else fold_profile(d_profile, profile)
        return d_y, d_p, d_u.sub_(differences(d_x, 2)), d_strength, d_profile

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
