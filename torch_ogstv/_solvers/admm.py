"""One ADMM for all the image problems, on fields ``(B, C, Z, H, W)`` that wrap around.

The penalty always has a split, ``v = Dx``. The fidelity has one, ``z = psf * x``, unless it is a
plain quadratic, and so do the bounds. Whatever the splits, the update of ``x`` is one circulant
solve. Every term is divided by ``rho``, the weight of the first split.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .. import _ops
from .._kernels.portable.admm import reflect, relax
from .._kernels.portable.groups import Penalty, inside_extent
from .._kernels.portable.windows import per_sample
from .mm import first_floors
from .splits import Box, Deconvolve, Fit, Smooth

RELAXATION = 1.8


class State(NamedTuple):
    x: Tensor
    target: Tensor  # v minus its scaled multiplier
    v: Tensor
    blurred: Tensor | None  # psf * x, if the fit has a blur
    fit: Tensor | None  # the memory of each pointwise split
    box: Tensor | None


class ADMM(NamedTuple):
    """Built by `restoration.make_admm`."""

    y: Tensor
    unit: Tensor
    bias: Tensor | None  # the constant part of the solve's right side
    solve: Smooth | Deconvolve
    penalty: Penalty
    fit: Fit | None
    box: Box | None
    extent: tuple[int, ...] | None  # of the image within the field; None if it wraps
    threshold: bool  # whether the group step is an exact soft threshold
    shrink: str
    inner_iters: int

    def start(self) -> State:
        batch, channels, *space = self.y.shape
        zeros = self.y.new_zeros(batch, self.solve.axes * channels, *space)
        fit, box = (
            None if part is None else (1 - RELAXATION) * self.y for part in (self.fit, self.box)
        )
        x, blurred = self.solve.apply(self._bias(None if box is None else self.y), self.fit, self.y)
        return State(x, zeros, zeros, blurred, fit, box)

    def advance(self, state: State, first: int, count: int) -> State:
        x, target, v, blurred, fit, box = state
        del state  # Or the first fields would outlive their step.
        strength, profile, (size, weights, _), members, _ = self.penalty
        shapes = (size, members, self.extent, RELAXATION)
        floors = None
        if not self.threshold:
            # From v = 0 with no floor, the derivative at lam = 0 would be enormous.
            floors = first_floors(torch.where(strength > 0, strength, 0.1), first, count)

        plain = self.shrink == "warm" and self.fit is None and self.box is None
        if plain and isinstance(self.solve, Smooth):
            shift, laplacian, _ = self.solve
            x, target, v = _ops.denoise(
                x,
                self._bias(None),
                target,
                v,
                strength,
                profile,
                weights,
                floors,
                shift,
                laplacian,
                *shapes,
                count,
            )
            return State(x, target, v, None, None, None)

        for step in range(count):
            fit_target = box_target = None
            if self.fit is not None:
                fit_target, fit = _split_step(self.fit, fit, x if blurred is None else blurred)
            if self.box is not None:
                box_target, box = _split_step(self.box, box, x)
            if self.shrink == "warm":
                floor = None if floors is None else floors[:, step]
                x, target, v = _ops.admm(
                    x, self._bias(box_target), target, v, strength, profile, weights, floor, *shapes
                )
            else:
                x, target, v = self._published_step(x, self._bias(box_target), target, v)
            x, blurred = self.solve.apply(x, self.fit, fit_target)
        return State(x, target, v, blurred, fit, box)

    def solution(self, state: State) -> Tensor:
        x = state.x if self.box is None else self.box.prox(state.x)
        return x * per_sample(self.unit, x)

    def _bias(self, box_target: Tensor | None) -> Tensor:
        """The right side of the solve, but for the terms of the penalty and of a split fidelity."""
        if self.bias is None:
            return torch.zeros_like(self.y) if box_target is None else box_target
        return self.bias if box_target is None else self.bias + box_target

    def _published_step(
        self, x: Tensor, bias: Tensor, target: Tensor, v: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        u = relax(x, target, v, RELAXATION)
        if torch.is_grad_enabled() and u.requires_grad and not _ops.transforming():
            # Saving the inner steps would cost several times the rest of the step.
            return reflect(bias, u, checkpoint(self._published, u, use_reentrant=False))
        return reflect(bias, u, self._published(u))

    def _published(self, u: Tensor) -> Tensor:
        """The papers' shrinkages, which start afresh from ``u`` at each step."""
        strength, profile, (size, weights, circular), members, _ = self.penalty
        inside = inside_extent(u, self.solve.axes, self.extent)
        if self.shrink == "explicit":
            return self.penalty._replace(inside=inside).explicit(u)

        # Each set of components that shares its norms becomes a sample of its own.
        sets = u.shape[1] // members
        shape = (u.shape[0] * sets, members, *u.shape[2:])
        if profile is not None:
            profile = profile.repeat(1, u.shape[1] // profile.shape[1], 1, 1, 1).view(shape)
        strength = strength.repeat_interleave(sets, 0)
        weights = None if weights is None else weights.repeat_interleave(sets, 0)
        source = v = (u if inside is None else u * inside).view(shape)
        for _ in range(self.inner_iters):
            v = _ops.shrink(source, v, strength, profile, weights, size, circular)
        return v.view(u.shape) if inside is None else torch.lerp(u, v.view(u.shape), inside)


def _split_step(split: Fit | Box, memory: Tensor | None, value: Tensor) -> tuple[Tensor, Tensor]:
    """Update a split ``z = value``. Return ``z`` minus its multiplier, and the new memory.

    The memory is ``multiplier + (1 − RELAXATION)·z``, which is all that the next step needs.
    """
    assert memory is not None
    u = torch.add(memory, value, alpha=RELAXATION)
    z = split.prox(u)
    return torch.lerp(u, z, 2.0), torch.add(u, z, alpha=-RELAXATION)
