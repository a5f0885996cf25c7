"""How an image was observed: through which blur, with which weights, and in what noise."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._ops import differentiated
from .._terms.blur import convolve, transfer_function
from .._terms.fidelities import AbsoluteError, Fidelity, ModulusError, PhotonNoise, SquaredError
from .._terms.fields import SPACE
from . import checks as check
from .layout import Layout

FidelityType = Callable[[Tensor, Tensor], Fidelity]

# For each name, the fidelity of real data and that of complex data.
_FIDELITIES: dict[str, tuple[FidelityType, FidelityType | None]] = {
    "l2": (SquaredError, SquaredError),
    "l1": (AbsoluteError, ModulusError),
    "poisson": (PhotonNoise, None),
}


class Margins(NamedTuple):
    """How far a scene reaches beyond the input, along each spatial axis."""

    before: tuple[int, ...] = (0, 0, 0)
    after: tuple[int, ...] = (0, 0, 0)

    def extend(self, field: Tensor, mode: str = "replicate") -> Tensor:
        pairs = zip(reversed(self.before), reversed(self.after), strict=True)
        widths = [width for pair in pairs for width in pair]
        return pad(field, widths, mode) if any(widths) else field

    def crop(self, latent: Tensor) -> Tensor:
        for axis, before, after in zip(SPACE, self.before, self.after, strict=True):
            if before or after:
                latent = latent.narrow(axis, before, latent.shape[axis] - before - after)
        return latent


class Observation(NamedTuple):
    """The checked ``psf``, ``mask`` and ``fidelity`` of an image problem, and its data as scenes.

    With a free boundary, the scene includes all that the blur reaches. That margin was not seen,
    so ``mask`` is zero there.
    """

    y: Tensor  # with whatever the user's mask hides filled in
    data: Tensor | None  # as it was given, if there is such a mask
    psf: Tensor | None
    mask: Tensor | None
    fidelity_type: FidelityType
    margins: Margins

    def fidelity(self) -> Fidelity:
        weights = self.y.new_ones(()) if self.mask is None else self.mask
        data = self.y if self.data is None else torch.where(self.data.isfinite(), self.data, self.y)
        return self.fidelity_type(data, weights)

    def predict(self, x: Tensor, axes: int) -> Tensor:
        """What the data would be, without noise, if the scene were ``x``."""
        if self.psf is None:
            return x
        return convolve(x, transfer_function(self.psf, x, axes), axes)


def observe(
    layout: Layout, psf: Tensor | None, mask: Tensor | None, fidelity: str, circular: bool
) -> Observation:
    check.option(fidelity, "fidelity", tuple(_FIDELITIES))
    for_real, for_complex = _FIDELITIES[fidelity]
    fidelity_type = for_complex if layout.complex else for_real
    if fidelity_type is None:
        raise TypeError(f"fidelity is {fidelity!r}, but y is {layout.dtype}; pass real data.")
    field = layout.field
    margins = Margins()
    if psf is not None:
        psf = _checked_psf(psf, layout)
        if not circular and field.numel() > 0:
            taps = psf.shape[2:]
            margins = Margins(tuple((k - 1) // 2 for k in taps), tuple(k // 2 for k in taps))

    data = None
    if mask is not None:
        mask = checked_mask(mask, layout)
        data = margins.extend(field)
        field = _fill_unseen(field, mask)
    elif psf is not None and not circular:
        mask = torch.ones_like(field[:, :1])
    if fidelity_type is PhotonNoise:
        check.counts(field)
    return Observation(
        y=margins.extend(field),
        data=data,
        psf=psf,
        mask=None if mask is None else margins.extend(mask, "constant"),
        fidelity_type=fidelity_type,
        margins=margins,
    )


def checked_mask(mask: Tensor, layout: Layout) -> Tensor:
    """As a field."""
    mask = check.parameter(_full_rank(mask, "mask", layout), "mask", layout.field, layout.shape)
    mask = layout.pack_operand(mask).expand(-1, -1, *layout.field.shape[2:])
    if not differentiated(mask):
        return mask
    # A hidden value still sets the gradient for its weight, unless there is no value.
    return torch.where((mask == 0) & ~layout.field.isfinite(), 0, mask)


def _checked_psf(psf: Tensor, layout: Layout) -> Tensor:
    axes = layout.axes
    psf = _full_rank(psf, "psf", layout)
    check.broadcasts(psf, "psf", (*layout.shape[:-axes], *psf.shape[-axes:]))
    check.psf(psf.flatten(-axes))
    return layout.pack_operand(psf)


def _full_rank(operand: Tensor, name: str, layout: Layout) -> Tensor:
    """An operand with only the spatial axes serves all samples."""
    operand = check.real_tensor(operand, name, layout.field)
    rank = len(layout.shape)
    if operand.ndim not in (layout.axes, rank):
        raise ValueError(
            f"{name} has shape {tuple(operand.shape)}; pass one with {layout.axes} axes "
            f"for all samples, or with {rank}, as y has, for each sample or channel."
        )
    if operand.ndim == rank:
        return operand
    return operand[(None,) * (rank - operand.ndim)].movedim(-1, layout.dim)


def _fill_unseen(y: Tensor, mask: Tensor) -> Tensor:
    """Replace what the mask hides, NaN included, by the mean of the rest, to start from."""
    seen = mask > 0
    y = torch.where(seen, y, 0)
    mean = y.sum(SPACE, keepdim=True) / seen.sum(SPACE, keepdim=True).clamp(min=1)
    return torch.where(seen, y, mean)
