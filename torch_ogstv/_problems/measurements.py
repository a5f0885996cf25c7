"""The data of a user's operator: of any shape, with its fidelity, its weights and a background."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._terms.fidelities import DataTerm, Fidelity
from . import checks as check
from .observation import checked_fidelity


class Rows(NamedTuple):
    """Between data in the user's shape and real rows ``(1, parts, n)``."""

    shape: tuple[int, ...]
    dtype: torch.dtype

    def pack(self, z: Tensor) -> Tensor:
        z = z.to(self.dtype).resolve_conj()
        rows = torch.view_as_real(z).reshape(1, -1, 2).mT if z.is_complex() else z.reshape(1, 1, -1)
        return rows if rows.dtype == torch.float64 else rows.float()

    def unpack(self, rows: Tensor) -> Tensor:
        z = torch.view_as_complex(rows.mT.contiguous()) if self.dtype.is_complex else rows
        return z.reshape(self.shape).to(self.dtype)


class Measurements(NamedTuple):
    """They are all of the shape of ``y``."""

    fidelity: Fidelity
    y: Tensor  # zero where the mask is
    mask: Tensor | None
    background: Tensor | None

    @staticmethod
    def of(
        y: Tensor, fidelity: str | Fidelity, mask: Tensor | None, background: check.Scalar | None
    ) -> "Measurements":
        check.data(y, "y", axes=0, complex_ok=True)
        like = y.real if y.real.dtype == torch.float64 else y.real.float()
        if mask is not None:
            mask = check.parameter(_trailing(mask, y), "mask", like, y.shape).expand(y.shape)
            y = torch.where((mask > 0) | y.isfinite(), y, 0)
        checked = checked_fidelity(fidelity, y.dtype, background)
        if background is not None:
            background = check.parameter(_trailing(background, y), "background", like, y.shape)
            background = background.expand(y.shape)
        if checked.lowest is not None:
            check.domain(y if mask is None else y * (mask > 0), checked.lowest, fidelity)
        return Measurements(checked, y, mask, background)

    def weighted(self, z: Tensor) -> Tensor:
        """With weights whose mean is about one."""
        if self.mask is None:
            return z
        return (z * (self.mask / typical_weight(self.mask.reshape(1, -1))[0])).to(z.dtype)

    def signal(self) -> Tensor:
        """What the operator is to account for."""
        return self.y if self.background is None else (self.y - self.background).to(self.y.dtype)

    def term(self, rows: Rows) -> DataTerm:
        y = rows.pack(self.y)
        mask, background = (None if x is None else x.reshape(1, 1, -1).to(y) for x in self[2:])
        return DataTerm.of(self.fidelity, y, mask, background=background)


def typical_weight(weights: Tensor) -> Tensor:
    """For each sample, the mean of those above zero."""
    weights = weights.flatten(1)
    count = (weights > 0).sum(1)
    return torch.where(count > 0, weights.sum(1) / count.clamp(min=1), 1)


def _trailing(operand: check.Scalar, y: Tensor) -> check.Scalar:
    """An operand with fewer axes than ``y`` lies along the last ones."""
    missing = y.ndim - operand.ndim if isinstance(operand, Tensor) and operand.ndim else 0
    return operand[(None,) * missing] if isinstance(operand, Tensor) and missing > 0 else operand
