"""Between a user's tensors and the solvers' real fields ``(B, C, Z, H, W)``."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._ops import check_compiler
from .._terms.windows import Windows
from . import checks as check

Combine = Callable[[Tensor, int], Tensor]


def is_channels_last(y: Tensor) -> bool:
    """In memory. ``is_contiguous`` cannot tell under ``vmap``."""
    return y.ndim in (4, 5) and y.stride(1) == 1 and 1 < y.shape[1] <= y.stride(-1)


def channels_last(x: Tensor) -> Tensor:
    return x.movedim(1, -1).contiguous().movedim(-1, 1)


class Layout:
    """How one input folds into a field.

    Everything before the spatial axes folds into ``B``, except coupled channels. Real and
    imaginary parts are coupled channels too. ``dim`` is the axis of a 1-D signal.
    """

    def __init__(
        self,
        y: Tensor,
        axes: int,
        *,
        dim: int = -1,
        coupled: bool = False,
        complex_ok: bool = False,
        quiet: bool = False,
    ) -> None:
        check_compiler()
        check.data(y, "y", axes, complex_ok)
        check.flag(coupled, "couple_channels")
        if axes > 1 and not quiet:
            check.channels_first(y)
        self.axes = axes
        self.dim = check.axis(dim, y.ndim)
        self.shape = tuple(y.shape)
        self.dtype = y.dtype
        self.channels_last = is_channels_last(y)
        self.complex = y.is_complex()
        self.coupled = coupled and y.ndim > axes  # A lone image has just the one channel.
        self.batch_shape = tuple(self._dim_last(y).shape[: y.ndim - axes - self.coupled])
        self.field = self.pack(y)

    def check_like_input(self, x: Tensor, name: str) -> None:
        check.data(x, name, self.axes, self.complex)
        if x.shape != self.shape or x.is_complex() != self.complex:
            raise ValueError(
                f"{name} is {x.dtype} of shape {tuple(x.shape)}; pass it as y is, {self.dtype} of "
                f"shape {self.shape}."
            )
        check.same_device(x, name, self.field)

    def pack(self, x: Tensor) -> Tensor:
        """Fold data of the input's shape, in at least float32."""
        x = self._fold(x)
        if self.complex:
            x = torch.stack([x.real, x.imag], 2).flatten(1, 2)
        return x if x.dtype == torch.float64 else x.float()

    def unpack(self, field: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The inverse of `pack`, by default in the input's type, for a field in its units."""
        return self.unpack_linearly(field, dtype)

    def unpack_linearly(self, field: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The same for a field in any units."""
        if self.complex:
            parts = field[:, ::2], field[:, 1::2]
            if field.requires_grad:  # The quicker way would save both parts for the backward pass.
                field = torch.view_as_complex(torch.stack(parts, -1))
            else:
                field = torch.complex(*parts)
        space = field.shape[-self.axes :]
        channels = [field.shape[1]] if self.coupled else []
        x = field.reshape(*self.batch_shape, *channels, *space)
        if self.dim != x.ndim - 1:
            x = x.movedim(-1, self.dim)
        return x.to(dtype or self.dtype)

    def in_memory_format(self, x: Tensor) -> Tensor:
        """That of the input."""
        return channels_last(x) if self.channels_last else x

    def pack_operand(self, operand: Tensor) -> Tensor:
        """Fold a real tensor with the input's rank. Only the batch axes are broadcast."""
        operand = self._fold(operand)
        return operand.repeat_interleave(2, 1) if self.complex and operand.shape[1] > 1 else operand

    def unpack_totals(self, totals: Tensor, combine: Combine = torch.sum) -> Tensor:
        """Unfold ``(..., B)``. Sums stay in the working precision, where they cannot overflow.

        ``combine`` reduces an axis, if one sample of the user's was solved as several.
        """
        return totals.reshape((*totals.shape[:-1], *self.batch_shape))

    def per_sample(self, value: check.Scalar, name: str) -> Tensor:
        """A parameter that cannot vary within a sample, as ``(B,)``."""
        value = check.parameter(value, name, self.field, self._parameter_shape())
        return self._fold(value).flatten()

    def unpack_parameter(self, values: Tensor) -> Tensor:
        """The inverse of `per_sample`."""
        return values.reshape(self._parameter_shape())

    def lam(self, lam: check.Scalar, differences: int = 0, name: str = "lam") -> Tensor:
        """``lam`` as a field. A map has this many entries less than a signal."""
        shape = list(self.shape)
        shape[self.dim] = max(shape[self.dim] - differences, 0)
        return self.pack_operand(check.parameter(lam, name, self.field, shape))

    def windows(self, size: check.Size, weights: check.Weights | None, circular: bool) -> Windows:
        size = check.group_size(size, self.axes)
        full_size = (1,) * (3 - self.axes) + size
        if weights is None:
            return Windows(full_size, None, circular)
        if isinstance(weights, (tuple, list)) and not self.field.is_cpu:
            check.in_range(torch.tensor(weights, device="cpu"), "group_weights")
        weights = check.real_tensor(weights, "group_weights", self.field, sequence_ok=True)
        check.group_weights(weights, size)
        squares = weights.expand(self.field.shape[0], *full_size).square()
        return Windows(full_size, squares, circular)

    def _parameter_shape(self) -> list[int]:
        shape = [*self.batch_shape, *[1] * (self.axes + self.coupled)]
        shape.insert(self.dim, shape.pop())
        return shape

    def _dim_last(self, x: Tensor) -> Tensor:
        return x if self.dim == x.ndim - 1 else x.movedim(self.dim, -1)

    def _fold(self, x: Tensor) -> Tensor:
        x = self._dim_last(x)
        inner = x.shape[len(self.batch_shape) :]
        channels = inner[0] if self.coupled else 1
        space = (1,) * (3 - self.axes) + tuple(inner[-self.axes :])
        if x.shape[: len(self.batch_shape)] != self.batch_shape:
            x = x.expand(*self.batch_shape, *inner)
        return x.reshape(math.prod(self.batch_shape), channels, *space)
