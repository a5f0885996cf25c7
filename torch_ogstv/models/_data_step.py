"""The data step of restoration: the image nearest to a guess that also fits what was seen."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._terms.blur import convolve

AXES = 2

_TINY = 1e-30


class Sensing(NamedTuple):
    """``y`` is the image's circular blur, with noise of variance ``1 / weights``."""

    y: Tensor
    transfer: Tensor | None
    weights: Tensor | None  # None if they are all one
    steps: int  # of conjugate gradients, if there are both

    def trust(self, spread: Tensor) -> Tensor:
        """The data's share in `nearest` at each frequency, if all its weights are one."""
        assert self.transfer is not None
        gram = spread * (self.transfer * self.transfer.conj()).real
        return gram / (gram + 1)

    def nearest(self, z: Tensor, spread: Tensor, misfit: Tensor | None) -> tuple[Tensor, Tensor]:
        """The likeliest image, if its difference from ``z`` has the half spectrum ``spread``.

        That is ``z + spread·Aᵀ(A·spread·Aᵀ + 1)⁻¹(y − Az)``, where ``A`` includes the weights'
        roots. It also returns the last two factors, which are its own ``misfit``. An earlier one
        is a good start.
        """
        if self.transfer is None:
            assert self.weights is not None
            misfit = (self.y - z) / (1 + spread * self.weights)
            return z + spread * self.weights * misfit, misfit
        residual = self.y - convolve(z, self.transfer, AXES)
        back = spread * self.transfer.conj()
        gram = (self.transfer * back).real
        if self.weights is None:
            return z + convolve(residual, back / (gram + 1), AXES), residual
        seen = self.weights > 0
        roots = torch.where(seen, self.weights, 1).sqrt() * seen
        misfit = _conjugate_gradients(gram, roots, roots * residual, misfit, self.steps)
        return z + convolve(roots * misfit, back, AXES), misfit


def _conjugate_gradients(
    gram: Tensor, roots: Tensor, rhs: Tensor, start: Tensor | None, steps: int
) -> Tensor:
    """For ``roots·gram·roots + 1``, preconditioned by its inverse with even weights.

    Each direction is made conjugate to all the earlier ones. The usual recurrence would magnify
    rounding by 1e10 in a dozen steps, and so give each device its own answer.
    """
    seen = (roots > 0).to(rhs.dtype)
    typical = roots.square().sum((2, 3), keepdim=True) / seen.sum((2, 3), keepdim=True).clamp(min=1)
    inverse = (typical * gram + 1).reciprocal()
    # Below this energy a direction is rounding error, which a gradient would divide by.
    settled = torch.finfo(rhs.dtype).eps ** 2 * _dot(rhs, rhs) * inverse.amin((2, 3), keepdim=True)
    settled = settled.detach() + _TINY

    def product(v: Tensor) -> Tensor:
        return torch.addcmul(v, roots, convolve(roots * v, gram, AXES))

    x = torch.zeros_like(rhs) if start is None else start
    residual = rhs if start is None else rhs - product(start)
    earlier: list[tuple[Tensor, Tensor]] = []  # directions, and their images over their energies
    for _ in range(steps):
        direction = seen * convolve(residual, inverse, AXES)
        for other, dual in earlier:
            direction = direction.addcmul(-_dot(direction, dual), other)
        image = product(direction)
        energy = _dot(direction, image) + settled
        length = _dot(direction, residual) / energy
        x, residual = x.addcmul(length, direction), residual.addcmul(-length, image)
        earlier.append((direction, image / energy))
    return x


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((2, 3), keepdim=True)
