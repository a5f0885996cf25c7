"""Penalties on opponent channels.

An L2 fidelity that treats the three channels alike is the same in any orthonormal channels. Then
the data changes its channels once, in the layout. Otherwise ADMM changes them in each step.
"""

import torch
from torch import Tensor

from .._terms.colour import CHANNELS, from_opponent, to_opponent
from . import checks as check
from .layout import Combine, Layout


class OpponentLayout(Layout):
    """Folds an input as its opponent channels."""

    def __init__(self, y: Tensor, axes: int, coupled: bool, masked: bool) -> None:
        super().__init__(y, axes, coupled=coupled, complex_ok=True)
        self.input = None if masked else y

    def pack(self, x: Tensor) -> Tensor:
        return super().pack(to_opponent(x.to(self._working_type(x)), -self.axes - 1))

    def unpack(self, field: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Where it can, it adds the change to the input, which spares that a rounding."""
        if self.input is None:
            return self.unpack_linearly(field, dtype)
        change = self.unpack_linearly(field - self.field, self._working_type(self.input))
        return (self.input + change).to(dtype or self.dtype)

    def unpack_linearly(self, field: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        x = super().unpack_linearly(field, torch.promote_types(self.dtype, torch.float32))
        return from_opponent(x, -self.axes - 1).to(dtype or self.dtype)

    def unpack_totals(self, totals: Tensor, combine: Combine = torch.sum) -> Tensor:
        totals = super().unpack_totals(totals)
        return totals if self.coupled else combine(totals, -1)

    @staticmethod
    def _working_type(x: Tensor) -> torch.dtype:
        return torch.promote_types(x.dtype, torch.float32)


def opponent_layout(
    y: Tensor, axes: int, coupled: bool, psf: Tensor | None, mask: Tensor | None, invariant: bool
) -> tuple[Layout, int | None]:
    """And the sets of channels that share norms, if each step has to change channels.

    ``invariant`` is whether the fidelity and the constraints are the same in any channels.
    """
    check_channels(y, axes)
    check.flag(coupled, "couple_channels")
    if invariant and _shared_by_channels(psf, axes) and _shared_by_channels(mask, axes):
        return OpponentLayout(y, axes, coupled, masked=mask is not None), None
    return Layout(y, axes, coupled=True, complex_ok=True), 1 if coupled else CHANNELS


def check_channels(y: Tensor, axes: int) -> None:
    check.data(y, "y", axes, complex_ok=True)
    if y.ndim <= axes or y.shape[-axes - 1] != CHANNELS:
        raise ValueError(
            f"opponent is True, but the input has shape {tuple(y.shape)}; pass red, green and blue "
            "on the axis just before the spatial ones."
        )


def _shared_by_channels(operand: object, axes: int) -> bool:
    """Of a ``psf`` or a ``mask``, which has yet to be checked."""
    return not isinstance(operand, Tensor) or operand.ndim <= axes or operand.shape[-axes - 1] == 1
